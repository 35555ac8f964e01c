"""An array, as its admin sees it."""

import os
import signal

from .client import Client, Contents
from .machine import has_ended
from .waiting import wait_until


def flags(options):
    """member_timeout=2, force=True gives --member-timeout 2 --force."""
    words = []
    for key, value in options.items():
        words += ["--" + key.replace("_", "-")] + ([] if value is True else [value])
    return words


class Array:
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
        return self.json("locate", offset)["row"]
