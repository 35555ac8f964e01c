"""What snapshots cost. A ratio is the rate with them over the rate without, on the same array."""

import json
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Iterator

from servers import GIB, MIB, TIB, call
from timed_disks import TimedArray, fio
from timed_loads import LOADS, TimedLoad
from timed_waits import flood, timed

HEADER = ["Case", "Measured"]


def admin(array: TimedArray, *words: str) -> dict[str, Any]:
    return json.loads(call([str(array.programs / "nmraid"), *words, "--json"], array.env))


def uri_of(array: TimedArray, name: str) -> str:
    return f"nbd+unix:///bench/{name}?socket={array.socket}"


def settle(array: TimedArray) -> None:
    while array.has_pending():
        time.sleep(0.05)


def rate(array: TimedArray, load: TimedLoad, job: str, name: str = "main") -> float:
    """Writes count until they are home."""
    with array.running(load.daemon_options()):
        result, = fio(uri_of(array, name), job)
        deferred = timed(lambda: settle(array)) if load.writes else 0
    return float(result["total_ios"] / (result["runtime"] / 1000 + deferred))


def first_writes(array: TimedArray, load: TimedLoad, job: str) -> Iterator[list[str]]:
    """The load writes no block twice, so each write is the first to its block."""
    plain = rate(array, load, job)
    with array.running():
        admin(array, "snapshot", "bench/main@first")
    yield [f"{load.title}, after a snapshot", f"{rate(array, load, job) / plain:.2f} of plain"]
    yield ["The same again, which keeps nothing", f"{rate(array, load, job) / plain:.2f} of plain"]
    with array.running(), array.disks.instant():
        changed = sum(it["length"] for it in admin(array, "diff", "bench/main@first")["changed"])
        kept = admin(array, "list", "bench/main")["volumes"][0]["kept"]
        admin(array, "destroy", "bench/main@first")
    yield [f"Room kept for those {changed // MIB} MiB", f"{kept / changed:.2f} times as much"]


def add_snapshots(array: TimedArray, numbers: range, span: int, blocks: int) -> None:
    with array.running(), array.disks.instant():
        for number in numbers:
            admin(array, "snapshot", f"bench/main@{number}")
            if number < 100 or number % 10 == 0:
                fio(array.uri, f"--rw=randwrite --bs=4k --iodepth=32 --size={span} "
                               f"--io_size={blocks * 4096} --randseed={number + 1}")


def reads(array: TimedArray, span: int, share: float) -> Iterator[list[str]]:
    stream, cold = LOADS["read-1m"], LOADS["read-4k"]

    def best() -> float:
        return max(rate(array, stream, stream.fio_job(span, share)) for _ in range(3))

    plain = best()
    add_snapshots(array, range(100), span, 128)
    yield [f"{stream.title}, after 100 snapshots", f"{best() / plain:.2f} of plain"]
    add_snapshots(array, range(100, 1000), span, 16)
    deep, near = (rate(array, cold, cold.fio_job(span, share), f"main@{it}") for it in (0, 999))
    yield [f"{cold.title}, of the oldest of 1,000 snapshots", f"{deep / near:.2f} of the newest"]
    with array.running():
        admin(array, "set", "bench/main", "--thin")
        for words in (["clone", "bench/main@0", "bench/clone"], ["destroy", "bench/main@500"],
                      ["rollback", "bench/main@0", "--no-undo"]):
            yield [f"`{words[0]}` among them", f"{timed(lambda: admin(array, *words)):.2f} s"]


def full_cache(array: TimedArray, seconds: float) -> Iterator[list[str]]:
    names = [f"busy{number}" for number in range(8)]
    size = GIB // 4
    with array.running(), ThreadPoolExecutor(len(names)) as pool:
        with array.disks.instant():
            for name in names:
                admin(array, "volume", "create", f"bench/{name}", str(size), "--thin")
                fio(uri_of(array, name), f"--rw=write --bs=1m --size={size} --end_fsync=1")
        floods = [pool.submit(fio, uri_of(array, name), flood(size, seconds, seed + 1))
                  for seed, name in enumerate(names)]
        time.sleep(seconds / 3)
        took = timed(lambda: admin(array, "snapshot", *(f"bench/{name}@busy" for name in names)))
        longest = max(it.result()[0]["clat_ns"]["max"] for it in floods) / 1e9
    yield ["A snapshot of 8 volumes, with a full cache", f"{took:.2f} s"]
    yield ["The longest write around it", f"{longest:.2f} s"]


def measure(array: TimedArray, span: int, share: float) -> Iterator[list[str]]:
    for load in (LOADS["write-4k-sustained"], LOADS["write-1m"]):
        yield from first_writes(array, load, load.fio_job(span, share))
    yield from reads(array, span, share)
    yield from full_cache(array, 30 * share)


def measure_many(array: TimedArray) -> Iterator[list[str]]:
    """The disks answer at once while the volumes are made."""
    with array.running(), array.disks.instant():
        admin(array, "set", "bench/main", "--thin")
        for number in range(999):
            admin(array, "volume", "create", f"bench/{number}", str(TIB // 10), "--thin")
        for number in range(5):
            admin(array, "snapshot", f"bench@all{number}")
        times = [timed(lambda: admin(array, "snapshot", f"bench/0@{it}")) for it in range(5000)]
    first, last = (statistics.median(part) for part in (times[:50], times[-50:]))
    yield ["The last 50 of a volume's 5,000 snapshots", f"{last / first:.2f} of the first 50"]
    began = time.monotonic()
    with array.running():
        took = time.monotonic() - began
        yield ["A start with 1,000 volumes and 10,000 snapshots", f"{took:.1f} s"]
        status = Path(f"/proc/{array.status()['pid']}/status").read_text()
        yield ["Its peak memory", f"{int(status.split('VmHWM:')[1].split()[0]) // 1024} MiB"]
