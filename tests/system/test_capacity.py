"""What members could hold, and whether the admin is told."""

import os

from harness import Array, GiB, MiB, Server
from harness.damage import digest


def mixed_disks(machine):
    return [machine.file(size * GiB) for size in (4, 4, 8, 8, 12)]


def test_a_dry_run_writes_nothing_and_each_size_that_it_shows_is_real(machine):
    export, occupied, missing = Server(machine), machine.file(200 * MiB), machine.path("new")
    machine.run("mkswap", occupied)
    array = Array(machine, [export, occupied, missing, machine.file(300 * MiB)])
    words = [*array.members, "--parity", 1, "--member-size", "256M"]
    before = [digest(export.file), digest(occupied)]
    shown = array.run("create", *words, "--dry-run")
    assert "swap" in shown.stderr and "--data 2" in shown.stdout
    layouts = array.json("create", *words, "--dry-run")["layouts"]
    assert [digest(export.file), digest(occupied)] == before
    assert not missing.exists() and machine.json("status")["stopped"] == []
    assert [layout["code"]["data"] for layout in layouts] == [1, 2, 3]
    for layout in layouts:
        made = array.json("create", *words, "--data", layout["code"]["data"], "--force")
        assert made["size"] == layout["max_size"]


def test_a_better_layout_is_named_until_it_is_taken(machine):
    array = Array(machine, mixed_disks(machine))
    assert "With --data" in array.run("create", *array.members, "--parity", 1).stdout
    better = array.start().fill(4 * MiB).status()["better_layout"]
    assert better["max_size"] > 1.4 * array.status()["size"]
    command = array.run("status").stdout.splitlines()[-1]
    machine.run("sh", "-c", command)
    status = array.verify().status()
    assert (status["size"], status["code"]) == (better["max_size"], better["code"])
    assert status["better_layout"] is None
    assert all(0 <= member["used"] <= 128 * MiB for member in status["members"])
    assert sum(member["used"] for member in status["members"]) >= 4 * MiB


def test_add_advises_wider_stripes_only_where_they_hold_more(machine):
    array = Array.create(machine, machine.files(3, 4 * GiB), parity=1).start()
    assert array.status()["better_layout"] is None
    assert "reshape" not in array.run("add", machine.file(256 * MiB)).stdout
    assert f"reshape {array.name} --data 3" in array.run("add", machine.file(4 * GiB)).stdout


def test_status_shows_the_room_of_members_that_have_grown(machine):
    array = Array.create(machine, machine.files(2, GiB), parity=1).start()
    for member in array.members:
        os.truncate(member, 2 * GiB)
    status = array.status()
    assert status["max_size"] > 1.9 * status["size"] and not status["at_growth_limit"]
    assert array.json("resize", "max")["size"] == status["max_size"]
    for member in array.members:
        os.truncate(member, 80 * GiB)
    assert "growth limit" in array.run("resize", "max").stdout
    assert "growth limit" in array.run("status").stdout


def test_a_very_large_array_gets_larger_strips_by_itself(machine):
    words = ["create", "t", *(f"disk{i}" for i in range(100)), "--parity", 2, "--data", 8,
             "--member-size", "400T", "--dry-run"]
    assert "larger --strip-size" in machine.refusal(*words, "--strip-size", "256K")
    assert machine.json(*words)["stripe_size"] > 8 * 256 * 1024
