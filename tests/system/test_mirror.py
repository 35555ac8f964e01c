"""Which half of a mirror may start alone, by what the host has recorded."""

import shutil

import pytest

from harness import Array, MiB, Server


def mirror_of(machine, members):
    return Array.create(machine, members, parity=len(members) // 2).start().fill(MiB)


def starts_writable(array, *members):
    writable = not array.start(members).status()["read_only"]
    array.stop()
    return writable


@pytest.mark.parametrize("half", [1, 2], ids=["1+1", "2+2"])
def test_the_second_half_starts_alone_and_then_the_first_does_not(machine, half):
    array = mirror_of(machine, machine.files(2 * half)).kill()
    array.start(array.members[half:]).verify().write(0, MiB).stop()
    assert not starts_writable(array, *array.members[:half])
    array.start().verify().wait_until_healthy()
    array.restart(array.members[:half]).verify().write(0, MiB).kill()
    assert not starts_writable(array, *array.members[half:])


def test_a_half_that_dropped_out_does_not_start_alone(machine):
    array = mirror_of(machine, machine.files(2))
    second = array.members[1]
    copy = shutil.copy(second, machine.path("copy"))
    second.unlink()
    array.wait_for_member(second, "missing")
    array.write(0, MiB).kill()
    assert not starts_writable(array, copy)


def test_another_host_needs_the_first_half(machine):
    array = mirror_of(machine, machine.files(2)).stop()
    shutil.rmtree(machine.state_dir)
    assert not starts_writable(array, array.members[1])
    assert starts_writable(array, array.members[0])


def test_remote_members_need_the_first_half(machine):
    array = mirror_of(machine, [Server(machine), machine.file()]).stop()
    assert not starts_writable(array, array.members[1])


def test_a_record_that_cannot_be_changed_vouches_for_nobody(machine):
    array = mirror_of(machine, machine.files(2)).stop()
    first, second = array.members
    away = machine.state_dir.rename(machine.path("away"))
    machine.state_dir.touch()
    array.start([first]).write(0, MiB).stop()
    machine.state_dir.unlink()
    away.rename(machine.state_dir)
    assert not starts_writable(array, second)
