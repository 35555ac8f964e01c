"""A member behind nbdkit, with faults on demand."""

import os
import signal
from pathlib import Path

import pytest

from .waiting import wait_until


class Server:
    """Serves a file. str() gives its URI, so it stands wherever a member's path does."""

    PLUGIN = ["file"]

    def __init__(self, machine, file=None, options=(), parameters=()):
        self.machine = machine
        self.file = file or machine.file()
        self.socket = machine.path("nbdkit").with_suffix(".sock")
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.process = None
        self.start(options, parameters)

    def __str__(self):
        return self.uri

    def start(self, options=(), parameters=()):
        ready = self.machine.path("ready")
        self.socket.unlink(missing_ok=True)
        self.process = self.machine.spawn(
            "nbdkit", "--foreground", "--unix", self.socket, "--pidfile", ready, "--threads", 4,
            *options, *self.PLUGIN, f"file={self.file}", *parameters)
        wait_until(lambda: ready.exists() or self.process.poll() is not None, "nbdkit to listen")
        assert self.process.poll() is None, self.process.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self, options=(), parameters=()):
        self.kill()
        self.start(options, parameters)

    def hang(self):
        """Keeps its connections open, and answers nothing."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)

    def wake(self):
        self.process.send_signal(signal.SIGCONT)


class WornDisk(Server):
    """A server on which damage.spoil_sector() makes reads fail."""

    PLUGIN = ["python", Path(__file__).with_name("worn_disk.py")]


def fuse_member(machine):
    """A file whose file system hangs while the returned process is stopped."""
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("no right to use FUSE")
    folder = machine.path("fuse")
    folder.mkdir()
    member, ready = folder / "disk", machine.path("ready")
    fuse = machine.spawn("nbdfuse", "--pidfile", ready, member, Server(machine))
    wait_until(lambda: ready.exists() or fuse.poll() is not None, "nbdfuse to mount")
    if fuse.poll() is not None:
        pytest.skip("no right to mount")
    return member, fuse


def file_of(member):
    return member.file if isinstance(member, Server) else Path(member)
