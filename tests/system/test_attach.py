"""attach and detach, with whichever driver this machine has. tests/guest covers nbd and ublk."""

import json
import os
import re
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


def test_the_partitions_of_an_image_show_with_sectors_of_512_bytes(machine, array):
    image = machine.path("image")
    with open(image, "wb") as file:
        file.truncate(array.status()["size"])
    machine.run("sh", "-c", 'printf "label: gpt\\n,8M\\n" | sfdisk "$0"', image)
    machine.run("nbdcopy", "--flush", image, array.uri)
    assert "512 or 4096" in array.refusal("attach", "--sector-size", 1024)
    assert "nbd or ublk" in array.refusal("attach", "--driver", "loop")
    array.run("attach", "--sector-size", 512)
    assert "detach" in array.refusal("attach", "--sector-size", 4096)
    array.run("restart")
    name = Path(array.json("attach")["node"]).name
    assert Path("/sys/block", name, "queue/logical_block_size").read_text() == "512\n"
    assert machine.run("partx", "--noheadings", "-o", "SIZE", f"/dev/{name}").stdout.strip() == "8M"
    array.run("detach")
    assert array.json("attach")["sector_size"] == 4096


def test_the_device_and_its_file_system_are_tuned_to_the_stripes(machine, array):
    reply = array.json("attach")
    status = array.status()
    stripe, data = status["stripe_size"], status["code"]["data"]
    queue = Path("/sys/block", Path(reply["node"]).name, "queue")
    assert int((queue / "read_ahead_kb").read_text()) * 1024 == max(2 * stripe, MiB)
    options = reply["mkfs_options"]
    assert options["xfs"] == f"-d su={stripe // data // 1024}k,sw={data}"
    told = array.run("attach")
    assert told.stdout == reply["device"] + "\n" and options["ext4"] in told.stderr
    machine.run("mkfs.ext4", "-q", *options["ext4"].split(), reply["device"])
    header = machine.run("dumpe2fs", "-h", reply["device"]).stdout
    assert re.search(rf"RAID stripe width: +{stripe // 4096}\n", header)


@pytest.mark.skipif(Path("/sys/module/ublk_drv").exists() or Path("/lib/modules").exists(),
                    reason="this kernel may have ublk")
def test_a_kernel_without_ublk_says_so(array):
    assert "no ublk driver" in array.refusal("attach", "--driver", "ublk")
    assert not devices_of(array)


def test_the_device_of_a_dead_daemon_is_removed_by_force(array):
    device = attach(array)
    os.kill(array.pid, signal.SIGKILL)
    wait_until(lambda: has_ended(array.pid), "the daemon to end")
    assert "nmraid start" in array.refusal("detach")
    array.run("detach", "--force")
    wait_until(lambda: not devices_of(array), "the device to go")
    assert not device.is_symlink() and array.start().status()["device"] is None


def test_detach_if_attached_needs_a_daemon_only_for_a_device(array):
    device = attach(array)
    array.run("detach", "--if-attached")
    assert not device.is_symlink()
    array.stop().refusal("detach")
    array.run("detach", "--if-attached")
    attach(array.start())
    os.kill(array.pid, signal.SIGKILL)
    wait_until(lambda: has_ended(array.pid), "the daemon to end")
    assert "nmraid start" in array.refusal("detach", "--if-attached")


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
