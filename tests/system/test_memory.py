"""Where the write cache lies, and what clients can make the daemon take."""

import shutil
from pathlib import Path

import pytest

from harness import BLOCK, Array, MiB


def array_with_run_directory_of(machine, size):
    machine.run_dir = machine.mount("-t", "tmpfs", f"-osize={size}M", "run")
    machine.env["NMRAID_RUN_DIR"] = str(machine.run_dir)
    return Array.create(machine, machine.files(3), parity=1)


def kill_with_unflushed_writes(array):
    with array.client() as client:
        array.contents.write(client, 5000, 3000)
        array.kill()


def problems(array):
    return " ".join(item["problem"] for item in array.status()["advice"])


# --memory 128M asks for a cache of 72 MiB.
@pytest.mark.parametrize("size, moves, shrinks",
                         [(110, False, False), (80, False, True), (60, True, False),
                          (8, True, False)])
def test_the_cache_neither_fills_the_run_directory_nor_dies(machine, size, moves, shrinks):
    array = array_with_run_directory_of(machine, size).start(memory="128M")
    name = machine.run_dir / f"{array.name}.cache"
    file = name.resolve()
    assert name.is_symlink() == moves
    assert shutil.disk_usage(machine.run_dir).free > min(size - 1, 31) * MiB
    assert (array.status()["cache"]["size"] < 70 * MiB) == shrinks
    assert ("run directory" in problems(array)) == shrinks
    kill_with_unflushed_writes(array)
    array.start(read_only=True).stop()
    # A cache this small would go elsewhere, but the one that is there counts.
    array.start(memory="8M").verify().stop()
    assert not file.exists() and not name.is_symlink()


@pytest.mark.parametrize("size, private", [(16, True), (48, False)])
def test_without_room_in_dev_shm_the_status_says_what_was_done(machine, size, private):
    array = array_with_run_directory_of(machine, size)
    script = 'mount -t tmpfs -osize=1M none /dev/shm && exec nmraid start "$@"'
    started = machine.run("unshare", "--mount", "sh", "-c", script, "sh", array.name,
                          *array.members)
    for said in (started.stderr, array.run("status").stdout):
        assert ("will not outlive a killed daemon" in said) == private
        assert ("so that the run directory does not fill up" in said) != private
    array.write(0, MiB).restart().verify()


def test_a_cache_of_another_size_is_reported_until_a_restart(array):
    kill_with_unflushed_writes(array)
    array.start(memory="16M")
    [advice] = array.status()["advice"]
    assert "--memory" in advice["problem"] and advice["command"] == f"nmraid restart {array.name}"
    status = array.json("restart")
    assert status["cache"]["size"] <= 9 * MiB and not status["advice"]
    array.verify()


def test_a_cache_whose_run_directory_is_gone_is_swept(machine, array):
    cache = (array.kill().socket.with_suffix(".cache")).resolve()
    if cache.parent != Path("/dev/shm"):
        pytest.skip("the run directory is in memory itself")
    machine.run_dir.rename(machine.dir / "old")
    array.run("start", env={"NMRAID_RUN_DIR": "other"})
    assert not cache.exists()


def test_small_writes_on_all_connections_stay_within_the_memory_limit(array):
    array.fill(64 * MiB).restart(memory="32M")
    clients = [array.client() for _ in range(64)]
    for number, client in enumerate(clients):
        for block in range(number * 256, (number + 1) * 256):
            client.handle.aio_pwrite(b"x" * 512, block * BLOCK + 512, completion=lambda _: 1)
            array.contents.record(block * BLOCK + 512, b"x" * 512)
    while busy := [client for client in clients if client.handle.aio_in_flight()]:
        for client in busy:
            client.handle.poll(0)
    assert array.peak_memory() < 32 * MiB + Array.OVERHEAD
    del clients, client
    array.verify()
