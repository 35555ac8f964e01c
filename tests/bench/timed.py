#!/usr/bin/python3 -B
"""Measures a 4+2 array on modelled disks that answer in real time, and prints Markdown tables."""

import argparse
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Callable, Iterable, Iterator, Sequence

import timed_send
import timed_snapshots
import timed_waits
from report import print_table
from servers import GIB, MIB, TIB, scratch
from timed_disks import DISK_SIZE, SPAN, TimedArray, fio, timed_disks
from timed_loads import BACKLOG_LOADS, LOADS, TimedLoad
from timed_options import real_path, run_timed, timed_parser

WAITS = {"waits": "nothing", "waits-scrub": "scrub", "waits-rebuild": "rebuild",
         "waits-trim": "trim"}
ON_THEIR_OWN_ARRAY = ["rw-snapshot", "many-volumes", "large-volume", "large-map", "one-disk",
                      "waits-sparse"]
PARTS = [*LOADS, *BACKLOG_LOADS, *WAITS, "skewed-mix", "restart", "log-members", "snapshots",
         "send", *ON_THEIR_OWN_ARRAY]
COSTS = ["Reads", "Writes", "Flushes", "Blocks written"]


@dataclass
class Rig:
    programs: Path
    creator: Path
    plugin: Path
    model: str
    # How much of each load is run.
    share: float
    # For `create`.
    options: Sequence[str] = ()

    @contextmanager
    def array(self, members: int, size: int, *options: str) -> Iterator[TimedArray]:
        """With two parities, and one more disk that stays blank for a rebuild."""
        with scratch(Path("/dev/shm")) as folder, \
                timed_disks(self.plugin, folder, self.model, members + 1, size) as disks:
            TimedArray(self.creator, folder, disks, members).make(*self.options, *options)
            yield TimedArray(self.programs, folder, disks, members)


def costs(before: dict[str, int], after: dict[str, int], requests: int) -> list[str]:
    each = {name: (after[name] - before[name]) / requests for name in after}
    return [f"{value:.1f}" for value in
            (each["reads"], each["writes"], each["flushes"], each["bytes_written"] / 4096)]


def run_load(array: TimedArray, load: TimedLoad, job: str) -> list[str]:
    with array.running(load.daemon_options()):
        before = array.disks.counters()
        result, = fio(array.uri, job)
        deferred = array.disks.seconds_until_rest(array.has_pending) if load.writes else 0
        after = array.disks.counters()
    requests, seconds = result["total_ios"], result["runtime"] / 1000
    if load.sustained_with:
        seconds += deferred
    return [load.title, f"{requests / seconds:,.0f}", f"{deferred:.1f} s",
            *costs(before, after, requests)]


def with_log_members(rig: Rig, array: TimedArray) -> Iterator[list[str]]:
    with scratch(Path("/dev/shm")) as folder, \
            timed_disks(rig.plugin, folder, "ssd", 2, DISK_SIZE) as fast:
        with array.running():
            array.command("add", *fast.uris, "--log")
        array.members += fast.uris
        for parity in ("2", "1"):
            with array.running():
                array.command("reshape", "--log-parity", parity)
            for load in (replace(LOADS["append-flush"], seconds=15),
                         LOADS["write-flush-sustained"]):
                title, rate, *_ = run_load(array, load, load.fio_job(SPAN, rig.share))
                yield [title, parity, rate]
        with array.running():
            for uri in fast.uris:
                array.command("remove", uri)
        del array.members[-2:]


def large_volume(rig: Rig) -> list[str]:
    count = round(8000 * rig.share)
    with rig.array(8, 12 * TIB) as array, array.disks.instant():
        with array.running():
            size = array.status()["size"]
        # fio picks the same blocks each time, so the second pass overwrites the first.
        job = (f"--rw=randwrite --bs=4k --iodepth=32 --size={size} --io_size={count * 4096} "
               "--norandommap --random_generator=tausworthe64 --end_fsync=1")
        for number in (1, 2):
            with array.running():
                before = array.disks.counters()
                fio(array.uri, f"{job} --buffer_pattern={number}")
                array.disks.seconds_until_rest(array.has_pending)
                after = array.disks.counters()
    return [f"{count:,}", *costs(before, after, count)]


def skewed_mix(rig: Rig, array: TimedArray) -> list[str]:
    with array.running(["--memory", "16M"]):
        result, = fio(array.uri, f"--rw=randrw --rwmixread=70 --bs=4k --iodepth=32 --size={SPAN} "
                                 "--random_distribution=zipf:1.2 --unified_rw_reporting=1 "
                                 f"--time_based --runtime={round(30 * rig.share)}")
    return [f"{result['iops']:,.0f}"]


def large_map(rig: Rig) -> Iterator[list[str]]:
    """The written stripes lie far apart in a thin volume, whose map then takes 3.4 MiB."""
    stride, size = 35 * MIB, 140 * GIB
    with rig.array(6, DISK_SIZE) as array:
        uri = timed_snapshots.uri_of(array, "wide")
        with array.running(), array.disks.instant():
            timed_snapshots.admin(array, "set", "bench/main", "--thin")
            timed_snapshots.admin(array, "volume", "create", "bench/wide", str(size), "--thin")
            fio(uri, f"--rw=write:{stride - MIB} --bs=1m --size={size} "
                     f"--io_size={size // stride * MIB} --end_fsync=1")
        for memory in ("256M", "16M"):
            with array.running(["--memory", memory]):
                before = array.disks.counters()
                result, = fio(uri, f"--rw=randread --bs=4k --iodepth=32 --blockalign={stride} "
                                   f"--size={size} --norandommap --io_size=4m")
                reads = costs(before, array.disks.counters(), result["total_ios"])[0]
            yield [memory, f"{result['iops']:,.0f}", reads]


