"""The commands for volumes and snapshots, and how the status, events and metrics show them."""

import errno
import json
import re
import socket
from pathlib import Path

import pytest

from harness import BLOCK, PATIENCE, Array, MiB, wait_until
from harness.client import error_of
from harness.damage import Place, rot
from harness.monitoring import scrape, undocumented_keys
from harness.volume import Volume


@pytest.fixture
def pool(machine):
    """A running 4+2 array, with all its room free."""
    return Array.create(machine, machine.files(6), parity=2, size=0).start(metrics="127.0.0.1:0")


def settled(array):
    return array.wait_for(lambda status: status["pending"] == 0, "the array to rest")["space"]


def events_of(array, kind):
    lines = array.run("events", "--history").stdout.splitlines()
    return [event for event in map(json.loads, lines) if event["kind"] == kind]


def ask(array, **request):
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(PATIENCE)
        client.connect(str(array.socket.with_suffix(".ctl")))
        client.sendall(json.dumps(request).encode() + b"\n")
        return json.loads(client.makefile().readline())


def test_list_status_top_and_metrics_agree(machine, pool):
    web = Volume.create(pool, "web", 16 * MiB, "--sector-size", 512).write(0, 4 * MiB)
    Volume.create(pool, "db", 32 * MiB, "--thin")
    monday = web.snapshot("monday")
    web.write(0, MiB).unused()
    space = settled(pool)
    listed = machine.json("list")
    assert not undocumented_keys(listed)
    assert listed["space"] == space == listed["arrays"][0]["space"]
    snapshots = [item["name"] for volume in listed["volumes"] for item in volume.pop("snapshots")]
    assert snapshots == [str(monday)]
    assert listed["volumes"] == pool.status()["volumes"]
    for command in "list", "status":
        assert re.search(rf"{web} +16.0 MiB +4.00 MiB +1, .* of 512", pool.run(command).stdout)
    assert "resize" not in pool.run("status").stdout
    assert str(monday) in pool.run("list", "--snapshots").stdout
    assert str(web) in pool.run("top", "--count", 1, "--interval", 0.1).stdout

    page = scrape(pool)
    machine.run("promtool", "check", "metrics", input=page)
    labels = f'array="{pool.name}",volume="{web}"'
    assert f"nmraid_volume_kept_bytes{{{labels}}} {web.entry()['kept']}\n" in page
    assert f'nmraid_volume_bytes_total{{{labels},operation="write"}} {5 * MiB}\n' in page


def test_settings_change_one_at_a_time_and_pass_to_a_clone(machine, pool):
    web = Volume.create(pool, "web", 8 * MiB, "--shared", "--hide-contents", "--sector-size", 512)
    before = web.entry()
    machine.nmraid("set", web, "--read-only", "--shared=false")
    pool.restart()
    assert web.entry() == before | {"read_only": True, "shared": False}
    assert "512 or 4096" in machine.refusal("set", web, "--thin", "--sector-size", 1024)
    assert "no-such-group" in machine.refusal("set", web, "--group", "no-such-group")
    clone = machine.json("clone", web.snapshot("x"), f"{pool.name}/copy")
    assert [clone[key] for key in ("thin", "read_only", "hide_contents", "sector_size")] == [
        True, False, True, 512]
    assert not machine.json("set", web, "--hide-contents=false")["hide_contents"]


def test_a_refusal_for_room_prints_commands_that_free_it(machine):
    for way in 0, 1:
        array = Array.create(machine, machine.files(3), parity=1).start()
        create = ("volume", "create", f"{array.name}/web", "16M")
        commands = re.findall(r"'(nmraid [^']*)'", machine.refusal(*create))
        assert [command.split()[1:3] for command in commands] == [
            ["set", f"{array.name}/main"], ["resize", f"{array.name}/main"]]
        machine.run(*commands[way].split())
        machine.nmraid(*create)


