"""The second reader's part for the backlog, written from docs/format.md alone."""

from .second_fields import (
    BACKLOG, BACKLOG_SECTION, ENTRIES_IN_LEAF, LEAVES_IN_DIRECTORY, PAYLOAD, ZEROS, Backlog,
    BacklogList, Page, Source, divide_up, hash_of, parse, string, u32)


def ring_of(label):
    """The ring's stripe numbers."""
    pairs = label.map_blocks // 2
    stripes = (pairs - divide_up(pairs, LEAVES_IN_DIRECTORY + 1)) * ENTRIES_IN_LEAF
    end = stripes - 2 * min(divide_up(16384, label.stripe_blocks), stripes // 32)
    return range(end - min(stripes // 32, 2**28 // label.stripe_blocks), end)


def list_in(blocks, backlog_id, position):
    def payload(index):
        assert blocks[index] == blocks[-1 - index], "the list's copies differ"
        page = parse(Page, blocks[index])
        assert page.hash == hash_of(blocks[index][8:])
        assert (page.kind, page.number, page.tag) == (BACKLOG, position * 2**16 + index, backlog_id)
        return page.payload

    pages = divide_up(4 + u32(Source(payload(0))), PAYLOAD)
    return parse(BacklogList, parse(string, b"".join(map(payload, range(pages)))))


def spilled_writes(reader):
    """{block: [(era, bytes), ...]} for the writes in the backlog that count, oldest first."""
    if BACKLOG_SECTION not in reader.manifest.sections:
        return {}
    record = parse(Backlog, reader.manifest.sections[BACKLOG_SECTION])
    ring, span = ring_of(reader.label), reader.label.stripe_blocks
    written = {stripe.number: stripe for stripe in reader.stripes()}

    def stripe_at(position):
        return written.get(ring[position % len(ring)])

    def revoked_before(stripe):
        return next((position for first, position in reversed(record.steps) if first <= stripe), 0)

    writes, position = {}, record.tail
    while True:
        position += sum(count for first, count in record.abandoned if first == position)
        if not stripe_at(position):
            return writes
        found = list_in(stripe_at(position).contents(), record.id, position)
        stripes = [stripe_at(position + 1 + n) for n in range(divide_up(len(found.stored), span))]
        if not all(stripes):
            return writes
        contents = [block for stripe in stripes for block in stripe.contents()]
        zeros = [(block, ZEROS) for block in found.trimmed + found.zeroed]
        for block, data in [*zip(found.stored, contents), *zeros]:
            if position >= revoked_before(block // span):
                writes.setdefault(block, []).append((found.era, data))
        position += 1 + len(stripes)
