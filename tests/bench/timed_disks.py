"""Modelled disks, served by the nbdkit plugin in timed_disk/, and an array on them."""

import ctypes
import json
import mmap
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Iterator, Sequence

from servers import GIB, Array, call, serving, sparse_file

DISK_SIZE = 2 * GIB
# The part of the volume that is written beforehand, and that the loads use.
SPAN = 4 * GIB
# Longer than any pause in the work that an idle daemon does in the background.
QUIET_SECONDS = 8
COUNTERS = ("reads", "writes", "flushes", "bytes_read", "bytes_written")


class Panel(ctypes.Structure):
    """As in timed_disk/plugin.cpp."""

    _fields_ = [(name, ctypes.c_uint64)
                for name in ("instant", *COUNTERS, "last_answer_nanoseconds")]


@dataclass
class Disks:
    sockets: list[Path]
    panels: list[Panel]

    @property
    def uris(self) -> list[str]:
        return [f"nbd+unix:///?socket={socket}" for socket in self.sockets]

    def counters(self) -> dict[str, int]:
        return {name: sum(getattr(panel, name) for panel in self.panels) for name in COUNTERS}

    def last_answer(self) -> float:
        return max(panel.last_answer_nanoseconds for panel in self.panels) / 1e9

    @contextmanager
    def instant(self) -> Iterator[None]:
        for panel in self.panels:
            panel.instant += 1
        try:
            yield
        finally:
            for panel in self.panels:
                panel.instant -= 1

    @contextmanager
    def instant_after(self, seconds: float) -> Iterator[threading.Event]:
        """Cuts short a wait that may never end. The event says whether that was needed."""
        needed = threading.Event()
        with ExitStack() as stack:
            def hurry() -> None:
                needed.set()
                stack.enter_context(self.instant())

            timer = threading.Timer(seconds, hurry)
            timer.start()
            try:
                yield needed
            finally:
                timer.cancel()
                timer.join()

    def seconds_until_rest(self, has_pending: Callable[[], bool]) -> float:
        """Waits for the array's deferred work, and says when the disks did the last of it."""
        began = time.monotonic()
        while time.monotonic() < max(began, self.last_answer()) + QUIET_SECONDS or has_pending():
            time.sleep(0.5)
        return max(0, self.last_answer() - began)


@contextmanager
def timed_disks(plugin: Path, folder: Path, model: str, count: int, size: int) -> Iterator[Disks]:
    """Their sockets are disk1, disk2 and so on, in `folder`."""
    disks = Disks([], [])
    with ExitStack() as stack:
        for number in range(1, count + 1):
            socket = folder / f"disk{number}"
            panel = sparse_file(folder / f"panel{number}", mmap.PAGESIZE)
            with open(panel, "r+b") as file:
                disks.panels.append(Panel.from_buffer(mmap.mmap(file.fileno(), 0)))
            # Each request in flight takes a thread. These steps give no two disks the same angle
            # or speed, and keep the speeds within 0.5% of 7200 rpm.
            command = ["nbdkit", "--exit-with-parent", "--threads=128", f"--unix={socket}",
                       str(plugin), f"size={size}", f"model={model}", f"panel={panel}",
                       f"angle={number * 137 % 360}", f"drift={number * 3819 % 10000 - 5000}"]
            stack.enter_context(serving("nbdkit", command, socket))
            disks.sockets.append(socket)
        yield disks


def fio(uri: str, *jobs: str) -> list[dict[str, Any]]:
    """Runs the jobs side by side. Gives fio's figures for the direction that each one used."""
    words = [word for job in jobs for word in ("--name=job", *job.split())]
    output = call(["fio", "--ioengine=nbd", f"--uri={uri}", "--output-format=json", *words])
    return [used_direction(job) for job in fio_jobs(output)]


def fio_jobs(output: str) -> list[dict[str, Any]]:
    return json.loads(output[output.index("{"):])["jobs"]


def used_direction(job: dict[str, Any]) -> dict[str, Any]:
    if "mixed" in job:
        return dict(job["mixed"])
    return max(job["read"], job["write"], key=lambda direction: direction["total_ios"])


class TimedArray(Array):
    def __init__(self, programs: Path, folder: Path, disks: Disks, members: int) -> None:
        super().__init__(programs, folder, folder, members)
        self.env["NMRAID_CONFIG_DIR"] = str(folder)
        self.members = disks.uris[:members]
        self.disks = disks
        self.uri = f"nbd+unix:///?socket={self.socket}"

    def make(self, *options: str) -> None:
        with self.disks.instant():
            self.command("create", *self.members, "--parity", "2", *options)

    def start(self, options: Sequence[str] = ()) -> None:
        self.command("start", *self.members, *options)

    @contextmanager
    def running(self, options: Sequence[str] = ()) -> Iterator[None]:
        """A new daemon, whose caches are as cold as they would be on an array of many TiB."""
        self.start(options)
        try:
            yield
        finally:
            with self.disks.instant():
                # What this run leaves in the log must not count in the next.
                while self.has_pending():
                    time.sleep(0.1)
                self.command("stop")

    def fill(self, size: int) -> None:
        with self.disks.instant(), self.running():
            fio(self.uri, f"--rw=write --bs=1m --iodepth=8 --size={size} --end_fsync=1")