def sparse_waits(rig: Rig) -> list[str]:
    """The backlog fills within seconds, with about two blocks for each stripe."""
    size = round(50 * rig.share) * GIB
    with rig.array(6, 32 * GIB) as array:
        with array.running(), array.disks.instant():
            fio(array.uri, f"--rw=write:1020k --bs=4k --iodepth=32 --size={size} "
                           f"--io_size={size // 256} --end_fsync=1")
            timed_snapshots.settle(array)
        return timed_waits.request_waits(array, "nothing", size, 60 * rig.share, "16M")


def one_disk(rig: Rig) -> Iterator[list[str]]:
    with scratch(Path("/dev/shm")) as folder, \
            timed_disks(rig.plugin, folder, rig.model, 1, DISK_SIZE) as disks:
        for load in LOADS.values():
            if not load.sustained_with:
                result, = fio(disks.uris[0], load.fio_job(DISK_SIZE, rig.share / 2))
                yield [load.title, f"{result['iops']:,.0f}"]


def section(title: str, header: Sequence[str], names: Iterable[str], chosen: Sequence[str],
            measure: Callable[[str], list[str]]) -> None:
    if wanted := [name for name in names if name in chosen]:
        print_table(title, header, map(measure, wanted))


def measure_parts(rig: Rig, parts: Sequence[str]) -> None:
    with ExitStack() as stack:
        if set(parts) - set(ON_THEIR_OWN_ARRAY):
            array = stack.enter_context(rig.array(6, DISK_SIZE))
            array.fill(SPAN)
        loads = LOADS | BACKLOG_LOADS
        section("Requests per second, and what each costs the disks",
                ["Load", "Per second", "Deferred work", *COSTS], loads, parts,
                lambda name: run_load(array, loads[name], loads[name].fio_job(SPAN, rig.share)))
        if "log-members" in parts:
            print_table("With two SSDs as log members", ["Load", "Log parity", "Per second"],
                        with_log_members(rig, array))
        section("4 KiB reads and writes, of which a few blocks get most", ["Per second"],
                ["skewed-mix"], parts, lambda _: skewed_mix(rig, array))
        section("With a full write cache and backlog", timed_waits.RESTART_HEADER, ["restart"],
                parts, lambda _: timed_waits.restart_waits(array, SPAN, 20 * rig.share))
        section("Waits under scattered writes", timed_waits.HEADER, WAITS, parts,
                lambda name: timed_waits.request_waits(array, WAITS[name], SPAN, 30 * rig.share))
        if "waits-trim" in parts:
            array.fill(SPAN)
        section("A full send, and waits under scattered writes beside one", timed_send.HEADER,
                ["send"], parts, lambda _: timed_send.send_figures(array, SPAN, 30 * rig.share))
        # Last, since it leaves the array with clones and an unfinished rollback.
        if "snapshots" in parts:
            print_table("With snapshots", timed_snapshots.HEADER,
                        timed_snapshots.measure(array, SPAN, rig.share))
    section("Scattered 4 KiB overwrites on 6+2 members of 12 TiB", ["Overwrites", *COSTS],
            ["large-volume"], parts, lambda _: large_volume(rig))
    section("Waits with a full backlog that lies thinly", timed_waits.HEADER, ["waits-sparse"],
            parts, lambda _: sparse_waits(rig))
    if "large-map" in parts:
        print_table("Cold 4 KiB reads, with a map that fits its cache and one that does not",
                    ["--memory", "Per second", "Reads"], large_map(rig))
    if "rw-snapshot" in parts:
        with rig.array(6, DISK_SIZE, "--code", "rw") as array:
            with array.running():
                timed_snapshots.admin(array, "set", "bench/main", "--thin")
            print_table("With the rw code", timed_snapshots.HEADER,
                        timed_snapshots.full_cache(array, 30 * rig.share))
    if "many-volumes" in parts:
        with rig.array(6, 26 * TIB) as large:
            print_table("Many volumes on 100 TiB", timed_snapshots.HEADER,
                        timed_snapshots.measure_many(large))
    if "one-disk" in parts:
        print_table("One disk alone", ["Load", "Per second"], one_disk(rig))


def measure(given: argparse.Namespace) -> None:
    measure_parts(Rig(given.bin, given.create_with or given.bin, given.plugin, given.model,
                      given.share, ["--format", given.format] if given.format else []),
                  given.parts)


def main() -> int:
    parser = timed_parser(__doc__, PARTS)
    parser.add_argument("--create-with", type=real_path, metavar="BIN",
                        help="create the array with another release, to measure its format")
    parser.add_argument("--format", choices=("1", "2", "3"), help="of the array")
    return run_timed(parser, PARTS, [], measure)


if __name__ == "__main__":
    sys.exit(main())
