"""Disks that only look like ours: reused, seen at an offset, reached twice, or out of date."""

import json
import os
import signal
from pathlib import Path

import pytest

from harness import Array, KiB, MiB, Server, WornDisk, wait_until
from harness.damage import Place, clone, digest, poke, spoil_sector
from harness.disks import make_visible, partitions, signatures, whole_disk, write_table


def small_array(machine, members=None, **options):
    array = Array.create(machine, members or machine.files(3), parity=1, **options)
    return array.start().fill(2 * MiB)


@pytest.mark.parametrize("version", [1, 2])
def test_an_array_on_first_partitions_starts_by_name_and_spares_the_disks(machine, version):
    disks = [whole_disk(machine, 48 * MiB) for _ in range(3)]
    for disk in disks:
        write_table(machine, disk, ",")
    members = [partitions(machine, disk)[0] for disk in disks]
    array = small_array(machine, members, format=version).stop()
    make_visible(machine, *disks, *members)
    (machine.state_dir / f"{array.name}.members").unlink()
    assert array.start([]).verify().member_states() == ["active"] * 3

    array.restart([*members[:2], disks[2]]).write(0, MiB)
    assert array.member_states() == ["active", "active", "missing"]
    assert "partition table" in array.refusal("add", disks[2])
    assert signatures(machine, disks[2]) == {"gpt", "PMBR"}


def make_ext4(machine, disk):
    machine.run("mkfs.ext4", "-qF", "-b4096", "-Enodiscard", disk)


def make_swap(machine, disk):
    machine.run("mkswap", disk)


def make_partition(machine, disk):
    write_table(machine, disk, "8M,", label="dos")


@pytest.mark.parametrize("version, reuse, found", [
    (1, make_swap, "swap"), (2, make_ext4, "ext4"), (2, make_partition, "dos")])
def test_a_reused_member_is_left_alone_until_it_is_forced_back(machine, version, reuse, found):
    array = small_array(machine, format=version).stop()
    reused = array.members[2]
    reuse(machine, reused)
    before = digest(reused)
    assert found in array.run("start").stderr
    array.write(0, MiB)
    assert found in array.refusal("add", reused)
    assert digest(reused) == before

    assert array.add(reused, "--force")["role"] == "returned"
    array.wait_until_healthy()
    assert not signatures(machine, reused)
    array.verify_without(array.members[0])
    assert array.member_states() == ["active"] * 3


def test_a_file_system_in_our_own_partition_counts_as_a_new_use(machine):
    array = small_array(machine, [whole_disk(machine) for _ in range(3)]).stop()
    ours, = partitions(machine, array.members[2])
    make_swap(machine, ours)
    assert "swap" in array.run("start").stderr
    assert signatures(machine, ours) == {"swap"}


@pytest.mark.parametrize("ours, theirs", [(512, 4096), (4096, 512), ("export", 4096)])
def test_a_table_for_another_sector_size_is_a_new_use(machine, ours, theirs):
    file = machine.file()
    member = Server(machine, file) if ours == "export" else machine.loop(file, "-b", ours)
    array = small_array(machine, [*machine.files(2), member]).stop()
    machine.run("fdisk", "--sector-size", theirs, "--wipe", "never", file,
                input="g\nn\n1\n\n+20M\nw\n")
    assert "partition table (gpt)" in array.run("start").stderr
    before = digest(file)
    assert array.write(0, MiB).member(member)["state"] == "missing"
    assert digest(file) == before


def test_a_bad_sector_that_may_hide_a_signature_keeps_a_member_out(machine):
    label_lost, head_lost, reused = disks = [WornDisk(machine) for _ in range(3)]
    array = Array.create(machine, [*machine.files(3), *disks], parity=2).start().fill(MiB).stop()
    spoil_sector(Place(label_lost.file, MiB))
    spoil_sector(Place(head_lost.file, 64 * KiB))
    make_swap(machine, reused.file)
    spoil_sector(Place(reused.file, 900 * KiB))
    assert "cannot tell" in machine.refusal("wipe", head_lost)
    warnings = array.run("start").stderr
    assert "may now hold" in warnings and "now holds data (swap)" in warnings
    assert [array.member(disk)["state"] for disk in disks] == ["active", "missing", "missing"]
    assert "cannot tell" in array.refusal("add", head_lost)
    array.add(head_lost, "--force")
    assert array.finish_jobs().restart().verify().member(head_lost)["state"] == "active"


