"""Clients that keep an array busy while a test does something else to it."""

import json
import threading

import nbd

from .client import assert_same
from .units import BLOCK, KiB, SEED
from .waiting import wait_until


def fio_command(uri, size, *options):
    return ["fio", "--name=load", "--ioengine=nbd", f"--uri={uri}", f"--size={size}",
            f"--randseed={SEED}", "--iodepth=16", "--verify=crc32c", "--verify_fatal=1",
            "--verify_state_save=0", "--output-format=json", *options]


def fio_result(output):
    return json.loads(output[output.index("{"):])["jobs"][0]


class Writer:
    """Overwrites parts of an array's contents and reads others, until the `with` block ends.

    With `may_fail`, the first failed request ends it, and settle() judges what is in doubt.
    """

    def __init__(self, array, flush_every=8, may_fail=False):
        self.array = array
        self.contents = array.contents
        self.writes = 0
        self._flush_every = flush_every
        self._may_fail = may_fail
        # For each block written since the last flush, all that it may hold after a failure.
        self._unflushed = {}
        self._unanswered = {}
        self._failure = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.wait_for_writes(10)
        return self

    def __exit__(self, kind, *_):
        self._stopping.set()
        if kind is None:
            self._thread.join()
            self._raise_failure()

    def wait_for_writes(self, count):
        goal = self.writes + count
        wait_until(lambda: self.writes >= goal or not self._thread.is_alive(), "more writes")
        if self._failure:
            raise self._failure

    def settle(self, flushed_only=False):
        """Checks that each block in doubt holds a version it may hold, and takes that one."""
        doubts = self._unflushed if flushed_only else self._unanswered
        with self.array.client() as client:
            for offset, versions in doubts.items():
                found = client.read(offset, BLOCK)
                assert found in versions, f"the block at {offset} holds what nobody wrote"
                self.contents.record(offset, found)

    def _raise_failure(self):
        if self._failure and not (self._may_fail and isinstance(self._failure, nbd.Error)):
            raise self._failure

    def _run(self):
        try:
            with self.array.client() as client:
                while not self._stopping.is_set():
                    self._write(client)
                    self._read(client)
                    if self._flush_every and self.writes % self._flush_every == 0:
                        client.flush()
                        self._unflushed.clear()
        except Exception as failure:
            self._failure = failure

    def _choose_range(self):
        length = self.contents.random.choice([BLOCK, BLOCK, 3 * BLOCK, 64 * KiB, 1024 * KiB])
        last = len(self.contents.image) - length
        return self.contents.random.randrange(0, last + 1, BLOCK), length

    def _write(self, client):
        offset, length = self._choose_range()
        data = self.contents.random.randbytes(length)
        for start in range(0, length, BLOCK):
            at = offset + start
            old, new = self.contents.image[at:at + BLOCK], data[start:start + BLOCK]
            self._unanswered[at] = [old, new]
            if self._flush_every:
                self._unflushed.setdefault(at, [old]).append(new)
        client.write(offset, data)
        self.contents.record(offset, data)
        self._unanswered.clear()
        self.writes += 1

    def _read(self, client):
        offset, length = self._choose_range()
        assert_same(client.read(offset, length), self.contents.image[offset:offset + length],
                    offset)
