"""What `create` makes, and what it refuses to overwrite."""

import os
import signal
import time

import pytest

from harness import Array, GiB, MiB, Server, wait_until
from harness.damage import digest


def refused_untouched(machine, members):
    before = [digest(member) for member in members]
    message = machine.refusal("create", machine.array_name(), *members, "--parity", 1)
    assert [digest(member) for member in members] == before
    return message


def put_ext4(machine, disk):
    machine.run("mkfs.ext4", "-q", disk)


def put_partition_table(machine, disk):
    machine.run("sfdisk", disk, input="label: gpt\n,\n")


def put_array(machine, disk):
    Array.create(machine, [disk, machine.file()], parity=1)


@pytest.mark.parametrize("occupy, word", [(put_ext4, "ext4"), (put_partition_table, "partition"),
                                          (put_array, "array")])
def test_refuses_a_member_that_holds_something(machine, occupy, word):
    disks = machine.files(2)
    occupy(machine, disks[1])
    message = refused_untouched(machine, disks)
    assert str(disks[1]) in message and word in message and "--force" in message
    Array.create(machine, disks, parity=1, force=True).start().fill(MiB).restart().verify()


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_refuses_a_member_named_twice(machine, link):
    disks = machine.files(2)
    alias = machine.path("alias") if link else disks[0]
    if link:
        link(disks[0], alias)
    assert str(alias) in refused_untouched(machine, [*disks, alias])
    machine.refusal("create", machine.array_name(), *disks, alias, "--parity", 1, "--force")


def test_refuses_a_member_in_use_even_by_force(machine, array):
    array.fill(MiB)
    message = machine.refusal("create", machine.array_name(), machine.file(), array.members[0],
                              "--parity", 1, "--force")
    assert str(array.members[0]) in message
    assert array.restart().verify().status()["state"] == "healthy"


def test_refuses_a_mounted_device_even_by_force(machine):
    device = machine.loop(machine.file())
    put_ext4(machine, device)
    mounted = machine.mount(device)
    assert str(device) in machine.refusal("create", machine.array_name(), machine.file(), device,
                                          "--parity", 1, "--force")
    machine.run("umount", mounted)
    machine.run("e2fsck", "-fn", device)


def test_a_loop_device_counts_only_if_it_is_on_the_member(machine):
    used = machine.file()
    loop = machine.loop(used)
    os.link(used, alias := machine.path("alias"))
    for path in (used, alias):
        assert str(loop) in refused_untouched(machine, [machine.file(), path])

    folder = machine.path("fuse")
    folder.mkdir()
    fuse = machine.spawn("nbdfuse", folder, Server(machine))
    wait_until(lambda: (folder / "nbd").exists() or fuse.poll() is not None, "nbdfuse to mount")
    if fuse.poll() is not None:
        pytest.skip("no FUSE")
    machine.loop(folder / "nbd")
    fuse.send_signal(signal.SIGSTOP)
    try:
        # Until the kernel's cached attributes have run out.
        time.sleep(1.5)
        Array.create(machine, machine.files(2), parity=1)
    finally:
        fuse.send_signal(signal.SIGCONT)


def test_refuses_a_tiny_member(machine):
    refused_untouched(machine, [machine.file(), machine.file(MiB)])


def test_makes_missing_files_and_says_what_they_survive(machine):
    array = Array(machine, [machine.path("new") for _ in range(5)])
    said = array.run("create", *array.members, "--parity", 2, "--member-size", "64m",
                     "--size", "20MiB").stdout
    assert "3+2" in said and "20" in said
    assert [member.stat().st_size for member in array.members] == [64 * MiB] * 5
    status = array.start().status()
    assert (status["size"], status["used"], status["can_lose"]) == (20 * MiB, 0, 2)
    assert status["code"] == {"name": "rs", "data": 3, "parity": 2}


@pytest.mark.parametrize("data, parity, size", [(1, 1, 16), (2, 1, 16), (4, 2, 16), (10, 4, 16),
                                                (8, 3, 1000)])
def test_volume_has_95_percent_of_the_data_members(machine, data, parity, size):
    disks = machine.files(data + parity, size * GiB)
    array = Array.create(machine, disks, parity=parity).start()
    volume_size = array.status()["size"]
    assert 0.95 * data * size * GiB <= volume_size < data * size * GiB
    with array.client() as client:
        client.write(volume_size - 3, b"end")
    with array.restart().client() as client:
        assert client.read(volume_size - 4, 4) == b"\0end"
    assert max(disk.stat().st_blocks * 512 for disk in disks) < 64 * MiB, "create is not instant"


@pytest.mark.parametrize("code, data, parity", [("rs", 1, 2), ("rs", 20, 4), ("cauchy", 3, 3),
                                                ("xor", 2, 1), ("xor", 4, 2), ("xor", 5, 3)])
def test_every_code_survives_its_parity_count(machine, rng, code, data, parity):
    array = Array.create(machine, machine.files(data + parity), parity=parity, code=code).start()
    assert array.status()["can_lose"] == parity
    array.fill(6 * MiB)
    with array.client() as client:
        array.contents.scatter(client, 50)
    array.verify_without(*rng.sample(array.members, parity))
    array.verify_without(*array.members[:parity])


def test_examine_reads_labels_with_no_daemon(machine, array):
    uuid = array.status()["uuid"]
    array.stop()
    assert machine.nmraid("examine", *array.members).stdout.count(uuid) == 6
    machine.nmraid("examine", machine.file(), status=1)


def test_matrix_prints_the_check_rows(machine):
    assert machine.json("matrix", "--data", 3, "--parity", 2)["rows"] == [[1, 1, 1],
                                                                          [191, 158, 109]]
