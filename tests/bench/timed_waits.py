"""The longest waits that clients see while scattered writes keep the write cache full."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Callable

import nbd

from servers import GIB
from timed_disks import TimedArray, fio

HEADER = ["Beside", "Which took", "Longest write", "Longest flush", "Longest read", "Mean read"]
RESTART_HEADER = ["Backlog", "restart", "stop", "start"]


def flood(span: int, seconds: float, seed: int = 1) -> str:
    return (f"--rw=randwrite --bs=4k --iodepth=32 --size={span} --randseed={seed} "
            f"--time_based --runtime={round(seconds * 1000)}ms")


def timed(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def connect(array: TimedArray) -> nbd.NBD:
    client = nbd.NBD()
    client.connect_uri(array.uri)
    return client


def longest_flush(array: TimedArray, start: float, end: float) -> float:
    time.sleep(max(0, start - time.monotonic()))
    client = connect(array)
    waits: list[float] = []
    while not waits or time.monotonic() < end:
        client.pwrite(bytes([1 + len(waits) % 255]) * 4096, 0)
        waits.append(timed(client.flush))
    client.shutdown()
    return max(waits)


def start_beside(array: TimedArray, beside: str, span: int) -> None:
    if beside == "scrub":
        array.command("scrub", "--background")
    elif beside == "rebuild":
        array.command("fail", array.members[0])
        array.members[0] = array.disks.uris[-1]
        array.command("add", array.members[0])
    elif beside == "trim":
        client = connect(array)
        client.trim(span // 2, span // 2)
        client.shutdown()


def run_beside(array: TimedArray, beside: str, span: int, start: float, end: float) -> str:
    """Says how long it ran, since the waits prove little if that was only a moment."""
    time.sleep(max(0, start - time.monotonic()))
    start_beside(array, beside, span)
    while array.status()["job"]:
        if time.monotonic() > end:
            return "until the end"
        time.sleep(0.25)
    return "" if beside == "nothing" else f"{time.monotonic() - start:.1f} s"


def request_waits(array: TimedArray, beside: str, span: int, seconds: float,
                  memory: str = "256M") -> list[str]:
    """The cache fills in the first third. Flushes come only in the last, since they drain it."""
    # A trim must not hold up writes to other blocks, so it gets a half of its own.
    flooded = span // 2 if beside == "trim" else span
    reader = f"--rw=randread --bs=4k --size={flooded} --time_based --runtime={seconds * 1000:.0f}ms"
    with array.running(["--memory", memory]), ThreadPoolExecutor() as pool:
        began = time.monotonic()
        end = began + seconds
        took = pool.submit(run_beside, array, beside, span, began + seconds / 3, end)
        flush = pool.submit(longest_flush, array, began + seconds * 2 / 3, end)
        write, read = (job["clat_ns"] for job in fio(array.uri, flood(flooded, seconds), reader))
        row = [beside, took.result(), f"{write['max'] / 1e9:.2f} s", f"{flush.result():.2f} s",
               f"{read['max'] / 1e9:.2f} s", f"{read['mean'] / 1e6:.0f} ms"]
        if array.status()["job"]:
            with array.disks.instant():
                array.command("job", "wait")
    return row


def restart_waits(array: TimedArray, span: int, seconds: float) -> list[str]:
    with array.running():
        fio(array.uri, flood(span, seconds, seed=2))
        restart = timed(lambda: array.command("restart"))
        fio(array.uri, flood(span, seconds, seed=3))
        backlog = array.status().get("backlog", 0)
        times = restart, timed(lambda: array.command("stop")), timed(array.start)
    return [f"{backlog / GIB:.1f} GiB", *(f"{seconds:.1f} s" for seconds in times)]
