"""What nmraid makes of a disk's serial number and alignment."""

import json
import os

import pytest

from harness import Array, MiB
from harness.disks import partitions, whole_disk, write_table


@pytest.mark.parametrize("properties, serial", [
    (["ID_SERIAL_SHORT=WD-ATA1"], "WD-ATA1"),
    (["ID_SERIAL_SHORT=5000cca012345678", "ID_SCSI_SERIAL=SAS1"], "SAS1"),
    (["ID_SERIAL_SHORT=5000cca012345678", "SCSI_IDENT_SERIAL=SAS2"], "SAS2"),
])
def test_the_serial_number_is_the_one_on_the_label(machine, properties, serial):
    disk = whole_disk(machine)
    Array.create(machine, [disk, machine.file()], data=1, parity=1)
    machine.mount("-t", "tmpfs", "probe")
    number = disk.stat().st_rdev
    # udev's record of the disk goes in a /run that only this command sees.
    script = ('mount -t tmpfs run /run && mkdir -p /run/udev/data && cat >"/run/udev/data/$0" && '
              'exec nmraid scan --json')
    (machine.search_dir / "disk").symlink_to(disk)
    done = machine.run("unshare", "--mount", "sh", "-c", script,
                       f"b{os.major(number)}:{os.minor(number)}",
                       input="I:1\n" + "".join(f"E:{line}\n" for line in properties))
    [array] = json.loads(done.stdout)["arrays"]
    assert [member["serial"] for member in array["members"] if member["serial"]] == [serial]


def test_a_misaligned_partition_is_taken_with_a_warning(machine):
    disk = whole_disk(machine, 400 * MiB)
    starts = [63, 200 * 1024, 400 * 1024 + 1, 600 * 1024 + 4]
    write_table(machine, disk, *(f"start={start}, size=131072" for start in starts), label="dos")
    first, aligned, added, successor = partitions(machine, disk)
    array = Array(machine, [first, aligned])

    def warns_of(*command):
        said = array.run(*command).stderr
        return [part for part in (first, aligned, added, successor)
                if f"{part} does not begin at a multiple of 4 KiB" in said]

    assert warns_of("create", first, aligned, "--parity", 1) == [first]
    assert warns_of("start") == [first]
    assert warns_of("replace", first, successor) == [successor]
    assert warns_of("add", added, "--spare") == [added]
