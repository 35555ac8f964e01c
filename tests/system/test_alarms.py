"""Whatever needs a person reaches the hook, the status, `--check` and the metrics."""

import json
import os
import pty
import re
import shlex
import subprocess
import urllib.request

import pytest

from harness import BLOCK, PATIENCE, PROJECT, Array, MiB, wait_until
from harness.damage import rot

NOBODY = 65534


class Watched(Array):
    """A 2+1 array with a hook and metrics."""

    def __init__(self, machine, members=3, version=2):
        super().__init__(machine, machine.files(members))
        self.json("create", *self.members, "--parity", 1, "--format", version)
        self.told, self.hook = machine.path("told"), machine.path("hook")
        self.told.touch()
        self.hook.write_text(f"#!/bin/sh\ncat >>{self.told}\n")
        self.hook.chmod(0o755)
        self.start(hook=self.hook, metrics="127.0.0.1:0").fill(4 * MiB)

    def events(self, kind):
        lines = self.told.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["kind"] == kind]

    def event(self, kind):
        return wait_until(lambda: self.events(kind), f"the hook to get {kind}")[-1]

    def metrics(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.status()['metrics']}/metrics", timeout=PATIENCE) as page:
            return page.read().decode()

    def alarms(self):
        kinds = {alarm["kind"] for alarm in self.status()["alarms"]}
        assert kinds == set(re.findall(r'^nmraid_alarm.*kind="(\w+)"} 1', self.metrics(), re.M))
        return kinds


@pytest.fixture
def watched(machine):
    return Watched(machine)


def test_a_refused_start_is_critical_until_it_is_mended_or_the_array_is_stopped(machine, watched):
    watched.stop()
    away = [member.rename(machine.path("away")) for member in watched.members[:2]]
    cause = watched.refusal("start", "--hook", watched.hook)
    assert cause in watched.event("start_failed")["message"]
    refused, = machine.json("status", "--check", status=2)["refused"]
    assert (refused["name"], refused["error"]["message"]) == (watched.name, cause)
    assert cause in watched.run("status", "--check", status=2).stderr
    watched.stop()
    machine.refusal("start", "mistyped")
    assert machine.nmraid("status", "--check", "--quiet").stdout == ""

    config = machine.path("config")
    config.write_text("{")
    machine.run("nmraidd", watched.name, "--config", config, status=1)
    assert "line 1" in machine.nmraid("status", "--check", "--quiet", status=2).stdout
    for moved, member in zip(away, watched.members):
        moved.rename(member)
    watched.start()
    assert machine.nmraid("status", "--check", "--quiet").stdout == ""
    watched.stop()
    machine.nmraid("status", "--check")


def test_a_crash_is_an_alarm_and_a_stop_or_a_restart_is_none(watched):
    watched.restart().run("restart")
    assert not watched.alarms()
    assert watched.kill().start().alarms() == {"daemon_crashed"}
    assert "killed" in watched.event("daemon_crashed")["message"]
    assert "nmraid clear" in watched.run("status", "--check").stdout
    watched.run("clear")
    assert not watched.alarms()
    watched.kill().forget_cache().socket.with_suffix(".ctl").unlink()
    assert "may be lost" in watched.start().status()["alarms"][0]["message"]


def test_a_scrub_tells_of_damage_and_a_failing_member_fails_the_check(watched):
    watched.run("scrub")
    assert not watched.alarms()
    first = watched.row(0)[0]
    watched.stop()
    for row in range(40):
        rot(first.below(row))
    watched.start().run("scrub")
    found = watched.event("damage_found")["scrub"]
    assert (found["damaged_blocks"], found["repaired_blocks"]) == (40, 40)
    assert watched.alarms() == {"damage_found"}
    assert re.search(r"^nmraid_last_scrub_damaged_blocks.* 40$", watched.metrics(), re.M)
    assert "failing" in watched.run("status", "--check", "--quiet", status=1).stdout
    watched.run("clear")
    watched.run("status", "--check")
    assert not watched.restart().alarms()


def test_a_spare_that_steps_in_is_an_alarm(machine, watched):
    spare = watched.add(machine.file(), "--spare")["id"]
    assert not watched.alarms()
    watched.run("fail", 0)
    assert watched.event("spare_used")["member"] == spare
    watched.wait_until_healthy()
    assert watched.alarms() == {"spare_used"}

    spare = watched.add(machine.file(), "--spare")["id"]
    watched.stop().start(watched.members[2:])
    wait_until(lambda: watched.events("spare_used")[-1]["member"] == spare, "the second spare")


def test_lost_blocks_are_announced_at_each_start(watched):
    places = watched.row(0)
    watched.stop()
    rot(places[0])
    rot(places[-1])
    watched.start().run("scrub", status=3)
    assert "data_lost" in watched.restart().alarms()


def test_an_array_that_takes_no_writes_is_healthy_only_by_choice(machine):
    mirror = Watched(machine, members=2).restart(read_only=True)
    assert mirror.json("status", "--check")["state"] == "healthy"
    assert not mirror.events("writes_refused")
    mirror.stop().start(mirror.members[1:], force=True).fill(MiB).stop()
    assert not mirror.events("data_lost")
    mirror.start(mirror.members[:1])
    assert "old data" in mirror.event("writes_refused")["message"]
    mirror.run("status", "--check", status=1)
    assert mirror.restart(mirror.members[:1], force=True).alarms() == {"data_lost"}


