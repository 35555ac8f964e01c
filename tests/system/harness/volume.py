"""A volume or a snapshot of a running array, with what it must read as."""

from .client import Client, Contents


class Volume:
    def __init__(self, array, within):
        self.array, self.within = array, within
        self.contents = Contents()

    @classmethod
    def create(cls, array, within, size, *options):
        volume = cls(array, within)
        array.machine.nmraid("volume", "create", volume, size, *options)
        return volume

    def __str__(self):
        return f"{self.array.name}/{self.within}"

    def copy(self, within):
        """Another name that must read as this one does now."""
        other = Volume(self.array, within)
        other.contents.record(0, self.contents.image)
        return other

    def snapshot(self, name):
        snapshot = self.copy(f"{self.within}@{name}")
        self.array.machine.nmraid("snapshot", snapshot)
        return snapshot

    def entry(self):
        return self.array.machine.json("list", self)["volumes"][0]

    def client(self):
        return Client(f"nbd+unix:///{self}?socket={self.array.socket}")

    def write(self, offset, length):
        with self.client() as client:
            self.contents.write(client, offset, length)
            client.flush()
        return self

    def verify(self, lost=()):
        with self.client() as client:
            self.contents.verify(client, lost)
        return self

    def unused(self):
        """A client that has just left counts until the daemon has seen that."""
        self.array.wait_for(lambda status: not status["clients"], "the clients to leave")
        return self
