"""Members that get smaller while they serve. To Linux, an unplugged disk has size 0."""

import os

import pytest

from harness import Array, MiB, Server, wait_until


def test_a_member_that_is_cut_to_nothing_is_not_written_again(array):
    array.fill(8 * MiB).restart()
    os.truncate(array.members[0], 0)
    assert array.verify().write(0, 5 * MiB + 3).status()["can_lose"] == 1
    array.restart().verify()
    assert array.members[0].stat().st_size == 0


def test_a_cut_member_is_failed_although_a_write_extends_it_again(array):
    array.fill(8 * MiB)
    os.truncate(array.members[0], 0)
    array.write(0, 5 * MiB + 3)
    assert array.member(array.members[0])["state"] == "failed"
    array.verify()


def test_a_member_in_memory_that_keeps_only_its_first_label_is_read_around(machine):
    folder = machine.mount("-t", "tmpfs", "memory")
    array = Array.create(machine, machine.files(3, folder=folder), parity=1).start().fill(4 * MiB)
    os.truncate(array.restart().members[0], MiB)
    array.verify().write(0, MiB).wait_for_member(array.members[0], "failed")


@pytest.mark.parametrize("size", [0, 4 * MiB])
@pytest.mark.parametrize("remote", [False, True])
def test_a_shrunk_disk_is_not_taken_for_a_full_one(machine, size, remote):
    """Linux answers a write past the end of a block device with ENOSPC."""
    file = machine.file()
    device = machine.loop(file)
    member = Server(machine, device) if remote else device
    array = Array.create(machine, [member, *machine.files(2)], parity=1).start().fill(4 * MiB)
    os.truncate(file, size)
    machine.run("losetup", "--set-capacity", device)
    array.write(4 * MiB, 8 * MiB)
    assert array.member(member)["state"] == "failed"
    assert "is full" not in array.log()
    array.verify().restart(array.members[1:]).verify()


def test_an_export_that_returns_smaller_is_not_taken_back(machine):
    server = Server(machine)
    array = Array.create(machine, [server, *machine.files(2)], parity=1).start().fill()
    server.kill()
    array.write(0, MiB).wait_for_member(server, "missing", "failed")
    os.truncate(server.file, 48 * MiB)
    server.start()
    wait_until(lambda: "too small" in array.log(), "the daemon to turn it down")
    assert array.verify().status()["can_lose"] == 0
