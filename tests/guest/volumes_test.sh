#!/bin/bash
# usage: [NMRAID_GUEST_DRIVER=ublk] tests/guest/volumes_test.sh [BUILD_FOLDER]
# Runs volumes_scenario.sh on Debian's kernel.
set -euo pipefail
# shellcheck source=host.sh
. "$(dirname "$0")/host.sh"

command -v sqlite3 >/dev/null || "$guest_dir/../../tools/install-packages.sh" bench
prepare_programs "$(realpath "${1:-build}")"
random_file small 2
boot 1200 512 scenario=volumes_scenario.sh disk{1..6}
