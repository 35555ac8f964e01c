"""A restart is only a pause, and a stop says whom it cuts off."""

import json
import os
import shutil
import signal
import socket
import subprocess

import nbd
import pytest

from harness import PATIENCE, Array, Client, MiB, Server, wait_until
from harness.load import Writer
from harness.machine import BIN
from harness.server import fuse_member

KEY = "alice:" + "5a" * 32 + "\n"


@pytest.fixture
def configure(machine):
    """A function that writes an array's config file."""
    machine.env["NMRAID_CONFIG_DIR"] = str(machine.dir)
    return lambda array, **keys: (machine.dir / f"{array.name}.json").write_text(json.dumps(keys))


@pytest.fixture
def array(machine, configure):
    return Array.create(machine, machine.files(3), parity=1).start().fill(4 * MiB)


@pytest.fixture
def taken_address():
    with socket.create_server(("127.0.0.1", 0)) as other:
        yield f"127.0.0.1:{other.getsockname()[1]}"


def tcp_client(array, scheme="nbd://", query=""):
    return Client(f"{scheme}{array.status()['listen']}/{query}")


def is_cut_off(client):
    try:
        client.flush()
    except nbd.Error:
        return True
    return False


def start_from_a_copy(array):
    """Returns the daemon's program, which the test may then replace as a package upgrade does."""
    program = array.machine.dir / "nmraidd"
    shutil.copy(BIN / "nmraidd", program)
    array.machine.spawn(program, array.stop().name, *array.members)
    wait_until(lambda: array.run("status", status=None).returncode == 0, "the daemon")
    return program


def hold_next_daemon(array):
    """Returns a pipe. A restart's new daemon opens it, and starts once it has been closed."""
    gate = array.machine.path("gate")
    os.mkfifo(gate)
    replace_with_script(start_from_a_copy(array), f"""
        case "$*" in *--check-restart*) ;; *) read -r word < {gate};; esac
        exec {BIN}/nmraidd "$@" """)
    return gate


def replace_with_script(program, text):
    program.unlink()
    program.write_text(f"#!/bin/sh\n{text}\n")
    program.chmod(0o755)


@pytest.mark.parametrize("no_io_uring", ["0", "1"])
def test_clients_only_pause(machine, array, configure, no_io_uring):
    machine.env["NMRAID_NO_IO_URING"] = no_io_uring
    configure(array, listen="127.0.0.1:0")
    address = array.restart().status()["listen"]
    descriptors = []
    with tcp_client(array) as idle:
        with Writer(array) as writer:
            for _ in range(3):
                assert array.run("restart").stderr == ""
                writer.wait_for_writes(20)
                descriptors.append(len(os.listdir(f"/proc/{array.pid}/fd")))
        array.contents.verify(idle)
    assert array.status()["listen"] == address
    assert descriptors[-1] - descriptors[0] < 4, "sockets pile up"
    array.stop()
    assert not array.socket.exists()


def test_a_new_client_waits_for_the_new_daemon(machine, array):
    gate = hold_next_daemon(array)
    restart = machine.spawn("nmraid", "restart", array.name)
    with socket.socket(socket.AF_UNIX) as early:
        early.settimeout(PATIENCE)
        with open(gate, "w"):
            early.connect(str(array.socket))
        assert early.recv(8, socket.MSG_WAITALL) == b"NBDMAGIC"
    assert restart.wait(PATIENCE) == 0


def test_a_restart_that_would_fail_is_refused(machine, array, configure, taken_address):
    (machine.dir / "bad.psk").write_text("alice\n")
    mistakes = {"no-such-group": {"group": "no-such-group"},
                "absent.psk": {"tls-psk": "absent.psk"}, "USER:HEXKEY": {"tls-psk": "bad.psk"},
                "ca-cert.pem": {"tls-certificates": "."}, "in use": {"listen": taken_address},
                "too little": {"memory": "1M"}}
    with array.client() as client:
        for cause, keys in mistakes.items():
            configure(array, **keys)
            assert cause in array.refusal("restart")
        array.contents.verify(client)
    assert "stopped" not in array.log()


def test_a_restart_into_a_broken_program_is_refused(array):
    program = start_from_a_copy(array)
    replace_with_script(program, "echo 'libisal.so.2: not found' >&2; exit 127")
    assert "libisal.so.2" in array.refusal("restart")
    program.unlink()
    assert str(program) in array.refusal("restart")
    array.verify()


def test_a_release_that_takes_no_sockets_is_left_none(array, configure):
    configure(array, listen=f"127.0.0.1:{array.machine.free_port()}")
    replace_with_script(start_from_a_copy(array), f"""
        case "$*" in *--check-restart*)
          echo '{{"error":{{"code":"invalid","message":"not expected: --check-restart"}}}}'; exit 2
        esac
        unset NMRAID_HANDOVER
        exec {BIN}/nmraidd "$@" """)
    with array.client() as client:
        array.run("restart")
        assert is_cut_off(client)
    with tcp_client(array) as client:
        array.contents.verify(client)