def test_writes_that_wait_for_a_member_too_long_are_announced(machine):
    # In format 1 a flush needs the write's commit.
    array = Watched(machine, version=1)
    damaged, absent, _ = array.row(0)
    array.stop()
    rot(damaged)
    array.start([member for member in array.members if member != absent.file])
    with array.client() as client:
        array.contents.write(client, 0, BLOCK)
        client.handle.aio_flush()
        assert "writes fail" in array.event("writes_refused")["message"]
        array.add(absent.file)
        array.event("array_resumed")
    array.verify()


def test_an_array_whose_member_is_full_is_not_healthy(machine):
    small = machine.mount("-t", "tmpfs", "-o", "size=12M", "small")
    array = Array.create(machine, [machine.file(folder=small), machine.file()], parity=1).start()
    with array.client() as client:
        client.handle.aio_pwrite(b"x" * 16 * MiB, 0)
        status = wait_until(lambda: client.handle.poll(10) is not None
                            and (now := array.status())["write_problem"] and now, "writes to stop")
    assert status["state"] == "degraded"


def test_the_advice_for_a_failed_array_can_be_pasted(machine):
    array = Array.create(machine, ["it's\nodd", "b", "c"], parity=1, member_size="64M")
    array.start().fill(MiB).restart(array.members[:1], read_only=True)
    command = array.run("status").stdout.splitlines()[-1]
    array.stop()
    machine.run("bash", "-c", command, status=3)
    assert (machine.dir / f"{array.name}.img").exists()


def test_the_history_has_the_commands_and_a_terminal_gets_sentences(machine, watched):
    watched.run("job")
    watched.run("reshape", "--parity", 1, "--dry-run")
    watched.run("fail", 1)
    watched.refusal("resize", "1T")
    watched.stop()
    events = list(map(json.loads, watched.run("events", "--history").stdout.splitlines()))
    commands = [shlex.split(event["message"])[0] for event in events if event["kind"] == "command"]
    assert commands == ["create", "start", "fail", "resize", "stop"]
    failure, = [event for event in events if event["kind"] == "command_failed"]
    assert "does not fit" in failure["message"]
    assert not watched.events("command")

    sentence = r"\d{4}-\d\d-\d\d \d\d:\d\d  command: create"
    for options, pattern in (([], sentence), (["--json"], "{")):
        ours, theirs = pty.openpty()
        subprocess.run(["nmraid", "events", watched.name, "--history", *options], stdout=theirs,
                       env=machine.env, check=True, timeout=PATIENCE)
        assert re.match(pattern, os.read(ours, 100).decode())
        os.close(ours)
        os.close(theirs)


@pytest.mark.skipif(os.geteuid() != 0, reason="acts as another user")
def test_a_monitor_reads_the_status_and_nothing_else(machine, watched):
    machine.dir.chmod(0o755)
    program = machine.path("nmraid")
    machine.run("install", f"{machine.env['NMRAID_BIN']}/nmraid", program)

    def run_as(groups, *command, **options):
        return machine.run(*command, user=NOBODY, group=NOBODY, extra_groups=groups, **options)

    watched.restart(monitor_group=4242)
    assert "healthy" in run_as([4242], program, "status", "--check").stdout
    assert "only root" in run_as([], program, "status", watched.name, status=1).stderr
    assert "only root" in run_as([4242], program, "scrub", watched.name, status=1).stderr
    script = ("import socket, sys\n"
              "s = socket.socket(socket.AF_UNIX); s.connect(sys.argv[1])\n"
              "s.sendall(sys.argv[2].encode() + b'\\n'); print(s.makefile().readline())")
    for command in ("stop", "events", "history"):
        reply = run_as([4242], "/usr/bin/python3", "-c", script,
                       watched.socket.with_suffix(".status"), json.dumps({"command": command}))
        assert json.loads(reply.stdout)["error"]["code"] == "refused"
    watched.kill()
    run_as([4242], program, "status", "--check", status=2)
    assert not watched.start().stop().socket.with_suffix(".status").exists()


def test_the_dashboard_uses_real_metrics_and_joins_smart_on_the_serial(machine, watched):
    panels = json.loads((PROJECT / "docs" / "examples" / "grafana.json").read_text())["panels"]
    queries = [target["expr"].replace("$array", ".*").replace("$__rate_interval", "5m")
               for panel in panels for target in panel["targets"]]
    served = set(re.findall(r"^nmraid_\w+", watched.metrics(), re.M))
    assert set(re.findall(r"nmraid_\w+", " ".join(queries))) <= served

    # Two hosts each have an sda, and only the second is a member.
    series = {'nmraid_member_info{array="t",member="0",serial="B"}': 1}
    for host, serial, value in (("one", "A", 3), ("two", "B", 7)):
        disk = f'instance="{host}",device="sda"'
        reallocated = 'attribute_id="5",attribute_value_type="raw"'
        series |= {
            f'smartctl_device{{{disk},serial_number="{serial}"}}': 1,
            f"smartctl_device_smart_status{{{disk}}}": value,
            f'smartctl_device_temperature{{{disk},temperature_type="current"}}': value,
            f"smartctl_device_attribute{{{disk},{reallocated}}}": value}
    joined = [{"labels": '{array="t",member="0",serial="B",serial_number="B"}', "value": 7}]
    cases = machine.path("cases")
    cases.write_text(json.dumps({"tests": [{
        "interval": "1m",
        "input_series": [{"series": key, "values": str(value)} for key, value in series.items()],
        "promql_expr_test": [{"expr": query, "eval_time": "0s",
                              "exp_samples": joined if "smartctl" in query else []}
                             for query in queries]}]}))
    machine.run("promtool", "test", "rules", cases)
