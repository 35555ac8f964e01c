"""Volumes and snapshots over NBD: names, bitmaps, writers, groups' sockets and restarts."""

import errno
import json
import os

import nbd
import pytest

from harness import BLOCK, Array, Client, MiB
from harness.client import error_of
from harness.volume import Volume

GROUP = os.getgid()


@pytest.fixture
def array(machine):
    return Array.create(machine, machine.files(3), parity=1, size=4 * MiB).start()


@pytest.fixture
def web(array):
    return Volume.create(array, "web", 4 * MiB).write(0, MiB)


def uri_of(volume, socket=None):
    return f"nbd+unix:///{volume}?socket={socket or volume.array.socket}"


def own_socket(volume):
    return volume.array.socket.with_suffix(".sockets") / f"{volume.within}.nbd"


def exports(machine, socket):
    listing = machine.run("nbdinfo", "--json", "--list", f"nbd+unix:///?socket={socket}").stdout
    return {item["export-name"]: item for item in json.loads(listing)["exports"]}


def another_process_writes(volume):
    done = volume.array.machine.run("qemu-io", "--format=raw", "-c", "write 3M 4k", uri_of(volume),
                                    status=None)
    return done.returncode == 0


def with_bitmap(volume, mark):
    return Client(uri_of(volume), lambda h: h.add_meta_context(f"qemu:dirty-bitmap:{mark}"))


def dirty(client, start=0):
    """The (offset, length) of each dirty extent of the client's one bitmap."""
    found = []
    while start < client.size:
        answers = {}
        client.handle.block_status(
            client.size - start, start,
            lambda name, _, entries, __: answers.update({name.split(":")[0]: entries}))
        for length, flags in zip(answers["qemu"][::2], answers["qemu"][1::2]):
            found += [(start, length)] * flags
            start += length
    return found


def test_the_list_has_volumes_and_snapshots(machine, array, web):
    old = web.snapshot("old")
    machine.nmraid("bookmark", f"{web}@mark")
    offered = exports(machine, array.socket)
    assert list(offered) == [array.name, f"{array.name}/main", str(web), str(old)]
    assert [item["is_read_only"] for item in offered.values()] == [False, False, False, True]
    assert offered[str(web)]["contexts"] == [
        "base:allocation", "qemu:dirty-bitmap:old", "qemu:dirty-bitmap:mark"]
    assert offered[str(old)]["contexts"] == ["base:allocation"]
    for name in (f"{web}@mark", f"{web}@", f"{web}/x", "other/web", "web", f"{array.name}+1"):
        with pytest.raises(nbd.Error):
            Client(uri_of(name, array.socket))


def test_a_snapshot_is_served_with_tls(machine, array, web):
    old = web.snapshot("old")
    keys = machine.path("keys")
    keys.write_text("alice:" + "5a" * 32 + "\n")
    keys.chmod(0o600)
    address = array.restart(listen="127.0.0.1:0", tls_psk=keys).status()["listen"]
    for one in (web.write(0, BLOCK), old):
        with Client(f"nbds://alice@{address}/{one}?tls-psk-file={keys}") as client:
            one.contents.verify(client)


def test_a_client_keeps_a_rollback_away_also_from_main(machine, array):
    machine.nmraid("snapshot", f"{array.name}/main@old")
    with array.client():
        assert f"process {os.getpid()}" in machine.refusal("rollback", f"{array.name}/main@old")
    array.wait_for(lambda status: not status["clients"], "the client to leave")
    machine.nmraid("rollback", f"{array.name}/main@old")


def test_connections_keep_their_volume_through_renames_and_a_restart(machine, array, web):
    old = web.snapshot("old")
    with with_bitmap(web, "old") as client, old.client() as reader:
        web.contents.write(client, 2 * BLOCK, BLOCK)
        machine.nmraid("rename", old, f"{web}@older")
        machine.nmraid("rename", web, f"{array.name}/www")
        Volume.create(array, "web", 4 * MiB).write(0, MiB).snapshot("old")
        www = web.copy("www")
        assert array.run("restart").stderr == ""
        assert not another_process_writes(www)
        www.contents.write(client, MiB, 1)
        www.contents.verify(client)
        old.contents.verify(reader)
        assert dirty(client, 100) == [(2 * BLOCK, BLOCK), (MiB, BLOCK)]
        assert [one["pid"] for one in www.entry()["clients"]] == [os.getpid()]
    assert another_process_writes(www.unused())


def test_a_bitmap_does_not_pass_to_a_namesake(machine, web):
    machine.nmraid("bookmark", f"{web}@last")
    with with_bitmap(web, "last") as client:
        client.write(0, b"changed")
        machine.nmraid("destroy", f"{web}@last")
        machine.nmraid("bookmark", f"{web}@last")
        assert error_of(dirty, client) == errno.EIO


def test_sharing_applies_to_those_who_are_connected(machine, array, web):
    with web.unused().client() as client:
        client.write(0, b"first")
        assert not another_process_writes(web) and "--shared" in array.log()
        machine.nmraid("set", web, "--shared")
        assert another_process_writes(web)
        machine.nmraid("set", web, "--shared=false")
        client.write(0, b"again")
        assert not another_process_writes(web)


def test_a_groups_socket_leads_to_its_volume_alone(machine, array, web):
    old = web.snapshot("old")
    machine.nmraid("set", web, "--group", GROUP)
    socket = own_socket(web)
    assert (socket.stat().st_mode & 0o777, socket.stat().st_gid) == (0o660, GROUP)
    assert array.socket.stat().st_mode & 0o077 == 0
    offered = exports(machine, socket)
    assert list(offered) == [str(web)] and offered[str(web)]["contexts"] == ["base:allocation"]
    for uri in (web.entry()["uri"], uri_of("", socket)):
        with Client(uri) as client:
            web.contents.verify(client)
    for name in (array.name, f"{array.name}/main", old):
        with pytest.raises(nbd.Error):
            Client(uri_of(name, socket))


def test_a_groups_socket_follows_its_volume(machine, array, web):
    machine.nmraid("set", web, "--group", GROUP)
    inode = own_socket(web).stat().st_ino
    with Client(web.entry()["uri"]) as client:
        assert array.run("restart").stderr == "" and own_socket(web).stat().st_ino == inode
        www = web.copy("www")
        machine.nmraid("rename", web, www)
        assert not own_socket(web).exists()
        www.contents.verify(client)
    array.kill().start()
    with Client(uri_of(www, own_socket(www))) as client:
        www.contents.verify(client)
    array.stop()
    assert not own_socket(www).parent.exists()
    array.start()
    machine.nmraid("set", www, "--group", "")
    assert not own_socket(www).exists()
    assert "no group" in machine.refusal("set", www, "--group", "no such group")


def test_a_groups_clients_cannot_use_up_the_connections(machine, array, web):
    machine.nmraid("set", web, "--group", GROUP)
    clients = [Client(uri_of(web, own_socket(web))) for _ in range(64)]
    with pytest.raises(nbd.Error):
        Client(uri_of(web, own_socket(web)))
    array.write(0, BLOCK).verify()
    assert len(clients) == 64
