"""An nbdkit plugin: a file in which a sector full of UNREADABLE gives EIO.

As on a real disk, writing the sector mends it. nbdkit's ddrescue filter takes no writes.
While FILE.full exists, flushes give ENOSPC.
"""

import builtins
import errno
import os

try:
    import nbdkit
except ImportError:  # The tests import the constants.
    nbdkit = None

API_VERSION = 2
UNREADABLE = b"unreadable here!" * 32

disk = None


def config(key, value):
    global disk
    disk = builtins.open(value, "r+b", buffering=0)


def open(readonly):
    return disk.fileno()


def get_size(fd):
    return os.fstat(fd).st_size


def block_size(fd):
    return 512, 4096, 32 << 20


def pread(fd, buffer, offset, flags):
    data = os.pread(fd, len(buffer), offset)
    if UNREADABLE in data:
        raise OSError(errno.EIO, "bad sector")
    buffer[:] = data


def pwrite(fd, buffer, offset, flags):
    os.pwrite(fd, buffer, offset)


def flush(fd, flags):
    """No test cuts this disk's power."""
    if os.path.exists(disk.name + ".full"):
        nbdkit.set_error(errno.ENOSPC)
        raise OSError(errno.ENOSPC, "no room")
