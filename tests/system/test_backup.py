"""`send`, `receive`, `sync`, `serve-sync` and `schedule`, between arrays on one host."""

import json
import os
import shutil
import signal
import struct
import subprocess
import uuid

import nbd
import pytest

from harness import BLOCK, PATIENCE, PROJECT, Array, GiB, MiB, frames, wait_until
from harness.monitoring import scrape, undocumented_keys
from harness.volume import Volume

STREAMS = PROJECT / "tests" / "fixtures" / "streams"


@pytest.fixture
def web(machine):
    """A thin volume with 4 MiB of data."""
    pool = Array.create(machine, machine.files(4), parity=1, size=0).start(metrics="127.0.0.1:0")
    return Volume.create(pool, "web", 64 * MiB, "--thin").write(0, 4 * MiB)


@pytest.fixture
def vault(machine):
    return Array.create(machine, machine.files(3, 96 * MiB), parity=1, size=0).start()


def copy_in(array, volume, within="web"):
    """What `volume` or a snapshot of it must read as in another array."""
    copy = volume.copy(within + volume.within[len(volume.within.partition("@")[0]):])
    copy.array = array
    return copy


def marks(volume, bookmarks=False):
    return [mark["name"].partition("@")[2] for mark in volume.entry()["snapshots"]
            if mark["bookmark"] == bookmarks]


def sync(source, target, *options):
    reply = source.array.machine.json("sync", source, target, *options)
    assert undocumented_keys(reply) == []
    return reply


def send(snapshot, *options):
    machine = snapshot.array.machine
    path = machine.path("stream")
    machine.run("sh", "-c", 'nmraid send "$@" >"$0"', path, snapshot, *options)
    return path


def receive(machine, path, *words, status=0):
    with open(path, "rb") as stream:
        reply = machine.json("receive", *words, stdin=stream, status=status)
    assert undocumented_keys(reply) == []
    return reply


def interrupted_sync(source, copy):
    """Leaves the copy in the middle of a receive."""
    machine = source.array.machine
    child = machine.spawn("nmraid", "sync", source, copy, "--rate", "2M")
    before = None

    def has_written():
        nonlocal before
        for volume in copy.array.status()["volumes"]:
            if volume["name"] == str(copy) and volume["receiving"]:
                written = volume["traffic"]["writes"]["bytes"]
                before = written if before is None else before
                return written > before
        return False
    wait_until(has_written, "the sync to be under way")
    child.kill()
    child.wait()


def converse(machine, volume, conversation, *options):
    """Says all its frames to `serve-sync`, and returns the answers."""
    said = (frames.GREETING + frames.sealed([(frames.OPEN, frames.text(str(volume)) + b"\0")])
            + frames.sealed(conversation))
    done = subprocess.run(["nmraid", "serve-sync", *options], input=said, env=machine.env,
                          capture_output=True, timeout=PATIENCE)
    assert done.returncode in (0, 1) and done.stdout.startswith(frames.GREETING)
    return frames.split(done.stdout[len(frames.GREETING):])


def push(since, name, data, hashed=None, **fields):
    """A conversation that sends one block as the snapshot `name`."""
    head = frames.header(uuid.uuid4().bytes, name, 64 * MiB, since, "any", **fields)
    place = frames.extent(0, len(data))
    return [(frames.RECEIVE, head + struct.pack("<???Q", False, False, True, 0)),
            (frames.CHANGES, place + b"\0" + data),
            (frames.DIGEST, place + struct.pack("<Q", frames.hash64(hashed or data))),
            (frames.END, struct.pack("<Q", len(data)))]


def newest_uuid(volume):
    return uuid.UUID(volume.entry()["snapshots"][-1]["uuid"]).bytes


def test_released_streams_stay_readable(machine, vault):
    for step in "full", "step":
        receive(machine, STREAMS / f"v1.{step}", f"{vault.name}/old")
        receive(machine, STREAMS / f"v1.{step}", "--output", "old.img")
        stream = (STREAMS / f"v1.{step}").read_bytes()
        assert frames.MAGIC + frames.sealed(frames.split(stream[16:])) == stream
    image = (machine.dir / "old.img").read_bytes()
    assert f"{frames.hash64(image):016x}\n" == (STREAMS / "v1.xxh3").read_text()
    old = Volume(vault, "old")
    old.contents.record(0, image)
    assert marks(old.verify()) == ["a", "b"]


