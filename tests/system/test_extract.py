"""`extract`, the last resort."""

from harness import BLOCK, MiB
from harness.client import assert_same
from harness.damage import SECTOR, digest, peek, rot
from harness.raid import blocks_in


def extract(array, members, *options, status=0):
    """Checks the output against the contents, and returns the offsets of the lost blocks."""
    machine = array.machine
    output, map_file = machine.path("volume"), machine.path("map")
    before = [digest(member) for member in members]
    report = machine.json("extract", *members, "--output", output, "--map", map_file, *options,
                          status=status)
    assert [digest(member) for member in members] == before

    lost = blocks_in(report["lost"])
    expected = bytearray(array.contents.image)
    for offset in lost:
        expected[offset:offset + BLOCK] = bytes(BLOCK)
    assert_same(peek(output, 0, len(expected)), expected)
    bad = machine.run("ddrescuelog", f"--block-size={BLOCK}", "--list-blocks=-?*/", map_file)
    assert [int(line) * BLOCK for line in bad.stdout.split()] == lost
    return lost


def test_honours_the_log_of_a_killed_daemon(array):
    array.fill(8 * MiB)
    with array.client() as client:
        array.contents.scatter(client, 100)
        client.flush()
    array.kill()
    assert extract(array, array.members[2:]) == []


def test_fewer_members_than_data_strips(array):
    array.fill(6 * MiB)
    present = array.members[:3]
    gone = [place.volume_offset + step
            for offset in range(0, 6 * MiB, MiB) for place in array.row(offset)[:4]
            for step in range(0, MiB // 4, BLOCK) if place.file not in present]
    array.stop()
    assert extract(array, present, status=3) == gone


def test_never_copies_a_damaged_block(array):
    row = array.fill(2 * MiB).row(MiB)
    array.stop()
    for place in [row[0], row[2], row[5], row[1].below(1)]:
        rot(place)
    assert extract(array, array.members, status=3) == [row[0].volume_offset, row[2].volume_offset]


def test_refuses_to_write_over_a_member(machine, array):
    array.fill(MiB).stop()
    before = digest(array.members[0])
    machine.refusal("extract", *array.members, "--output", array.members[0])
    machine.refusal("extract", *array.members, "--output", "out", "--map", array.members[0])
    assert digest(array.members[0]) == before


def rescue(machine, place, sector):
    """What ddrescue makes of a member with one bad sector: an image and a map file."""
    image, map_file, faults = machine.path("image"), machine.path("map"), machine.path("faults")
    bad = place.offset + sector * SECTOR
    rest = place.file.stat().st_size - bad - SECTOR
    faults.write_text(f"0 + 1\n0 {bad} +\n{bad} {SECTOR} -\n{bad + SECTOR} {rest} +\n")
    machine.run("ddrescue", "--quiet", "--sparse", f"--test-mode={faults}", place.file, image,
                map_file)
    return image, map_file


def test_reads_the_maps_of_rescued_images(machine, array):
    row = array.fill(2 * MiB).row(MiB)
    array.stop()
    # Two bad sectors in a column are too many to locate, so only the maps can save this row.
    rescued = [rescue(machine, place, index // 2) for index, place in enumerate(row)]
    images = [image for image, _ in rescued]
    assert extract(array, images, status=3) == [place.volume_offset for place in row[:4]]
    maps = [word for image, map_file in rescued for word in ("--member-map", f"{image}={map_file}")]
    assert extract(array, images, *maps) == []
