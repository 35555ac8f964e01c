"""The pages and fields of docs/format.md, for the second reader."""

import ctypes
from collections import namedtuple

BLOCK = 4096
PAYLOAD = 4048
ZEROS = bytes(BLOCK)
(LABEL, PROMISE, MANIFEST, COMMIT, DIRECTORY, LEAF, TABLE, INTENT, CATALOG, INDEX,
 BACKLOG) = range(1, 12)
ENTRIES_IN_LEAF = 168
LEAVES_IN_DIRECTORY = 506
FIRST_MANIFEST_AREA = 384
SPARE_SEAT = 65535
FORMAT_2_SECTION, FORMAT_3_SECTION, BACKLOG_SECTION, LOG_MEMBERS_SECTION = range(100, 104)
ZERO_SLOT, LOST_SLOT = 0, 1
ZERO_CHECKSUM, OUTDATED_CHECKSUM = 0, 1

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
_xxh3.restype = ctypes.c_uint64
_xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t]


def hash_of(data):
    return _xxh3(data, len(data))


def checksum_of(block):
    return max(2, hash_of(block) & 0xFFFFFFFF)


def divide_up(a, b):
    return -(-a // b)


# A type is a function that takes its value from the front of a Source.
class Source:
    def __init__(self, data):
        self.data, self.position = data, 0

    def take(self, count):
        self.position += count
        assert self.position <= len(self.data), "a field reaches beyond its record"
        return self.data[self.position - count:self.position]


def parse(kind, data):
    """The value that fills `data`, but for zeros at its end."""
    source = Source(data)
    value = kind(source)
    assert not data[source.position:].strip(b"\0"), "a record goes on after its last field"
    return value


def number(size):
    return lambda source: int.from_bytes(source.take(size), "little")


def sections(source):
    """{tag: contents}, up to the end of the record."""
    found = {}
    while source.position < len(source.data):
        tag = u16(source)
        found[tag] = string(source)
    return found


def fields(**kinds):
    made = namedtuple("Fields", kinds)
    return lambda source: made(*[kind(source) for kind in kinds.values()])


def many(kind, count=None):
    return lambda source: [kind(source) for _ in range(count or u32(source))]


def string(source):
    return source.take(u32(source))


def uuid(source):
    return source.take(16)


u8, u16, u32, u64 = map(number, [1, 2, 4, 8])

Page = fields(hash=u64, magic=lambda source: source.take(4), kind=u32, array=uuid, number=u64,
              tag=u64, payload=lambda source: source.take(PAYLOAD))
Label = fields(version=u32, features=u64, member=uuid, name=string, created=u64,
               stripe_blocks=u32, manifest_blocks=u32, map_blocks=u32, header_blocks=u32,
               log_blocks=u32, region_blocks=u32, revision=u64)
Shape = fields(code=u8, data=u32, parity=u32, slack=u32)
Scrub = fields(checked=u64, damaged_blocks=u64, repaired_blocks=u64, unix_seconds=u64)
Group = fields(id=u64, shape=Shape, regions=many(fields(seat=u16, region=u32)))
Member = fields(id=u16, seat=u16, uuid=uuid, presence=u8, replaced=u8, size=u64, path=string,
                errors=many(u64, 3), gaps=many(fields(first_stripe=u64, since=u64, doubtful=u8)))
Manifest = fields(
    epoch=u64, epoch_id=u64, generation=u64, ancestors=many(fields(epoch_id=u64, generation=u64)),
    cache_id=u64, size=u64, shape=Shape, spare_room=u32,
    commit=u64, log_id=u64, previous_log_id=u64, previous_log_pages=u64,
    roots=many(fields(directory=u64, ref=u64)), seats=many(fields(id=u16, regions=u32, use=u8)),
    members=many(Member), next_group=u64, groups=many(Group),
    paused=u8, rate=u64, moving=u8, wanted_size=u64, scrubbing=u8, dry_run=u8, scrub_cursor=u64,
    running_scrub=Scrub, last_scrub=Scrub, lost=many(fields(offset=u64, length=u64)),
    sections=sections)
Directory = many(u64, LEAVES_IN_DIRECTORY)
Leaf = many(fields(slot=u64, commit=u64, table_hash=u64), ENTRIES_IN_LEAF)
Table = fields(checksums=many(u32), detached=string)
Change = fields(stripe=u64, slot=u64, table_hash=u64, table=Table,
                logged=many(fields(block=u32, position=u32)))
Commit = fields(number=u64, groups=many(Group), changes=many(Change))
ChangedChecksums = many(fields(block=u32, checksum=u32))
Format2 = fields(header_blocks=u32, redo_blocks=u32, log_id=u64, half=u8, records=u64, parity=u32,
                 holders=many(uuid), map_copies=u32, map_seats=many(u16), map_has_moved=u8)
Intent = fields(acknowledged=u64, pieces=many(fields(holder=u16, position=u32)),
                entries=many(fields(block=u64, ticket=u64, zeros=u8)), hashes=many(u64),
                revocations=many(fields(stripe=u64, through=u64)))
Runs = many(fields(first=u64, stripes=u64))
Backlog = fields(id=u64, tail=u64, steps=many(fields(first_stripe=u64, revoked_before=u64)),
                 abandoned=Runs)
BacklogList = fields(era=u64, stored=many(u64), trimmed=many(u64), zeroed=many(u64))
LogMembers = fields(log_parity=u32, holders=u32, copies=u32)
Notes = many(fields(key=string, value=string))
Volume = fields(id=u32, name=string, size=u64, span=u64, thin=u8, read_only=u8, shared=u8,
                flattening=u8, sector_size=u32, group=string, notes=Notes, homes=Runs, keep=Runs,
                trash=Runs, bases=many(fields(era=u64, volume=u32, snapshot=u64)))
Mark = fields(volume=u32, era=u64, name=string, uuid=uuid, time=u64, size=u64, bookmark=u8,
              held=u8, keeps=u8, all_changed=u8, notes=Notes)
CatalogPage = fields(pages=u32, next_volume=u32, last_era=u64, volumes=many(Volume),
                     marks=many(Mark))
IndexHead = fields(root=u64, root_level=u8, tree_pages=u64, first_free=u64, free_pages=u64,
                   next_page=u64, next_kept=u64, lost_pages=u8, lost_blocks=u8)
IndexPage = fields(level=u8, entries=many(fields(high=u64, low=u64, value=u64)))
