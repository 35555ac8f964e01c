"""Each example alert fires when it is due, and only then, on metrics that a real array gave."""

import json
import re
import urllib.request

from harness import PATIENCE, PROJECT, MiB

RULES = PROJECT / "docs" / "examples" / "alerts.yml"
MINUTE, HOUR, DAY = 60, 3600, 86400
SCRUBBED = "nmraid_last_scrub_timestamp_seconds"
TAKEN = "nmraid_volume_room_taken_ratio"


def scrape(array):
    """The series that the rules use. promtool's clock starts at 0, so a scrub is dated to 1."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{array.status()['metrics']}/metrics", timeout=PATIENCE) as page:
        lines = page.read().decode().splitlines()
    used = set(re.findall(r"nmraid_\w+", RULES.read_text()))
    samples = dict(line.rsplit(" ", 1) for line in lines if line.partition("{")[0] in used)
    dated = {key: "1" for key, value in samples.items() if key.startswith(SCRUBBED) and int(value)}
    return samples | dated | {'up{job="nmraid"}': "1"}


def case(samples, after, firing, changes=None):
    """The samples hold for `after` seconds, but for the first series that starts with each key of
    `changes`, whose values are in promtool's notation, 30 steps in all."""
    series = {key: f"{value}x30" for key, value in samples.items()}
    for start, values in (changes or {}).items():
        series[next(key for key in series if key.startswith(start))] = values
    expected = [{"labels": f'{{alertname="Nmraid{name}"}}', "value": 1} for name in firing]
    return {
        "interval": f"{after // 30}s",
        "input_series": [{"series": key, "values": values} for key, values in series.items()],
        "promql_expr_test": [{"expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
                              "eval_time": f"{after}s", "exp_samples": expected}]}


def test_every_alert_fires_when_due_and_only_then(machine, array):
    new = scrape(array.restart(metrics="127.0.0.1:0"))
    array.write(0, 16 * MiB).run("scrub")
    idle = scrape(array)
    array.hold_jobs()
    array.run("scrub", "--background")
    array.run("job", "pause")
    paused = scrape(array)
    array.run("job", "cancel")
    read_only = scrape(array.restart(read_only=True))
    array.restart().run("fail", 0)
    degraded = scrape(array)
    array.run("fail", 1)
    bare = scrape(array)
    array.members[2].unlink()
    array.wait_for(lambda status: status["state"] == "failed", "the array to fail")
    failed = scrape(array)
    done = f'nmraid_job_done_bytes{{array="{array.name}",kind="scrub"'

    within_hours = [
        case(new, 2 * HOUR, []),
        case(idle, 2 * HOUR, []),
        case(idle, MINUTE, [], {"up": "0x30"}),
        case(idle, 3 * MINUTE, ["Down"], {"up": "0x30"}),
        case(idle, MINUTE, ["DataLost"], {"nmraid_lost_bytes": "4096x30"}),
        case(idle, MINUTE, ["MemberFailing"], {"nmraid_member_failing": "1x30"}),
        case(idle, MINUTE, ["VolumeDamaged"], {"nmraid_volume_damaged_snapshots": "1x30"}),
        case(idle, MINUTE, [], {TAKEN: "0.79x30"}),
        case(idle, MINUTE, ["RoomLow"], {TAKEN: "0.8x30"}),
        case(idle, MINUTE, ["RoomVeryLow"], {TAKEN: "0.9x30"}),
        case(idle, MINUTE, ["RoomAlmostGone"], {TAKEN: "1x30"}),
        case(idle, MINUTE, ["Alarm"], {"nmraid_alarm": "1x30"}),
        case(paused, 30 * MINUTE, []),
        case(paused, HOUR, ["JobStalled"]),
        case(paused, 2 * HOUR, [], {done: "0+4096x30"}),
        case(read_only, 4 * MINUTE, []),
        case(read_only, 6 * MINUTE, ["NotWritable"]),
        case(degraded, 4 * MINUTE, []),
        case(degraded, 6 * MINUTE, ["Degraded"]),
        case(bare, 30, []),
        case(bare, 2 * MINUTE, ["NoRedundancy"]),
        case(failed, 30, ["Failed"]),
    ]
    within_weeks = [
        case(idle, 30 * DAY, []),
        case(idle, 60 * DAY, ["ScrubOverdue"]),
        case(idle, 60 * DAY, [], {SCRUBBED: f"1+{2 * DAY}x30"}),
        case(new, 30 * DAY, []),
        case(new, 60 * DAY, ["NeverScrubbed"]),
    ]
    for step, cases in ("30s", within_hours), ("2d", within_weeks):
        file = machine.path("cases")
        file.write_text(json.dumps(
            {"rule_files": [str(RULES)], "evaluation_interval": step, "tests": cases}))
        machine.run("promtool", "test", "rules", file)
    fired = set(re.findall(r"Nmraid\w+", json.dumps(within_hours + within_weeks)))
    assert fired == set(re.findall(r"alert: (\w+)", RULES.read_text()))
