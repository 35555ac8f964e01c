"""Two hosts that share NBD members. A daemon in another network namespace counts as elsewhere."""

import copy
import os
import signal
import time

import nbd
import pytest

from harness import Array, MiB, Server, wait_until
from harness.client import error_of
from harness.damage import digest

LAPSE_SECONDS = 5


@pytest.fixture
def array(machine):
    if machine.run("unshare", "--net", "true", status=None).returncode != 0:
        pytest.skip("no right to make a network namespace")
    servers = [Server(machine) for _ in range(3)]
    return Array.create(machine, servers, parity=1).start(member_timeout=2).fill(4 * MiB)


def on_another_host(array):
    """The same array and contents, with a run directory of its own."""
    machine = copy.copy(array.machine)
    machine.run_dir = machine.path("run")
    machine.env = machine.env | {"NMRAID_RUN_DIR": str(machine.run_dir)}
    other = Array(machine, array.members, array.name)
    other.contents = array.contents
    return other


def start_there(other, status=0):
    return other.machine.run("unshare", "--net", "nmraid", "start", other.name, *other.members,
                             status=status)


def test_a_claim_holds_while_its_daemon_lives_and_lapses_after_a_crash(array):
    other = on_another_host(array)
    assert "on another host" in start_there(other, status=1).stderr
    array.write(0, MiB).kill()
    crashed = time.monotonic()
    start_there(other)
    assert LAPSE_SECONDS <= time.monotonic() - crashed < 6 * LAPSE_SECONDS
    assert other.write(MiB, MiB).verify().status()["state"] == "healthy"


def test_a_daemon_that_slept_through_a_takeover_writes_nothing(array):
    other = on_another_host(array)
    with array.client() as client:
        os.kill(array.pid, signal.SIGSTOP)
        late_write = client.handle.aio_pwrite(b"late" * 1024, 0, flags=nbd.CMD_FLAG_FUA)
        start_there(other)
        other.write(0, 2 * MiB).stop()
        before = [digest(server.file) for server in array.members]
        os.kill(array.pid, signal.SIGCONT)
        assert error_of(client.finish, late_write) != 0
    wait_until(lambda: "another daemon has served" in array.run("status").stdout, "it to say why")
    assert "taken over" in array.log()
    array.run("stop", status=1)
    assert [digest(server.file) for server in array.members] == before
    assert array.start().verify().json("scrub")["repaired_blocks"] == 0
