"""Stored volumes and snapshots still open, and docs/format.md is enough to read them."""

import pytest

from harness import BLOCK, PROJECT, Array
from harness.client import Client
from harness.second_reader import SecondReader
from harness.second_volumes import SecondVolumes


def unpack(machine, name):
    """Gives the array, and what each of its volumes and snapshots holds."""
    machine.run("tar", "--extract", "--file", PROJECT / f"tests/fixtures/v3/{name}.tar.xz")
    views = {path.name.removeprefix("view."): path.read_bytes()
             for path in machine.dir.glob("view.*")}
    return Array(machine, sorted(machine.dir.glob("member*")), name="fixture"), views


def assert_serves(array, views):
    for name, contents in views.items():
        with Client(f"nbd+unix:///fixture/{name}?socket={array.socket}") as client:
            assert client.read(0, len(contents)) == contents, name


@pytest.mark.parametrize("name", ["volumes", "volumes_logged"])
def test_a_fixture_with_volumes_is_read_whole_and_degraded(machine, name):
    array, views = unpack(machine, name)
    assert len(views) >= 6
    assert SecondVolumes(SecondReader(array.members)).views() == views
    assert_serves(array.start(array.members[2:], read_only=True), views)
    array.restart(array.members).wait_for(lambda status: not status["pending"], "the walks")
    assert_serves(array, views)
    assert array.json("scrub")["damaged_blocks"] == 0
    assert SecondVolumes(SecondReader(array.stop().members)).views() == views


def test_a_fixture_with_slots_that_were_handed_over_is_read_whole_and_degraded(machine):
    array, views = unpack(machine, "handed_over")
    reader = SecondReader(array.members)
    assert sum(stripe.inherited for stripe in reader.stripes()) == 2
    assert SecondVolumes(reader).views() == views
    assert_serves(array.start(array.members[2:], read_only=True), views)
    assert array.restart(array.members).json("scrub")["damaged_blocks"] == 0


def test_a_fixture_with_a_backlog_and_log_members_is_read_whole_and_degraded(machine):
    array, views = unpack(machine, "backlog")
    reader = SecondReader(array.members[:-1])
    assert len({era for writes in reader.spilled.values() for era, _ in writes}) == 2
    assert SecondVolumes(reader).views() == views
    assert_serves(array.start(array.members[2:-1], read_only=True), views)
    array.restart(array.members).wait_for(lambda status: not status["pending"], "the sweep")
    assert_serves(array, views)
    assert array.json("scrub")["damaged_blocks"] == 0


def test_the_stored_changes_are_the_blocks_that_differ(machine):
    array, views = unpack(machine, "volumes")
    before, after = views["db@tuesday"], views["db"]
    differ = {at // BLOCK for at in range(0, len(before), BLOCK)
              if before[at:at + BLOCK] != after[at:at + BLOCK]}
    assert differ and SecondVolumes(SecondReader(array.members)).changed("db", "tuesday") == differ


def test_the_killed_fixture_has_writes_of_two_eras_to_one_block_in_its_log(machine):
    array, _ = unpack(machine, "volumes_logged")
    logged = SecondReader(array.members).logged.values()
    assert any(len({ticket >> 32 for ticket, _ in writes}) > 1 for writes in logged)