@pytest.mark.parametrize("first", [1, 2])
def test_an_older_array_has_only_main_until_it_is_upgraded(machine, first):
    array = Array.create(machine, machine.files(3), parity=1, format=first, size="16M").start()
    array.write(0, MiB)
    assert [volume["size"] for volume in array.json("list")["volumes"]] == [16 * MiB]
    assert array.json("upgrade", "--format", 2)["format"] == 2
    assert "snapshots" in array.status()["upgrade"]
    for words in (["snapshot", f"{array.name}@x"], ["set", array.name, "--thin"],
                  ["volume", "create", f"{array.name}/web", "1M"]):
        assert f"nmraid upgrade {array.name}" in machine.refusal(*words)
    assert "no format 4" in array.refusal("upgrade", "--format", 4)
    assert array.json("upgrade")["format"] == 3
    assert "no way back" in array.refusal("upgrade", "--format", 2)
    machine.nmraid("snapshot", f"{array.name}@x")
    array.verify()


def test_resize_spares_a_file_system_and_adds_up(machine, pool):
    web = Volume.create(pool, "web", 16 * MiB)
    image = machine.file(16 * MiB)
    machine.run("mkfs.ext4", "-q", image)
    with web.client() as client:
        client.write(0, image.read_bytes()[:MiB])
    assert "file system" in machine.refusal("resize", web, "8M")
    growing = [machine.spawn("nmraid", "resize", web, "+4M") for _ in range(4)]
    assert [command.wait(PATIENCE) for command in growing] == [0] * 4
    assert web.entry()["size"] == 32 * MiB
    assert "error" in ask(pool, command="resize", volume="web", grow_by=2**64 - MiB, force=True)
    assert machine.json("resize", web, "8M", "--force")["size"] == 8 * MiB
    assert machine.json("resize", web, "max")["space"]["free"] < 2 * MiB
    assert pool.status()["size"] == 0


def test_snapshot_takes_all_or_none(machine, pool):
    web, db = (Volume.create(pool, name, 8 * MiB) for name in ("web", "db"))
    web.snapshot("x")
    for names in [f"{db}@x", f"{web}@x"], [f"{db}@y", f"{pool.name}/absent@y"], [f"{pool.name}@x"]:
        machine.refusal("snapshot", *names)
    assert db.entry()["snapshots"] == []
    assert machine.json("bookmark", f"{pool.name}@y")["snapshots"] == [
        f"{pool.name}/main@y", f"{db}@y", f"{web}@y"]


def test_what_is_in_use_is_refused_and_its_user_named(machine, pool):
    web = Volume.create(pool, "web", 8 * MiB).write(0, MiB)
    monday = web.snapshot("monday")
    for used, words in ((web, ["rollback", monday]), (monday, ["destroy", monday]),
                        (monday, ["destroy", web, "--recursive"])):
        with used.client():
            error = machine.json(*words, status=1)["error"]
        assert error["code"] == "busy" and "python" in error["message"]
    assert "cannot be destroyed" in pool.refusal("destroy", "--recursive")
    monday.verify()


def test_rollbacks_in_one_second_can_each_be_undone(machine, pool):
    web = Volume.create(pool, "web", 8 * MiB).write(0, MiB)
    monday = web.snapshot("monday")
    web.write(0, 2 * MiB).unused()
    first, second = (machine.json("rollback", monday)["undo"] for _ in range(2))
    assert first != second
    assert machine.json("rollback", first, "--no-undo")["undo"] is None
    web.verify()


def test_a_long_diff_comes_in_parts(machine, pool):
    web = Volume.create(pool, "web", 80 * MiB, "--thin").write(0, 80 * MiB)
    machine.nmraid("bookmark", f"{web}@x")
    offsets = range(0, 80 * MiB, 2 * BLOCK)
    with web.client() as client:
        for offset in offsets:
            client.write(offset, b"\1" * BLOCK)
    assert machine.json("diff", f"{web}@x")["changed"] == [
        {"offset": offset, "length": BLOCK} for offset in offsets]
    assert "no snapshot 'y'" in machine.refusal("diff", f"{web}@x", "@y")


