"""The second reader's part for the intent log, written from docs/format.md alone."""

from .second_codes import CAUCHY, decode
from .second_fields import (
    INTENT, LOG_MEMBERS_SECTION, ZEROS, Intent, LogMembers, Shape, Source, divide_up, hash_of,
    parse)


def headers_on(disk, start, size, log_id):
    """{number: header} of the pieces in one holder's half."""
    headers, quiet = {}, 0
    for place in range(start, start + size):
        page = disk.page(place, INTENT, None, log_id)
        quiet = 0 if page else quiet + 1
        if page:
            headers[page.number] = parse(Intent, page.payload)
        elif quiet > 256:
            break
    return headers


def stored_blocks(header, most_data, parity, holders, start):
    """The record's data blocks, or None if some cannot be had."""
    count = sum(not entry.zeros for entry in header.entries)
    rows = divide_up(count, most_data)
    data = len(header.pieces) - parity
    assert data == (divide_up(count, rows) if count else 1)
    assert len(header.hashes) == count + parity * rows
    shape = Shape(Source(bytes(13)))._replace(code=CAUCHY, data=data, parity=parity)
    blocks = {}
    for row in range(rows):
        known = {}
        for piece, (holder, position) in enumerate(header.pieces):
            index = piece * rows + row if piece < data else count + (piece - data) * rows + row
            if piece < data and index >= count:
                known[piece] = ZEROS
            elif holders[holder]:
                block = holders[holder].block(start + position + 1 + row)
                if hash_of(block) == header.hashes[index]:
                    known[piece] = block
        if len(known) < data:
            return None
        assert data > 1 or len(set(known.values())) == 1, "copies differ"
        message = decode(shape, known) if data > 1 else list(known.values())
        blocks.update({piece * rows + row: message[piece] for piece in range(data)})
    return [blocks[index] for index in range(count)]


def logged_writes(reader, disks):
    """{block: [(ticket, bytes), ...]} for the writes that are newer than the stripes, in order."""
    log, label = reader.format_2, reader.label
    size = label.header_blocks - log.header_blocks + (label.log_blocks - log.redo_blocks) // 2
    start = reader.redo_log + log.redo_blocks + log.half * size
    holders = [disks.get(uuid) for uuid in log.holders]
    fast = parse(LogMembers, reader.manifest.sections.get(LOG_MEMBERS_SECTION, bytes(12))[:12])
    seated = len(holders) - fast.holders
    missing = holders[:seated].count(None)
    assert missing <= log.parity, "too many holders of the intent log are missing"
    assert not fast.holders or any(holders[seated:]) or missing < fast.copies - fast.holders
    headers = {}
    for disk in filter(None, holders):
        headers |= headers_on(disk, start, size, log.log_id)
    proven = max([log.records if holders else 0, *(it.acknowledged for it in headers.values())])
    assert all(number in headers for number in range(1, proven + 1)), "a record is lost"

    writes, revoked = [], {}
    for number, header in headers.items():
        copied = header.pieces[0].holder >= seated
        shape = (1, fast.copies - 1) if copied else (seated - log.parity, log.parity)
        blocks = stored_blocks(header, *shape, holders, start)
        if blocks is None:
            assert number > proven, "a record is lost"
            continue
        writes += [(entry.ticket, entry.block, ZEROS if entry.zeros else blocks.pop(0))
                   for entry in header.entries]
        for stripe, through in header.revocations:
            revoked[stripe] = max(through, revoked.get(stripe, 0))
    logged = {}
    for ticket, block, data in sorted(writes):
        in_use = reader.has_catalog or block * len(ZEROS) < reader.manifest.size
        if in_use and ticket > revoked.get(block // label.stripe_blocks, 0):
            logged.setdefault(block, []).append((ticket, data))
    return logged
