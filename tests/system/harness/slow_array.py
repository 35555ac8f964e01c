"""An array on members that are so slow to read that its scattered writes go to the backlog."""

from pathlib import Path

from .raid import Array
from .server import Server
from .units import BLOCK, MiB
from .waiting import wait_until


class HardDisk(Server):
    PLUGIN = ["python", Path(__file__).with_name("hard_disk.py")]


def slow_array(machine):
    members = [HardDisk(machine) for _ in range(6)]
    return Array.create(machine, members, parity=2, size=16 * MiB, strip_size="8K").start(
        memory="8M")


def flood(array, data=None):
    """Writes a block to each stripe, several times, and flushes. `data` makes a block's bytes."""
    stripe = array.status()["stripe_size"]
    rng = array.contents.random
    with array.client() as client:
        for start in list(range(0, len(array.contents.image), stripe)) * 4:
            offset = start + rng.randrange(0, stripe, BLOCK)
            block = data() if data else rng.randbytes(BLOCK)
            client.write(offset, block)
            array.contents.record(offset, block)
        client.flush()
    return array


def flood_until_spilled(array, data=None):
    wait_until(lambda: flood(array, data).status()["backlog"] > 2 * MiB,
               "scattered writes to be spilled")
