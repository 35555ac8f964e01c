"""The daemon is killed. Power cuts are the simulator's business."""

import nbd
import pytest

from harness import Array, Client, MiB
from harness.load import Writer


def test_unflushed_writes_outlive_the_daemon(array):
    array.fill(8 * MiB)
    with array.client() as client:
        array.contents.scatter(client, 200)
        array.contents.write(client, 9 * MiB + 1, 3 * MiB)
        client.zero(2 * MiB, MiB)
        array.contents.record(2 * MiB, bytes(MiB))
        array.kill()
    array.start().verify()
    array.verify_without(*array.members[:2])


@pytest.mark.parametrize("flush_every", [0, 5])
def test_no_acknowledged_write_is_lost_to_repeated_kills(array, rng, flush_every):
    array.restart(memory="16M").fill(24 * MiB)
    for _ in range(6):
        with Writer(array, flush_every, may_fail=True) as writer:
            writer.wait_for_writes(rng.randrange(10, 100))
            array.kill()
        array.start()
        writer.settle()
        array.verify()
    assert array.wait_until_healthy()["can_lose"] == 2
    assert array.json("scrub")["repaired_blocks"] == 0


@pytest.mark.parametrize("code", ["rs", "xor"])
def test_flushed_writes_outlive_the_cache_and_two_members(machine, rng, code):
    array = Array.create(machine, machine.files(6), parity=2, code=code).start().fill(16 * MiB)
    for _ in range(3):
        with Writer(array, may_fail=True) as writer:
            writer.wait_for_writes(rng.randrange(10, 60))
            array.kill()
        array.forget_cache().start(rng.sample(array.members, 4))
        writer.settle(flushed_only=True)
        array.verify().restart().wait_until_healthy()


def test_a_fua_write_outlives_the_cache(array):
    with array.client() as client:
        array.contents.write(client, 4097, 70000, nbd.CMD_FLAG_FUA)
        array.kill()
    array.forget_cache().start().verify()


def test_the_cache_is_taken_over_with_another_memory_limit(array):
    with array.client() as client:
        for offset in range(0, 60 * MiB, MiB):
            array.contents.write(client, offset, MiB // 2)
        array.kill()
    array.start(memory="16M").verify().restart().verify()


def test_an_outdated_cache_is_not_taken_over(machine, array):
    with array.client() as client:
        array.contents.write(client, 0, 10000)
        array.kill()
    elsewhere = {"NMRAID_RUN_DIR": str(machine.path("run"))}
    array.run("start", *array.members, env=elsewhere)
    with Client(array.json("status", env=elsewhere)["uri"]) as client:
        array.contents.write(client, 0, 10000)
    array.run("stop", env=elsewhere)
    array.start().verify()


def test_stop_leaves_no_cache_and_no_socket(machine, array):
    array.fill(MiB).stop()
    assert not [path.name for path in machine.run_dir.iterdir()
                if path.suffix in (".cache", ".nbd", ".ctl")]
