"""The two programs as a user meets them: usage, manuals, starting, finding members, config."""

import contextlib
import json
import os
import pty
import re
import signal
import socket
import socketserver
import subprocess
import threading
from pathlib import Path

import pytest

from harness import PATIENCE, PROJECT, Array, MiB, Server, wait_until

MAN = PROJECT / "docs" / "man"
EVERYWHERE = {"--help", "--json"}


def options_in_help(machine, *command):
    return set(re.findall(r"^  (?:-h,)?(--[a-z-]+)", machine.run(*command, "--help").stdout, re.M))


def options_in_manual(text):
    """Those in the tag of a paragraph."""
    tags = " ".join(re.findall(r"^\.TP\n(.*)", text, re.M)).replace("\\-", "-")
    return set(re.findall(r"--[a-z-]+", tags))


def complete(machine, *words):
    script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1));'
              '_nmraid "$1" "${@: -1}" "${@: -2:1}"; printf "%s\\n" "${COMPREPLY[@]}"')
    done = machine.run("bash", "-c", script, PROJECT / "tools" / "cli" / "completion.bash", *words)
    return set(done.stdout.split())


def test_help_manuals_and_completion_agree(machine):
    top, *sections = re.split(r"^\.SS ", (MAN / "nmraid.8").read_text(), flags=re.M)
    manual = {section.split()[0].replace("\\", ""): options_in_manual(section)
              for section in sections}
    commands = re.findall(r"^  ([a-z][a-z-]*) ", machine.nmraid("--help").stdout, re.M)
    assert sorted(commands) == sorted(manual) and "create" in commands
    assert options_in_help(machine, "nmraid") == options_in_manual(top)
    assert complete(machine, "nmraid", "") == set(commands) | options_in_manual(top)

    daemon = options_in_help(machine, "nmraidd")
    assert daemon == options_in_manual((MAN / "nmraidd.8").read_text())
    assert daemon == complete(machine, "nmraidd", "--")
    manual["start"] = daemon - {"--service", "--version"}
    for command in commands:
        options = options_in_help(machine, "nmraid", command)
        assert options == manual[command] | EVERYWHERE, command
        assert options == complete(machine, "nmraid", command, "--"), command

    keys = (PROJECT / "docs" / "control.md").read_text().split("The keys are `")[1].split(".")[0]
    assert set(re.findall(r"([a-z-]+)`", keys)) == {"members"} | {
        option[2:] for option in manual["start"] - EVERYWHERE - {"--config", "--force"}}


def test_manuals_render_without_warnings(machine):
    for page in ("nmraid.8", "nmraidd.8"):
        assert machine.run("groff", "-man", "-Tutf8", "-ww", MAN / page).stderr == ""


def test_completion_knows_arrays_and_values(machine, array):
    assert complete(machine, "nmraid", "scrub", "--dry-run", "") == {array.name}
    assert complete(machine, "nmraid", "job", "--rate", "1M", array.name, "pa") == {"pause"}
    assert complete(machine, "nmraid", "reshape", array.name, "--code", "r") == {"rs", "rw"}
    main = f"{array.name}/main"
    machine.nmraid("snapshot", f"{main}@x")
    assert complete(machine, "nmraid", "set", "") == {array.name, main}
    assert complete(machine, "nmraid", "rollback", "") == {f"{main}@x"}
    assert complete(machine, "nmraid", "volume", "") == {"create"}


