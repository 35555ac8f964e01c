"""An array changes its shape, its members and its size while it serves."""

import os

import pytest

from harness import BLOCK, Array, MiB
from harness.damage import digest
from harness.load import Writer
from harness.raid import flags


def assert_shape(array, data, parity, code="rs"):
    """Of the old data too. The rw code spends one parity on its slack."""
    can_lose = parity - (code == "rw")
    status = array.status()
    assert status["code"] | {"name": code, "data": data, "parity": parity} == status["code"]
    assert (status["state"], status["can_lose"], status["job"]) == ("healthy", can_lose, None)
    assert len({place.file for place in array.row(0)}) == data + parity
    array.verify_without(*array.members[:can_lose])


@pytest.mark.parametrize("added, data, parity, code", [(1, 5, 2, "rs"), (2, 5, 3, "cauchy"),
                                                       (0, 3, 1, "rs"), (0, 4, 2, "xor"),
                                                       (0, 3, 2, "rw")])
def test_reshape_while_clients_write(machine, added, data, parity, code):
    array = Array.create(machine, machine.files(6), parity=2, size="32M").start().fill(24 * MiB)
    with Writer(array):
        for blank in machine.files(added):
            array.add(blank)
        array.run("reshape", *flags(dict(data=data, parity=parity, code=code)))
    assert_shape(array, data, parity, code)


def test_dry_run_tells_and_moves_nothing(machine, array):
    before = array.fill(8 * MiB).status()
    array.add(machine.file())
    plan = array.json("reshape", "--data", 5, "--dry-run")
    assert (plan["can_lose"], plan["bytes_to_move"]) == (2, 8 * MiB)
    assert plan["max_size"] > before["size"]
    assert_shape(array, 4, 2)
    array.run("reshape", "--data", 5)
    array.run("resize", "max")
    assert array.status()["size"] == plan["max_size"]


def test_what_cannot_fit_is_refused_before_anything_moves(array):
    row = array.fill(8 * MiB).row(0)
    assert "member" in array.refusal("reshape", "--data", 5)
    assert "iB" in array.refusal("reshape", "--data", 2, "--parity", 4)
    array.refusal("remove", array.members[0])
    array.refusal("resize", "10G")
    assert array.row(0) == row
    assert_shape(array, 4, 2)


def test_a_full_volume_is_overwritten_reshaped_and_grown(machine):
    array = Array.create(machine, machine.files(3), parity=1).start(memory="16M").fill().fill()
    size = array.status()["size"]
    array.add(machine.file())
    array.run("reshape", "--parity", 2)
    assert_shape(array, 2, 2)
    array.add(machine.file())
    array.run("reshape", "--data", 3)
    array.run("resize", "max")
    grown = array.status()["size"]
    assert grown > 1.3 * size
    assert_shape(array.write(size, grown - size), 3, 2)


def test_can_lose_counts_the_weakest_stripe(machine):
    array = Array.create(machine, machine.files(3), parity=1).start().fill(32 * MiB)
    array.add(machine.file())
    array.hold_jobs()
    array.run("reshape", "--parity", 2, "--background")
    array.wait_for_progress()
    array.run("job", "pause")
    status = array.kill().start().status()
    assert (status["job"]["kind"], status["job"]["paused"]) == ("reshape", True)
    assert status["can_lose"] == 1
    for member in array.members:
        array.verify_without(member)
    array.run("job", "resume")
    assert_shape(array.finish_jobs(), 2, 2)


def test_a_member_is_lost_half_way(machine, array):
    array.fill(32 * MiB).add(machine.file())
    array.hold_jobs()
    array.run("reshape", "--data", 5, "--background")
    array.wait_for_progress()
    array.kill().members.pop(1).unlink()
    assert array.start().verify().status()["can_lose"] == 1
    array.add(machine.file())
    assert_shape(array.finish_jobs(), 5, 2)


def test_add_gives_room_and_remove_drains(machine):
    array = Array.create(machine, machine.files(3), parity=1).start().fill()
    size = array.status()["size"]
    array.add(machine.file())
    assert array.status()["max_size"] > 1.2 * size
    leaving = array.members.pop(0)
    with Writer(array):
        array.run("remove", leaving)
    assert array.member_states() == ["active"] * 3
    before = digest(leaving)
    assert_shape(array.write(0, MiB), 2, 1)
    assert digest(leaving) == before


def test_a_full_array_grows_by_one_member_in_the_same_shape(machine):
    array = Array.create(machine, machine.files(3), parity=1).start().fill()
    size = array.status()["size"]
    array.add(machine.file())
    array.run("resize", "max")
    grown = array.status()["size"]
    assert grown > 1.2 * size
    assert_shape(array.write(size, grown - size), 2, 1)


def test_members_that_have_grown_are_used(machine):
    array = Array.create(machine, machine.files(2), parity=1).start().fill(4 * MiB)
    size = array.status()["size"]
    for member in array.members:
        os.truncate(member, 128 * MiB)
    array.run("resize", "max")
    with array.client() as client:
        assert client.size > size + 48 * MiB
    assert_shape(array.fill(), 1, 1)


def test_shrinking_past_written_blocks_takes_force(array):
    array.fill(8 * MiB + BLOCK)
    array.run("resize", 8 * MiB + BLOCK)
    assert "--force" in array.refusal("resize", "8M")
    cut = 4 * MiB + 3 * BLOCK
    array.verify().run("resize", cut, "--force")
    assert array.restart().status()["size"] == cut

    array.run("resize", "16M")
    array.contents.record(cut, bytes(16 * MiB - cut))
    array.verify().restart().verify()


@pytest.mark.parametrize("unit", [1024 * MiB, 16384 * MiB])
def test_mixed_sizes_give_90_percent_of_the_best(machine, unit):
    disks = [machine.file(units * unit) for units in (4, 4, 2, 2, 1, 1)]
    array = Array.create(machine, disks, data=2, parity=1).start()
    assert array.status()["size"] >= 0.9 * 14 * unit * 2 / 3


def test_mixed_sizes_can_be_filled(machine):
    disks = [machine.file(size * MiB) for size in (128, 96, 64, 64)]
    array = Array.create(machine, disks, data=2, parity=1).start().fill()
    assert_shape(array, 2, 1)


def test_rebuild_into_reserved_room_needs_no_new_disk(machine):
    array = Array.create(machine, machine.files(5), data=2, parity=1, spare_room=1).start().fill()
    array.stop().members.pop(2).unlink()
    array.start().run("rebuild")
    assert array.status()["can_lose"] == 1
    for member in array.members:
        assert array.bytes_moved(member, "reads") > MiB
        assert array.bytes_moved(member, "writes") > MiB
    array.verify_without(array.members[0])
