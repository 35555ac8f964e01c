"""ext4 on a 4+2 array outlives the loss of two members, a rebuild, and the loss of two others."""

import contextlib
import os
from pathlib import Path

import pytest

from harness import PROJECT, Array, MiB, wait_until

TREE = Path("/usr/include/c++")


@contextlib.contextmanager
def as_file(array):
    """The volume as a file, through nbdfuse."""
    machine = array.machine
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("no right to use FUSE")
    folder = machine.path("fuse")
    folder.mkdir()
    fuse = machine.spawn("nbdfuse", folder / "volume", array.uri)
    wait_until(lambda: (folder / "volume").exists() or fuse.poll() is not None, "nbdfuse")
    if fuse.poll() is not None:
        pytest.skip(f"nbdfuse cannot mount: {fuse.log.read_text()}")
    yield folder / "volume"
    # The loop device lets go of the file a little after the unmount.
    wait_until(lambda: machine.run("fusermount3", "-u", folder, status=None).returncode == 0,
               "nbdfuse to be unused")
    fuse.wait()


def check_files(array):
    machine = array.machine
    with as_file(array) as volume:
        machine.run("e2fsck", "-fn", volume)
        mounted = machine.mount("-o", "loop,ro", volume)
        machine.run("diff", "-r", "--no-dereference", TREE, mounted / "tree")
        machine.run("umount", mounted)


def delete(array, *members):
    array.stop()
    for member in members:
        member.unlink()
    status = array.start().status()
    assert (status["state"], status["can_lose"], status["lost"]) == ("degraded", 0, [])


def test_ext4_outlives_four_members(machine):
    disks = machine.files(6)
    array = Array.create(machine, disks, parity=2).start()
    with as_file(array) as volume:
        machine.run("mkfs.ext4", "-q", volume)
        mounted = machine.mount("-o", "loop", volume)
        machine.run("cp", "-a", TREE, mounted / "tree")
        machine.run("umount", mounted)

    delete(array, disks[0], disks[3])
    check_files(array)

    for blank in machine.files(2):
        array.add(blank)
    array.run("rebuild")
    status = array.status()
    assert (status["state"], status["can_lose"]) == ("healthy", 2)

    delete(array, disks[1], disks[5])
    check_files(array)


@pytest.mark.parametrize("env", [{}, {"NMRAID_NO_MOUNT": "1", "NMRAID_TREE": str(TREE)}],
                         ids=["default", "no_mount"])
def test_quickstart(machine, env):
    done = machine.run(PROJECT / "tools" / "quickstart.sh", env=env, timeout=600)
    assert done.stdout.count("files are intact") == 2
    assert not list(machine.dir.glob("nmraid.*")), "its scratch folder is left"


def test_members_deleted_under_a_running_daemon(array):
    array.fill(8 * MiB)
    for member in array.members[:2]:
        member.unlink()
    array.wait_for(lambda status: status["can_lose"] == 0, "the deletions to be noticed")
    array.write(3 * MiB + 1, 2 * MiB).verify()
    array.restart().verify()