@pytest.mark.parametrize("words, cause", [
    ([], "command is required"),
    (["dance", "tank"], "no command 'dance'; see"),
    (["stauts"], "did you mean 'nmraid status'"),
    (["--create", "tank"], "did you mean 'nmraid create'"),
    (["offline", "tank", "a"], "'nmraid fail'"),
    (["--assemble", "tank"], "'nmraid start'"),
    (["create", "tank", "a", "b"], "--parity"),
    (["create", "/dev/null", "a", "b", "--parity", "1"], "name comes before the members"),
    (["create", "tank", "a", "b", "--parity", "-1"], "not a small count"),
    (["create", "tank", "a", "b", "--parity", "1", "--code", "zfs"], "not rs, cauchy"),
    (["start", "tank", "--memory", "lots"], "not a size"),
    (["start", "tank", "--listen", "10809"], "not HOST:PORT"),
    (["stop", "../tank"], "not an array name"),
    (["promote", "tank/vm"], "'nmraid flatten'"),
    (["volume", "destroy", "tank/web", "1G"], "'nmraid destroy', without"),
    (["volume", "create", "web", "1G"], "write web/NAME"),
    (["volume", "create", "tank/a/b", "1G"], "do not nest"),
    (["volume", "create", "tank/web@x", "1G"], "is a snapshot"),
    (["set", "tank/web"], "A setting"),
    (["set", "tank/web", "--thin", "--reserve"], "not both"),
    (["set", "tank/web", "--shared=maybe"], "not true or false"),
    (["resize", "tank/web", "+"], "not a size"),
    (["snapshot", "tank/web"], "write tank/web@NAME"),
    (["snapshot", "tank/web@"], "not a snapshot name"),
    (["snapshot", "tank/web@x", "vault/web@x"], "its own command"),
    (["clone", "tank/web@x", "copy"], "write tank/NAME"),
    (["rename", "tank/web", "www"], "write tank/NAME"),
    (["diff", "tank/web@x", "tank/db@y"], "of one volume"),
    (["reshape", "tank"], "--data"),
    (["job", "tank", "stop"], "not pause"),
    (["extract", "a", "--output", "b", "--member-map", "c=d"], "one of the members"),
])
def test_wrong_usage(machine, words, cause):
    assert cause in machine.refusal(*words, status=2)
    plain = machine.nmraid(*words, status=2)
    assert plain.stdout == "" and cause in plain.stderr


def test_matrix(machine):
    assert machine.json("matrix", "--data", 3, "--parity", 2) == {
        "rows": [[1, 1, 1], [191, 158, 109]]}
    assert machine.nmraid("matrix", "--data", 3, "--parity", 2).stdout.split()[3] == "191"
    rows = machine.json("matrix", "--data", 3, "--parity", 2, "--code", "xor")["rows"]
    assert len(rows) == 4 and rows[0] == [1, 0, 1, 0, 1, 0]
    assert "1 to 3" in machine.refusal("matrix", "--data", 3, "--parity", 4, "--code", "xor")


def test_a_refused_create_leaves_no_file(machine):
    (machine.dir / "here").symlink_to(".")
    before = set(machine.dir.iterdir())
    create = ("create", "tank", "--parity", 1, "--member-size")
    assert "twice" in machine.refusal(*create, "64M", "a", "b", "here/a")
    assert machine.refusal(*create, "1M", "a", "b", "c")
    assert "no-folder" in machine.refusal(*create, "64M", "a", "b", "no-folder/c")
    assert set(machine.dir.iterdir()) == before


def test_one_export_under_two_uris_is_refused_unwritten(machine):
    server = Server(machine)
    (machine.dir / "a link").symlink_to(server.socket)
    port = machine.free_port()
    for one, other in ((server, "nbd+unix://?socket=a%20link"),
                       (f"nbd://127.0.0.1:{port}/a", f"nbd://127.1:{port}/%61")):
        assert "twice" in machine.refusal("create", "tank", one, other, "--parity", 1, "--force")
    assert server.file.stat().st_blocks == 0


def test_add_takes_several_disks_until_one_is_refused(machine, array):
    reply = array.json("add", "a", "b", "--spare", "--member-size", "64M")
    assert [(Path(entry["path"]).name, entry["role"]) for entry in reply["added"]] == [
        ("a", "spare"), ("b", "spare")]
    first, last = machine.files(2)
    assert array.refusal("add", first, "absent", last).endswith(f"added before it: {first}")
    assert len(array.status()["members"]) == 9


def test_a_disk_goes_by_its_short_name_unless_it_is_to_be_overwritten(machine):
    member, blank = (machine.loop(machine.file()) for _ in range(2))
    array = Array.create(machine, [*machine.files(2), member], parity=1)
    assert machine.json("examine", member.name)["members"][0]["path"] == str(member)
    array.start([*array.members[:2], member.name])
    for words in (["add", array.name], ["replace", array.name, 0], ["wipe"],
                  ["create", "t", "--parity", 1, machine.file()]):
        assert f"the disk {blank}," in machine.refusal(*words, blank.name)
    (machine.dir / member.name).touch()
    assert "no member" in array.refusal("fail", member.name)
    (machine.dir / member.name).unlink()
    assert array.json("fail", member.name)["path"] == str(member)


