#!/usr/bin/python3 -B
"""Runs nmraid and its peers in turns, and prints medians and ratios as Markdown."""

import argparse
import os
import shutil
import signal
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Callable, Iterator, Optional, Sequence

import cpu_costs
import loads
from loads import Load
from report import Group, Series, chart, comparison, hardware, rate, table
from servers import (GIB, MIB, TIB, Array, BenchError, Server, call, nbdkit, qemu_direct,
                     qemu_quorum, scratch, sparse_file)


@dataclass
class Bench:
    programs: Path
    tmpfs: Path
    disk: Path
    size: int
    seconds: float
    rounds: int
    chart: Optional[Path]

    @contextmanager
    def blank(self, parent: Path, members: int) -> Iterator[Array]:
        with scratch(parent) as folder, scratch(self.tmpfs) as run_dir:
            yield Array(self.programs, folder, run_dir, members)

    @contextmanager
    def array(self, parent: Path, data: int = 4, parity: int = 2) -> Iterator[Array]:
        with self.blank(parent, data + parity) as array:
            member_size = self.size // data // MIB * MIB * 5 // 4 + 128 * MIB
            array.create(parity, member_size, "--size", str(self.size))
            yield array

    @contextmanager
    def nmraid(self, name: str, *options: str, data: int = 4, parity: int = 2) -> Iterator[Server]:
        with self.array(self.tmpfs, data, parity) as array, array.started(name, *options) as server:
            yield server

    def fill(self, *servers: Server) -> None:
        for server in servers:
            loads.fill(server, self.size)

    def in_turns(self, groups: Sequence[Sequence[tuple[Server, Load]]]) -> list[Group]:
        """Each round runs everything once, so that a slow minute hits all alike."""
        results = [[Series(load, server.name, []) for server, load in group] for group in groups]
        for number in range(self.rounds):
            print(f"  round {number + 1} of {self.rounds}", file=sys.stderr)
            for group, result in zip(groups, results):
                for (server, load), series in zip(group, result):
                    series.samples.append(loads.measure(server, load, self.size, self.seconds))
        return results

    def compare(self, servers: Sequence[Server], chosen: Sequence[Load]) -> list[Group]:
        self.fill(*servers)
        return self.in_turns([[(server, load) for server in servers] for load in chosen])


def peers(bench: Bench) -> str:
    """A 4+2 array on tmpfs, beside no protection and beside three copies"""
    with nbdkit(bench.tmpfs, bench.size) as base, bench.nmraid("nmraid 4+2") as ours, \
            qemu_quorum(bench.tmpfs, bench.size) as quorum:
        groups = bench.compare([base, ours, quorum], loads.STANDARD)
        memory = ours.peak_memory()
    if bench.chart:
        bench.chart.write_text(chart(groups), encoding="utf-8")
    return f"{comparison(groups)}\n\nPeak resident memory of nmraidd: {memory / MIB:.0f} MiB."


def degraded(bench: Bench) -> str:
    """With two of six members missing"""
    with bench.nmraid("healthy") as healthy, bench.array(bench.tmpfs) as array:
        with array.started("degraded") as hurt:
            bench.fill(healthy, hurt)
            array.command("fail", array.members[0])
            array.command("fail", array.members[3])
            return comparison(bench.in_turns([[(healthy, load), (hurt, load)]
                                              for load in (loads.READ, loads.RANDOM_READ)]))


def short_writes(bench: Bench) -> str:
    """Writes of the size that the kernel sends"""
    with bench.nmraid("nmraid 4+2") as ours:
        bench.fill(ours)
        return comparison(bench.in_turns([[(ours, loads.WRITE), (ours, loads.SHORT_WRITE)]]))


def disk(bench: Bench) -> str:
    """On a disk file system, with O_DIRECT"""
    with qemu_direct(bench.disk, bench.size) as base, bench.array(bench.disk) as array, \
            array.started("nmraid 4+2") as ours:
        return comparison(bench.compare([base, ours], [loads.WRITE, loads.READ]))


