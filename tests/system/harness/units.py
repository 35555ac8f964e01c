"""Sizes, and the seed of all random data."""

import os

KiB = 1 << 10
MiB = 1 << 20
GiB = 1 << 30
BLOCK = 4 * KiB

SEED = int(os.environ.get("NMRAID_SEED", "1"))
