"""attach and detach, with whichever driver this machine has. tests/guest covers the nbd driver."""

import json
import os
import signal
from pathlib import Path

import pytest

from harness import Array, MiB, wait_until
from harness.attached import attach, devices_of, needs_block_device, remove_devices
from harness.machine import has_ended

pytestmark = needs_block_device


@pytest.fixture(autouse=True)
def no_device_left(array):
    yield
    remove_devices(array)


def read_device(device, length):
    with open(device, "rb") as file:
        return file.read(length)


def test_the_device_is_the_volume(array, rng):
    done = array.fill(2 * MiB).run("attach", "--json")
    reply = json.loads(done.stdout)
    device = Path(reply["device"])
    assert device == Path("/dev/nmraid", array.name) and device.is_block_device()
    assert ("no nbd driver" in done.stdout + done.stderr) == (reply["driver"] == "nbdfuse")
    assert attach(array) == device and devices_of(array) == [reply["node"]]

    data = rng.randbytes(MiB)
    with open(device, "r+b") as file:
        assert file.read(2 * MiB) == array.contents.image
        file.write(data)
        assert file.seek(0, os.SEEK_END) == array.status()["size"]
    array.contents.record(2 * MiB, data)
    array.run("detach")
    assert not device.is_symlink() and not devices_of(array)
    assert array.restart().verify().status()["device"] is None


def test_a_device_in_use_stays(machine, array):
    device = attach(array)
    machine.run("mkfs.ext4", "-q", device)
    folder = machine.mount(device)
    assert f"mounted on {folder}" in array.refusal("detach")
    assert f"mounted on {folder}" in array.refusal("stop")
    machine.run("umount", folder)
    with open(device, "rb"):
        assert f"process {os.getpid()}" in array.refusal("detach")
    array.stop()
    assert not device.is_symlink() and not devices_of(array)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_next_daemon_attaches_again(array, ending):
    device = attach(array.fill(MiB))
    os.kill(array.pid, ending)
    wait_until(lambda: has_ended(array.pid), "the daemon to end")
    array.start()
    assert len(devices_of(array)) == 1
    assert read_device(device, MiB) == array.contents.image


def test_a_read_only_array_gives_a_read_only_device(machine, array):
    device = attach(array.fill(MiB).restart(read_only=True))
    assert machine.run("blockdev", "--getro", device).stdout == "1\n"
    assert read_device(device, MiB) == array.contents.image


def test_a_namesake_does_not_take_the_device(machine, array):
    device = attach(array.fill(MiB))
    elsewhere = {"NMRAID_RUN_DIR": str(machine.path("run")),
                 "NMRAID_STATE_DIR": str(machine.path("state"))}
    other = Array(machine, machine.files(2), array.name)
    other.run("create", *other.members, "--parity", 1, env=elsewhere)
    other.run("start", env=elsewhere)
    assert "is taken" in other.refusal("attach", env=elsewhere)
    other.run("stop", env=elsewhere)
    assert read_device(device, MiB) == array.contents.image