def test_bad_requests_on_the_socket_change_nothing(pool):
    web = Volume.create(pool, "web", 8 * MiB)
    for request in ({"command": "destroy"}, {"command": "destroy", "volume": "web@"},
                    {"command": "destroy", "volume": "web", "names": ["web@x"]},
                    {"command": "create_volume", "volume": "../x", "size": MiB},
                    {"command": "create_volume", "volume": "a\nb", "size": MiB},
                    {"command": "create_volume", "volume": "x", "size": 2**64 - 1, "thin": True},
                    {"command": "rename", "volume": "web", "to": "web@x"},
                    {"command": "snapshot", "names": []}, {"command": "snapshot", "names": [""]},
                    {"command": "resize", "volume": "web@x", "size": MiB},
                    {"command": "stop", "volume": "web"}):
        assert "error" in ask(pool, **request), request
    assert pool.status()["volume_count"] == 2 and web.entry()["size"] == 8 * MiB


def test_each_level_of_room_is_told_once(machine, pool):
    hog = Volume.create(pool, "hog", (pool.status()["space"]["free"] // MiB - 40) * MiB)
    thin = Volume.create(pool, "thin", 64 * MiB, "--thin")
    room = thin.entry()["available"] // MiB
    thin.write(0, room * 3 // 4 * MiB)
    pool.run("status", "--check")
    for count, (level, share) in enumerate([(80, 0.84), (90, 0.93)], 1):
        thin.write(0, int(room * share) * MiB)
        wait_until(lambda: len(events_of(pool, "room_low")) == count, f"the event at {level}%")
        assert thin.entry()["room_warning"] == level
    assert f"{thin} has taken 9" in pool.run("status", "--check", status=1).stdout
    with thin.client() as client:
        errors = {error_of(client.write, at * MiB, b"\1" * MiB) for at in range(room - 2, room + 4)}
    assert errors == {0, errno.ENOSPC}
    wait_until(lambda: len(events_of(pool, "room_low")) == 3, "the last event")
    assert {event["volume"] for event in events_of(pool, "room_low")} == {str(thin)}
    machine.nmraid("destroy", hog)
    wait_until(lambda: events_of(pool, "room_regained"), "the room to come back")
    pool.run("status", "--check")


def test_a_loss_in_any_volume_or_snapshot_is_named(machine, pool):
    web = Volume.create(pool, "web", 8 * MiB).write(0, 2 * MiB)
    monday = web.snapshot("monday")
    row = machine.json("locate", web, MiB)["row"]
    for block in row:
        if block["volume_offset"] == MiB:
            place = pool.json("locate", block["offset"], "--member", block["member"])
            assert (place["volume"], place["volume_offset"]) == (str(web), MiB)
    for block in row:
        if block["volume_offset"] == MiB or block["role"] == "parity":
            rot(Place(Path(block["member"]), block["offset"]))
    pool.run("scrub", status=3)
    pool.restart().wait_for(lambda status: status["damaged"] == [str(web), str(monday)], "both")
    assert pool.json("status", "--check", status=2)["lost"] == []
    assert any(f"blocks of {web}" in event["message"] for event in events_of(pool, "data_lost"))
    assert "DATA LOST" in pool.run("status").stdout.splitlines()[0]
    assert f"at {MiB}" in pool.run("list").stdout

    web.verify(lost=[MiB]).write(MiB, MiB).unused()
    pool.wait_for(lambda status: status["damaged"] == [str(monday)], "the volume's loss to go")
    pool.run("status", "--check", status=2)
    machine.nmraid("destroy", monday)
    pool.wait_for(lambda status: not status["damaged"], "the loss to go with the snapshot")


def test_extract_copies_any_volume_or_snapshot(machine, pool):
    web = Volume.create(pool, "web", 4 * MiB).write(0, 4 * MiB)
    monday = web.snapshot("monday")
    web.write(MiB - BLOCK, 2 * MiB)
    extract = ("extract", *pool.stop().members[2:], "--force", "--output", "image")
    assert machine.nmraid(*extract).stderr.endswith("one at a time: web\n")
    for volume, word in (web, web), (monday, "web@monday"):
        assert machine.json(*extract, "--volume", word)["volume"] == str(volume)
        assert (machine.dir / "image").read_bytes() == volume.contents.image
    assert "not of vault" in machine.refusal(*extract, "--volume", "vault/web")
    assert "absent" in machine.refusal(*extract, "--volume", "absent")
