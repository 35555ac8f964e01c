"""`resize` to a smaller size, with something on the volume whose end was never written."""

import json
import socket
import time

import pytest

from harness import PATIENCE, Array, BLOCK, MiB, Server
from harness.damage import peek, rot

SIZE, END = 400 * MiB, 320 * MiB


def empty_array(machine, members=None):
    return Array.create(machine, members or machine.files(3, 256 * MiB), parity=1,
                        size=SIZE).start()


def table(label, sector_size):
    def make(machine, image):
        keys = {"dos": "o\nn\np\n", "gpt": "g\nn\n"}[label]
        machine.run("fdisk", "--sector-size", sector_size, image,
                    input=f"{keys}1\n{MiB // sector_size}\n{END // sector_size - 1}\nw\n")
    return make


def ext4(*options):
    return lambda machine, image: machine.run("mkfs.ext4", "-qF", *options, image, f"{END >> 10}K")


def xfs(machine, image):
    machine.run("mkfs.xfs", "-q", "-d", f"size={END}", image)


def head_of(machine, make):
    image = machine.file(SIZE)
    make(machine, image)
    return peek(image, 0, 2 * MiB)


def put(array, data):
    with array.client() as client:
        client.write(0, data)
        client.flush()
    return array


@pytest.mark.parametrize("make, name", [
    (ext4("-b4096", "-O64bit"), "ext4"), (ext4("-b1024", "-O^64bit"), "ext4"), (xfs, "xfs"),
    *[(table(label, size), "partition") for label in ("dos", "gpt") for size in (512, 4096)]])
def test_what_says_how_far_it_reaches_is_cut_only_by_force(machine, make, name):
    array = put(empty_array(machine), head_of(machine, make))
    refusal = array.refusal("resize", END - BLOCK)
    assert name in refusal and str(END) in refusal
    assert array.status()["size"] == SIZE
    assert "warnings" not in array.json("resize", END)
    assert array.json("resize", END - BLOCK, "--force")["size"] == END - BLOCK
    assert array.json("resize", END)["size"] == END


def test_a_superblock_tells_the_sector_size_of_an_mbr(machine):
    image = machine.file(SIZE)
    machine.run("sfdisk", image, input="label: dos\n1M,31M\n")
    array = put(empty_array(machine), peek(image, 0))
    assert str(256 * MiB) in array.refusal("resize", 32 * MiB)
    machine.run("mkfs.ext4", "-qF", f"-Eoffset={MiB}", image, "31M")
    put(array, peek(image, 0, 2 * MiB)).run("resize", 32 * MiB)


def test_an_mbr_that_fits_only_with_small_sectors_ends_there(machine):
    image = machine.file(SIZE)
    machine.run("sfdisk", image, input="label: dos\n1M,10M\n11M,89M,E\n")
    array = put(empty_array(machine), peek(image, 0))
    assert str(100 * MiB) in array.refusal("resize", 64 * MiB)


def test_other_contents_and_connected_clients_get_a_warning(machine):
    array = empty_array(machine)
    assert not array.run("resize", END).stderr
    warning, = array.fill(MiB).json("resize", 16 * MiB)["warnings"]
    assert warning.endswith(f"nmraid resize {array.name} {END}")
    with array.client():
        assert "clients are connected" in array.run("resize", 8 * MiB, "--force").stderr
        assert not array.run("resize", 16 * MiB).stderr
    array.verify()


def test_a_volume_whose_start_is_lost_shrinks_only_by_force(machine):
    array = empty_array(machine).fill(MiB)
    places = array.row(0)
    array.stop()
    rot(places[0])
    rot(places[-1])
    assert "cannot tell" in array.start().refusal("resize", END)
    assert array.json("resize", END, "--force", status=3)["size"] == END


def test_no_write_slips_in_between_the_check_and_the_cut(machine):
    servers = [Server(machine, file) for file in machine.files(3, 256 * MiB)]
    array = empty_array(machine, servers).fill(2 * MiB).restart()
    partitioned = head_of(machine, table("dos", 512))[:BLOCK]
    with array.client() as client:
        for server in servers:
            server.hang()
        resize = machine.spawn("nmraid", "resize", array.name, 16 * MiB)
        # If the write comes first all the same, the resize must be refused.
        time.sleep(0.5)
        write = client.handle.aio_pwrite(partitioned, 0)
        client.handle.poll(500)
        came_first = client.handle.aio_command_completed(write)
        for server in servers:
            server.wake()
        assert resize.wait(PATIENCE) == (1 if came_first else 0)


def test_a_dry_run_that_does_not_exist_changes_nothing(array):
    size = array.fill(MiB).status()["size"]
    with socket.socket(socket.AF_UNIX) as control:
        control.settimeout(PATIENCE)
        control.connect(str(array.socket.with_suffix(".ctl")))
        control.sendall(b'{"command": "resize", "size": 4096, "force": true, "dry_run": true}\n')
        assert "dry_run" in json.loads(control.makefile().readline())["error"]["message"]
    assert array.verify().status()["size"] == size
