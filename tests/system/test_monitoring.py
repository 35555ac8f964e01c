"""Being told: events, the hook, metrics, systemd, and who may use the control socket."""

import json
import os
import re
import socket
import time
import urllib.error
from pathlib import Path

import pytest

from harness import PATIENCE, Array, MiB, wait_until
from harness.monitoring import DOCUMENTED, scrape, undocumented_keys

NOBODY = 65534


def lines_of(path):
    """The whole JSON lines so far."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines if line.startswith("{")]


def test_check_and_watch_follow_the_state(machine, array):
    watch = machine.spawn("nmraid", "status", array.name, "--watch", "--json")
    wait_until(lambda: lines_of(watch.log), "the first status")
    array.write(0, 4 * MiB).run("scrub")
    array.run("status", "--check")
    array.run("fail", 0)
    status = array.json("status", "--check", status=1)
    assert not undocumented_keys(status)
    wait_until(lambda: lines_of(watch.log)[-1]["state"] == "degraded", "the watch to follow")
    for member in array.members[1:3]:
        member.unlink()
    array.wait_for(lambda status: status["state"] == "failed", "the array to fail")
    assert "nmraid extract" in array.run("status", "--check", status=2).stdout
    machine.nmraid("status", "unheard-of", "--check", status=2)


def test_followers_and_the_hook_get_the_same_events(machine, array):
    seen, gate, hook = machine.dir / "seen", machine.dir / "gate", machine.dir / "my hook; $x"
    hook.write_text(f"#!/bin/sh\nuntil [ -e {gate} ]; do sleep 0.05; done\ncat >> {seen}\n")
    hook.chmod(0o700)
    array.restart(hook=hook).write(0, 4 * MiB)
    follower = machine.spawn("nmraid", "events", array.name)
    wait_until(lambda: "Following" in follower.log.read_text(), "the subscription")

    # The hook hangs all through this.
    array.run("fail", 2)
    array.run("add", "new", "--member-size", "64M")
    array.run("rebuild")
    assert not seen.exists()
    gate.touch()
    array.stop()
    assert follower.wait(PATIENCE) == 0
    events = lines_of(follower.log)
    assert events == lines_of(seen)
    assert (events[0]["kind"], events[0]["member"], events[0]["array"]) == (
        "member_failed", 2, array.name)
    assert {"member_added", "job_started", "job_finished"} <= {event["kind"] for event in events}


def test_metrics(machine):
    members = ["a", "b", os.fsdecode(b'"\n\\\xff')]
    array = Array.create(machine, members, parity=1, member_size="64M")
    array.start(metrics="127.0.0.1:0").write(0, 4 * MiB).run("fail", 1)
    page = scrape(array)
    machine.run("promtool", "check", "metrics", input=page)
    samples = dict(line.rsplit(" ", 1) for line in page.splitlines() if line[0] != "#")
    own = f'array="{array.name}"'
    assert samples[f'nmraid_state{{{own},state="degraded"}}'] == "1"
    assert samples[f"nmraid_can_lose{{{own}}}"] == "0"
    assert samples[f'nmraid_client_bytes_total{{{own},operation="write"}}'] == str(4 * MiB)
    writes = f'{{{own},member="0",path="{machine.dir}/a",operation="write"}}'
    assert float(samples["nmraid_member_request_seconds_sum" + writes]) > 0
    for name, labels in ("member", writes), ("volume", f'{{{own},operation="write"}}'):
        start = f"nmraid_{name}_request_seconds_bucket{labels[:-1]},"
        counts = [int(count) for key, count in samples.items() if key.startswith(start)]
        assert counts == sorted(counts) and counts[-2] > 0
        assert counts[-1] == int(samples[f"nmraid_{name}_request_seconds_count{labels}"])
    assert not [name for name in re.findall(r"^nmraid_(\w+)", page, re.M)
                if f"`{name}`" not in DOCUMENTED]
    with pytest.raises(urllib.error.HTTPError, match="404"):
        scrape(array, "/other")


def test_systemd_hears_of_readiness_state_and_life(machine, array):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(machine.dir / "notify"))
        manager.settimeout(PATIENCE)

        def hear(text):
            wait_until(lambda: text in manager.recv(4096).decode(), text)

        daemon = machine.spawn("nmraidd", "--service", "--", array.stop().name, env={
            "NOTIFY_SOCKET": str(machine.dir / "notify"), "WATCHDOG_USEC": "900000"})
        hear("READY=1")
        array.run("fail", 0)
        hear("STATUS=degraded")
        hear("WATCHDOG=1")
        daemon.terminate()
        hear("STOPPING=1")
        assert daemon.wait(PATIENCE) == 0


def test_a_service_keeps_the_options_of_start_but_not_its_members(machine, array):
    def run_service():
        machine.spawn("nmraidd", "--service", "--wait", 30, "--", array.name)
        wait_until(lambda: array.run("status", status=None).returncode == 0, "the service")
        array.pid = array.status()["pid"]
        return array.status()

    left = array.stop().socket.with_suffix(".start")
    words = ["--metrics", "127.0.0.1:0", "--wait", "0", "--force", array.name, *array.members[1:]]
    left.write_text("".join(f"{word}\0" for word in words))
    status = run_service()
    assert status["metrics"] and status["state"] == "degraded"
    assert "--force" not in left.read_text()
    array.kill()
    assert run_service()["metrics"]
    array.wait_until_healthy()
    array.stop()
    assert not left.exists()


def test_an_idle_daemon_never_wakes(array):
    def switches():
        return [re.findall(r"ctxt_switches.*", (task / "status").read_text())
                for task in sorted(Path(f"/proc/{array.pid}/task").iterdir())]

    def sleeps():
        before = switches()
        time.sleep(2)
        return switches() == before

    array.restart(metrics="127.0.0.1:0")
    wait_until(sleeps, "two seconds with no wake-up", patience=30)


def test_a_client_that_ends_its_output_still_gets_every_reply(array):
    array.write(0, 4 * MiB).run("job", "--rate", "4M")
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(PATIENCE)
        client.connect(str(array.socket.with_suffix(".ctl")))
        client.sendall(b'{"command": "scrub", "wait": true}\r\n{"command": "dance"}')
        client.shutdown(socket.SHUT_WR)
        scrub, refusal = map(json.loads, client.makefile())
    assert scrub["checked"] == 4 * MiB and refusal["error"]["code"] == "invalid"


def status_as(machine, array, groups):
    """What the control socket tells a user who is not the daemon's."""
    script = ("import socket, sys\n"
              "s = socket.socket(socket.AF_UNIX); s.connect(sys.argv[1])\n"
              "try: s.sendall(b'{\"command\": \"status\"}\\n')\n"
              "except BrokenPipeError: pass\n"
              "print(s.makefile().readline())")
    done = machine.run("/usr/bin/python3", "-c", script, array.socket.with_suffix(".ctl"),
                       user=NOBODY, group=NOBODY, extra_groups=groups, status=None)
    return done.stdout + done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="acts as another user")
def test_only_the_owner_and_the_group_may_control(machine, array):
    machine.dir.chmod(0o755)
    assert "PermissionError" in status_as(machine, array, [4242])
    array.restart(group=4242)
    assert json.loads(status_as(machine, array, [4242]))["name"] == array.name
    assert "PermissionError" in status_as(machine, array, [])
    array.socket.with_suffix(".ctl").chmod(0o666)
    assert json.loads(status_as(machine, array, []))["error"]["code"] == "refused"
