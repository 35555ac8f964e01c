"""The real daemon against a model, under overlapping clients and commands, kills and power cuts.

It covers what the simulator leaves out: the NBD server, the event loop, threads, the cache's file
and restarts. The seed fixes each thread's choices, but not how the threads interleave.
"""

import collections
import concurrent.futures
import contextlib
import errno
import functools
import itertools
import json
import os
import random
import subprocess
import threading
import time

import nbd
import pytest

from harness import BLOCK, PATIENCE, SEED, Array, Client, KiB, MiB, wait_until
from harness.model import SECTOR, Model
from harness.volatile_disk import Power, VolatileDisk

CRASHES = int(os.environ.get("NMRAID_MODEL_CRASHES", "6"))
ADMINS = 2
# `resize` moves the volume's end between these two.
SMALLEST, LARGEST = 5 * MiB, 6 * MiB
COMMANDS = ["fail", "add", "add", "reshape", "resize", "restart", "replace", "remove", "scrub",
            "cancel"]
MUST_SUCCEED = ["fail", "reshape", "resize", "restart"]


class Trial:
    def __init__(self, machine, disks, power, **layout):
        self.disks, self.power = disks, power
        self.rng = random.Random(f"{SEED} {layout}")
        self.array = Array.create(machine, disks[:-1], data=3, parity=2, strip_size="16K",
                                  size=LARGEST, **layout)
        self.array.members = disks
        # No disk here is slow by design, however busy the machine is.
        self.array.start(memory="16M", threads=3, member_timeout=PATIENCE)
        self.model = Model(LARGEST)
        self.crashing = threading.Event()
        self.requests = self.commands = 0
        self.succeeded = collections.Counter()

    def send_request(self, handle, rng):
        """Returns its cookie, its end, and what to call with whether it has succeeded."""
        model = self.model
        kind = rng.choices(["read", "write", "zero", "trim", "flush"], [8, 12, 1, 1, 1])[0]
        if kind == "flush":
            sent = model.now()
            return handle.aio_flush(), 0, lambda done: done and model.note_flush(sent)
        unit = BLOCK if kind == "read" else rng.choice([SECTOR, BLOCK, BLOCK, 48 * KiB])
        length = unit * rng.choice([1, 1, 2, 3, 7])
        # Many requests meet in the first blocks.
        reach = LARGEST if rng.random() < 0.7 else length + 8 * BLOCK
        offset = rng.randrange(0, reach - length + 1, unit)
        if kind == "read":
            data, sent = bytearray(length), model.now()
            return (handle.aio_pread(data, offset), offset + length,
                    lambda done: done and model.check_read(offset, data, sent))
        change = model.send(offset, length, zeros=kind != "write", fua=rng.random() < 0.05)
        flags = nbd.CMD_FLAG_FUA if change.fua else 0
        if kind == "write":
            cookie = handle.aio_pwrite(change.data(), offset, flags=flags)
        elif kind == "trim":
            cookie = handle.aio_trim(length, offset, flags=flags)
        else:
            flags |= rng.choice([0, nbd.CMD_FLAG_NO_HOLE])
            cookie = handle.aio_zero(length, offset, flags=flags)
        return cookie, offset + length, functools.partial(model.end, change)

    def use_connection(self, handle, rng):
        depth = rng.choice([1, 4, 12])
        in_flight, deadline = {}, time.monotonic() + PATIENCE
        while True:
            while len(in_flight) < depth:
                cookie, *request = self.send_request(handle, rng)
                in_flight[cookie] = request
            handle.poll(1000)
            assert time.monotonic() < deadline, f"no reply in {PATIENCE} s"
            for cookie, (end, conclude) in list(in_flight.items()):
                try:
                    if not handle.aio_command_completed(cookie):
                        continue
                    conclude(True)
                except nbd.Error as error:
                    if end <= SMALLEST or error.errnum not in (errno.ENOSPC, errno.EINVAL):
                        raise
                    conclude(False)
                del in_flight[cookie]
                self.requests += 1
                deadline = time.monotonic() + PATIENCE

    def be_client(self, rng):
        def prepare(handle):
            # The volume may grow past the size that the handshake gave.
            handle.set_strict_mode(0)
            handle.set_request_structured_replies(rng.random() < 0.5)

        try:
            client = Client(self.array.uri, prepare)
            self.use_connection(client.handle, rng)
        except nbd.Error:
            # Only a crash may end the connection, and a restart may not.
            if not self.crashing.is_set():
                raise

    def command(self, *words):
        """It may be refused, or cut short. Returns the reply of one that succeeded."""
        try:
            done = self.array.run(*words, "--json", status=None)
        except subprocess.TimeoutExpired:
            print(*words, "hangs, in this state:", self.command("status"))
            raise
        assert done.returncode in (0, 1), f"{words}: {done.stdout}{done.stderr}"
        if words[0] != "status":
            print(*words, "->", done.stdout[:200].strip() if done.returncode else "done")
        self.succeeded[words[0]] += done.returncode == 0
        return json.loads(done.stdout) if done.returncode == 0 else None

    def give_command(self, name, status, rng):
        present = [member["path"] for member in status["members"]
                   if member["state"] not in ("failed", "missing")]
        inside = rng.choice(present)
        outside = rng.choice([disk for disk in self.disks if str(disk) not in present]
                             or self.disks)
        if name == "resize":
            size = rng.randrange(SMALLEST, LARGEST + 1, BLOCK)
            # Whatever lies beyond is gone, and is zeros if the volume grows again.
            cut = self.model.send(size, LARGEST - size, zeros=True, fua=True)
            if self.command("resize", size, "--force"):
                self.model.end(cut, True)
            return
        self.command(*{
            "fail": ["fail", inside], "add": ["add", outside, "--force"],
            "replace": ["replace", inside, outside, "--force"], "remove": ["remove", inside],
            "reshape": ["reshape", "--data", rng.randint(2, 3), "--parity", rng.randint(1, 2)],
            "restart": ["restart"], "scrub": ["scrub"], "cancel": ["job", "cancel"]}[name])

    def be_admin(self, rng):
        while not self.crashing.is_set():
            # There is no status during a restart.
            if status := self.command("status"):
                self.give_command(rng.choice(COMMANDS), status, rng)
                self.commands += 1

    def crash(self, power_cut):
        with self.power.lock:
            self.crashing.set()
            self.power.on = not power_cut
            self.array.kill()

    def work_and_crash(self, power_cut):
        self.crashing.clear()
        requests = self.requests + self.rng.randrange(200, 800)
        commands = self.commands + self.rng.randrange(3, 8)
        roles = [self.be_client] * self.rng.randint(1, 4) + [self.be_admin] * ADMINS
        with concurrent.futures.ThreadPoolExecutor(len(roles)) as pool:
            threads = [pool.submit(role, random.Random(self.rng.random())) for role in roles]
            try:
                wait_until(lambda: any(thread.done() for thread in threads)
                           or self.requests > requests and self.commands > commands,
                           "some work", patience=3 * PATIENCE)
            finally:
                self.crash(power_cut)
        for thread in threads:
            thread.result()

    def recover(self, power_cut):
        for disk in self.disks:
            disk.wait_until_unused()
        if power_cut:
            lost = sum(disk.lose_cache(self.rng) for disk in self.disks)
            print(f"power cut, with {lost} blocks not flushed")
            # A restart has none for a moment.
            with contextlib.suppress(FileNotFoundError):
                self.array.forget_cache()
            self.power.on = True
        self.array.start()
        self.check_volume(power_cut)

    def check_volume(self, power_cut=False):
        with self.array.client() as client:
            self.model.check_after_crash(client.read(0, client.size), power_cut)
            if not client.handle.is_read_only():
                client.flush()

    def check_redundancy(self):
        # It is refused for those that are in use.
        for disk in self.disks:
            self.command("add", disk, "--force")
        self.array.run("job", "wait", status=None)
        self.array.run("rebuild")
        assert self.array.json("scrub")["damaged_blocks"] == 0
        status = self.array.status()
        assert status["can_lose"] > 0 and not status["lost"]
        paths = [member["path"] for member in status["members"]]
        self.array.restart(self.rng.sample(paths, len(paths) - status["can_lose"]), read_only=True)
        self.check_volume()


@pytest.mark.parametrize("layout", [{"format": 3}, {"format": 1}], ids=["format3", "format1"])
def test_every_block_holds_what_the_model_allows(machine, layout):
    power = Power()
    with contextlib.ExitStack() as stack:
        disks = [stack.enter_context(contextlib.closing(VolatileDisk(machine, power, 64 * MiB)))
                 for _ in range(7)]
        trial = Trial(machine, disks, power, **layout)
        for crash in itertools.count():
            if crash >= CRASHES and all(trial.succeeded[name] for name in MUST_SUCCEED):
                break
            assert crash < CRASHES + 100, f"some commands never succeed: {trial.succeeded}"
            power_cut = crash % 3 != 1
            trial.work_and_crash(power_cut)
            trial.recover(power_cut)
        trial.check_redundancy()
        print(f"{trial.requests} requests, and these commands: {dict(trial.succeeded)}")