def test_images_take_only_the_stream_that_fits(machine, web):
    full = send(web.snapshot("a"))
    step = send(web.write(MiB, MiB).snapshot("b"), "--since", "a")
    image, cut = machine.path("image"), machine.path("cut")
    receive(machine, full, "--output", image)
    cut.write_bytes(step.read_bytes()[:-1])
    before = image.read_bytes()
    receive(machine, cut, "--output", image, status=1)
    assert image.read_bytes() == before
    machine.run("sh", "-c", 'cat "$0" | nmraid receive --output "$1"', cut, image, status=1)
    receive(machine, step, "--output", image)
    assert image.read_bytes()[:4 * MiB] == web.contents.image
    assert "--force" in receive(machine, step, "--output", image, status=1)["error"]["message"]


def test_a_bad_stream_leaves_the_volume_as_it_was(machine, web, vault):
    first = web.snapshot("a")
    copy = copy_in(vault, web)
    receive(machine, send(first), copy)
    step = send(web.write(0, 3 * MiB).snapshot("b"), "--since", "@a")
    cut = machine.path("cut")
    cut.write_bytes(step.read_bytes()[:-MiB // 2])
    assert "cut short" in receive(machine, cut, copy, status=1)["error"]["message"]
    copy.verify().unused()
    receive(machine, step, copy)
    copy_in(vault, web).verify()
    copy_in(vault, first).verify()


def test_sync_outlives_destroys_and_renames(machine, web, vault):
    copy = copy_in(vault, web)
    for round_ in range(3):
        web.write(round_ * MiB, BLOCK).snapshot("daily")
        reply = sync(web, copy)
        assert len(reply["snapshots"]) == 1 and (round_ == 0 or reply["bytes"] < 2 * BLOCK)
        copy_in(vault, web, copy.within).verify().unused()
        for volume in web.unused(), copy:
            for name in marks(volume):
                machine.nmraid("destroy", f"{volume}@{name}")
            assert len(marks(volume, bookmarks=True)) == 1
            old, volume.within = str(volume), f"web{round_}"
            machine.nmraid("rename", old, volume)


def test_sync_keeps_one_snapshot_of_its_own_and_follows_sizes(machine, web, vault):
    copy = copy_in(vault, web)
    for size in 2 * MiB, 8 * MiB, 3 * MiB:
        machine.nmraid("resize", web.unused(), size, "--force")
        web.contents.image = web.contents.image[:size].ljust(size, b"\0")
        sync(web.write(MiB, BLOCK), copy, "--verify")
        assert copy_in(vault, web).verify().entry()["size"] == size
    assert len(marks(web)) == 1 and len(marks(copy)) == 3


def test_a_name_that_was_used_before_does_not_stop_sync(machine, web, vault):
    copy = copy_in(vault, web)
    web.snapshot("x")
    sync(web, copy)
    machine.nmraid("destroy", f"{web}@x")
    web.write(0, BLOCK).snapshot("x")
    sync(web, copy)
    assert marks(copy) == ["x", "x.2"]


def test_the_advice_for_a_changed_target_keeps_both_versions(machine, web, vault):
    copy = copy_in(vault, web)
    sync(web, copy)
    machine.nmraid("set", copy, "--read-only=false")
    copy.write(0, BLOCK).unused()
    advice = machine.refusal("sync", web.write(MiB, BLOCK), copy).split("run '")[1].split("'")[0]
    undo = machine.json(*advice.split()[1:])["undo"]
    sync(web, copy)
    copy_in(vault, web).verify()
    copy.copy(undo.partition("/")[2]).verify()


def test_sync_resumes_after_a_power_cut(machine, web, vault):
    copy = copy_in(vault, web)
    sync(web, copy)
    [old] = marks(copy)
    old = copy.copy(f"web@{old}")
    interrupted_sync(web.write(0, 12 * MiB), copy)
    with pytest.raises(nbd.Error):
        copy.client()
    vault.kill().forget_cache().start()
    assert "--abort" in machine.refusal("snapshot", f"{copy}@half")
    old.verify()
    # A restore meanwhile gives the last whole snapshot.
    sync(copy, f"{web.array.name}/back")
    back = copy.copy("back")
    back.array = web.array
    back.verify()
    sync(web, copy, "--verify")
    copy_in(vault, web).verify()


def test_an_unfinished_sync_can_be_undone(machine, web, vault):
    copy = copy_in(vault, web)
    sync(web, copy)
    interrupted_sync(web.write(0, 12 * MiB), copy)
    machine.nmraid("receive", copy, "--abort")
    copy.verify().unused()
    sync(web, copy)
    copy_in(vault, web).verify()


def test_a_blank_main_takes_a_restore(machine, web, vault):
    sync(web, vault.name)
    copy_in(vault, web, "main").verify()


def test_a_full_or_busy_target_is_refused(machine, web, vault):
    copy = copy_in(vault, web)
    sync(web, copy)
    with copy.client():
        assert machine.json("sync", web.write(0, BLOCK), copy, status=1)["error"]["code"] == "busy"
    Volume.create(vault, "hog", vault.status()["space"]["free"] // MiB * MiB - 4 * MiB)
    error = machine.json("sync", web.write(0, 24 * MiB), copy, status=1)["error"]
    assert error["code"] == "no_space"
    machine.nmraid("destroy", f"{vault.name}/hog")
    sync(web, copy)
    copy_in(vault, web).verify()


def test_the_work_follows_the_change_and_not_the_size(machine):
    pool = Array.create(machine, machine.files(3, 8 * GiB), parity=1, size=0,
                        growth_limit="24T").start()
    huge = Volume.create(pool, "huge", 10240 * GiB, "--thin")
    for name, offsets in ("a", [0]), ("b", range(GiB, 10240 * GiB, 1024 * GiB)):
        with huge.client() as client:
            for offset in offsets:
                client.write(offset, os.urandom(BLOCK))
        huge.snapshot(name)
    assert send(huge.copy("huge@b"), "--since", "a").stat().st_size < 11 * BLOCK
    assert sync(huge, f"{pool.name}/copy")["bytes"] < 16 * BLOCK


def test_serve_sync_holds_a_client_to_its_volume_and_rights(machine, web, vault):
    copy = copy_in(vault, web)
    sync(web, copy)
    kept, since = marks(copy), newest_uuid(copy)

    def last_answer(conversation, *options):
        return converse(machine, copy, conversation, "--append-only", *options)[-1]
    for only in f"{copy}2", f"{vault.name}/we", vault.name, f"{vault.name}x/":
        assert last_answer([], "--only", only)[0] == frames.REFUSAL
    forced = push(since, "evil", bytes(BLOCK))
    forced[0] = (frames.RECEIVE, forced[0][1][:-11] + struct.pack("<???Q", False, True, True, 0))
    for conversation in forced, [(frames.PRUNE, bytes(42))], [(frames.SET_SCHEDULE, bytes(41))]:
        assert b"own host" in last_answer(conversation)[1]
    assert b"differs from the source" in last_answer(push(since, "bad", b"a" * BLOCK, b"b"))[1]
    assert b"not a snapshot" in last_answer(push(since, "../x", b"a" * BLOCK))[1]
    assert marks(copy.verify()) == kept


def test_forged_conversations_harm_no_snapshot(machine, web, vault, rng):
    first = web.snapshot("a")
    copy = copy_in(vault, web)
    sync(web, copy)
    known = newest_uuid(copy)
    questions = [(frames.DESCRIBE, b""), (frames.ABORT, b""), (frames.TAKE, known + b"\0"),
                 (frames.SEND, known + frames.NONE + struct.pack("<Q???Q", 0, 0, 1, 0, 7)),
                 (frames.SENT, known + struct.pack("<Q?", 7, False)), (frames.COMPARE, known),
                 (frames.CHECK_UNCHANGED, known)]
    for _ in range(int(os.environ.get("NMRAID_FUZZ_ROUNDS", 30))):
        before = set(marks(copy))
        conversation = push(newest_uuid(copy), "a", rng.randbytes(64))
        conversation.insert(rng.choice([0, 0, 2, 4]), rng.choice(questions))
        index = rng.randrange(len(conversation))
        kind, payload = conversation[index][0], bytearray(conversation[index][1])
        for _ in range(rng.randrange(3) if payload else 0):
            payload[rng.randrange(len(payload))] = rng.choice([0, 1, 0x7f, 0xff])
        conversation[index] = (kind if rng.random() < 0.9 else rng.randrange(80), bytes(payload))
        converse(machine, copy, conversation, "--append-only")
        assert before <= set(marks(copy))
    copy_in(vault, first).verify()


@pytest.mark.parametrize("host", ["-oProxyCommand=x", "a b", "a;b", "$(x)", "", "me@-x", "[-x]"])
def test_a_host_is_only_a_host(machine, host):
    said = machine.nmraid("sync", "--ssh", "false", "--", "a/b", f"{host}:c/d", status=None)
    assert said.returncode != 0 and "is not a host" in said.stderr


def test_a_schedule_takes_sends_and_prunes(machine, web, vault):
    copy = copy_in(vault, web)
    web.snapshot("mine")
    machine.nmraid("schedule", web, "--monthly", 1, "--sync", copy, "--before", "echo + >>hooks",
                   "--after", 'echo "$NMRAID_SNAPSHOT" >>hooks')
    web.array.restart()
    [run] = machine.json("schedule", "--due", "all")["runs"]
    assert run["sent"] == [f"{web}@mine", run["snapshot"]]
    assert machine.json("schedule", web, "--now")["snapshot"] is None
    assert (machine.dir / "hooks").read_text() == f"+\n{run['snapshot']}\n"
    assert machine.json("schedule", web.write(0, BLOCK), "--due", "all")["runs"][0]["sent"] == []

    vault.stop()
    for _ in range(3):
        assert "not running" in machine.refusal("schedule", web.write(0, BLOCK), "--now")
    state = machine.json("schedule", web)
    assert state["unsent"] == 3 and len(marks(web)) == 5 and undocumented_keys(state) == []
    vault.start()
    machine.nmraid("hold", f"{web}@{marks(web)[2]}")
    run = machine.json("schedule", web, "--now")
    assert (len(run["sent"]), len(run["pruned"])) == (3, 1) and undocumented_keys(run) == []
    assert len(marks(copy_in(vault, web).verify())) == 5
    page = scrape(web.array)
    for kind in "snapshot", "sync":
        sample = f'nmraid_last_{kind}_timestamp_seconds{{array="{web.array.name}",volume="{web}"}}'
        assert f"{sample} {run['last_' + kind]}\n" in page
    assert machine.json("schedule", web, "off")["schedule"] is None
    assert machine.json("schedule") == {"schedules": []}


def test_the_second_hook_always_runs(machine, web):
    machine.nmraid("schedule", web, "--daily", 1, "--before", "exit 3", "--after", "touch thawed")
    assert "status 3" in machine.refusal("schedule", web, "--now")
    assert marks(web) == []
    (machine.dir / "thawed").unlink()
    machine.nmraid("schedule", web, "--daily", 1, "--before", "kill $PPID", "--after",
                   "touch thawed")
    machine.nmraid("schedule", web, "--now", status=-signal.SIGTERM)
    assert (machine.dir / "thawed").exists()


def test_commands_that_come_with_the_disks_do_not_run(machine, web):
    rules = ["schedule", web, "--daily", 1, "--before", "touch ran"]
    machine.nmraid(*rules)
    shutil.rmtree(machine.state_dir / "schedules")
    assert "another host" in machine.refusal("schedule", web, "--now")
    assert not (machine.dir / "ran").exists()
    machine.nmraid(*rules, "--now")
    assert (machine.dir / "ran").exists()


def test_a_sender_cannot_push_snapshots_out(machine, web, vault):
    copy = copy_in(vault, web)
    machine.nmraid("schedule", web, "--monthly", 2, "--sync", copy, "--now")
    [good] = marks(copy)
    for year in range(100, 104):
        conversation = push(newest_uuid(copy), f"y{year}", b"x" * BLOCK, scheduled=True,
                            time=year * 365 * 86400)
        converse(machine, copy, conversation, "--append-only")
    rules = ["schedule", copy, "--prune-only", "--monthly", 2]
    assert len(machine.json(*rules, "--dry-run")["pruned"]) == 3 and len(marks(copy)) == 5
    machine.nmraid(*rules, "--now")
    assert marks(copy) == [good, "y103"]


def test_scheduled_snapshots_give_way_when_room_is_short(machine, web):
    machine.nmraid("schedule", web.write(0, 16 * MiB), "--daily", 9, "--now")
    [scheduled] = marks(web)
    mine = web.write(0, 16 * MiB).snapshot("mine")
    web.array.wait_for(lambda status: status["pending"] == 0, "the array to rest")
    Volume.create(web.array, "hog", web.entry()["available"] // MiB * MiB - 2 * MiB)
    wait_until(lambda: scheduled not in marks(web), "the scheduled snapshot to go")
    mine.verify()


def test_late_work_raises_alarms(machine, web):
    """The daemon's clocks are 3 hours ahead, and run 600 times as fast."""
    machine.nmraid("schedule", web, "--hourly", 9, "--sync", "nowhere/web")
    machine.refusal("schedule", web, "--now")
    web.array.stop()
    machine.spawn("faketime", "-f", "+3h x600", "nmraidd", web.array.name, *web.array.members,
                  "--member-timeout", 36000)

    def alarms():
        status = json.loads(web.array.run("status", "--json", status=None).stdout)
        return {alarm["kind"] for alarm in status.get("alarms", [])}
    wait_until(lambda: alarms() == {"snapshot_late", "sync_late"}, "the alarms")
