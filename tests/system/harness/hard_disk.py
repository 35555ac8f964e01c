"""An nbdkit plugin that serves a file, calls it rotational, and takes its time over each read."""

import os
import time

import nbdkit

API_VERSION = 2
settings = {}


def config(key, value):
    settings[key] = value


def thread_model():
    return nbdkit.THREAD_MODEL_PARALLEL


def open(readonly):
    return os.open(settings["file"], os.O_RDWR)


def close(handle):
    os.close(handle)


def get_size(handle):
    return os.fstat(handle).st_size


def is_rotational(handle):
    return True


def pread(handle, buffer, offset, flags):
    time.sleep(0.03)
    os.preadv(handle, [buffer], offset)


def pwrite(handle, buffer, offset, flags):
    os.pwrite(handle, buffer, offset)


def flush(handle, flags):
    pass
