"""What commands and the status say when things go wrong, and what heals by itself."""

import json
import shlex

from harness import PATIENCE, Array, MiB, Server, WornDisk
from harness.damage import rot


def small_array(machine, members=None):
    return Array.create(machine, members or machine.files(3), parity=1).start().fill(8 * MiB)


def follow(array, advice):
    array.machine.run(*shlex.split(advice["command"]))


def test_replace_fails_when_the_new_disk_drops_out(machine):
    array = small_array(machine)
    array.hold_jobs("64K")
    old, new = array.members[0], machine.file()
    command = machine.spawn("nmraid", "replace", array.name, old, new)
    array.wait_for(lambda status: status["job"], "the rebuild")
    new.unlink()
    assert command.wait(PATIENCE) == 1
    assert "still in use" in command.log.read_text()
    assert array.member(old)["state"] == "active"
    assert "job_failed" in array.run("events", "--history").stdout


def test_replace_does_not_wait_for_a_paused_scrub(machine):
    array = small_array(machine)
    array.hold_jobs("64K")
    array.run("scrub", "--background")
    array.run("job", "pause", "--rate", 0)
    assert "may be taken out" in array.run("replace", 0, machine.file()).stdout
    assert array.status()["job"]["paused"]


def test_nobody_is_told_to_pull_the_new_disk_that_has_the_old_path(machine):
    array = small_array(machine)
    path = array.members[0]
    path.unlink()
    array.wait_for_member(path, "missing")
    machine.file().rename(path)
    assert "none of this host's disks" in array.refusal("add", 0)
    said = array.run("replace", 0, path).stdout
    assert "may be taken out" not in said and "which was away" in said
    array.verify_without(array.members[1])


def test_advice_finds_a_member_under_its_new_name(machine):
    array = small_array(machine).stop()
    aside = array.members[1].rename(machine.path("aside"))
    advice = array.start().write(0, MiB).status()["advice"]
    array.members[1] = aside.rename(machine.search_dir / "renamed")
    follow(array, advice[0])
    array.wait_until_healthy()
    array.verify_without(array.members[0])


def test_a_closed_connection_counts_on_an_idle_array(machine):
    array = Array.create(machine, [Server(machine) for _ in range(3)], parity=1).start()
    array.add(spare := machine.file(), "--spare")
    array.members[0].kill()
    array.wait_for_member(spare, "active")


def test_a_cancelled_reshape_shows_the_way_on_and_the_way_back(machine):
    array = small_array(machine)
    array.add(machine.file())
    for way, parity in (1, 1), (0, 2):
        array.hold_jobs("64K")
        array.run("reshape", "--parity", 2, "--background")
        array.run("job", "cancel")
        array.run("job", "--rate", 0)
        status = array.restart().json("status", "--check", status=1)
        assert status["old_codes"][0]["code"]["parity"] == 1
        follow(array, status["advice"][way])
        status = array.verify().json("status", "--check")
        assert (status["can_lose"], status["old_codes"], status["advice"]) == (parity, [], [])


def test_a_spare_says_whom_it_can_stand_in_for(machine):
    array = small_array(machine, [*machine.files(2, 128 * MiB), machine.file()])
    added = array.add(machine.file(), "--spare")
    assert (added["stands_in_for"], added["too_small_for"]) == ([2], [0, 1])
    array.run("fail", 0)
    assert "too small to step in" in array.run("status").stdout


def test_lost_blocks_leave_no_redundancy_until_they_are_overwritten(machine):
    array = small_array(machine).restart()
    for place in array.row(0)[:2]:
        rot(place)
    status = array.json("scrub", status=3)
    assert (status["state"], status["can_lose"]) == ("degraded", 0)
    for lost in status["lost"]:
        array.write(lost["offset"], lost["length"])
    assert array.wait_until_healthy()["can_lose"] == 1


def test_the_history_outlasts_the_daemon_and_a_torn_line(machine):
    array = small_array(machine)
    array.run("fail", 1)
    array.stop()
    with open(machine.state_dir / f"{array.name}.events", "a") as file:
        file.write('{"time": 17')
    assert "member_failed" in array.run("events", "--history").stdout
    array.start().run("add", array.members[1])
    history = array.run("events", "--history").stdout
    kinds = [json.loads(line)["kind"] for line in history.splitlines()]
    assert kinds.index("member_failed") < kinds.index("member_returned")
    assert "no events" in machine.nmraid("events", "unheard-of", "--history", status=1).stderr


def advised(array):
    return " ".join(advice["command"] or "" for advice in array.status()["advice"])


def test_force_is_not_advised_while_a_present_member_is_behind(machine):
    array = Array.create(machine, machine.files(3), parity=1).start()
    array.run("fail", 2)
    array.fill(16 * MiB).hold_jobs("64K")
    array.restart().add(array.members[2])
    array.members[0].unlink()
    array.wait_for(lambda status: status["state"] == "failed", "the array to halt")
    assert "extract" in advised(array) and "--force" not in advised(array)
    array.run("stop", status=None)
    assert array.start().status()["read_only"]
    assert "extract" in advised(array) and "--force" not in advised(array)


def test_force_is_not_advised_after_a_flush_without_space(machine):
    disk = WornDisk(machine)
    array = Array.create(machine, [*machine.files(3), disk], parity=2).start().fill(MiB)
    array.run("fail", 0)
    disk.file.with_suffix(".full").touch()
    with array.client() as client:
        array.contents.write(client, 0, 2 * MiB)
        client.handle.aio_flush()
        status = array.wait_for(lambda status: status["state"] == "failed", "the array to halt")
    commands = " ".join(advice["command"] or "" for advice in status["advice"])
    assert "extract" in commands and "--force" not in commands
