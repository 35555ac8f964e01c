#!/bin/bash
# Runs in the guest: a volume under the kernel's nbd or ublk driver, through every kind of trouble.
set -euo pipefail
export PATH=/share/bin:/usr/sbin:/usr/bin
# shellcheck source=checks.sh
. /share/checks.sh
device=/dev/nmraid/tank

finish() {
  report_logs
  # Powering off would wait minutes for a stalled daemon.
  [ -z "${stalled:-}" ] || kill -CONT "$stalled"
}
trap finish EXIT

start() { nmraid start tank --memory 24M --hook /run/hook >/dev/null; }

kill_daemon() {
  local pid
  pid=$(daemon_pid)
  kill -KILL "$pid"
  eventually is_gone "$pid"
}

is_gone() { [ ! -e "/proc/$1/fd/0" ]; }

queue_is_full() {
  local reads writes
  read -r reads writes <"$queue/../inflight"
  [ $((reads + writes)) -ge 128 ]
}

# usage: stall_until PATTERN DD_OPERAND...
# Freezes the daemon until the kernel logs PATTERN. The dd, which must succeed, makes sure of a
# request that can time out: one whose reply has begun never does.
stall_until() {
  local pattern=$1 request
  shift
  stalled=$(daemon_pid)
  dmesg --clear
  kill -STOP "$stalled"
  dd "$@" status=none &
  request=$!
  eventually kernel_said "$pattern"
  kill -CONT "$stalled"
  stalled=
  wait "$request"
  no_io_errors
}

# usage: shields_of PID      The OOM score, and the flag that PR_SET_IO_FLUSHER sets.
shields_of() {
  local fields
  read -ra fields <"/proc/$1/stat"
  echo "$(cat "/proc/$1/oom_score_adj") $((fields[8] >> 19 & 1))"
}

printf '#!/bin/bash\n%s\nshields_of $$ >>/run/hook-shields\n' "$(declare -f shields_of)" >/run/hook
chmod +x /run/hook

step "create, attach, mkfs, mount"
nmraid create tank /dev/vd[a-f] --parity 2 --size 704M
start
nmraid attach tank --driver "$DRIVER"
queue=/sys/block/$(basename "$(realpath $device)")/queue
[[ $queue == /sys/block/$DRIVER* ]]
[ "$(cat "$queue"/{logical_block_size,read_ahead_kb,max_sectors_kb} | xargs)" = "4096 2048 768" ]
[ "$(cat "$queue/rotational")" = "$(cat /sys/block/vda/queue/rotational)" ]
if [ "$DRIVER" = ublk ]; then
  [ "$(cat "$queue"/{minimum,optimal}_io_size | xargs)" = "262144 1048576" ]
fi
[ "$(cat "$queue/write_cache")" = "write back" ]
[ "$(cat "$queue/fua")" = 1 ]
refused "the volume of tank itself" nmraid add tank $device --force
mkfs.ext4 -q -b 4096 -m 0 $device
mount $device /mnt

step "a device in use is not taken away"
refused "mounted on /mnt" nmraid detach tank
refused "mounted on /mnt" nmraid stop tank
umount /mnt
exec 7<$device
refused "in use by process" nmraid detach tank
exec 7<&-
mount $device /mnt

step "write three times the guest's memory"
cp /share/large /mnt/large
sync

step "restart, stop and kill the daemon under load"
start_load /mnt
nmraid restart tank >/dev/null
load_goes_on
step "  restarted"
pid=$(daemon_pid)
kill -TERM "$pid"
eventually is_gone "$pid"
start
load_goes_on
step "  stopped and started"
kill_daemon
start
load_goes_on
step "  killed and started"
no_io_errors

if [ "$DRIVER" = nbd ]; then
  step "a stall beyond the kernel's timeout costs only sockets, which are replaced"
  # How the kernel gives up depends on what the stall caught, but its receiver always says so.
  stall_until "Receive (control|data) failed" if=$device of=/dev/null iflag=direct bs=4k count=1
  load_goes_on
  step "  one was lost"
  stall_until "Dead connection" if=/share/small of=/mnt/stalled bs=2M oflag=direct
  same /share/small /mnt/stalled
  load_goes_on
  state_is healthy
  step "  all were lost"
