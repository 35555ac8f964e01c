#!/usr/bin/python3
"""Checks that each folder of the source includes only the folders that it may use."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# A room may use those that it names, and whatever they may use. A room must stand below all that
# it names, so there can be no cycle.
ROOMS: dict[str, list[str]] = {
    "include/nmraid": [],
    "src/client": ["include/nmraid"],
    "src/code/algebra": ["include/nmraid"],
    "src/code/kernels": ["src/code/algebra"],
    "src/code/codes": ["src/code/kernels"],
    "src/code/repair": ["src/code/codes"],
    "src/base": ["include/nmraid"],
    "src/format": ["src/base"],
    "src/async": ["src/base"],
    "src/array/api": ["src/async", "src/format"],
    "src/array/pool/api": ["src/array/api"],
    "src/array/pool/members": ["src/array/pool/api"],
    "src/array/pool/placement": ["src/array/pool/members"],
    "src/array/pool/intents": ["src/array/pool/members"],
    "src/array/pool/journal": ["src/array/pool/placement", "src/array/pool/intents"],
    "src/array/pool/stripes": ["src/array/pool/journal"],
    "src/array/pool/jobs": ["src/array/pool/stripes"],
    "src/array/pool/assembly": ["src/array/pool/jobs"],
    "src/array/pool": ["src/array/pool/assembly"],
    "src/array/cache": ["src/array/pool/api"],
    "src/array/index": ["src/array/cache"],
    "src/array/volume": ["src/array/index"],
    "src/array/engine": ["src/array/pool", "src/array/volume"],
    "src/os": ["src/async"],
    "src/devices": ["src/os"],
    "src/nbd": ["src/os"],
    "src/ublk": ["src/os"],
    "src/attach": ["src/ublk"],
    "src/host": ["src/array/api", "src/devices"],
    "src/backup/stream": ["src/format", "src/os"],
    "src/backup/protocol": ["src/backup/stream"],
    "src/backup/service": ["src/backup/protocol", "src/host"],
    "src/control": ["src/backup/service"],
    "daemon": ["src/control", "src/nbd", "src/attach"],
    "tools/cli": ["src/control", "src/attach"],
}


def usable_rooms() -> dict[str, set[str]]:
    usable: dict[str, set[str]] = {}
    for room, named in ROOMS.items():
        for other in named:
            if other not in usable:
                sys.exit(f"{room} names {other}, which does not stand above it in ROOMS")
        usable[room] = {room}.union(*(usable[other] for other in named))
    return usable


def room_of(file: Path) -> str:
    return str(file.parent.relative_to(ROOT))


def faults_of(file: Path, usable: dict[str, set[str]]) -> list[str]:
    where, room = file.relative_to(ROOT), room_of(file)
    if room not in usable:
        return [f"{where}: {room} is no room; add it to ROOMS, and to docs/design.md"]
    faults = []
    for name in re.findall(r'^#include "([^"]+)"', file.read_text(), re.MULTILINE):
        headers = [ROOT / top / name for top in ("src", "include", ".")]
        header = next((path.resolve() for path in headers if path.exists()), None)
        if header is None:
            faults.append(f"{where}: include {name} by its path below src/")
        elif room_of(header) not in usable[room]:
            faults.append(f"{where}: {room} may not use {room_of(header)} ({name})")
    return faults


def main() -> int:
    usable = usable_rooms()
    files = [file for top in ("include", "src", "daemon", "tools")
             for file in sorted((ROOT / top).rglob("*")) if file.suffix in (".h", ".cpp")]
    faults = [fault for file in files for fault in faults_of(file, usable)]
    print("\n".join(faults) or f"{len(files)} files in {len(ROOMS)} rooms: includes run one way")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
