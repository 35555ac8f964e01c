"""Fixtures of the system tests, which run the real programs.

To run some by hand:  NMRAID_BIN=build/bin /usr/bin/python3 -m pytest tests/system -k scrub
NMRAID_SEED picks other random data; NMRAID_KEEP=1 keeps the scratch folders;
NMRAID_PATIENCE sets the seconds that a step may take.
"""

import random
import signal

import pytest

pytest.register_assert_rewrite("harness")

from harness import SEED, Array, Machine  # noqa: E402


def pytest_configure():
    # Clean up after a SIGTERM as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.fixture
def machine():
    """A scratch folder to run programs in. All that they leave behind is removed."""
    print(f"NMRAID_SEED={SEED}")
    made = Machine()
    try:
        yield made
        made.print_logs()
    finally:
        made.clean_up()


@pytest.fixture
def array(machine):
    """A running, empty 4+2 array on files of 64 MiB."""
    return Array.create(machine, machine.files(6), parity=2).start()


@pytest.fixture
def rng():
    return random.Random(SEED)