def test_a_server_that_returns_with_a_reused_disk_is_not_written(machine):
    server = Server(machine)
    array = small_array(machine, [*machine.files(2), server])
    server.kill()
    array.write(0, MiB).wait_for_member(server, "missing")
    make_swap(machine, server.file)
    before = digest(server.file)
    server.start()
    wait_until(lambda: "now holds data (swap)" in array.log(), "the daemon to see the disk")
    array.write(0, MiB).stop()
    assert digest(server.file) == before


@pytest.mark.parametrize("version", [1, 2])
def test_an_empty_partition_table_keeps_no_member_out(machine, version):
    array = small_array(machine, format=version)
    array.run("fail", array.members[1])
    write_table(machine, array.members[1])
    array.add(array.members[1])
    array.stop()
    write_table(machine, array.members[2])
    array.start().verify().wait_until_healthy()


def test_copies_that_ran_elsewhere_never_pass_for_the_originals(machine):
    array = small_array(machine).stop()
    copies = [clone(member, machine.path("copy")) for member in array.members]
    make_visible(machine, *copies)
    array.start([]).verify()
    assert [entry["path"] for entry in array.status()["members"]] == list(map(str, array.members))
    array.stop()
    for member, copy in zip(array.members, copies):
        clone(member, copy)
    array.run("start", *copies, env={"NMRAID_STATE_DIR": str(machine.path("other-host"))})
    with array.client() as client:
        client.write(0, bytes(MiB))
    ours, theirs = array.stop().refusal("start", "--force").split("elsewhere")
    assert all(str(member) in ours for member in array.members)
    assert all(copy.name in theirs for copy in copies)
    assert "twice" in array.refusal("start", *array.members, copies[0])
    array.start().verify()


def test_disks_that_ran_elsewhere_and_have_swapped_names_start_by_themselves(machine):
    array = small_array(machine).stop()
    make_visible(machine, clone(array.members[0], machine.path("old-copy")))
    array.start().stop()
    array.run("start", *array.members, env={"NMRAID_STATE_DIR": str(machine.path("other-host"))})
    array.fill(MiB).stop()
    first, second = array.members[:2]
    moved = first.rename(machine.search_dir / "moved")
    second.rename(first)
    moved.rename(second)
    assert array.start([]).verify().member_states() == ["active"] * 3


def test_a_namesake_starts_only_with_its_members_named(machine):
    theirs = small_array(machine).stop()
    make_visible(machine, *theirs.members)
    ours = Array(machine, machine.files(3), theirs.name)
    ours.json("create", *ours.members, "--parity", 1)
    for member in ours.members:
        member.unlink()
    assert "another array of that name" in ours.refusal("start")
    config = machine.path("config")
    config.write_text(json.dumps({"members": [str(member) for member in theirs.members]}))
    assert "found no member" in ours.refusal("start", "--config", config)
    theirs.start().verify()


@pytest.mark.parametrize("half", [1, 2])
def test_the_half_that_was_left_behind_starts_read_only(machine, half):
    array = Array.create(machine, machine.files(2 * half), parity=half).start().fill(MiB)
    stale = array.members[:half]
    for member in stale:
        member.rename(f"{member}.away")
    array.stop().start(array.members[half:], force=True).fill(MiB).stop()
    for member in stale:
        Path(f"{member}.away").rename(member)
    status = array.start(stale).status()
    assert status["read_only"] and "old data" in status["write_problem"]
    array.restart().verify().wait_until_healthy()
    assert not array.restart(stale).status()["read_only"]


