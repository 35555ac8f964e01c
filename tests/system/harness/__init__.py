"""What the system tests share."""

from .client import Client, Contents
from .machine import PROJECT, Machine
from .raid import Array
from .server import Server, WornDisk
from .units import BLOCK, GiB, KiB, MiB, SEED
from .waiting import PATIENCE, wait_until

__all__ = ["Array", "BLOCK", "Client", "Contents", "GiB", "KiB", "Machine", "MiB", "PATIENCE",
           "PROJECT", "SEED", "Server", "WornDisk", "wait_until"]