@pytest.mark.parametrize("version", [None, "1.0.9"])
def test_commands_say_when_the_daemon_is_older(machine, array, version):
    class OlderDaemon(socketserver.StreamRequestHandler):
        def handle(self):
            with socket.socket(socket.AF_UNIX) as real:
                real.connect(str(array.socket.with_suffix(".ctl")))
                real.sendall(self.rfile.readline())
                reply = json.loads(real.makefile().readline())
            if reply.pop("version", None) and version:
                reply["version"] = version
            self.wfile.write(json.dumps(reply).encode() + b"\n")

    with socketserver.ThreadingUnixStreamServer(f"{machine.run_dir}/old.ctl", OlderDaemon) as old:
        threading.Thread(target=old.serve_forever, daemon=True).start()
        for command, *rest in (["status", "--json"], ["scrub"], ["events", "--history"],
                               ["top", "--count", 1, "--interval", 0.1]):
            assert machine.nmraid(command, "old", *rest).stderr.count("'nmraid restart old'") == 1
            assert "older" not in array.run(command, *rest).stderr
        old.shutdown()


def test_odd_paths_stay_as_given(machine):
    (machine.dir / "real").mkdir()
    (machine.dir / "link").symlink_to("real")
    names = ["link/a b'$(x)", "link/new\nline\033[2J", os.fsdecode(b"link/\xff\xfe")]
    array = Array.create(machine, names, parity=1, member_size="64M").start([]).write(0, MiB)
    paths = [bytes.fromhex(entry["path_hex"]) if "path_hex" in entry else entry["path"].encode()
             for entry in array.status()["members"]]
    assert paths == [os.fsencode(machine.dir / name) for name in names]
    array.run("fail", names[2])
    array.run("add", names[2])
    array.wait_until_healthy()

    array.run("fail", 0)
    text = array.run("status").stdout
    assert "\033" not in text
    advised = next(line for line in text.splitlines() if "nmraid add" in line)
    machine.run("sh", "-c", advised)
    array.wait_until_healthy()
    array.verify()


def test_one_daemon_for_a_name_and_none_after_a_kill(machine, array):
    assert "running already" in array.refusal("start")
    second = machine.run("nmraidd", array.name, "--json", status=1)
    assert json.loads(second.stdout)["error"]["code"] == "busy"
    array.write(0, MiB).kill()
    assert f"nmraid start {array.name}" in array.refusal("status")
    assert machine.json("status", "--check", status=2)["unreachable"][0]["name"] == array.name
    cache = (machine.run_dir / f"{array.name}.cache").resolve()
    assert cache.stat().st_mode & 0o777 == 0o600

    array.start([]).verify().stop()
    assert not cache.exists()
    assert [path.suffix for path in machine.run_dir.iterdir()] == [".log"]
    assert machine.json("status", "--check")["stopped"] == [array.name]


def test_a_failed_stop_keeps_the_cache_for_the_next_start(machine):
    servers = [Server(machine) for _ in range(3)]
    array = Array.create(machine, servers, parity=1).start(member_timeout=2).write(0, MiB)
    with array.client() as client:
        # Frozen first, so that no write-back can come between.
        for server in servers:
            server.hang()
        array.contents.write(client, 8192, 4096)
    for server in servers:
        server.kill()
    assert "takes over the writes" in array.refusal("stop")
    for server in servers:
        server.start()
    array.start().verify()


def test_members_are_found_by_label_and_awaited(machine):
    members = machine.files(3, folder=machine.search_dir)
    array = Array.create(machine, members, parity=1).start([]).write(0, MiB).stop()
    machine.run("rm", "-r", machine.state_dir)
    late = members[0].rename(machine.dir / "late")
    starting = machine.spawn("nmraid", "start", array.name, "--wait", PATIENCE)
    wait_until(lambda: "waiting for" in array.log(), "the daemon to wait")
    late.rename(machine.search_dir / "renamed")
    assert starting.wait(PATIENCE) == 0
    assert array.verify().status()["state"] == "healthy"

    members[1].unlink()
    array.stop()
    array.run("start", "--wait", 0.2)
    assert array.verify().status()["state"] == "degraded"


def test_stop_ends_a_start_that_waits_for_members(machine, array):
    def start_and_wait():
        before = array.log().count("waiting for")
        starting = machine.spawn("nmraid", "start", array.name, *array.members[1:], "--wait", 3600)
        wait_until(lambda: array.log().count("waiting for") > before, "the daemon to wait")
        return starting

    array.write(0, MiB).stop()
    starting = start_and_wait()
    array.stop()
    assert starting.wait(PATIENCE) == 1 and "interrupted" in starting.log.read_text()

    array.socket.with_suffix(".attached").touch()
    starting = start_and_wait()
    assert "may be mounted" in array.refusal("stop")
    array.run("stop", "--force")
    assert starting.wait(PATIENCE) == 1
    assert array.start().verify().status()["state"] == "healthy"


