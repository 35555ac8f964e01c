"""What a request costs the daemon, in measures that do not swing with the machine's speed."""

import re
import time
from pathlib import Path
from typing import Callable

import loads
from loads import Load
from servers import Array, Server, scratch


def instructions_of_run(array: Array, load: Load, size: int, requests: int) -> tuple[int, int]:
    """Of all threads and of the owning one, from the start to the end of all deferred work."""
    with scratch(Path(array.members[0]).parent) as folder:
        # valgrind 3.19 lets no other thread run while one waits in io_uring, so a start would hang.
        valgrind = ["env", "NMRAID_NO_IO_URING=1", "valgrind", "--tool=callgrind",
                    "--separate-threads=yes", f"--callgrind-out-file={folder}/counts"]
        with array.started("nmraid", "--threads", "2", under=valgrind) as server:
            loads.fio(server, load, size, f"--io_size={requests * load.block}")
            while array.has_pending():
                time.sleep(2)
        threads = [int(re.findall(r"^summary: (\d+)", counts.read_text(), re.MULTILINE)[0])
                   for counts in sorted(folder.glob("counts-*"))]
    return sum(threads), threads[0]


def instructions_per_request(array: Array, load: Load, size: int, requests: int) -> list[str]:
    """The difference of two runs leaves out the start, the stop and the filling of caches."""
    short, long = (instructions_of_run(array, load, size, times * requests) for times in (1, 2))
    return [f"{(more - less) / requests:,.0f}" for less, more in zip(short, long)]


def owner_share(server: Server, work: Callable[[], object]) -> list[str]:
    """The share of the daemon's CPU time that the thread which owns the array takes."""
    total, owner = server.cpu_seconds(), server.cpu_seconds(first_thread_only=True)
    work()
    total = server.cpu_seconds() - total
    owner = server.cpu_seconds(first_thread_only=True) - owner
    return [f"{total:.2f} s", f"{owner / total:.0%}"]