def shapes(bench: Bench) -> str:
    """Wider arrays"""
    with nbdkit(bench.tmpfs, bench.size) as base, \
            bench.nmraid("nmraid 8+3", data=8, parity=3) as wide, \
            bench.nmraid("nmraid 10+4", data=10, parity=4) as wider:
        return comparison(bench.compare([base, wide, wider], loads.STANDARD))


def threads(bench: Bench) -> str:
    """One thread against two"""
    with bench.nmraid("--threads 1", "--threads", "1") as one, \
            bench.nmraid("--threads 2", "--threads", "2") as two:
        return comparison(bench.compare([one, two], loads.STANDARD))


def instructions(bench: Bench) -> str:
    """The daemon's instructions for each request"""
    # Ten requests for each stripe, so that the shorter run too has read every table.
    requests = 10 * bench.size // MIB
    with bench.array(bench.tmpfs) as array:
        with array.started("nmraid") as ours:
            bench.fill(ours)
        return table(["Load", "Instructions", "On the owning thread"], [
            [load.name, *cpu_costs.instructions_per_request(array, load, bench.size, n)]
            for load, n in ((loads.RANDOM_READ, requests), (loads.RANDOM_WRITE, requests),
                            (loads.FLUSHED_WRITE, requests // 4))])


def owner_thread(bench: Bench) -> str:
    """CPU time on the thread that owns the array, with --threads 4"""
    with bench.array(bench.tmpfs) as array, array.started("nmraid", "--threads", "4") as ours:
        def share_in(load: Load) -> list[str]:
            return cpu_costs.owner_share(
                ours, partial(loads.measure, ours, load, bench.size, bench.seconds))

        bench.fill(ours)
        rows = [[load.name, *share_in(load)] for load in loads.STANDARD]
        for member in array.members[0], array.members[3]:
            array.command("fail", member)
        rows.append([f"{loads.READ.name}, two members missing", *share_in(loads.READ)])
        blank = sparse_file(Path(array.members[0] + "-new"), os.stat(array.members[0]).st_size)
        rows.append(["Rebuild of one of them", *cpu_costs.owner_share(
            ours, partial(array.command, "replace", array.members[0], blank))])
    return table(["Load", "CPU time", "On the owning thread"], rows)


def memory(bench: Bench) -> str:
    """Resident memory under all loads"""
    rows = []
    for limit in ("16M", "64M", "256M"):
        with bench.nmraid("nmraid", "--memory", limit) as ours:
            bench.fill(ours)
            for load in loads.STANDARD:
                loads.measure(ours, load, bench.size, bench.seconds)
            rows.append([limit, f"{ours.peak_memory() / MIB:.0f} MiB"])
    return table(["--memory", "Peak"], rows)


def large_members(bench: Bench) -> str:
    """Twenty sparse members of 10 TiB, as 16+4"""
    with bench.blank(bench.tmpfs, 20) as array:
        start = time.monotonic()
        array.create(4, 10 * TIB)
        created = time.monotonic()
        with array.started("nmraid") as ours:
            row = [f"{created - start:.2f} s", f"{time.monotonic() - created:.2f} s",
                   f"{ours.peak_memory() / MIB:.0f} MiB"]
    return table(["create", "start", "Peak memory"], [row])


def more_data(bench: Bench) -> str:
    """Ten times the data, on the disk file system"""
    rows = []
    for size in (bench.size, 10 * bench.size):
        with bench.blank(bench.disk, 6) as array:
            array.create(2, size // 2 + GIB)
            with array.started("nmraid") as ours:
                written = loads.fill(ours, size)
                peak = ours.peak_memory()
            start = time.monotonic()
            with array.started("nmraid"):
                started = time.monotonic()
                array.command("scrub")
                rows.append([f"{size / GIB:g} GiB", rate(loads.WRITE, written.bytes_per_second),
                             f"{peak / MIB:.0f} MiB", f"{started - start:.2f} s",
                             f"{time.monotonic() - started:.1f} s"])
    return table(["Written", "First write", "Peak memory", "start", "scrub"], rows)


def large_map(bench: Bench) -> str:
    """The map alone, of a 2+1 array with stripes of 1 MiB"""
    rows = []
    for written in (bench.size * 5120, bench.size * 51200):
        with bench.blank(bench.tmpfs, 3) as array:
            array.create(1, written * 6 // 10, "--strip-size", "512K")
            call([str(bench.programs / "bench_fill_map"), str(written), *array.members], array.env)
            stored = os.stat(array.members[0]).st_blocks * 512
            start = time.monotonic()
            with array.started("nmraid") as ours:
                rows.append([f"{written / TIB:g} TiB", f"{stored / MIB:.0f} MiB",
                             f"{time.monotonic() - start:.2f} s",
                             f"{ours.peak_memory() / MIB:.0f} MiB"])
    return table(["Written", "On each member", "start", "Peak memory"], rows)


def idle(bench: Bench) -> str:
    """An idle array, some time after its last write"""
    with bench.nmraid("nmraid") as ours:
        bench.fill(ours)
        span = 3 * bench.seconds
        time.sleep(span)
        cpu, wake_ups = ours.cpu_seconds(), ours.wake_ups()
        time.sleep(span)
        row = [f"{span:g} s", f"{ours.cpu_seconds() - cpu:.2f} s", str(ours.wake_ups() - wake_ups)]
    return table(["Watched for", "CPU time", "Wake-ups"], [row])


PARTS: dict[str, Callable[[Bench], str]] = {
    part.__name__.replace("_", "-"): part
    for part in (peers, degraded, short_writes, disk, shapes, threads, instructions, owner_thread,
                 memory, large_members, more_data, large_map, idle)}


def parse_arguments() -> tuple[Bench, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bin", type=Path, default=Path(__file__).parents[2] / "build/bin",
                        help="the folder with nmraid and nmraidd (default: build/bin)")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART",
                        help="run these parts alone: " + ", ".join(PARTS))
    parser.add_argument("--quick", action="store_true",
                        help="256 MiB and one round of 1 s: a check, not a measurement")
    parser.add_argument("--rounds", type=int, help="default: 3")
    parser.add_argument("--seconds", type=float, help="of each run (default: 4)")
    parser.add_argument("--tmpfs", type=Path, default=Path("/dev/shm"),
                        help="needs 12 GiB (default: %(default)s)")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"),
                        help="needs 32 GiB and O_DIRECT (default: %(default)s)")
    parser.add_argument("--chart", type=Path, help="write an SVG chart of the part 'peers' here")
    given = parser.parse_args()
    if any(value is not None and value <= 0 for value in (given.rounds, given.seconds)):
        parser.error("--rounds and --seconds must be above 0")
    if given.chart and "peers" not in given.only:
        parser.error("--chart needs the part 'peers'")
    for program in ("fio", "nbdkit", "nbdinfo", "qemu-nbd", str(given.bin / "nmraidd")):
        if not shutil.which(program):
            parser.error(f"cannot find {program}; install or build it first")
    if "instructions" in given.only and not shutil.which("valgrind"):
        parser.error("cannot find valgrind; run tools/install-packages.sh bench")
    size, seconds, rounds = (256 * MIB, 1, 1) if given.quick else (2 * GIB, 4, 3)
    return Bench(given.bin.resolve(), given.tmpfs.resolve(), given.disk.resolve(), size,
                 given.seconds or seconds, given.rounds or rounds, given.chart), given.only


def main() -> int:
    bench, parts = parse_arguments()
    # Unwind, so that servers stop and their files go.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"{hardware()}; load average {os.getloadavg()[0]:.1f} at the start.\n"
          f"{bench.size / GIB:g} GiB, medians of {bench.rounds} × {bench.seconds:g} s.", flush=True)
    status = 0
    for name in parts:
        print(f"{name}...", file=sys.stderr)
        try:
            print(f"\n### {PARTS[name].__doc__}\n\n{PARTS[name](bench)}", flush=True)
        except (BenchError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            status = 1
        except KeyboardInterrupt:
            return 130
    return status


if __name__ == "__main__":
    sys.exit(main())