def test_a_restart_is_refused_while_a_local_member_hangs(machine):
    member, fuse = fuse_member(machine)
    array = Array.create(machine, [member, *machine.files(2)], parity=1)
    array.start(member_timeout=3).fill(4 * MiB)
    fuse.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, fuse.pid, os.WSTOPPED)
        array.write(MiB, 2 * MiB)
        assert f"{member} does not answer" in array.refusal("restart")
        array.verify()
    finally:
        fuse.send_signal(signal.SIGCONT)
    wait_until(lambda: array.run("restart", status=None).returncode == 0, "a restart")
    array.verify()


def test_a_failed_array_restarts_only_once_its_members_are_back(machine, array):
    servers = [Server(machine, member) for member in array.stop().members]
    array.start(servers, member_timeout=2)
    for server in servers[:2]:
        server.kill()
    array.wait_for(lambda status: status["state"] == "failed", "the array to fail")
    assert str(servers[0]) in array.refusal("restart")
    servers[0].start()
    array.run("restart")
    array.verify()


def test_clients_are_cut_off_if_writes_may_be_lost(machine, array):
    gate = hold_next_daemon(array)
    with array.client() as client:
        restart = machine.spawn("nmraid", "restart", array.name)
        with open(gate, "w"):
            elsewhere = {"NMRAID_RUN_DIR": str(machine.path("run"))}
            array.pid = array.json("start", *array.members, env=elsewhere)["pid"]
            array.kill()
        assert restart.wait(PATIENCE) == 0
        assert is_cut_off(client)
    array.verify()


def test_tcp_clients_do_not_outlast_new_rules_or_tls(machine, array, configure):
    (machine.dir / "keys.psk").write_text(KEY)
    port = machine.free_port()
    configure(array, listen=f"localhost:{port}")
    array.run("restart")

    def restart_beside(client, cause, **keys):
        configure(array, **keys)
        with array.client() as local:
            assert cause in array.run("restart").stderr
            assert is_cut_off(client) and not is_cut_off(local)

    plain = {"listen": f"127.0.0.1:{port}"}
    secure = plain | {"tls-psk": "keys.psk"}
    restart_beside(tcp_client(array), "--listen has changed", **plain)
    restart_beside(tcp_client(array), "must now use TLS", **secure)
    encrypted = ("nbds://alice@", f"?tls-psk-file={machine.dir}/keys.psk")
    restart_beside(tcp_client(array, *encrypted), "TLS cannot outlast", **secure)
    array.contents.verify(tcp_client(array, *encrypted))


def test_a_group_that_is_taken_away_loses_the_socket(array, configure):
    configure(array, group=os.getgid())
    array.run("restart")
    assert array.socket.stat().st_mode & 0o777 == 0o660
    configure(array)
    array.run("restart")
    assert array.socket.stat().st_mode & 0o777 == 0o600


def test_a_busy_metrics_port_is_only_a_warning(array, configure, taken_address):
    configure(array, metrics=taken_address)
    for said in (array.run("restart").stderr, array.stop().run("start").stderr,
                 array.run("status").stdout):
        assert "no metrics" in said and "in use" in said
    assert array.verify().status()["metrics"] is None


def test_the_admin_hears_of_settings_that_do_not_apply(machine, array, configure):
    array.restart(memory="32M")
    newcomer = machine.file()
    configure(array, memory="64M", attach=True, threads=1,
              members=[str(member) for member in [*array.members, newcomer]])
    warnings = array.run("restart").stderr.splitlines()
    assert len(warnings) == 3
    for text in ("--memory=32M", f"nmraid add {array.name} {newcomer}", "nmraid attach"):
        assert any(text in warning for warning in warnings)


def test_the_config_files_wait_comes_before_the_units(machine, array, configure):
    configure(array.stop(), wait=0)
    array.members[0].unlink()
    machine.spawn("nmraidd", "--service", "--wait", 86400, "--", array.name)
    wait_until(lambda: array.run("status", status=None).returncode == 0, "the service")


def test_status_and_stop_name_the_clients(machine, array):
    array.restart(listen="127.0.0.1:0")
    assert array.status()["clients"] == []
    holder = machine.spawn("qemu-io", "--format=raw", array.uri, stdin=subprocess.PIPE)
    with tcp_client(array), tcp_client(array):
        status = array.wait_for(lambda status: len(status["clients"]) == 2, "the clients")
        remote, local = sorted(status["clients"], key=lambda client: client["pid"] or 0)
        assert remote == {"address": "127.0.0.1", "uid": None, "pid": None, "program": None,
                          "export": array.name, "tls": False, "connections": 2}
        assert local["program"] == "qemu-io"
        assert (local["pid"], local["uid"]) == (holder.pid, os.getuid())
        for said in (array.run("status").stdout, array.run("stop").stderr):
            assert f"qemu-io (process {holder.pid})" in said and "127.0.0.1" in said
    with array.start().client():
        assert [client["pid"] for client in array.json("stop")["clients"]] == [os.getpid()]
    assert array.start().run("stop").stderr == ""
