#!/bin/bash
# usage: sudo [NMRAID_GUEST_DRIVER=ublk] tests/guest/systemd_test.sh [BUILD_FOLDER]
# Boots a Debian system with systemd seven times: see systemd_scenario.sh. The package is made from
# the programs in BUILD_FOLDER.
set -euo pipefail
# shellcheck source=host.sh
. "$(dirname "$0")/host.sh"

prepare_system "$(realpath "${1:-build}")" \
  cryptsetup,fdisk,iproute2,netbase,nfs-kernel-server,exim4-daemon-light,lvm2,open-iscsi,nvme-cli
random_file small 2
random_file large 48

boot_into systemd_scenario.sh install disk{1..6}
boot_into systemd_scenario.sh serve disk{6..1}
boot_into systemd_scenario.sh degraded disk{1,2,4,5,6}
boot_into systemd_scenario.sh whole disk{1..6}
boot_into systemd_scenario.sh lvm disk{1..6}
boot_into systemd_scenario.sh encrypted disk{1..6}
boot_into systemd_scenario.sh networked disk{1..6}
echo "All seven boots passed."
