"""The volume as a block device of this machine."""

import os
import re
from pathlib import Path

import pytest

needs_block_device = pytest.mark.skipif(
    os.geteuid() != 0 or not all(map(os.path.exists, ["/dev/fuse", "/dev/loop-control"])),
    reason="no right to make a block device")


def attach(array):
    return Path(array.json("attach")["device"])


def devices_of(array):
    """The nbd and loop devices that carry the array's label."""
    labels = [*Path("/sys/block").glob("nbd*/backend"),
              *Path("/sys/block").glob("loop*/loop/backing_file")]
    return [f"/dev/{label.parts[3]}" for label in labels
            if re.search(f"nmraid:{re.escape(array.name)}[:+]", text_of(label))]


def text_of(file):
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def remove_devices(array):
    """A device outlives a killed daemon, so one must not be left to the machine's clean-up."""
    for device in devices_of(array):
        array.machine.run("umount", "--all-targets", device, status=None)
        program = "losetup" if "loop" in device else "nbd-client"
        array.machine.run(program, "-d", device, status=None)