def second_route(machine, array, route):
    member = array.members[0]
    if route == "export":
        return Server(machine, member)
    if route == "shifted export":
        return Server(machine, member, ["--filter", "offset"], [f"offset={MiB}"])
    if route == "loop":
        return machine.loop(member, "--offset", 5 * MiB)
    if route == "volume":
        return array.uri
    proxy = machine.path("proxy")
    machine.spawn("nbdkit", "--foreground", "--unix", proxy, "--filter", "offset", "nbd",
                  f"socket={array.socket}", f"offset={3 * MiB}")
    wait_until(proxy.exists, "the proxy to listen")
    return f"nbd+unix:///?socket={proxy}"


@pytest.mark.parametrize("route", ["export", "shifted export", "loop", "volume", "proxy"])
def test_no_route_to_the_arrays_own_storage_is_taken_even_by_force(machine, route):
    array = small_array(machine)
    path = second_route(machine, array, route)
    reason = "volume of" if route in ("volume", "proxy") else f"same storage as {array.members[0]}"
    assert reason in array.refusal("add", path, "--spare", "--force")
    assert reason in array.refusal("replace", array.members[1], path, "--force")
    assert array.member_states() == ["active"] * 3
    array.verify_without(array.members[1])


def test_a_true_copy_of_a_running_member_can_be_forced_in(machine):
    array = small_array(machine)
    copy = Server(machine, clone(array.members[0], machine.path("copy")))
    assert array.add(copy, "--spare", "--force")["role"] == "spare"


@pytest.mark.parametrize("route", ["export", "loops", "exported partition"])
def test_create_finds_two_paths_to_one_disk_and_leaves_it_as_it_was(machine, route):
    file = machine.file(128 * MiB)
    poke(file, MiB + 68 * KiB, b"kept")
    write_table(machine, file, ",32M", "40M,")
    if route == "loops":
        pair = [machine.loop(file, "--offset", offset) for offset in (0, 9 * MiB)]
    else:
        start = 0 if route == "export" else 40 * MiB
        pair = [file, Server(machine, file, ["--filter", "offset"], [f"offset={start}"])]
    before = file.read_bytes()
    assert "named twice" in machine.refusal("create", "t", *pair, "--parity", 1, "--force")
    after = bytearray(file.read_bytes())
    # All that stays is the released claim on the export.
    claim = after.find(b"NMRCLAIM")
    if claim >= 0:
        after[claim:claim + 4 * KiB] = before[claim:claim + 4 * KiB]
    assert after == before


def test_two_parts_of_one_file_are_two_members(machine):
    file = machine.file(96 * MiB)
    small_array(machine, [machine.loop(file, "--offset", offset, "--sizelimit", 48 * MiB)
                          for offset in (0, 48 * MiB)]).verify()


def unsent_bytes(port):
    """What the kernel still holds for the server at this port."""
    sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return sum(int(fields[4].split(":")[0], 16) for fields in sockets
               if fields[2].endswith(f":{port:04X}"))


def test_a_killed_daemons_unsent_writes_die_with_it(machine):
    port, ready = machine.free_port(), machine.path("ready")
    server = machine.spawn("nbdkit", "--foreground", "--ipaddr", "127.0.0.1", "--port", port,
                           "--pidfile", ready, "file", machine.file())
    wait_until(ready.exists, "nbdkit to listen")
    array = small_array(machine, [machine.file(), f"nbd://127.0.0.1:{port}"])
    with array.client() as client:
        server.send_signal(signal.SIGSTOP)
        client.handle.aio_pwrite(os.urandom(24 * MiB), 0)
        client.handle.aio_flush()

        def server_is_behind():
            client.handle.poll(10)
            return unsent_bytes(port) > 64 * KiB
        wait_until(server_is_behind, "writes to pile up")
        array.kill()
    wait_until(lambda: unsent_bytes(port) == 0, "the kernel to drop the writes")
