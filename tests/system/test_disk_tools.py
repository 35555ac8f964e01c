"""The partition table that marks a disk as taken, `wipe`, `rename` and `scan`."""

import json
import os
import shutil
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from harness import Array, MiB, Server
from harness.damage import clone, digest, poke
from harness.disks import make_visible, partitions, signatures, whole_disk, write_table
from harness.server import file_of

MARKED = {"gpt", "PMBR"}


def stopped_array(machine, members=None, **options):
    array = Array.create(machine, members or machine.files(3), parity=1, **options)
    return array.start().fill(2 * MiB).stop()


def sound_table(machine, disk):
    """Its partitions, after sfdisk has found no fault with either copy."""
    done = machine.run("sfdisk", "--json", disk)
    assert not done.stderr
    return json.loads(done.stdout)["partitiontable"]["partitions"]


@pytest.mark.parametrize("kind", ["512", "4096", "odd size", "export"])
def test_a_whole_disk_is_marked_until_it_is_wiped(machine, kind):
    if kind == "export":
        disk = Server(machine)
    elif kind == "odd size":
        disk = whole_disk(machine, 64 * MiB + 3 * 512)
    else:
        disk = whole_disk(machine, 64 * MiB, "--sector-size", kind)
    array = Array.create(machine, [disk, machine.file()], parity=1)
    assert signatures(machine, file_of(disk)) == MARKED
    ours, = sound_table(machine, file_of(disk))
    assert ours["name"] == f"nmraid-{array.name}"
    assert not signatures(machine, array.members[1])
    assert array.name in machine.refusal("create", "other", disk, machine.file(), "--parity", 1)

    array.start().fill(MiB).stop()
    assert machine.json("wipe", *array.members, "--force")["forgotten"] == [array.name]
    assert not signatures(machine, file_of(disk))
    assert "no nmraid label" in machine.refusal("examine", disk)
    assert not list(machine.state_dir.iterdir())


def test_our_own_partition_is_no_member(machine):
    disks = [whole_disk(machine) for _ in range(3)]
    array = stopped_array(machine, disks)
    ours = [partitions(machine, disk)[0] for disk in disks]
    make_visible(machine, *ours, *disks)
    assert "shows part of one" in machine.refusal("wipe", ours[0], "--force")
    array.refusal("start", *ours)
    found, = machine.json("scan")["arrays"]
    assert len(found["members"]) == 3
    array.start([]).verify()
    assert [array.member(disk)["state"] for disk in disks] == ["active"] * 3


@pytest.mark.parametrize("copied", [False, True])
def test_a_member_partition_of_our_type_makes_no_disk_blank(machine, array, copied):
    disk = whole_disk(machine)
    if copied:
        marked = stopped_array(machine, [whole_disk(machine), machine.file()]).members[0]
        machine.run("sfdisk", "--no-reread", disk, input=machine.run("sfdisk", "-d", marked).stdout)
    else:
        write_table(machine, disk, "type=1ef3a5d6-9c47-4b8e-a0d2-6e6d72616964")
    inner = stopped_array(machine, [*partitions(machine, disk), machine.file()])
    before = digest(disk)
    assert "partition table" in machine.refusal("wipe", disk)
    assert "partition table" in machine.refusal("create", "t", disk, machine.file(), "--parity", 1)
    assert "partition table" in array.refusal("add", disk)
    assert digest(disk) == before
    assert inner.start().verify().member_states() == ["active"] * 2


def test_an_export_keeps_the_sector_size_of_its_mark(machine):
    disk = whole_disk(machine, 64 * MiB, "--sector-size", 4096)
    old = stopped_array(machine, [disk, machine.file()])
    old.members[0] = Server(machine, disk)
    new = renamed(old, *old.members).start().verify().stop()
    assert sound_table(machine, disk)[0]["name"] == f"nmraid-{new.name}"


