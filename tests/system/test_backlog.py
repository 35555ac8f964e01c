"""The backlog and log members, with the real programs."""

import os
import subprocess

import pytest

from harness import BLOCK, Array, MiB
from harness.disks import partitions, whole_disk, write_table
from harness.second_reader import SecondReader
from harness.server import Server
from harness.slow_array import HardDisk, flood, flood_until_spilled, slow_array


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


def crash_with_writes_on_log_members(machine):
    array = Array.create(machine, machine.files(6, folder=machine.search_dir), parity=2).start()
    array.write(0, 2 * MiB).restart()
    array.run("add", *(fast := machine.files(2, folder=machine.search_dir)), "--log")
    array.run("reshape", "--log-parity", "1")
    return array.write(0, BLOCK).write(MiB, BLOCK).kill().forget_cache(), fast


def test_wipe_spares_log_members_until_a_clean_stop(machine):
    array, fast = crash_with_writes_on_log_members(machine)
    assert "--force" in machine.nmraid("wipe", *fast, status=1).stderr
    array.start(array.members + fast).verify().stop()
    machine.nmraid("wipe", *fast)
    array.start().verify()


def test_extract_says_that_it_lacks_the_log_members(machine):
    array, fast = crash_with_writes_on_log_members(machine)
    words = ["extract", *array.members, "--output", image := machine.path("image"), "--force"]
    assert "may lack their latest writes" in machine.nmraid(*words, status=3).stdout
    assert "Nothing is lost" in machine.nmraid(*words, fast[0]).stdout
    assert image.read_bytes()[:2 * MiB] == array.contents.image[:2 * MiB]


def test_a_start_waits_for_log_members_that_hold_writes(machine):
    array, fast = crash_with_writes_on_log_members(machine)
    hidden = [path.rename(machine.path("late")) for path in fast]
    start = machine.spawn("nmraid", "start", array.name, "--wait", "120")
    with pytest.raises(subprocess.TimeoutExpired):
        start.wait(timeout=2)
    for path, place in zip(hidden, fast):
        path.rename(place)
    assert start.wait() == 0
    assert not array.status()["read_only"]
    array.verify()


def test_the_stop_of_a_halted_array_keeps_what_only_dead_log_members_had(machine):
    array = Array.create(machine, [Server(machine) for _ in range(6)], parity=2).start()
    array.write(0, 2 * MiB).restart()
    array.run("add", *(fast := [Server(machine), Server(machine)]), "--log")
    array.run("reshape", "--log-parity", "1")
    array.write(0, BLOCK).write(MiB, BLOCK)
    for server in array.members[:3] + fast:
        server.kill()
    array.wait_for(lambda status: status["state"] == "failed", "the halt")
    array.run("stop", status=None)
    for server in array.members[:3]:
        server.start()
    array.start().verify()


def test_no_spill_takes_numbers_that_a_shrink_has_not_given_back(machine):
    disks = [HardDisk(machine) for _ in range(6)]
    array = Array.create(machine, disks, parity=2, size=16 * MiB, strip_size="8K",
                         growth_limit="2G", format=2).start(memory="8M").fill()
    array.run("upgrade")
    array.stop()
    for disk in disks:
        os.truncate(disk.file, 4096 * MiB)
        disk.restart()
    array.start().run("resize", "max")
    # The largest size that leaves the catalog its numbers reaches into those of the ring.
    largest = array.status()["size"]
    for percent in range(99, 90, -1):
        array.run("resize", largest * percent // 100 // MiB * MiB)
        if array.run("set", "--thin", status=None).returncode == 0:
            break
    else:
        pytest.fail("no size left room for a catalog")
    array.stop()
    for disk in disks:
        disk.restart(["--filter=delay"], ["wdelay=200ms"])
    array.start()
    machine.spawn("nmraid", "resize", array.name, "16M")
    array.wait_for(lambda status: status["size"] == 16 * MiB, "the shrink")
    array.kill().forget_cache()
    for disk in disks:
        disk.restart()
    flood(flood(array.start())).verify()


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