else
  step "the daemon ends while the kernel has more requests than its queue holds"
  stop_load
  echo 4 >"$queue/max_sectors_kb"
  # This leaves the file's extents in memory, so that the next read asks for all its blocks at once.
  dd if=/mnt/large of=/dev/null bs=2M count=1 iflag=direct status=none
  sync
  for signal in TERM KILL; do
    stalled=$(daemon_pid)
    kill -STOP "$stalled"
    dd if=/mnt/large of=/run/deep bs=2M count=1 iflag=direct status=none &
    deep=$!
    eventually queue_is_full
    kill -$signal "$stalled"
    kill -CONT "$stalled" || true
    eventually is_gone "$stalled"
    stalled=
    start
    wait $deep
    cmp -n 2M /share/large /run/deep
  done
  echo 768 >"$queue/max_sectors_kb"

  step "a take-over that was cut short is repeated"
  kill_daemon
  mv /dev/ublkc0 /dev/hidden
  start
  grep -q "cannot serve /dev/ublkc0.*nmraid restart tank" /run/nmraid/tank.log
  mv /dev/hidden /dev/ublkc0
  nmraid restart tank >/dev/null
  start_load /mnt
  no_io_errors
fi

step "fail one member and pull another, under load"
nmraid fail tank /dev/vdb
unplug disk5
load_goes_on
no_redundancy() { [[ $(nmraid status tank --json) =~ \"can_lose\":\ ?0 ]]; }
eventually no_redundancy
state_is degraded
stop_load

step "a hook does not share the daemon's shields against a lack of memory"
eventually test -s /run/hook-shields
[ "$(sort -u /run/hook-shields)" = "0 0" ]
[ "$(shields_of "$(daemon_pid)")" = "-1000 1" ]

step "writes that were acknowledged but not flushed outlive kill -9"
dd if=/share/small of=/mnt/unflushed bs=64k count=8 oflag=direct status=none
kill_daemon
start
same <(head -c 512K /share/small) /mnt/unflushed

step "grow while mounted"
said=$(nmraid resize tank 768M 2>&1)
if [ "$DRIVER" = ublk ]; then
  [[ $said == *"keeps its size until it is detached"*"Linux 6.16"* ]]
  umount /mnt
  nmraid detach tank
  nmraid attach tank --driver ublk
  mount $device /mnt
fi
grown() { [ "$(blockdev --getsize64 $device)" = $((768 << 20)) ]; }
eventually grown
resize2fs $device
[ "$(df --output=size -m /mnt | tail -n 1)" -gt 704 ]

step "discard gives room back"
head -c 16M /share/large >/mnt/passing
sync
before=$(used)
rm /mnt/passing
sync
fstrim /mnt
sync /mnt/large $device
eventually uses_at_most $((before - (8 << 20)))
no_io_errors

step "when the cache dies with the daemon, the device fails loudly"
cp /share/small /mnt/small
sync
dd if=/share/small of=/mnt/doomed bs=64k count=8 oflag=direct status=none
kill_daemon
rm /run/nmraid/tank.cache
start
refused "Input/output error" dd if=/mnt/small of=/dev/null iflag=direct bs=4k count=1
grep -q "fails every request" /run/nmraid/tank.log
# The kernel keeps a dead nbd device until its last user has gone.
[ "$DRIVER" != nbd ] || refused "mounted on /mnt" nmraid attach tank
umount /mnt
nmraid attach tank --driver "$DRIVER"
mount $device /mnt
cmp /share/small /mnt/small

step "when no daemon will come, the admin can end the wait"
sync
kill_daemon
refused "Input/output error" dd if=/mnt/small of=/dev/null iflag=direct bs=4k count=1 &
waiting=$!
nmraid detach tank --force
wait $waiting
umount /mnt
start
nmraid attach tank --driver "$DRIVER"
nmraid detach tank
[ ! -L $device ]

step "plain nbd-client"
nbd-client -unix /run/nmraid/tank.nbd /dev/nbd7 -name tank -connections 2
mount /dev/nbd7 /mnt
cp /share/small /mnt/by-nbd-client
same /share/small /mnt/by-nbd-client
umount /mnt
nbd-client -d /dev/nbd7
nmraid stop tank

step "done"
echo "GUEST PASSED"
