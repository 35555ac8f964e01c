# shellcheck shell=bash
# What the scenarios inside the guests share.

step() { echo "[${SECONDS}s] $*"; }

die() {
  echo "FAILED: $*"
  exit 1
}

# For the EXIT trap of a guest without systemd.
report_logs() {
  [ $? != 0 ] || return 0
  echo "FAILED at: $BASH_COMMAND"
  tail -n 40 /run/nmraid/tank.log || true
  dmesg | tail -n 30
}

# usage: refused PATTERN COMMAND...
refused() {
  local pattern=$1 output
  shift
  if output=$("$@" 2>&1); then die "$* succeeded"; fi
  grep -q "$pattern" <<<"$output" || die "$* said: $output"
}

# usage: eventually COMMAND...
eventually() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    [ $SECONDS -lt $deadline ] || die "still false after two minutes: $*"
    sleep 0.5
  done
}

state_is() { [[ $(nmraid status tank --json) =~ \"state\":\ ?\"$1\" ]]; }

daemon_pid() { nmraid status tank --json | sed -n 's/.*"pid": \?\([0-9]*\).*/\1/p'; }

used() { nmraid status tank --json | sed -n 's/.*"used": \?\([0-9]*\), \?"pending".*/\1/p'; }

uses_at_most() { [ "$(used)" -le "$1" ]; }

kernel_said() { [[ $(dmesg) =~ $1 ]]; }

# usage: same ORIGINAL COPY      Reads the copy from the device, not from memory.
same() {
  sync "$2"
  dd if="$2" iflag=nocache count=0 status=none
  cmp "$1" "$2"
}

# usage: start_load FOLDER
# Writes, flushes, reads back and compares until stop_load. Any error ends it.
start_load() {
  rm -f /run/load.*
  (
    round=0
    until [ -e /run/load.stop ]; do
      round=$((round + 1))
      tail -c +$round /share/small >"$1/load"
      same <(tail -c +$round /share/small) "$1/load"
      touch /run/load.alive
    done
  ) &
  load=$!
  load_goes_on
}

load_goes_on() {
  rm -f /run/load.alive
  eventually test -e /run/load.alive
}

stop_load() {
  touch /run/load.stop
  wait "$load"
}

no_io_errors() {
  if dmesg | grep -E 'I/O error, dev (nbd|ublk)|EXT4-fs (error|warning)|XFS.*(error|orrupt)|WARNING:'
  then die "the kernel saw errors"; fi
}

# usage: unplug SERIAL      Takes a disk off the bus, as pulling its cable would.
unplug() {
  local serial
  serial=$(grep -lx "$1" /sys/block/vd*/serial)
  echo 1 >"$(realpath "${serial%/serial}/device")/../remove"
}

plug_in_all() { echo 1 >/sys/bus/pci/rescan; }
