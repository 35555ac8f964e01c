"""One test's scratch folder, and the processes, mounts and loop devices that go with it."""

import contextlib
import itertools
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from .units import MiB
from .waiting import PATIENCE, wait_until

PROJECT = Path(__file__).resolve().parents[3]
BIN = Path(os.environ.get("NMRAID_BIN", PROJECT / "build" / "bin")).resolve()


def has_ended(pid):
    """Whether every thread has gone. An orphan may stay a zombie for ever in a container."""
    try:
        state = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        return state == "Z" and len(os.listdir(f"/proc/{pid}/task")) == 1
    except (FileNotFoundError, ProcessLookupError):
        return True


class Machine:
    def __init__(self):
        # Not pytest's tmp_path: the paths of sockets must stay under 108 bytes.
        self.dir = Path(tempfile.mkdtemp(prefix="nmraid-test-")).resolve()
        self.run_dir = self.dir / "run"
        self.state_dir = self.dir / "state"
        self.search_dir = self.dir / "search"
        self.search_dir.mkdir()
        self.env = {key: value for key, value in os.environ.items()
                    if not key.startswith("NMRAID_") or key == "NMRAID_NO_IO_URING"}
        self.env.update(
            PATH=f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin", PWD=str(self.dir),
            TMPDIR=str(self.dir), LC_ALL="C.UTF-8", NMRAID_BIN=str(BIN),
            NMRAID_RUN_DIR=str(self.run_dir), NMRAID_STATE_DIR=str(self.state_dir),
            NMRAID_SEARCH_DIR=str(self.search_dir), NMRAID_TEST_OWNER=str(self.dir))
        self._numbers = itertools.count()
        self._children = []
        self._array_names = []

    def path(self, stem):
        """A new file name."""
        return self.dir / f"{stem}{next(self._numbers)}"

    def array_name(self):
        """A name that no other test has at present, for /dev/nmraid is shared."""
        self._array_names.append(f"tank{os.getpid()}-{next(self._numbers)}")
        return self._array_names[-1]

    def file(self, size=64 * MiB, folder=None):
        """A new sparse file."""
        path = (folder or self.dir) / self.path("disk").name
        with open(path, "xb") as file:
            file.truncate(size)
        return path

    def files(self, count, size=64 * MiB, folder=None):
        return [self.file(size, folder) for _ in range(count)]

    def run(self, *command, status=0, env=None, timeout=PATIENCE, **options):
        """Runs a program to its end, and checks the exit status unless `status` is None."""
        words = [str(word) for word in command]
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        options.setdefault("cwd", self.dir)
        done = subprocess.run(words, env=self.env | (env or {}), timeout=timeout, text=True,
                              errors="surrogateescape", capture_output=True, **options)
        assert status in (None, done.returncode), (
            f"{shlex.join(words)} exited with {done.returncode}, not {status}\n"
            f"{done.stdout[-4000:]}{done.stderr[-4000:]}")
        return done

    def spawn(self, *command, env=None, **options):
        """Starts a program. What it prints goes to the file `.log` of the result."""
        words = [str(word) for word in command]
        log_path = self.path(Path(words[0]).name).with_suffix(".log")
        with open(log_path, "wb") as log:
            defaults = dict(stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.dir)
            child = subprocess.Popen(words, env=self.env | (env or {}), **(defaults | options))
        child.log = log_path
        self._children.append(child)
        return child

    def nmraid(self, *arguments, **options):
        return self.run("nmraid", *arguments, **options)

    def json(self, *arguments, **options):
        """The one document that `nmraid ARGUMENTS --json` prints."""
        return json.loads(self.nmraid(*arguments, "--json", **options).stdout)

    def refusal(self, *arguments, status=1, **options):
        """The message of a command that must fail."""
        error = self.json(*arguments, status=status, **options)["error"]
        assert error["code"] and error["message"]
        return error["message"]

    @staticmethod
    def free_port():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    def loop(self, file, *options):
        """A loop device on a file. Skips the test where there is no right to make one."""
        done = self.run("losetup", "--find", "--show", *options, file, status=None)
        if done.returncode != 0:
            pytest.skip(f"no loop device: {done.stderr.strip()}")
        return Path(done.stdout.strip())

    def mount(self, *arguments):
        """Mounts on a new folder. Skips the test where there is no right to."""
        folder = self.path("mnt")
        folder.mkdir()
        if self.run("mount", "-t", "tmpfs", "probe", folder, status=None).returncode != 0:
            pytest.skip("no right to mount")
        self.run("umount", folder)
        self.run("mount", *arguments, folder)
        return folder

    def print_logs(self):
        """pytest shows them if the test has failed."""
        for log in sorted([*self.dir.glob("*.log"), *self.run_dir.glob("*.log")]):
            if lines := log.read_text(errors="replace").splitlines()[-40:]:
                print(f"--- {log.name}", *lines, sep="\n")

    def clean_up(self):
        # The link to one may lie on a mount.
        self._remove_shared_caches()
        self._unmount(lambda kind: not kind.startswith("fuse"))
        wait_until(lambda: not self._kill_our_processes(), "the test's processes to end")
        for child in self._children:
            child.kill()
            child.communicate()
        self._detach_loops()
        self._unmount(lambda kind: True)
        self._remove_traces()
        if not os.environ.get("NMRAID_KEEP"):
            shutil.rmtree(self.dir)

    def _kill_our_processes(self):
        """Detached daemons are not our children, but they inherit this test's mark."""
        mark = f"NMRAID_TEST_OWNER={self.dir}".encode()
        killed = []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if mark in (process / "environ").read_bytes().split(b"\0"):
                    os.kill(int(process.name), signal.SIGKILL)
                    killed.append(int(process.name))
        wait_until(lambda: all(map(has_ended, killed)), "killed processes to end")
        return killed

    def _unmount(self, chosen):
        for line in reversed(Path("/proc/self/mounts").read_text(errors="replace").splitlines()):
            _, folder, kind = line.split()[:3]
            if folder.startswith(f"{self.dir}/") and chosen(kind):
                folder = folder.encode().decode("unicode_escape")
                if self.run("umount", "--lazy", "-c", folder, status=None).returncode != 0:
                    self.run("fusermount3", "-uz", folder, status=None)

    def _detach_loops(self):
        for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
            with contextlib.suppress(OSError):
                if backing.read_text(errors="replace").startswith(f"{self.dir}/"):
                    self.run("losetup", "--detach", f"/dev/{backing.parts[3]}", status=None)

    def _remove_shared_caches(self):
        for link in self.dir.rglob("*.cache"):
            if link.is_symlink() and link.resolve().parent == Path("/dev/shm"):
                link.resolve().unlink(missing_ok=True)

    def _remove_traces(self):
        """What killed daemons leave outside the scratch folder."""
        self._remove_shared_caches()
        for name in self._array_names:
            shutil.rmtree(Path("/dev/nmvol", name), ignore_errors=True)
            devices = Path("/dev/nmraid")
            for trace in [devices / name, devices / f".about-{name}",
                          *devices.glob(f".about-{name}+*")]:
                trace.unlink(missing_ok=True)
