#!/usr/bin/python3 -B
"""Measures md RAID6 and nmraid on the same modelled disks, in a QEMU guest, and prints a table."""

import argparse
import json
import random
import shutil
import sys
import tarfile
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, Iterator, Sequence

from guest import Guest, booted
from report import print_table
from servers import scratch
from timed_disks import DISK_SIZE, SPAN, Disks, TimedArray, fio_jobs, timed_disks, used_direction
from timed_loads import LOADS, TimedLoad
from timed_options import BUILT, real_path, run_timed, timed_parser

# The emulated processor is too slow for streams.
RAW_LOADS = {name: load for name, load in LOADS.items()
             if load.pattern.startswith("rand") or load.flush_each}
PARTS = [*RAW_LOADS, "fsync-wait", "sqlite", "cold-tree"]
MEMBERS = "/dev/vd[a-f]"
TREE_FILES = 1000
COMMITS = 100


class Md:
    """With mdadm's defaults for large disks: chunks of 512 KiB and a bitmap, but no journal."""

    device = "/dev/md0"

    def __init__(self, guest: Guest) -> None:
        # The disks hold only zeros, so their parity is right.
        guest.run(f"MDADM_NO_UDEV=1 mdadm --create {self.device} --run --assume-clean --level=6 "
                  f"--bitmap=internal --raid-devices=6 {MEMBERS}")

    @contextmanager
    def running(self, options: Sequence[str] = ()) -> Iterator[None]:
        yield

    def has_pending(self) -> bool:
        return False


class Nmraid:
    device = "/dev/nmraid/bench"

    def __init__(self, guest: Guest, disks: Disks) -> None:
        self.guest, self.disks = guest, disks

    @contextmanager
    def running(self, options: Sequence[str] = ()) -> Iterator[None]:
        with self.disks.instant():
            self.guest.run(f"nmraid start bench {MEMBERS} {' '.join(options)} && "
                           "nmraid attach bench")
        yield
        with self.disks.instant():
            while self.has_pending():
                self.guest.run("sleep 0.5")
            self.guest.run("nmraid stop bench")

    def has_pending(self) -> bool:
        return bool(json.loads(self.guest.run("nmraid status bench --json")).get("pending"))


