"""The intent log, the upgrade and discards, with the real programs."""

import pytest

from harness import BLOCK, Array, KiB, MiB
from harness.second_reader import SecondReader
from harness.waiting import wait_until


def test_an_idle_array_brings_pending_to_zero(array):
    with array.client() as client:
        # On a busy machine, a write may go home before the status is asked for.
        wait_until(lambda: array.contents.write(client, BLOCK, BLOCK) or array.status()["pending"],
                   "a write to be pending")
    array.wait_for(lambda status: status["pending"] == 0, "the write to go home")
    reader = SecondReader(array.kill().members)
    assert not reader.commits and not reader.intents
    assert reader.blocks() == array.contents.blocks()


def test_a_restart_leaves_flushed_writes_to_the_log(machine, array):
    config = machine.dir / "config.json"

    def restart_leaves_intents():
        config.write_text("{}")
        array.restart(config=config)
        # The next daemon then leaves the members as the restart has left them.
        config.write_text('{"read-only": true}')
        array.write(MiB + 100, 30 * KiB).run("restart")
        return SecondReader(array.members).intents

    array.fill(4 * MiB)
    # On a busy machine, the write may go home before the restart.
    logged = wait_until(restart_leaves_intents, "a restart to leave writes in the intent log")
    assert set(logged) == set(range(MiB // BLOCK, (MiB + 32 * KiB) // BLOCK))
    array.verify().restart(array.members[2:]).verify()


def test_an_upgrade_keeps_the_data_and_reaches_an_absent_member(machine):
    array = Array.create(machine, machine.files(6), parity=2, format=1).start().fill(4 * MiB)
    array.restart(array.members[1:]).write(5000, 300)
    status = array.status()
    assert status["format"] == 1 and "flushes" in status["upgrade"]
    assert f"nmraid upgrade {array.name}" in array.run("status").stdout

    reply = array.json("upgrade")
    assert (reply["previous_format"], reply["format"]) == (1, 3)
    assert array.status()["upgrade"] is None
    assert array.json("upgrade")["previous_format"] == 3
    array.write(9000, 300).kill().forget_cache().start().wait_until_healthy()
    array.verify().stop()
    assert {disk.label.version for _, disk in SecondReader(array.members).seated} == {3}
    assert SecondReader(array.members[:4]).blocks() == array.contents.blocks()


def test_a_large_maps_leaves_outlast_any_two_members(machine):
    array = Array.create(machine, machine.files(6, 4096 * MiB), parity=2, strip_size="4K").start()
    written = {offset: array.contents.random.randbytes(BLOCK)
               for offset in range(0, 6 * 168 * 16 * KiB, 168 * 16 * KiB)}
    with array.client() as client:
        for offset, data in written.items():
            client.write(offset, data)
    assert SecondReader(array.stop().members).format_2.map_copies == 4
    for first in range(6):
        present = [array.members[(first + step) % 6] for step in range(4)]
        assert SecondReader(present).blocks() == written


@pytest.mark.parametrize("discard", ["true", "false"])
def test_a_trim_gives_sparse_members_their_room_back(machine, discard):
    array = Array.create(machine, machine.files(3), parity=1)
    array.run("start", *array.members, f"--discard={discard}")
    array.pid = array.status()["pid"]

    def held():
        return sum(member.stat().st_blocks for member in array.members) * 512

    array.fill(16 * MiB)
    full = held()
    with array.client() as client:
        client.zero(0, 12 * MiB)
        array.contents.record(0, bytes(12 * MiB))
    if discard == "true":
        wait_until(lambda: held() < full - 16 * MiB, "the members to shrink")
    array.verify().stop()
    assert (held() >= full) == (discard == "false")
