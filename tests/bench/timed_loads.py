"""The loads that run on modelled disks, on the host and in the guest."""

from dataclasses import dataclass

from servers import GIB, MIB

KIB = 1024


@dataclass(frozen=True)
class TimedLoad:
    title: str
    pattern: str
    block: int
    depth: int
    # The load ends after this many bytes or seconds, whichever is given.
    amount: int = 0
    seconds: int = 0
    flush_each: bool = False
    # A sustained load is several times this cache, and its time lasts until the disks rest.
    sustained_with: str = ""
    # A burst that stands for one of four times the size, with the default memory.
    spills: bool = False

    @property
    def writes(self) -> bool:
        return "write" in self.pattern

    def daemon_options(self) -> list[str]:
        memory = "64M" if self.spills else self.sustained_with
        return ["--memory", memory] if memory else []

    def fio_job(self, span: int, share: float) -> str:
        end = (f"--time_based --runtime={round(self.seconds * share * 1000)}ms" if self.seconds
               else f"--io_size={round(self.amount * share / self.block) * self.block}")
        return (f"--rw={self.pattern} --bs={self.block} --iodepth={self.depth} --size={span} {end} "
                f"--fsync={int(self.flush_each)} --end_fsync={int(self.writes)}")


LOADS = {
    "append-flush": TimedLoad("4 KiB append and flush", "write", 4 * KIB, 1,
                              amount=1200 * KIB, flush_each=True),
    "write-flush": TimedLoad("4 KiB random write and flush, burst", "randwrite", 4 * KIB, 1,
                             amount=800 * KIB, flush_each=True),
    "write-flush-sustained": TimedLoad("4 KiB random write and flush, sustained", "randwrite",
                                       4 * KIB, 1, seconds=40, flush_each=True,
                                       sustained_with="16M"),
    "write-4k-sustained": TimedLoad("4 KiB random write, depth 32, sustained", "randwrite",
                                    4 * KIB, 32, amount=40 * MIB, sustained_with="16M"),
    "write-64k": TimedLoad("64 KiB random write, depth 32, burst", "randwrite", 64 * KIB, 32,
                           amount=64 * MIB),
    "write-64k-sustained": TimedLoad("64 KiB random write, depth 32, sustained", "randwrite",
                                     64 * KIB, 32, amount=160 * MIB, sustained_with="64M"),
    "read-4k": TimedLoad("4 KiB random read, depth 32", "randread", 4 * KIB, 32, amount=6 * MIB),
    "read-128k": TimedLoad("128 KiB sequential read, depth 1", "read", 128 * KIB, 1, amount=GIB),
    "read-1m": TimedLoad("1 MiB sequential read, depth 8", "read", MIB, 8, amount=2 * GIB),
    "write-1m": TimedLoad("1 MiB sequential write, depth 8", "write", MIB, 8, amount=2 * GIB),
}

# These take minutes to go home. Those by density write that share of the range, and then rest.
BACKLOG_LOADS = {
    "spill-4k": TimedLoad("4 KiB random write, depth 32, burst of 21 times the cache", "randwrite",
                          4 * KIB, 32, amount=768 * MIB, spills=True),
    "spill-64k": TimedLoad("64 KiB random write, depth 32, the same", "randwrite", 64 * KIB, 32,
                           amount=768 * MIB, spills=True),
    **{f"density-{share}": TimedLoad(f"4 KiB random writes to 1/{share} of the range", "randwrite",
                                     4 * KIB, 32, amount=4 * GIB // share, sustained_with="64M")
       for share in (2000, 500, 100, 16)},
}
