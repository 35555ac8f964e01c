"""Volumes and snapshots as block devices, and freezing. tests/guest covers nbd, ublk and udev."""

import os
import signal
from pathlib import Path

import pytest

from harness import BLOCK, PATIENCE, Array, MiB, wait_until
from harness.attached import devices_of, needs_block_device, remove_devices, text_of
from harness.client import error_of
from harness.volume import Volume

pytestmark = needs_block_device


@pytest.fixture
def array(machine):
    made = Array.create(machine, machine.files(3), parity=1, size=0).start()
    yield made
    remove_devices(made)


@pytest.fixture
def web(array):
    return Volume.create(array, "web", 16 * MiB, "--sector-size", 512).write(0, MiB).unused()


def attach(volume, *options):
    return Path(volume.array.machine.json("attach", volume, *options)["device"])


def shows(device, volume):
    with open(device, "rb") as file:
        return file.read(len(volume.contents.image)) == volume.contents.image


def test_a_volume_and_its_snapshot_have_devices(machine, array, web):
    old = web.snapshot("old")
    web.write(0, BLOCK).unused()
    for one in (web, old):
        reply = machine.json("attach", one)
        assert reply["device"] == f"/dev/nmvol/{one}" and shows(reply["device"], one)
        assert (reply["sector_size"], reply["read_only"]) == (512, one is old)
        assert f"nmraid detach {one}" in machine.refusal("destroy", one)
    assert web.entry()["device"] == f"/dev/nmvol/{web}"
    assert "mount -o ro,noload" in machine.nmraid("attach", old).stderr
    machine.nmraid("detach", web)
    machine.nmraid("rollback", old)
    assert machine.json("attach", web, "--sector-size", 4096)["sector_size"] == 4096
    assert shows(f"/dev/nmvol/{web}", old)
    array.stop()
    assert not devices_of(array) and not Path("/dev/nmvol", array.name).exists()


def test_what_has_no_data_gets_no_device(machine, array, web):
    machine.nmraid("bookmark", f"{web}@mark")
    assert "bookmark" in machine.refusal("attach", f"{web}@mark")
    assert "no snapshot" in machine.refusal("attach", f"{web}@none")
    assert "size 0" in array.refusal("attach")
    machine.refusal("attach", f"{array.name}/none")
    machine.refusal("attach", f"{web}/..", status=2)
    assert not devices_of(array)


def test_the_device_is_the_one_writer(machine, web):
    with web.client() as client:
        client.write(0, b"mine")
        assert f"process {os.getpid()}" in machine.refusal("attach", web)
    attach(web.unused())
    with web.client() as client:
        assert error_of(client.write, 0, b"mine") != 0
        machine.nmraid("restart", web.array.name)
        assert error_of(client.write, 0, b"mine") != 0
        machine.nmraid("detach", web)
        client.write(0, b"mine")


def test_links_follow_a_rename_and_come_back_after_a_crash(machine, array, web):
    old = web.snapshot("old")
    links = [attach(web), attach(old), attach(Volume.create(array, "other", MiB))]
    www, older = web.copy("www"), old.copy("www@old")
    with open(links[0], "rb"):
        machine.nmraid("rename", web, www)
        assert f"process {os.getpid()}" in array.refusal("stop")
    assert [link.is_symlink() for link in links] == [False, False, True]
    array.kill()
    assert "left writes or a device" in array.refusal("rename", "renamed")
    machine.nmraid("detach", "--force", f"{array.name}/other")
    array.start()
    assert shows(f"/dev/nmvol/{www}", www) and shows(f"/dev/nmvol/{older}", older)
    assert len(devices_of(array)) == 2 and not links[2].is_symlink()


def test_hidden_contents_stay_hidden_after_a_restart(machine, array, web):
    attach(web)
    assert "contents shown" in machine.refusal("attach", web, "--hide-contents")
    machine.nmraid("detach", web)
    machine.nmraid("set", web, "--hide-contents")
    attach(web)
    array.run("restart")
    reply = machine.json("attach", web)
    assert reply["hide_contents"]
    assert text_of(Path("/sys/block", Path(reply["node"]).name, "loop/partscan")) in ("", "0\n")


@pytest.fixture
def folder(machine, web):
    device = attach(web)
    machine.run("mkfs.ext4", "-q", device)
    mounted = machine.mount(device)
    yield mounted
    machine.run("fsfreeze", "--unfreeze", mounted, status=None)


def is_frozen(machine, folder):
    if machine.run("fsfreeze", "--freeze", folder, status=None).returncode != 0:
        return True
    machine.run("fsfreeze", "--unfreeze", folder)
    return False


def test_a_snapshot_has_a_clean_file_system_with_unflushed_files(machine, web, folder):
    (folder / "file").write_text("not flushed")
    device = attach(web.snapshot("now"))
    assert not is_frozen(machine, folder)
    assert "needs_recovery" not in machine.run("dumpe2fs", "-h", device).stdout
    assert (machine.mount("-o", "ro,noload", device) / "file").read_text() == "not flushed"


def test_a_freeze_by_somebody_else_stays(machine, web, folder):
    machine.run("fsfreeze", "--freeze", folder)
    assert "frozen already" in machine.nmraid("snapshot", f"{web}@now").stderr
    assert is_frozen(machine, folder)


def test_a_killed_snapshot_thaws(machine, array, web, folder):
    """The command is caught between two freezes, since the test holds the second."""
    other = attach(Volume.create(array, "other", 16 * MiB))
    machine.run("mkfs.ext4", "-q", other)
    first = machine.mount(other)
    machine.run("fsfreeze", "--freeze", folder)
    command = machine.spawn("nmraid", "snapshot", f"{array.name}@now", start_new_session=True)
    wait_until(lambda: is_frozen(machine, first), "the freeze")
    os.killpg(command.pid, signal.SIGKILL)
    assert command.wait(PATIENCE) == -signal.SIGKILL
    wait_until(lambda: not is_frozen(machine, first), "the thaw")
    assert is_frozen(machine, folder)
