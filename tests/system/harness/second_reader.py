"""A reader of members, written from docs/format.md alone, so that the document stays true.

It shares no code with the programs. What contradicts the document fails an assertion.
"""

import struct
from collections import namedtuple

from .second_backlog import ring_of, spilled_writes
from .second_codes import RW, decode, depth_of
from .second_fields import (
    BACKLOG_SECTION, BLOCK, COMMIT, DIRECTORY, ENTRIES_IN_LEAF, FIRST_MANIFEST_AREA,
    FORMAT_2_SECTION, FORMAT_3_SECTION, LABEL, LEAF, LEAVES_IN_DIRECTORY, LOST_SLOT, MANIFEST,
    OUTDATED_CHECKSUM, PAYLOAD, SPARE_SEAT, TABLE, ZERO_CHECKSUM, ZERO_SLOT, ZEROS,
    ChangedChecksums, Commit, Directory, Format2, Label, Leaf, Manifest, Page, Source, Table,
    checksum_of, divide_up, hash_of, parse, string, u32)
from .second_intents import logged_writes

# `table` is the last whole one in the log, or None, and `changed` is {block: checksum} since then.
# `logged` is {block: (position, checksum)}.
Entry = namedtuple("Entry", "slot table_hash table changed logged")


class Disk:
    """One member's file."""

    def __init__(self, path):
        self.path = path
        self.array = None
        labels = list(self.labels())
        assert labels, f"{path} has no label"
        self.array, first = labels[0]
        self.label = max((label for array, label in labels
                          if (array, label.member) == (self.array, first.member)),
                         key=lambda label: (label.version, label.revision))
        assert (self.label.version, self.label.features) in ((1, 0), (2, 0), (3, 1), (3, 7))
        maps = FIRST_MANIFEST_AREA + 4 * self.label.manifest_blocks
        self.headers = maps + 2 * self.label.map_blocks
        self.map_areas = [maps, maps + self.label.map_blocks]
        self.first_region = self.headers + 2 * self.label.header_blocks + self.label.log_blocks

    def labels(self):
        """The array and the fields of each label that lies where it belongs."""
        for place in [256, 320, 352, 0, self.path.stat().st_size // BLOCK - 384]:
            for version, number in [(1, 0), (2, place), (3, place)]:
                page = self.page(place, LABEL, number, 0)
                if page and u32(Source(page.payload)) == version:
                    yield page.array, parse(Label, page.payload)

    def block(self, place):
        with open(self.path, "rb") as file:
            file.seek(place * BLOCK)
            return file.read(BLOCK)

    def page(self, place, kind, number, tag=None):
        """The page there, or None if it is not the expected one."""
        block = self.block(place)
        page = parse(Page, block)
        good = (page.hash == hash_of(block[8:]) and page.magic == b"NMRD"
                and page.kind == kind and number in (None, page.number)
                and tag in (None, page.tag) and self.array in (None, page.array))
        return page if good else None

    def manifests(self):
        for area in range(4):
            start = FIRST_MANIFEST_AREA + area * self.label.manifest_blocks
            if first := self.page(start, MANIFEST, 0):
                contents = read_record(lambda i: self.page(start + i, MANIFEST, i, first.tag))
                if contents:
                    assert hash_of(contents) == first.tag
                    yield parse(Manifest, contents)


def pages_of_record(length):
    return divide_up(4 + length, PAYLOAD)


def read_record(page_at):
    """The contents, or None if a page is missing."""
    if not (first := page_at(0)):
        return None
    length = u32(Source(first.payload))
    pages = [page_at(index) for index in range(pages_of_record(length))]
    return parse(string, b"".join(page.payload for page in pages)) if all(pages) else None


class SecondReader:
    """The array on some files. `commits` is the log; `entries` is the map with the log applied."""

    def __init__(self, paths):
        disks = {disk.label.member: disk for disk in map(Disk, paths)}
        assert len({disk.array for disk in disks.values()}) == 1, "members of several arrays"
        self.label = next(iter(disks.values())).label
        self.manifest = max((manifest for disk in disks.values() for manifest in disk.manifests()),
                            key=lambda manifest: (manifest.epoch, manifest.generation))
        self.seated = [(member.seat, disks[member.uuid]) for member in self.manifest.members
                       if member.seat != SPARE_SEAT and member.uuid in disks]
        section = self.manifest.sections.get(FORMAT_2_SECTION)
        self.format_2 = parse(Format2, section) if section else None
        self.header_blocks = (self.format_2 or self.label).header_blocks
        self.headers = next(iter(disks.values())).headers
        self.redo_log = self.headers + 2 * self.header_blocks
        self.has_catalog = self.manifest.sections.get(FORMAT_3_SECTION) == b"\1"
        self.logged = logged_writes(self, disks) if self.format_2 else {}
        self.intents = {block: writes[-1][1] for block, writes in self.logged.items()}
        self.groups = {group.id: group for group in self.manifest.groups}
        self.entries = dict(self._read_map())
        self.commits = list(self._read_log())
        for commit, changed in self.commits:
            self._apply(commit, changed)
        self.spilled = spilled_writes(self)

    def stripes(self):
        return [Stripe(self, number, entry) for number, entry in sorted(self.entries.items())]

    def committed(self):
        """{block of the pool: bytes, or None if detached and lost} for the written stripes.

        It also checks every row against its code.
        """
        return {stripe.number * self.label.stripe_blocks + block: data
                for stripe in self.stripes() for block, data in enumerate(stripe.contents())}

    def blocks(self):
        """{offset: bytes or None} for all that is not zeros, on an array with no catalog."""
        spilled = {block: writes[-1][1] for block, writes in self.spilled.items()}
        ring = ring_of(self.label) if BACKLOG_SECTION in self.manifest.sections else []
        return {block * BLOCK: data
                for block, data in (self.committed() | spilled | self.intents).items()
                if data != ZEROS and block // self.label.stripe_blocks not in ring}

    def _map_page(self, pair, kind, index, ref):
        for _, disk in self.seated:
            for area in disk.map_areas:
                page = disk.page(area + pair + (ref & 1), kind, index, 0)
                if page and page.hash | 3 == ref | 1:
                    return page.payload
        raise AssertionError(f"no member has map page {index} of kind {kind}")

    def _read_map(self):
        for directory, root in self.manifest.roots:
            payload = self._map_page(directory * 1014, DIRECTORY, directory, root)
            for leaf, ref in enumerate(parse(Directory, payload), directory * LEAVES_IN_DIRECTORY):
                if ref == 0:
                    continue
                payload = self._map_page((leaf + directory + 1) * 2, LEAF, leaf, ref)
                for stripe, entry in enumerate(parse(Leaf, payload), leaf * ENTRIES_IN_LEAF):
                    if entry.slot != ZERO_SLOT:
                        yield stripe, Entry(entry.slot, entry.table_hash, None, {}, {})

    def _commit_page(self, position, number):
        if position >= self.header_blocks:
            return None
        tag = (self.manifest.log_id + number) % 2**64
        areas = [self.headers, self.headers + self.header_blocks]
        return next(filter(None, (disk.page(area + position, COMMIT, position, tag)
                                  for _, disk in self.seated for area in areas)), None)

    def _read_log(self):
        position, number = 0, self.manifest.commit + 1
        while contents := read_record(lambda index: self._commit_page(position + index, number)):
            source = Source(contents)
            commit = Commit(source)
            changed = [dict(ChangedChecksums(source)) if self.format_2 else {}
                       for _ in commit.changes]
            assert commit.number == number and source.position == len(contents)
            yield commit, changed
            position, number = position + pages_of_record(len(contents)), number + 1

    def _apply(self, commit, changed_checksums):
        self.groups.update({group.id: group for group in commit.groups})
        for change, changed in zip(commit.changes, changed_checksums):
            old = self.entries.pop(change.stripe, None)
            whole = change.table.checksums
            new = Entry(change.slot, change.table_hash, None, {}, {})
            if (whole or changed) and old and old.slot == change.slot:
                new = old._replace(table_hash=change.table_hash)
            if whole:
                new = new._replace(table=change.table, changed={})
            now = dict(enumerate(whole)) | changed
            logged = {block: (position, checksum)
                      for block, (position, checksum) in new.logged.items()
                      if block not in changed and now.get(block, checksum) == checksum}
            logged |= {block: (position, now[block]) for block, position in change.logged}
            if change.slot != ZERO_SLOT:
                self.entries[change.stripe] = new._replace(changed=new.changed | changed,
                                                           logged=logged)


class Stripe:
    def __init__(self, reader, number, entry):
        assert entry.slot != LOST_SLOT, f"stripe {number} is lost"
        self.reader, self.number, self.entry = reader, number, entry
        group_id, self.index = divmod(entry.slot, 2**20)
        self.group = reader.groups[group_id]
        self.shape = shape = self.group.shape
        self.volume_blocks = reader.label.stripe_blocks
        self.width, self.depth = shape.data + shape.parity, depth_of(shape)
        self.height = divide_up(divide_up(self.volume_blocks, shape.data), self.depth) * self.depth
        self.blocks = self.width * self.height
        flag_bytes = divide_up(self.volume_blocks, 8)
        self.table_pages = divide_up(8 + 4 * self.blocks + flag_bytes, PAYLOAD)
        self.table_blocks = divide_up(self.table_pages * (shape.parity + 2), self.width)
        for checksums, detached in self._tables():
            self.checksums = [entry.changed.get(*item) for item in enumerate(checksums)]
            assert (len(self.checksums), len(detached)) == (self.blocks, flag_bytes)
            fields = struct.pack(f"<QI{self.blocks}II", number, self.blocks, *self.checksums,
                                 flag_bytes)
            self.inherited = entry.table_hash != hash_of(fields + detached)
            if not (self.inherited and (entry.changed or reader.label.version < 3)):
                break
        else:
            raise AssertionError(f"no member has the table of stripe {number}")
        self.detached = int.from_bytes(detached, "little")

    def homes(self, strip):
        """(disk, where the strip starts), for each given member on the strip's seat."""
        seat, region = self.group.regions[(strip + self.index) % self.width]
        start = (region * self.reader.label.region_blocks
                 + self.index * (self.table_blocks + self.height))
        return [(disk, disk.first_region + start) for at, disk in self.reader.seated if at == seat]

    def places(self, block):
        """Each (disk, place) that may hold the block; its home comes last."""
        strip, down = divmod(block, self.height)
        for disk, start in self.homes(strip):
            if block in self.entry.logged:
                yield disk, self.reader.redo_log + self.entry.logged[block][0]
            yield disk, start + self.table_blocks + down

    def block(self, block):
        """Its bytes, or None if no member has them."""
        checksum = self.checksums[block]
        if checksum in (ZERO_CHECKSUM, OUTDATED_CHECKSUM):
            return ZEROS if checksum == ZERO_CHECKSUM else None
        found = (disk.block(place) for disk, place in self.places(block))
        return next((data for data in found if checksum_of(data) == checksum), None)

    def contents(self):
        found = {}
        for top in range(0, self.height, self.depth):
            numbers = [strip * self.height + top + down
                       for strip in range(self.width) for down in range(self.depth)]
            row = [ZEROS if self.shape.code != RW and self.detached >> block & 1
                   else self.block(block) for block in numbers]
            known = {element: data for element, data in enumerate(row) if data}
            found.update(zip(numbers, decode(self.shape, known)[:self.shape.data * self.depth]))
        for block in range(self.volume_blocks):
            if self.detached >> block & 1:
                kept = self.shape.code != RW and self.checksums[block] != ZERO_CHECKSUM
                found[block] = self.block(block) if kept else None
        return [found[block] for block in range(self.volume_blocks)]

    def _tables(self):
        """Those to which the log's changes may apply."""
        if self.entry.table:
            yield self.entry.table
        elif not self.entry.changed:
            yield parse(Table, b"".join(map(self._table_page, range(self.table_pages))))
        else:
            pages = (disk.page(start, TABLE, 0)
                     for strip in range(self.width) for disk, start in self.homes(strip))
            yield from (parse(Table, page.payload) for page in pages if page)

    def _table_page(self, index):
        for copy in range(index, self.width * self.table_blocks, self.table_pages):
            strip, down = divmod(copy, self.table_blocks)
            for disk, start in self.homes(strip):
                if page := disk.page(start + down, TABLE, index, self.entry.table_hash):
                    return page.payload
        raise AssertionError(f"no member has table page {index} of stripe {self.number}")
