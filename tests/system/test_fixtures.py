"""Arrays that earlier releases wrote still open, and docs/format.md is enough to read them."""

from pathlib import Path

import pytest

from harness import BLOCK, PROJECT, Array, GiB, KiB, MiB
from harness.damage import poke, rot
from harness.second_codes import CAUCHY, RS, RW, XOR, decode
from harness.second_fields import SPARE_SEAT, ZEROS
from harness.second_reader import SecondReader

# The shapes that each one's stripes have, and how many members it can lose.
FIXTURES = {
    "rs": ({(RS, 4, 2, 0)}, 2),
    "killed": ({(RS, 4, 2, 0)}, 2),
    "logged": ({(RS, 4, 2, 0)}, 2),
    "changed_checksums": ({(RS, 6, 2, 0)}, 2),
    "upgraded": ({(RS, 4, 2, 0)}, 2),
    "cauchy": ({(CAUCHY, 5, 3, 0)}, 3),
    "xor": ({(XOR, 4, 3, 0)}, 3),
    "rw": ({(RW, 4, 2, 1)}, 1),
    "mirror": ({(RS, 1, 1, 0)}, 1),
    "stale_and_spare": ({(RS, 4, 2, 0)}, 1),
    "reshaping": ({(RS, 4, 2, 0), (CAUCHY, 3, 3, 0)}, 2),
}


ARCHIVES = [(1, name) for name in FIXTURES
            if name not in ("logged", "changed_checksums", "upgraded")]
ARCHIVES += [(2, name) for name in FIXTURES if name != "killed"]
ARCHIVES += [(3, "rs"), (3, "upgraded")]


def unpack(machine, name, version=1):
    archive = PROJECT / f"tests/fixtures/v{version}/{name}.tar.xz"
    machine.run("tar", "--extract", "--file", archive)
    array = Array(machine, sorted(machine.dir.glob("member*")), name="fixture")
    array.contents.record(0, (machine.dir / "volume").read_bytes())
    return array


def blocks_of(image):
    return {offset: block for offset in range(0, len(image), BLOCK)
            if (block := image[offset:offset + BLOCK]) != ZEROS}


def assert_second_reader_agrees(array, members):
    assert SecondReader(members).blocks() == blocks_of(array.contents.image)


def assert_no_block_is_missing(reader):
    """Only then has every parity block been checked against its code."""
    for stripe in reader.stripes():
        assert all(map(stripe.block, range(stripe.blocks)))


@pytest.mark.parametrize("version, name", ARCHIVES)
def test_a_fixture_is_read_whole_and_degraded_and_takes_writes(machine, version, name):
    shapes, can_lose = FIXTURES[name]
    array = unpack(machine, name, version)
    reader = SecondReader(array.members)
    assert {stripe.shape for stripe in reader.stripes()} == shapes
    assert reader.blocks() == blocks_of(array.contents.image)
    if name == "stale_and_spare":
        stale, *_, spare = reader.manifest.members
        assert stale.gaps and spare.seat == SPARE_SEAT
    else:
        assert_no_block_is_missing(reader)

    # Read-only, so that each start meets the members as they were packed.
    status = array.start(read_only=True).verify().status()
    assert (status["can_lose"], status["size"]) == (can_lose, len(array.contents.image))
    array.stop()
    active = [member["path"] for member in status["members"] if member["state"] == "active"]
    present = [member for member in array.members if str(member) not in active[:can_lose]]
    array.start(present, read_only=True).verify().stop()
    assert_second_reader_agrees(array, present)

    array.start().verify().write(5000, 300).write(60 * KiB, 100 * KiB)
    array.run("job", "resume")
    array.finish_jobs().wait_until_healthy()
    report = array.json("scrub")
    assert (report["damaged_blocks"], report["lost"]) == (0, [])
    assert report["checked"] >= 100 * KiB
    remaining = [Path(member["path"]) for member in array.verify().status()["members"]]
    array.stop()
    reader = SecondReader(remaining)
    assert (reader.label.version, bool(reader.format_2)) == (version, version >= 2)
    assert reader.blocks() == blocks_of(array.contents.image)
    assert_no_block_is_missing(reader)


def test_the_log_alone_holds_the_patches_of_the_killed_fixture(machine):
    array = unpack(machine, "killed")
    reader = SecondReader(array.members)
    homes = [list(stripe.places(block))[-1]
             for stripe in reader.stripes() for block in stripe.entry.logged]
    assert reader.manifest.cache_id and len(reader.commits) >= 4 and homes
    for disk, place in homes:
        poke(disk.path, place * BLOCK, b"torn" * 200)
    assert_second_reader_agrees(array, array.members[2:])
    array.start(array.members[2:], read_only=True).verify()
    assert array.restart().verify().json("scrub")["damaged_blocks"] == 0


@pytest.mark.parametrize("name", ["killed", "stale_and_spare", "reshaping"])
def test_a_fixture_of_the_first_release_is_upgraded_whole(machine, name):
    array = unpack(machine, name).start()
    assert array.json("upgrade")["format"] == 3
    array.verify().write(5000, 300).kill().forget_cache()
    assert_second_reader_agrees(array, array.members)
    array.start().verify()


def test_the_killed_fixtures_of_format_2_hold_what_is_new_in_it(machine):
    assert len(SecondReader(unpack(machine, "logged", 2).members).intents) >= 8
    entries = SecondReader(unpack(machine, "changed_checksums", 2).members).entries
    assert entries[0].changed and not entries[0].table


def test_the_second_reader_notices_parity_that_does_not_fit(machine):
    stripe = SecondReader(unpack(machine, "rs").members).stripes()[0]
    row = {strip: stripe.block(strip * stripe.height) for strip in range(stripe.width)}
    decode(stripe.shape, row)
    with pytest.raises(AssertionError, match="does not fit"):
        decode(stripe.shape, row | {5: row[4]})


def test_the_second_reader_follows_a_map_of_several_directories(machine):
    array = Array.create(machine, machine.files(2, 3 * GiB), parity=1, strip_size="4K").start()
    written = {offset: array.contents.random.randbytes(BLOCK)
               for offset in range(0, 800 * MiB, 100 * MiB)}
    with array.client() as client:
        for offset, data in written.items():
            client.write(offset, data)
    reader = SecondReader(array.stop().members)
    assert len(reader.manifest.roots) > 1
    assert reader.blocks() == written


def test_the_second_reader_follows_tables_and_commits_of_several_pages(machine):
    array = Array.create(machine, machine.files(6, 128 * MiB), parity=2, strip_size="1M",
                         format=1).start()
    array.write(0, 64 * KiB).write(4 * MiB, 64 * KiB).write(BLOCK, BLOCK).kill()
    patched, plain = SecondReader(array.members).stripes()
    assert patched.entry.table and not plain.entry.table and plain.table_pages > 1
    assert_second_reader_agrees(array, array.members[2:])


def test_the_second_reader_knows_detached_blocks(machine):
    array = Array.create(machine, machine.files(6), parity=2, strip_size="8K").start()
    row = array.fill(32 * KiB).row(0)
    array.stop()
    for place in row[:3]:
        rot(place)
    # The three are beyond repair, so a write to one has to leave the others out of the row.
    array.start().write(0, BLOCK).stop()
    lost = {place.volume_offset: None for place in row[1:3]}
    assert SecondReader(array.members).blocks() == blocks_of(array.contents.image) | lost
    array.start().verify(lost)
