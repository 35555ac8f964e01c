#!/bin/bash
# usage: sudo [NMRAID_GUEST_DRIVER=ublk] tests/guest/volumes_boot_test.sh [BUILD_FOLDER]
# Boots a Debian system with systemd twice: see volumes_boot_scenario.sh.
set -euo pipefail
# shellcheck source=host.sh
. "$(dirname "$0")/host.sh"

prepare_system "$(realpath "${1:-build}")"
random_file small 2
boot_into volumes_boot_scenario.sh install disk{1..3}
boot_into volumes_boot_scenario.sh serve disk{1..3}
echo "Both boots passed."
