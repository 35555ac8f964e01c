"""Streams and the sync protocol, written from docs/streams.md and not from the code."""

import ctypes
import struct

MAGIC = b"nmraid stream 1\n"
GREETING = b"nmraid sync 1\n"
HEADER, CHANGES, END, DIGEST = 1, 2, 3, 4
OK, REFUSAL, OPEN, DESCRIBE = 16, 17, 18, 19
TAKE, NAMED, SEND, RECEIVE, ABORT, COMPARE, CHECK_UNCHANGED, SENT = range(21, 29)
SET_SCHEDULE, PRUNE = 66, 71
NONE = bytes(16)

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
_xxh3.restype = ctypes.c_uint64
_xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t]


def hash64(data):
    return _xxh3(bytes(data), len(data))


def text(value):
    return struct.pack("<I", len(value.encode())) + value.encode()


def header(uuid, name, size, since=NONE, since_name="", time=1, scheduled=False):
    return (uuid + since + struct.pack("<QQI??", size, time, 0, scheduled, False) + text(name)
            + text(since_name))


def extent(offset, length):
    """A list of one extent of data."""
    return struct.pack("<IQQ?", 1, offset, length, False)


def sealed(frames):
    """The bytes of (type, payload) pairs."""
    checksum, parts = 0, []
    for kind, payload in frames:
        checksum = hash64(struct.pack("<QIIQ", checksum, kind, len(payload), hash64(payload)))
        parts += [struct.pack("<IIQ", kind, len(payload), checksum), payload]
    return b"".join(parts)


def split(data):
    """The (type, payload) pairs. It does not look at the checksums."""
    frames = []
    while data:
        kind, length = struct.unpack_from("<II", data)
        frames.append((kind, data[16:16 + length]))
        data = data[16 + length:]
    return frames