def test_the_mark_follows_damage_growth_and_changes_of_members(machine):
    image = machine.file()
    grown, damaged, added = machine.loop(image), whole_disk(machine), whole_disk(machine)
    array = stopped_array(machine, [grown, damaged])
    os.truncate(image, 80 * MiB)
    machine.run("losetup", "--set-capacity", grown)
    poke(damaged, 0, bytes(MiB))
    array.start().add(added, "--spare")
    array.verify().stop()
    assert [sound_table(machine, disk)[0]["size"] * 512 // MiB
            for disk in array.members] == [78, 62, 62]
    array.start().run("remove", added)
    assert not signatures(machine, added)


def test_nothing_of_an_earlier_partition_shows_through_ours(machine):
    disk = whole_disk(machine)
    write_table(machine, disk, ",")
    machine.run("mkswap", "--pagesize", 65536, partitions(machine, disk)[0])
    array = stopped_array(machine, [disk, machine.file()], force=True)
    assert not signatures(machine, partitions(machine, disk)[0])
    assert array.start().member_states() == ["active"] * 2


def test_format_1_has_no_room_for_a_mark(machine):
    disk = whole_disk(machine)
    stopped_array(machine, [disk, machine.file()], format=1)
    assert not signatures(machine, disk)


def test_wipe_spares_what_is_running_recoverable_or_not_ours(machine):
    array = stopped_array(machine).start()
    first, second, third = array.members
    assert "in use" in machine.refusal("wipe", first, "--force")
    assert "running" in machine.refusal("wipe", Server(machine, first), "--force")
    array.stop()
    foreign = machine.file()
    machine.run("mkswap", foreign)
    before = [digest(first), digest(foreign)]
    assert "can still be recovered" in machine.refusal("wipe", first)
    assert "no member" in machine.refusal("wipe", first, foreign, "--force")
    assert [digest(first), digest(foreign)] == before

    assert machine.json("wipe", first, second, "--force")["forgotten"] == []
    assert machine.json("wipe", third, first)["forgotten"] == [array.name]
    assert machine.json("status")["stopped"] == []


def test_a_member_that_was_replaced_while_away_is_wiped_without_force(machine):
    array = stopped_array(machine)
    old = array.members.pop()
    array.start().add(machine.file())
    array.wait_until_healthy()
    assert machine.json("wipe", old)["forgotten"] == []
    array.restart([]).verify()


def test_wipe_takes_only_the_labels_from_a_reused_member(machine):
    reused = stopped_array(machine).members[0]
    machine.run("mkswap", reused)
    assert "swap" in machine.refusal("wipe", reused)
    machine.nmraid("wipe", reused, "--force")
    assert signatures(machine, reused) == {"swap"}
    assert "no nmraid label" in machine.refusal("examine", reused)


def renamed(array, *members):
    other = Array(array.machine, array.members)
    other.contents = array.contents
    array.run("rename", other.name, *members)
    return other


@pytest.mark.parametrize("version", [1, 2])
def test_a_member_that_was_away_gets_the_new_name(machine, version):
    old = stopped_array(machine, format=version).start()
    assert "running" in old.refusal("rename", "other")
    old.kill()
    assert "start and stop" in old.refusal("rename", "other")
    old.start().stop()
    assert "writable" in old.refusal("rename", "other", old.members[0])
    assert "not an array name" in old.refusal("rename", "a/b")
    new = renamed(old, *old.members[:2])
    assert "now named" in old.refusal("start", *old.members)
    assert machine.json("status")["stopped"] == [new.name]
    assert new.start([]).verify().member_states() == ["active"] * 3
    assert {label["name"] for label in machine.json("examine", *new.members)["members"]} == {
        new.name}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("undo", [False, True])
def test_a_rename_that_was_cut_short_is_finished_or_undone(machine, undo, named):
    old = stopped_array(machine)
    unreached = {member: clone(member, machine.path("copy")) for member in old.members[1:]}
    memory = shutil.copytree(machine.state_dir, machine.path("memory"))
    new = renamed(old)
    for member, copy in unreached.items():
        copy.rename(member)
    shutil.rmtree(machine.state_dir)
    memory.rename(machine.state_dir)
    source, target = (new, old) if undo else (old, new)
    assert f"nmraid rename {source.name} {target.name}" in old.refusal("start")
    source.run("rename", target.name, *(old.members if named else []))
    assert machine.json("status")["stopped"] == [target.name]
    assert {label["name"] for label in machine.json("examine", *old.members)["members"]} == {
        target.name}
    target.start([]).verify()


