"""Harm done to members behind the daemon's back."""

import hashlib
import os
import subprocess
from pathlib import Path
from typing import NamedTuple, Optional

from .units import BLOCK
from .worn_disk import UNREADABLE

SECTOR = 512


class Place(NamedTuple):
    """One block on a member."""
    file: Path
    offset: int
    volume_offset: Optional[int] = None

    def below(self, rows):
        """The same strip's block, that many rows further down."""
        step = rows * BLOCK
        volume_offset = None if self.volume_offset is None else self.volume_offset + step
        return Place(self.file, self.offset + step, volume_offset)


def peek(file, offset, length=BLOCK):
    with open(file, "rb") as member:
        return os.pread(member.fileno(), length, offset)


def poke(file, offset, data):
    with open(file, "r+b") as member:
        os.pwrite(member.fileno(), data, offset)


def rot(place):
    """Changes every byte of the block, each by another amount."""
    noise = hashlib.shake_128(f"{place.file.name} {place.offset}".encode()).digest(BLOCK)
    old = peek(place.file, place.offset)
    poke(place.file, place.offset, bytes(byte ^ (mask or 1) for byte, mask in zip(old, noise)))


def flip_bit(place, byte):
    offset = place.offset + byte
    poke(place.file, offset, bytes([peek(place.file, offset, 1)[0] ^ 0x10]))


def spoil_sector(place, sector=0):
    """Makes one sector of the block unreadable, if a WornDisk serves the file."""
    poke(place.file, place.offset + sector * SECTOR, UNREADABLE)


def clone(file, copy):
    subprocess.run(["cp", "--sparse=always", file, copy], check=True)
    return copy


def digest(file):
    with open(file, "rb") as member:
        return hashlib.file_digest(member, "sha1").hexdigest()
