"""An array, as its admin sees it."""

import os
import signal
from pathlib import Path

from .client import Client, Contents
from .damage import Place
from .machine import has_ended
from .server import file_of
from .units import BLOCK, KiB, MiB
from .waiting import wait_until


def flags(options):
    """member_timeout=2, force=True gives --member-timeout 2 --force."""
    words = []
    for key, value in options.items():
        words += ["--" + key.replace("_", "-")] + ([] if value is True else [value])
    return words


def blocks_in(ranges):
    """The offset of every block in a JSON list of ranges."""
    return [offset for item in ranges
            for offset in range(item["offset"], item["offset"] + item["length"], BLOCK)]


class Array:
    # What the daemon takes beyond --memory: its code, libraries and stacks.
    OVERHEAD = 24 * MiB

    def __init__(self, machine, members, name=None):
        self.machine = machine
        self.name = name or machine.array_name()
        # Paths or Servers; start() names them all.
        self.members = list(members)
        self.socket = machine.run_dir / f"{self.name}.nbd"
        self.uri = f"nbd+unix:///{self.name}?socket={self.socket}"
        # What write() and fill() have put on the volume.
        self.contents = Contents()
        self.pid = None
        self.start_options = {}

    @classmethod
    def create(cls, machine, members, **options):
        array = cls(machine, members)
        array.json("create", *members, *flags(options))
        return array

    def run(self, command, *arguments, **options):
        return self.machine.nmraid(command, self.name, *arguments, **options)

    def json(self, command, *arguments, **options):
        return self.machine.json(command, self.name, *arguments, **options)

    def refusal(self, command, *arguments, **options):
        return self.machine.refusal(command, self.name, *arguments, **options)

    def start(self, members=None, **options):
        """Options hold for later starts too, but for `force` and `read_only`."""
        options = self.start_options | options
        self.start_options = {key: value for key, value in options.items()
                              if key not in ("force", "read_only")}
        self.run("start", *(self.members if members is None else members), *flags(options))
        self.pid = self.status()["pid"]
        return self

    def stop(self):
        self.run("stop")
        return self

    def restart(self, members=None, **options):
        """Leaves nothing in the daemon's caches."""
        return self.stop().start(members, **options)

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        wait_until(lambda: has_ended(self.pid), "the killed daemon to end")
        return self

    def forget_cache(self):
        """Takes away what a killed daemon left for the next, as a reboot does."""
        cache = self.machine.run_dir / f"{self.name}.cache"
        cache.resolve().unlink()
        cache.unlink(missing_ok=True)
        return self

    def peak_memory(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * KiB

    def log(self):
        return (self.machine.run_dir / f"{self.name}.log").read_text(errors="replace")

    def status(self):
        return self.json("status")

    def member(self, member):
        """Its entry in the status."""
        entries = [entry for entry in self.status()["members"] if entry["path"] == str(member)]
        assert len(entries) == 1, f"{member} is listed {len(entries)} times"
        return entries[0]

    def member_states(self):
        return sorted(entry["state"] for entry in self.status()["members"])

    def wait_for(self, condition, what):
        """Returns the first status that meets the condition."""
        return wait_until(lambda: condition(status := self.status()) and status, what)

    def wait_for_member(self, member, *states):
        wait_until(lambda: self.member(member)["state"] in states, f"{member} to be {states}")

    def wait_until_healthy(self):
        return self.wait_for(lambda status: status["state"] == "healthy" and not status["job"],
                             "the array to be healthy and idle")

    def add(self, member, *options):
        if member not in self.members:
            self.members.append(member)
        return self.json("add", member, *options)

    def client(self):
        return Client(self.uri)

    def write(self, offset, length):
        """Writes fresh random bytes, and flushes."""
        with self.client() as client:
            self.contents.write(client, offset, length)
            client.flush()
        return self

    def fill(self, length=None):
        return self.write(0, length or self.status()["size"])

    def verify(self, lost=()):
        """Checks every byte up to the last written. Blocks at the `lost` offsets give EIO."""
        with self.client() as client:
            self.contents.verify(client, lost)
        return self

    def verify_without(self, *absent):
        """Checks the redundancy: starts read-only with no `absent` member, and reads all."""
        present = [member for member in self.members if member not in absent]
        assert len(present) == len(self.members) - len(absent)
        self.restart(present, read_only=True).verify()
        return self.restart(self.members)

    def row(self, offset):
        """The Places of a volume offset's row: the data in order, then the parity."""
        files = {str(member): file_of(member) for member in self.members}
        row = [Place(files[entry["member"]], entry["offset"], entry["volume_offset"])
               for entry in self.json("locate", offset)["row"]]
        return sorted(row, key=lambda place: (place.volume_offset is None, place.volume_offset))

    def lost(self):
        return blocks_in(self.status()["lost"])

    def bytes_moved(self, member, direction):
        """How much the running daemon has sent ("writes") or fetched ("reads")."""
        return self.member(member)[direction]["bytes"]

    def hold_jobs(self, rate="1M"):
        """Makes jobs so slow that a test can act in the middle of one."""
        self.run("job", "--rate", rate)

    def wait_for_progress(self, beyond=0):
        """Returns the job, once it has done more than `beyond` bytes."""
        def progress():
            job = self.status()["job"]
            assert job, "the job ended too early"
            return job["done"] > beyond and job
        return wait_until(progress, "the job to make progress")

    def finish_jobs(self, status=0):
        self.run("job", "--rate", "0")
        self.run("job", "wait", status=status)
        return self
