"""The second reader's part for volumes and snapshots, written from docs/format.md alone."""

from collections import Counter

from .second_fields import (
    BLOCK, CATALOG, ENTRIES_IN_LEAF, INDEX, LEAVES_IN_DIRECTORY, ZEROS, CatalogPage, IndexHead,
    IndexPage, Page, hash_of, parse)

KEPT, CHANGED, FILLED, PACK = range(1, 5)
PRESENT = 2**32


def stripes_in(runs):
    return [stripe for first, count in runs for stripe in range(first, first + count)]


class SecondVolumes:
    """The catalog and the indexes of a SecondReader's array, which must have a catalog."""

    def __init__(self, reader):
        self.reader, self.span = reader, reader.label.stripe_blocks
        self.stored = reader.committed()
        pairs = reader.label.map_blocks // 2
        directories = -(-pairs // (LEAVES_IN_DIRECTORY + 1))
        self.stripes = (pairs - directories) * ENTRIES_IN_LEAF
        pages = [self._catalog_page(0)]
        pages += map(self._catalog_page, range(1, pages[0].pages))
        self.volumes = {volume.id: volume for page in pages for volume in page.volumes}
        self.marks = [mark for page in pages for mark in page.marks]
        self.indexes = {volume.id: self._index(volume) for volume in self.volumes.values()}

    def views(self):
        """{name: contents} of every volume and snapshot."""
        named = {volume.id: volume for volume in self.volumes.values() if volume.name}
        found = {volume.name.decode(): self._image(volume, PRESENT, volume.size)
                 for volume in named.values()}
        for mark in self.marks:
            if mark.name and not mark.bookmark and mark.volume in named:
                volume = named[mark.volume]
                name = f"{volume.name.decode()}@{mark.name.decode()}"
                found[name] = self._image(volume, mark.era, mark.size)
        return found

    def changed(self, name, since):
        """The blocks that the index lists as written after the mark."""
        volume, = (it for it in self.volumes.values() if it.name == name.encode())
        mark, = (it for it in self.marks if (it.volume, it.name) == (volume.id, since.encode()))
        return {chunk * 64 + bit for (kind, era, chunk), bits in self.indexes[volume.id].items()
                if kind == CHANGED and era >= mark.era for bit in range(64) if bits >> bit & 1}

    def _payload(self, block, kind, number, tag):
        data = self.stored[block]
        page = parse(Page, data)
        assert page.hash == hash_of(data[8:])
        assert (page.kind, page.number, page.tag) == (kind, number, tag)
        return page.payload

    def _catalog_page(self, number):
        stripe = self.stripes - 1 - 2 * (number // self.span)
        block = stripe * self.span + number % self.span
        copies = {self._payload(block - copy * self.span, CATALOG, number, 0) for copy in (0, 1)}
        assert len(copies) == 1, "the catalog's copies differ"
        return parse(CatalogPage, copies.pop())

    def _in_pool(self, runs, block):
        stripe, into = divmod(block, self.span)
        for first, count in runs:
            if stripe < count:
                return (first + stripe) * self.span + into
            stripe -= count
        return None

    def _records(self, volume, number, level):
        block = self._in_pool(volume.keep, number)
        page = parse(IndexPage, self._payload(block, INDEX, number, volume.id))
        assert page.level == level
        for high, low, value in page.entries:
            if level:
                yield from self._records(volume, value, level - 1)
            else:
                yield (high >> 56, high % 2**56, low), value

    def _index(self, volume):
        """{(kind, first, second): value}. It also recounts the packs and the keep."""
        first = self._in_pool(volume.keep, 0)
        if self.stored.get(first, ZEROS) == ZEROS:
            return {}
        head = parse(IndexHead, self._payload(first, INDEX, 0, volume.id))
        records = list(self._records(volume, head.root, head.root_level)) if head.root else []
        assert records == sorted(records)
        places = [value for (kind, _, _), value in records if kind == KEPT and value > 1]
        assert len(set(places)) == len(places), "two records name one place"
        packs = {stripe: count for (kind, stripe, _), count in records if kind == PACK}
        assert packs == Counter(place // self.span for place in places)
        for index, stripe in enumerate(stripes_in(volume.keep)):
            if stripe in self.reader.entries and index not in packs:
                assert parse(Page, self.stored[stripe * self.span]).kind == INDEX, "a pack leaks"
        return dict(records)

    def _image(self, volume, era, size):
        return b"".join(self._block(volume, era, block) for block in range(size // BLOCK))

    def _block(self, volume, era, block):
        home = self._in_pool(volume.homes, block)
        if home is None:
            return ZEROS
        index = self.indexes[volume.id]
        base = next((it for it in reversed(volume.bases) if it.era < era), None)
        logged = [(ticket >> 32, data) for ticket, data in self.reader.logged.get(home, [])]
        pending = [data for written, data in self.reader.spilled.get(home, []) + logged
                   if (base.era if base else 0) <= written < era]
        if pending:
            return pending[-1]
        if base and index.get((FILLED, block // self.span, 0), 0) < base.era:
            return self._block(self.volumes[base.volume], base.snapshot, block)
        kept = [value for (kind, first, second), value in index.items()
                if (kind, first) == (KEPT, block) and second >= era] if era < PRESENT else []
        if kept:
            return self.stored[self._in_pool(volume.keep, kept[0])] if kept[0] else ZEROS
        return self.stored.get(home, ZEROS)