def test_stop_does_not_interrupt_a_daemon_that_is_only_busy(array):
    with contextlib.ExitStack() as connections:
        for _ in range(64):
            idle = connections.enter_context(socket.socket(socket.AF_UNIX))
            idle.connect(str(array.socket.with_suffix(".ctl")))
        assert "too many control connections" in array.refusal("stop")
    wait_until(lambda: array.run("status", status=None).returncode == 0, "the connections to close")
    assert array.status()["pid"] == array.pid


def test_create_warns_that_it_takes_the_name_of_a_stopped_array(machine, array):
    array.write(0, MiB).stop()
    fresh = machine.files(2)
    warning = array.run("create", *fresh, "--parity", 1).stderr
    assert all(str(member) in warning for member in array.members)
    assert array.run("create", *fresh, "--parity", 1, "--force").stderr == ""
    array.start().verify()


def test_start_repeats_the_daemons_warnings_and_errors(machine, array):
    blank = machine.file()
    warnings = array.stop().run("start", *array.members, blank, "absent").stderr
    assert str(blank) in warnings and "absent" in warnings
    assert array.stop().refusal("start", *array.members[:2])
    assert "found no member" in machine.refusal("start", "unheard-of")
    for member in array.members:
        member.unlink()
    assert "where it was last seen" in array.refusal("start")


def test_a_deleted_member_is_noticed_with_no_traffic(array):
    array.members[1].unlink()
    array.wait_for_member(array.members[1], "missing", "failed")
    array.run("status", "--check", status=1)


def test_rejoin_takes_back_only_members_that_are_away(machine, array):
    away, failed, present = array.members[:3]
    array.write(0, MiB).restart(array.members[1:]).run("fail", failed)
    array.write(MiB, MiB)
    for device in (failed, present, machine.file(), "absent"):
        assert not machine.json("rejoin", device)["rejoined"]
    assert machine.json("rejoin", away)["rejoined"]
    array.wait_for_member(away, "active")
    assert array.verify().member(failed)["state"] == "failed"


def test_restart_keeps_the_process_and_reads_the_config_again(machine, array):
    config = machine.dir / "config.json"
    config.write_bytes(b'\xef\xbb\xbf{\r\n// small\r\n"memory": "16M"\r\n}\r\n')
    array.restart(config=config).write(0, MiB)
    config.write_text('{\n"metrix": "127.0.0.1:0"}')
    assert "line 2: 'metrix'" in array.refusal("restart")
    config.write_text('{"metrics": "127.0.0.1:0"}')
    status = array.json("restart")
    assert status["pid"] == array.pid and status["metrics"].startswith("127.0.0.1:")
    array.verify()


def test_ctrl_c_leaves_the_job_running(machine, array):
    array.fill(32 * MiB).run("job", "--rate", "1M")
    ours, theirs = pty.openpty()
    scrub = machine.spawn("nmraid", "scrub", array.name, "--json", stdout=subprocess.PIPE,
                          stderr=theirs)
    os.close(theirs)
    assert b"\rscrub [" in os.read(ours, 200)
    scrub.send_signal(signal.SIGINT)
    assert "goes on" in json.loads(scrub.stdout.read())["error"]["message"]
    assert scrub.wait(PATIENCE) == 130
    os.close(ours)
    assert array.status()["job"]["kind"] == "scrub"
    assert array.json("job", "wait", "--rate", 0)["job"] is None
    assert array.status()["last_scrub"]["checked"] >= 32 * MiB


def test_force_erases_the_signature_that_was_refused(machine, array):
    disk = machine.file()
    with open(disk, "r+b") as file:
        # A swap signature for 64 KiB pages lies where no label does.
        file.seek(1024)
        file.write(b"\1\0\0\0\xff\0\0\0")
        file.seek(65536 - 10)
        file.write(b"SWAPSPACE2")
    assert "swap" in array.refusal("add", disk)
    array.run("add", disk, "--force")
    array.stop()
    machine.run("blkid", "--probe", disk, status=2)


def test_extract_overwrites_only_when_told_and_keeps_holes(machine, array):
    array.write(8 * MiB, MiB)
    extract = ("extract", *array.members[1:], "--output")
    assert "in use" in machine.refusal(*extract, "image")
    array.stop()
    image = machine.dir / "image"
    image.write_text("precious")
    assert "--force" in machine.refusal(*extract, image)
    assert "member of" in machine.refusal(*extract, array.members[0], "--force")
    assert image.read_text() == "precious"
    machine.nmraid(*extract, image, "--force")
    assert image.read_bytes()[:9 * MiB] == array.contents.image
    assert image.stat().st_blocks * 512 < 2 * MiB