def test_rename_lets_two_namesakes_run(machine):
    theirs = stopped_array(machine)
    ours = Array(machine, machine.files(3), theirs.name)
    ours.json("create", *ours.members, "--parity", 1)
    ours.start().fill(MiB)
    theirs = renamed(theirs, *theirs.members).start([]).verify().stop()
    assert "has an array named" in theirs.refusal("rename", ours.name)
    ours.restart([]).verify()


def test_scan_says_what_a_start_would_come_to_and_writes_nothing(machine):
    assert machine.json("scan") == {"arrays": []}
    arrays = {start: stopped_array(machine) for start in ("healthy", "degraded", "refused", None)}
    arrays["read_only"] = stopped_array(machine, machine.files(2))
    for record in machine.state_dir.glob("*.array"):
        record.unlink()
    arrays[None].start()
    for start, gone in (("degraded", 1), ("refused", 2), ("read_only", 1)):
        for member in arrays[start].members[:gone]:
            member.unlink()
    make_visible(machine, *arrays["healthy"].members)
    (machine.state_dir / f"{arrays['healthy'].name}.members").unlink()
    before = digest(arrays["degraded"].members[1])

    found = {entry["name"]: entry for entry in machine.json("scan")["arrays"]}
    assert {entry["start"]: name for name, entry in found.items()} == {
        start: array.name for start, array in arrays.items()}
    assert str(arrays["degraded"].members[0]) in found[arrays["degraded"].name]["reason"]
    assert f"nmraid start {arrays['healthy'].name}\n" in machine.nmraid("scan").stdout
    assert digest(arrays["degraded"].members[1]) == before
    for start in ("healthy", "degraded", "read_only"):
        status = arrays[start].start([]).status()
        assert ("read_only" if status["read_only"] else status["state"]) == start
    arrays["refused"].refusal("start")


def test_scan_counts_a_member_once_that_it_sees_twice(machine):
    member = stopped_array(machine).members[0]
    copy = member.with_name("copy")
    shutil.copy(member, copy)
    make_visible(machine, copy)
    assert len(machine.json("scan")["arrays"][0]["members"]) == 4
    assert "3 members found of 3" in machine.nmraid("scan").stdout


@pytest.fixture
def linked_disk(machine):
    """A loop device with links such as udev makes for a real disk, and the one for people."""
    disk = whole_disk(machine)
    folder = Path("/dev/disk/by-id")
    folder.mkdir(parents=True, exist_ok=True)
    links = [folder / f'{kind}-"test"-{os.getpid()}' for kind in ("wwn", "zz")]
    for link in links:
        link.symlink_to(disk)
    yield disk, str(links[1])
    for link in links:
        link.unlink()


def test_a_dead_disks_stable_path_is_remembered(machine, linked_disk):
    disk, link = linked_disk
    array = stopped_array(machine, [*machine.files(2), disk])
    assert machine.json("scan")["arrays"][0]["members"][2]["by_id"] == link
    events, hook = machine.path("events"), machine.path("hook")
    hook.write_text(f"#!/bin/sh\ncat >>{events}\n")
    hook.chmod(0o755)
    array.start(array.members[:2], hook=hook, metrics="127.0.0.1:0")
    direct = build_opener(ProxyHandler({}))
    with direct.open(f"http://{array.status()['metrics']}/metrics") as page:
        assert f",by_id={json.dumps(link)}}} 1\n" in page.read().decode()
    assert (array.member(disk)["by_id"], array.member(disk)["serial"]) == (link, None)
    assert array.member(array.members[0])["by_id"] is None
    assert any(link in advice["problem"] for advice in array.status()["advice"])
    assert array.run("status").stdout.count(link) == 2
    array.stop()
    assert json.loads(events.read_text().splitlines()[0])["by_id"] == link
