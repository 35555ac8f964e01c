"""Members that lose what was not flushed when the power is cut. Each is a small NBD server."""

import contextlib
import mmap
import socket
import struct
import threading

from .units import BLOCK
from .waiting import wait_until

SECTOR = 512
READ, WRITE, DISCONNECT, FLUSH, TRIM = range(5)
FUA = 1
# HAS_FLAGS, SEND_FLUSH, SEND_FUA and SEND_TRIM.
FEATURES = 0x2d


class Power:
    """The one supply of all disks. A request is carried out wholly before a cut, or not at all."""

    def __init__(self):
        self.lock = threading.Lock()
        self.on = True


class VolatileDisk:
    """str() gives its URI, so it stands wherever a member's path does."""

    def __init__(self, machine, power, size):
        self._power = power
        self._data = mmap.mmap(-1, size)
        # For each block that was written since the last flush, its earlier contents.
        self._earlier = {}
        self._connections = set()
        self._path = machine.path("disk").with_suffix(".sock")
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(self._path))
        self._listener.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def __str__(self):
        return f"nbd+unix:///?socket={self._path}"

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def wait_until_unused(self):
        """What a killed daemon had sent must not land after the next one's writes."""
        wait_until(lambda: not self._connections, f"{self} to lose its clients")

    def lose_cache(self, rng):
        """Each unflushed block keeps any of its versions, and some are torn. Returns how many."""
        earlier, self._earlier = self._earlier, {}
        for start, versions in earlier.items():
            versions.append(self._data[start:start + BLOCK])
            tear = rng.randrange(0, BLOCK, SECTOR) if rng.random() < 0.1 else 0
            self._data[start:start + BLOCK] = (rng.choice(versions)[:tear]
                                               + rng.choice(versions)[tear:])
        return len(earlier)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self._connections.add(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        with contextlib.suppress(OSError, struct.error), connection:
            with connection.makefile("rb") as stream:
                self._shake_hands(connection, stream)
                while reply := self._answer(stream):
                    connection.sendall(reply)
        self._connections.remove(connection)

    def _shake_hands(self, connection, stream):
        """Refuses every option but EXPORT_NAME, to which clients then fall back."""
        connection.sendall(b"NBDMAGICIHAVEOPT\0\3")
        stream.read(4)
        while True:
            option, length = struct.unpack(">8xII", stream.read(16))
            stream.read(length)
            if option == 1:
                return connection.sendall(struct.pack(">QH", len(self._data), FEATURES))
            connection.sendall(struct.pack(">QIII", 0x3e889045565a9, option, 0x80000001, 0))

    def _answer(self, stream):
        flags, command, cookie, offset, length = struct.unpack(">4xHHQQI", stream.read(28))
        data = stream.read(length) if command == WRITE else bytes(length)
        if command == DISCONNECT or len(data) < length:
            return None
        reply = struct.pack(">IIQ", 0x67446698, 0, cookie)
        with self._power.lock:
            if not self._power.on:
                return None
            if command == READ:
                return reply + self._data[offset:offset + length]
            if command == FLUSH:
                self._earlier.clear()
            else:
                self._store(offset, data, flags & FUA)
        return reply

    def _store(self, offset, data, durable):
        assert offset % BLOCK == 0 and len(data) % BLOCK == 0
        for start in range(offset, offset + len(data), BLOCK):
            if durable:
                self._earlier.pop(start, None)
            else:
                self._earlier.setdefault(start, []).append(self._data[start:start + BLOCK])
        self._data[offset:offset + len(data)] = data
