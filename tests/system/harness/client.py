"""An NBD client whose every call has a deadline, and a model of what a volume holds."""

import errno
import itertools
import random
import time

import nbd

from .units import BLOCK, MiB, SEED
from .waiting import PATIENCE

PIECE = 4 * MiB


class Client:
    """Failed requests raise nbd.Error. `handle` is libnbd's own object."""

    def __init__(self, uri, prepare=None):
        self.handle = nbd.NBD()
        self.handle.set_uri_allow_local_file(True)
        self.handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        if prepare:
            prepare(self.handle)
        self.handle.connect_uri(uri)
        self.size = self.handle.get_size()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.handle = None

    def finish(self, cookie):
        deadline = time.monotonic() + PATIENCE
        while not self.handle.aio_command_completed(cookie):
            assert time.monotonic() < deadline, f"no reply in {PATIENCE} s"
            self.handle.poll(1000)

    def read(self, offset, length):
        data = bytearray(length)
        self.finish(self.handle.aio_pread(data, offset))
        return data

    def write(self, offset, data, flags=0):
        self.finish(self.handle.aio_pwrite(data, offset, flags=flags))

    def zero(self, offset, length, flags=0):
        self.finish(self.handle.aio_zero(length, offset, flags=flags))

    def trim(self, offset, length):
        self.finish(self.handle.aio_trim(length, offset))

    def flush(self):
        self.finish(self.handle.aio_flush())


def error_of(call, *arguments):
    """The errno of a request, or 0."""
    try:
        call(*arguments)
    except nbd.Error as error:
        return error.errnum or errno.ENOTCONN
    return 0


def assert_same(found, expected, offset=0):
    if found == expected:
        return
    assert len(found) == len(expected)
    wrong = [offset + start for start in range(0, len(found), BLOCK)
             if found[start:start + BLOCK] != expected[start:start + BLOCK]]
    raise AssertionError(f"{len(wrong)} blocks hold wrong bytes, the first at {wrong[:8]}")


class Contents:
    _numbers = itertools.count()

    def __init__(self):
        self.image = bytearray()
        # No two volumes get the same bytes, so that a mix-up shows.
        self.random = random.Random(f"{SEED} {next(self._numbers)}")

    def record(self, offset, data):
        self.image.extend(bytes(max(0, offset + len(data) - len(self.image))))
        self.image[offset:offset + len(data)] = data

    def write(self, client, offset, length, flags=0):
        for start in range(offset, offset + length, PIECE):
            data = self.random.randbytes(min(PIECE, offset + length - start))
            client.write(start, data, flags)
            self.record(start, data)

    def scatter(self, client, count, longest=3 * BLOCK):
        """Overwrites `count` pieces, of any length and alignment."""
        for _ in range(count):
            length = self.random.randint(1, longest)
            self.write(client, self.random.randrange(len(self.image) - length), length)

    def blocks(self):
        """{offset: bytes} for all that is not zeros."""
        return {offset: block for offset in range(0, len(self.image), BLOCK)
                if (block := bytes(self.image[offset:offset + BLOCK])).strip(b"\0")}

    def verify(self, client, lost=()):
        assert self.image, "nothing was written"
        start = 0
        for hole in sorted(lost):
            self.verify_range(client, start, hole)
            assert error_of(client.read, hole, BLOCK) == errno.EIO, f"no EIO at {hole}"
            start = hole + BLOCK
        self.verify_range(client, start, len(self.image))

    def verify_readable(self, client):
        """Each block gives its right bytes or EIO."""
        for offset in range(0, len(self.image), BLOCK):
            assert error_of(self.verify_range, client, offset, offset + BLOCK) in (0, errno.EIO)

    def verify_range(self, client, start, end):
        for offset in range(start, end, PIECE):
            expected = self.image[offset:min(end, offset + PIECE)]
            assert_same(client.read(offset, len(expected)), expected, offset)
