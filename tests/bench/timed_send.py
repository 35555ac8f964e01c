"""How fast a full `send` runs, and how long clients wait beside one."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from servers import MIB
from timed_disks import TimedArray, fio
from timed_snapshots import admin
from timed_waits import flood, longest_flush

HEADER = ["Sequential read", "Send", "Longest write", "Longest flush", "Longest read"]


def start_send(array: TimedArray, snapshot: str) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([array.programs / "nmraid", "send", snapshot], env=array.env,
                            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def send_figures(array: TimedArray, span: int, seconds: float) -> list[str]:
    with array.running():
        snapshot = f"{array.status()['name']}/main@sent"
        admin(array, "snapshot", snapshot)
        read, = fio(array.uri, f"--rw=read --bs=1m --iodepth=8 --size={span}")
    with array.running():
        began = time.monotonic()
        if start_send(array, snapshot).wait() != 0:
            raise RuntimeError("the send failed")
        rate = span / (time.monotonic() - began)
    reader = f"--rw=randread --bs=4k --size={span} --time_based --runtime={seconds * 1000:.0f}ms"
    with array.running(), ThreadPoolExecutor() as pool, start_send(array, snapshot) as sender:
        end = time.monotonic() + seconds
        flush = pool.submit(longest_flush, array, end - seconds / 3, end)
        jobs = fio(array.uri, flood(span, seconds), reader)
        waits = [job["clat_ns"]["max"] / 1e9 for job in jobs]
        waits.insert(1, flush.result())
        sender.kill()
    with array.running(), array.disks.instant():
        admin(array, "destroy", snapshot)
    return [f"{read['bw_bytes'] / MIB:.0f} MiB/s", f"{rate / MIB:.0f} MiB/s",
            *(f"{wait:.2f} s" for wait in waits)]
