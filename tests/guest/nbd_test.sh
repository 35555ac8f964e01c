#!/bin/bash
# usage: tests/guest/nbd_test.sh [BUILD_FOLDER]
# Runs nbd_scenario.sh on Debian's 6.12 kernel.
set -euo pipefail
# Choosing ublk is what selects that kernel.
NMRAID_GUEST_DRIVER=ublk
# shellcheck source=host.sh
. "$(dirname "$0")/host.sh"

prepare_programs "$(realpath "${1:-build}")"
random_file small 2
boot 600 256 scenario=nbd_scenario.sh disk{1..3}