@dataclass
class Trial:
    guest: Guest
    disks: Disks
    raid: Md | Nmraid
    share: float

    def fio(self, *jobs: str) -> list[dict[str, Any]]:
        named = " ".join(f"--name=job {job}" for job in jobs)
        return fio_jobs(self.guest.run(f"fio --ioengine=libaio --direct=1 --output-format=json "
                                       f"--filename={self.raid.device} {named}"))

    def raw_load(self, load: TimedLoad) -> list[str]:
        with self.raid.running(load.daemon_options()):
            result = used_direction(*self.fio(load.fio_job(SPAN, self.share)))
            seconds = result["runtime"] / 1000
            if load.sustained_with:
                seconds += self.disks.seconds_until_rest(self.raid.has_pending)
        return [load.title, f"{result['total_ios'] / seconds:,.0f} per second"]

    def fsync_wait(self) -> list[str]:
        """The flood outlasts the 10 s after which the nbd driver sends a request again."""
        flood, head_start, patience = 25, 5, 10
        with self.raid.running(), self.disks.instant_after(flood + patience) as starved:
            _, syncing = self.fio(
                f"--rw=randwrite --bs=4k --iodepth=32 --size={SPAN} --time_based --runtime={flood}",
                f"--rw=write --bs=4k --fsync=1 --size={SPAN} --startdelay={head_start} "
                f"--time_based --runtime={flood - head_start} --ioengine=psync")
        longest = syncing["sync"]["lat_ns"]["max"] / 1e9
        return ["Longest fsync beside scattered writes",
                f"over {longest:.0f} s" if starved.is_set() else f"{longest:.2f} s"]

    @contextmanager
    def mounted(self) -> Iterator[None]:
        with self.raid.running():
            with self.disks.instant():
                self.guest.run(f"mount {self.raid.device} /mnt")
            yield
            with self.disks.instant():
                self.guest.run("umount /mnt")

    def make_file_system(self) -> None:
        """It also runs each program once, since loading one from the host is slow."""
        with self.disks.instant(), self.raid.running():
            self.guest.run(
                f"mkfs.ext4 -qF -b 4096 -i 262144 -E nodiscard,lazy_itable_init=0 "
                f"{self.raid.device} {SPAN // 1024}k && mount {self.raid.device} /mnt && "
                "tar -xf /share/tree.tar -C /mnt && wc -c /dev/null && "
                "sqlite3 /mnt/db 'create table t(x)' && umount /mnt")

    def sqlite(self) -> list[str]:
        insert = "insert into t values(randomblob(100));"
        self.guest.run(f"for _ in {{1..{COMMITS}}}; do echo '{insert}'; done >/tmp/commits")
        with self.mounted():
            seconds = self.guest.seconds_of("sqlite3 -bail /mnt/db </tmp/commits")
        return ["SQLite commits on ext4", f"{COMMITS / seconds:.1f} per second"]

    def cold_tree(self) -> Iterator[list[str]]:
        """With disks that answer at once, what is left is the emulated processor's time."""
        read_tree = "tar -c -C /mnt tree | wc -c"
        with self.mounted():
            before = self.disks.counters()["reads"]
            seconds = self.guest.seconds_of(read_tree)
            reads = self.disks.counters()["reads"] - before
        with self.mounted(), self.disks.instant():
            emulator = self.guest.seconds_of(read_tree)
        yield ["Files read from a cold source tree", f"{TREE_FILES / seconds:,.0f} per second"]
        yield ["– reads from the disks", f"{reads / TREE_FILES:.2f} for each file"]
        yield ["– the emulator's time", f"{emulator / TREE_FILES * 1000:.1f} ms for each file"]

    def rows(self, parts: Sequence[str]) -> Iterator[list[str]]:
        yield from (self.raw_load(load) for name, load in RAW_LOADS.items() if name in parts)
        if "fsync-wait" in parts:
            yield self.fsync_wait()
        if {"sqlite", "cold-tree"} & set(parts):
            self.make_file_system()
        if "sqlite" in parts:
            yield self.sqlite()
        if "cold-tree" in parts:
            yield from self.cold_tree()


def write_tree(archive: Path) -> None:
    """Twenty files to a folder. Their sizes spread as source files' do, around 6 KiB."""
    source = random.Random(1)
    with tarfile.open(archive, "w") as tar:
        for number in range(TREE_FILES):
            entry = tarfile.TarInfo(f"tree/folder{number // 20}/file{number}.c")
            entry.size = round(source.lognormvariate(8.7, 1.2))
            tar.addfile(entry, BytesIO(source.randbytes(entry.size)))


def measure(system: str, given: argparse.Namespace) -> None:
    with scratch(Path("/dev/shm")) as folder, \
            timed_disks(given.plugin, folder, given.model, 6, DISK_SIZE) as disks:
        (folder / "share/bin").mkdir(parents=True)
        write_tree(folder / "share/tree.tar")
        if system == "nmraid":
            for program in ("nmraid", "nmraidd"):
                shutil.copy(given.bin / program, folder / "share/bin")
            array = TimedArray(given.bin, folder, disks, 6)
            array.make()
            array.fill(SPAN)
        with booted(given.kernel, folder, disks.sockets) as guest:
            raid: Md | Nmraid = Md(guest) if system == "md" else Nmraid(guest, disks)
            guest.run("fio --version")
            print_table(f"{system}, in the guest", ["Load", "Result"],
                        Trial(guest, disks, raid, given.share).rows(given.parts))


def measure_systems(given: argparse.Namespace) -> None:
    for system in [given.only] if given.only else ["md", "nmraid"]:
        measure(system, given)


def main() -> int:
    parser = timed_parser(__doc__, PARTS)
    parser.add_argument("--only", choices=("md", "nmraid"))
    parser.add_argument("--kernel", type=real_path, default=BUILT.parent / "guest/kernel-with-md",
                        help="the folder that keeps the guest's kernel between runs")
    programs = ["qemu-system-x86_64", "busybox", "/usr/sbin/mdadm", "sqlite3"]
    return run_timed(parser, PARTS, programs, measure_systems)


if __name__ == "__main__":
    sys.exit(main())
