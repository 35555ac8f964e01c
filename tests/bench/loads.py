"""The loads, and how fio runs them."""

import json
from dataclasses import dataclass
from statistics import median
from typing import Sequence

from servers import MIB, Server, call

PERCENTILES = ("50.000000", "99.000000", "99.900000")


@dataclass(frozen=True)
class Load:
    name: str
    pattern: str
    block: int
    depth: int
    flush_each: bool = False


WRITE = Load("1 MiB sequential write, depth 8", "write", MIB, 8)
READ = Load("1 MiB sequential read, depth 8", "read", MIB, 8)
RANDOM_WRITE = Load("4 KiB random write, depth 32", "randwrite", 4096, 32)
RANDOM_READ = Load("4 KiB random read, depth 32", "randread", 4096, 32)
FLUSHED_WRITE = Load("4 KiB write and flush, depth 1", "randwrite", 4096, 1, flush_each=True)
SHORT_WRITE = Load("128 KiB sequential write, depth 8", "write", MIB // 8, 8)
STANDARD = (WRITE, READ, RANDOM_WRITE, RANDOM_READ, FLUSHED_WRITE)


@dataclass(frozen=True)
class Sample:
    bytes_per_second: float
    # In microseconds, at PERCENTILES.
    latencies: tuple[float, ...]


def fio(server: Server, load: Load, size: int, *options: str) -> Sample:
    writes = "write" in load.pattern
    output = call(["fio", "--name=bench", "--ioengine=nbd", f"--uri={server.uri}",
                   f"--rw={load.pattern}", f"--bs={load.block}", f"--iodepth={load.depth}",
                   f"--size={size}", f"--fsync={int(load.flush_each)}",
                   f"--end_fsync={int(writes)}", "--norandommap", "--randrepeat=0",
                   "--lat_percentiles=1", "--output-format=json", *options])
    result = json.loads(output[output.index("{"):])["jobs"][0]["write" if writes else "read"]
    latencies = result["lat_ns"]["percentile"]
    return Sample(result["bw_bytes"], tuple(latencies[key] / 1000 for key in PERCENTILES))


def fill(server: Server, size: int) -> Sample:
    return fio(server, WRITE, size)


def measure(server: Server, load: Load, size: int, seconds: float) -> Sample:
    return fio(server, load, size, "--time_based", f"--runtime={round(seconds * 1000)}ms")


def middle(samples: Sequence[Sample]) -> Sample:
    columns = zip(*(sample.latencies for sample in samples))
    return Sample(median(sample.bytes_per_second for sample in samples),
                  tuple(median(column) for column in columns))
