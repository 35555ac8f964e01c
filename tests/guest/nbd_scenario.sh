#!/bin/bash
# Runs in the guest: what the nbd driver does only in a newer kernel, such as 6.12.
set -euo pipefail
export PATH=/share/bin:/usr/sbin:/usr/bin DM_DISABLE_UDEV=1
# shellcheck source=checks.sh
. /share/checks.sh
device=/dev/nmraid/tank

trap report_logs EXIT

# usage: map DMSETUP_COMMAND MILLISECONDS      Members that delay each read by so much.
map() {
  for disk in vda vdb vdc; do
    dmsetup "$1" $disk --table "0 $((256 << 11)) delay /dev/$disk 0 $2 /dev/$disk 0 0"
    dmsetup resume $disk
  done
}

timeouts() { dmesg | grep -c "Connection timed out" || true; }

has_timed_out() { [ "$(timeouts)" -ge "$1" ]; }

map create 0
nmraid create tank /dev/mapper/vd[a-c] --parity 1 --size 256M
nmraid start tank --memory 32M --member-timeout 200 --attach --driver nbd >/dev/null
queue=/sys/block/$(basename "$(realpath $device)")/queue

step "zeroing sends no data, and takes no room"
dd if=/share/small of=$device bs=1M seek=8 conv=fsync status=none
blkdiscard --force --zeroout --offset 8M --length 64M $device
sync $device
eventually uses_at_most 0
cmp -n 2M -i 8M:0 $device /dev/zero

step "a resize outlasts a stall that costs every socket"
dd if=/share/small of=$device bs=1M conv=fsync status=none
nmraid restart tank >/dev/null
# This leaves the map in memory, so that the resize needs no read.
dd if=$device of=/dev/null bs=4k count=1 iflag=direct status=none
dmesg --clear
map reload 150000
dd if=$device of=/run/read bs=4k skip=300 count=1 iflag=direct status=none &
reader=$!
eventually has_timed_out 1
nmraid resize tank 320M &
resizer=$!
eventually has_timed_out 4
map reload 0
wait $reader
wait $resizer
cmp -n 4k -i $((300 << 12)):0 /share/small /run/read
[ "$(blockdev --getsize64 $device)" = $((320 << 20)) ]
[ "$(cat "$queue/io_timeout")" = 10000 ]
no_io_errors
nmraid stop tank
echo "GUEST PASSED"
