"""Members that hang, crawl, return errors or run out of room."""

import errno
import os
import signal
import time

from harness import BLOCK, Array, KiB, MiB, Server, WornDisk, wait_until
from harness.client import error_of
from harness.damage import rot, spoil_sector
from harness.server import fuse_member


def with_one_server(machine, **server):
    """A 2+1 array with data, whose first member is a server."""
    members = [Server(machine, **server), *machine.files(2)]
    return Array.create(machine, members, parity=1).start().fill(12 * MiB)


def test_a_write_that_would_destroy_what_a_lost_member_holds_waits_for_the_admin(machine):
    array = Array.create(machine, machine.files(2), parity=1).start().fill(MiB)
    data, parity = array.row(0)
    array.stop()
    for table_copy in (-1, -2):
        rot(data.below(table_copy))
    array.members.remove(parity.file)
    array.start(force=True)
    with array.client() as client:
        client.write(0, bytes([7]) * BLOCK)
        # The intent log takes the write, and then it cannot go home.
        client.flush()
        wait_until(lambda: array.status()["held_writes"], "the write to be held")

    array.add(machine.file())
    assert "--force" in array.run("remove", parity.file, status=1).stderr
    array.run("remove", parity.file, "--force", status=3)
    wait_until(lambda: not array.status()["held_writes"], "the write to go home")
    with array.restart().client() as client:
        assert client.read(0, BLOCK) == bytes([7]) * BLOCK


def test_a_hung_member_delays_neither_reads_nor_status(machine):
    array = with_one_server(machine).restart(member_timeout=3600)
    array.members[0].hang()
    array.verify()
    answer_times = []
    for _ in range(5):
        started = time.monotonic()
        assert array.member(array.members[0])["state"] == "active"
        answer_times.append(time.monotonic() - started)
    # The best of several, since a loaded machine can delay any one.
    assert min(answer_times) < 1
    array.members[0].wake()
    array.write(0, MiB).verify_without(array.members[1])


def test_a_hung_member_is_failed_after_the_timeout(machine):
    array = with_one_server(machine).restart(member_timeout=5)
    array.members[0].hang()
    array.write(MiB, 2 * MiB + 5)
    assert array.member(array.members[0])["state"] in ("failed", "missing")
    array.verify().members[0].wake()
    array.wait_until_healthy()
    array.verify_without(array.members[1])


def test_a_member_file_on_a_hung_file_system_hangs_nothing_else(machine):
    member, fuse = fuse_member(machine)
    array = Array.create(machine, [member, *machine.files(2)], parity=1)
    array.start(member_timeout=5).fill(4 * MiB)
    fuse.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, fuse.pid, os.WSTOPPED)
        array.write(MiB, 2 * MiB).verify().wait_for_member(member, "failed")
        assert "does not answer" in array.refusal("add", member)
        array.run("replace", member, machine.file())
        assert array.verify().status()["can_lose"] == 1
    finally:
        fuse.send_signal(signal.SIGCONT)


def test_stop_ends_although_members_hang(machine):
    array = Array.create(machine, [Server(machine) for _ in range(3)], parity=1)
    array.start(member_timeout=5).fill(4 * MiB)
    with array.client() as client:
        array.contents.scatter(client, 20)
    for server in array.members:
        server.hang()
    array.run("stop", status=1)
    for server in array.members:
        server.wake()
    array.start(member_timeout=30).verify()


def test_a_slow_member_is_read_around(machine):
    array = with_one_server(machine).stop()
    slow = array.members[0]
    slow.restart(["--filter=delay"], ["rdelay=400ms"])
    array.start()
    before = array.member(slow)["reads"]["requests"]
    with array.client() as client:
        for offset in range(0, 12 * MiB, 64 * KiB):
            array.contents.verify_range(client, offset, offset + BLOCK)
    member = array.member(slow)
    assert member["state"] == "active"
    assert member["reads"]["requests"] - before < 32, "it holds 64 of the blocks"
    # The verdict lapses when nothing is read.
    wait_until(lambda: array.verify().member(slow)["slow"], "the status to call it slow")


def test_a_member_that_cannot_be_read_at_all_is_failed(machine):
    trigger = machine.path("trigger")
    array = with_one_server(machine, options=["--filter=error"], parameters=[
        "error-pread-rate=100%", f"error-pread-file={trigger}"]).restart()
    trigger.touch()
    array.verify().wait_for_member(array.members[0], "failed")
    trigger.unlink()
    array.write(5, MiB).restart().wait_until_healthy()
    array.verify_without(array.members[1])


def test_a_member_that_refuses_writes_is_failed(machine):
    trigger = machine.path("trigger")
    array = with_one_server(machine, options=["--filter=error"], parameters=[
        "error-pwrite=EIO", "error-pwrite-rate=100%", f"error-pwrite-file={trigger}"])
    trigger.touch()
    array.write(5, 3 * MiB)
    member = array.member(array.members[0])
    assert member["state"] in ("failed", "missing") and member["errors"]["write"] > 0
    array.verify().restart(array.members[1:]).verify()


def test_a_bad_sector_in_a_rebuild_with_no_redundancy_left(machine):
    disks = [WornDisk(machine) for _ in range(3)]
    array = Array.create(machine, disks, parity=1).start().fill(8 * MiB)
    gone, bad, _ = array.row(3 * MiB + 8192)
    array.stop()
    spoil_sector(bad, 3)
    array.members = [disk for disk in disks if disk.file != gone.file]
    array.start().add(machine.file())
    array.run("job", "wait", status=None)

    assert array.member_states() == ["active"] * 3
    assert array.status()["job"] is None
    assert array.lost() == [gone.volume_offset, bad.volume_offset]
    array.run("status", "--check", status=2)
    array.verify(lost=array.lost())


def test_the_file_system_under_sparse_members_fills_up(machine):
    folder = machine.mount("-t", "tmpfs", "-o", "size=128M", "small")
    array = Array.create(machine, machine.files(3, folder=folder), parity=1)
    array.start(memory="16M").fill(4 * MiB)
    with open(folder / "ballast", "wb") as ballast:
        room = os.statvfs(folder)
        os.posix_fallocate(ballast.fileno(), 0, room.f_bavail * room.f_frsize - MiB)

    with array.client() as client:
        errors = (error_of(client.write, offset, b"x" * MiB) or error_of(client.flush)
                  for offset in range(4 * MiB, 40 * MiB, MiB))
        assert next(filter(None, errors), 0) == errno.ENOSPC
        array.contents.verify(client)
    assert array.member_states() == ["active"] * 3

    (folder / "ballast").unlink()
    array.wait_for(lambda status: not status["write_problem"], "writes to resume")
    array.write(4 * MiB, 36 * MiB)
    assert array.status()["state"] == "healthy"
    array.verify_without(array.members[0])
