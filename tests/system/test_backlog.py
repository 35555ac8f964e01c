"""The backlog and log members, with the real programs."""

from harness import BLOCK, Array, MiB
from harness.disks import partitions, whole_disk, write_table
from harness.second_reader import SecondReader
from harness.server import Server
from harness.slow_array import HardDisk, flood_until_spilled, slow_array


def test_a_backlog_outlasts_a_power_cut_and_is_extracted(machine):
    array = slow_array(machine).fill()
    flood_until_spilled(array)
    files = [server.file for server in array.kill().forget_cache().members]
    reader = SecondReader(files)
    assert reader.spilled and reader.blocks() == array.contents.blocks()

    machine.nmraid("extract", *files[2:], "--output", image := machine.path("image"))
    assert image.read_bytes() == array.contents.image
    assert "backlog" in array.start(files, read_only=True).run("status").stdout
    array.verify().restart(files).wait_for(lambda status: not status["pending"], "the sweep")
    assert array.verify().json("scrub")["damaged_blocks"] == 0
    array.stop()
    assert not SecondReader(files).spilled


def test_log_members_are_added_given_the_log_and_removed(machine, array):
    fast = machine.files(2)
    said = array.run("add", *fast, "--log").stdout
    assert f"nmraid reshape {array.name} --log-parity 1" in said
    array.members += fast
    assert [array.member(path)["state"] for path in fast] == ["log", "log"]
    assert "at most" in array.refusal("reshape", "--log-parity", "3")
    assert "are lost" in array.run("reshape", "--log-parity", "1", "--dry-run").stdout
    assert array.status()["can_lose"] == 2
    array.run("reshape", "--log-parity", "1")
    status = array.status()
    assert (status["state"], status["can_lose"], status["log_parity"]) == ("healthy", 1, 1)
    assert not status["advice"] and not status["alarms"]

    array.write(0, BLOCK).write(MiB, BLOCK).kill().forget_cache()
    assert SecondReader(array.members[:-1]).blocks() == array.contents.blocks()
    array.start(array.members[:-1]).verify().stop()
    array.start(array.members[:-2]).verify()
    assert f"nmraid remove {array.name} 6" in array.run("status", status=None).stdout
    for member in ["6", "7"]:
        array.run("remove", member)
    status = array.status()
    assert (status["can_lose"], status["log_parity"], len(status["members"])) == (2, 2, 6)


def test_two_partitions_of_one_disk_are_one_log_member(machine, array):
    disk = whole_disk(machine, 160 * MiB)
    write_table(machine, disk, "size=64MiB", "size=64MiB")
    array.run("add", *partitions(machine, disk), "--log")
    assert "on disks of their own" in array.refusal("reshape", "--log-parity", "1")


def test_a_log_member_needs_format_3(machine):
    array = Array.create(machine, machine.files(3), parity=1, format=2).start()
    assert f"nmraid upgrade {array.name}" in array.refusal("add", fast := machine.file(), "--log")
    array.run("upgrade")
    assert array.add(fast, "--log")["role"] == "log"


def test_add_points_to_log_for_an_ssd_beside_hard_disks(machine):
    array = slow_array(machine)
    assert "--log" not in array.run("add", HardDisk(machine), "--spare").stdout
    ssd = Server(machine)
    assert f"nmraid add {array.name} MEMBER --log" in array.run("add", ssd, "--spare").stdout
