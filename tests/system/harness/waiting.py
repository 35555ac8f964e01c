"""Tests wait for conditions, never for a time."""

import os
import time

# Seconds that any one step may take. Only a failing test waits that long.
PATIENCE = int(os.environ.get("NMRAID_PATIENCE", "120"))


def wait_until(condition, what, patience=PATIENCE):
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + patience
    pause = 0.005
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {patience} s for {what}"
        time.sleep(pause)
        pause = min(2 * pause, 0.1)
    return value
