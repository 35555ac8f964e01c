"""How the daemon reaches its members, and the memory that it takes."""

import collections
import contextlib
import os
from pathlib import Path

import pytest

from harness import Array, MiB, Server
from harness.load import fio_command, fio_result


def open_files(array):
    """What the daemon has open, each with the flags of all its descriptors."""
    files = collections.defaultdict(int)
    for link in Path(f"/proc/{array.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            info = (link.parent.with_name("fdinfo") / link.name).read_text()
            files[os.readlink(link)] |= int(info.split("flags:")[1].split()[0], 8)
    return files


def test_block_devices_are_exclusive_direct_and_found_by_label(machine):
    devices = [machine.loop(file) for file in machine.files(3)]
    array = Array.create(machine, devices, parity=1).start().fill(8 * MiB)
    with pytest.raises(OSError, match="busy"):
        os.open(devices[0], os.O_RDONLY | os.O_EXCL)
    assert open_files(array)[str(devices[0])] & os.O_DIRECT

    array.stop()
    for hint in machine.state_dir.iterdir():
        hint.unlink()
    for device in devices:
        (machine.search_dir / device.name).symlink_to(device)
    assert array.start([]).verify().status()["state"] == "healthy"
    array.verify_without(devices[1])


def test_start_remembers_the_members(array):
    assert array.fill(MiB).restart([]).verify().status()["state"] == "healthy"


def test_runs_without_io_uring(machine, array):
    if "anon_inode:[io_uring]" not in open_files(array):
        assert "io_uring" in array.log(), "it fell back in silence"
    machine.env["NMRAID_NO_IO_URING"] = "1"
    array.restart()
    assert "anon_inode:[io_uring]" not in open_files(array)
    assert "io_uring" in array.log()
    array.fill(16 * MiB)
    with array.client() as client:
        array.contents.scatter(client, 100)
    array.run("fail", array.members.pop(0))
    array.add(machine.file())
    array.run("rebuild")
    array.verify_without(*array.members[:2])


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_large_requests_on_any_number_of_threads(machine, threads):
    array = Array.create(machine, machine.files(6), parity=2).start(threads=threads)
    job = fio_command(array.uri, 32 * MiB, "--numjobs=3", "--offset_increment=32m",
                      "--group_reporting", "--rw=randwrite", "--bs=2m")
    assert fio_result(machine.run(*job).stdout)["read"]["io_bytes"] == 96 * MiB
    array.fill(16 * MiB).restart(array.members[2:], threads=threads).verify()


@pytest.mark.parametrize("pattern", [["--rw=write", "--bs=16m"],
                                     ["--rw=randwrite", "--bsrange=4k-128k", "--iodepth=128"]],
                         ids=["huge_requests", "many_requests"])
def test_memory_stays_within_the_limit(machine, pattern):
    array = Array.create(machine, machine.files(6, 128 * MiB), parity=2).start(memory="32M")
    job = fio_command(array.uri, 48 * MiB, "--numjobs=4", "--offset_increment=48m",
                      "--group_reporting", "--iodepth=3", *pattern)
    assert fio_result(machine.run(*job).stdout)["write"]["io_bytes"] > 180 * MiB
    assert array.peak_memory() < 32 * MiB + array.OVERHEAD


def test_slow_members_hold_writers_back(machine):
    slow = Server(machine, machine.file(128 * MiB), ["--filter=delay"], ["wdelay=30ms"])
    array = Array.create(machine, [slow, *machine.files(2, 128 * MiB)], parity=1)
    array.start(memory="16M")
    machine.run(*fio_command(array.uri, 96 * MiB, "--rw=write", "--bs=1m", "--iodepth=64"))
    assert array.peak_memory() < 16 * MiB + array.OVERHEAD
