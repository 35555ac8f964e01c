"""The Read-Write code, for members that come and go."""

from harness import Array, MiB
from harness.damage import peek


def rw_array(machine):
    """Any three of its four members can be read, and any three written."""
    return Array.create(machine, machine.files(4), parity=2, code="rw", slack=1, size="24M").start()


def test_a_member_that_was_away_needs_no_data_and_counts_at_once(machine):
    array = rw_array(machine).fill(16 * MiB)
    away = array.members[3]
    array.restart(array.members[:3])
    with array.client() as client:
        array.contents.scatter(client, 100)
    array.fill(20 * MiB).add(away)
    assert array.wait_until_healthy()["can_lose"] == 1
    assert array.bytes_moved(away, "writes") < 2 * MiB, "its share of the new data is 10 MiB"
    for member in array.members[:3]:
        array.verify_without(member)
    assert array.json("scrub")["repaired_blocks"] == 0


def test_one_member_shows_nothing_of_the_data(machine):
    array = rw_array(machine)
    with array.client() as client:
        client.write(0, b"A" * MiB)
    blocks = [peek(place.file, place.offset) for offset in (0, 4096) for place in array.row(offset)]
    assert len(set(blocks)) == len(blocks) == 8
    assert all(len(set(block)) > 250 for block in blocks)


def test_the_parameters_change_with_a_member_away(machine):
    array = Array.create(machine, machine.files(6), parity=4, code="rw", slack=2, size="16M")
    array.start().fill().restart(array.members[:5])
    array.run("reshape", "--data", 3, "--parity", 3, "--slack", 1)
    assert array.verify().status()["code"] == {"name": "rw", "data": 3, "parity": 3, "slack": 1}
    array.add(array.members[5])
    assert array.wait_until_healthy()["can_lose"] == 2
    array.verify_without(*array.members[:2])
