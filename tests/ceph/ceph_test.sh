#!/bin/bash
# usage: tests/ceph/ceph_test.sh BUILD
# Starts a Ceph of one node, in memory and on the loopback address. Sends a volume there and back as
# `rbd diff`, and runs an array on RBD images. Needs `tools/install-packages.sh ceph test`.
set -euo pipefail

PATH=$(realpath "${1:?name the build folder}")/bin:$PATH
dir=$(mktemp -d)
export CEPH_CONF=$dir/ceph.conf NMRAID_RUN_DIR=$dir/run NMRAID_STATE_DIR=$dir/state
started=()

clean_up() {
  for array in tank pool; do nmraid stop $array >/dev/null 2>&1 || true; done
  kill -KILL "${started[@]}" 2>/dev/null || true
  wait 2>/dev/null
  rm -rf "$dir"
}
trap clean_up EXIT
cd "$dir"

start_ceph() {
  local port fsid
  port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
  fsid=$(cat /proc/sys/kernel/random/uuid)
  cat >ceph.conf <<END
[global]
fsid = $fsid
mon host = [v2:127.0.0.1:$port]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = $dir
crash dir = $dir
log file = $dir/\$name.log
mon cluster log file = $dir/cluster.log
mon data = $dir/mon
mon data avail crit = 0
osd data = $dir/osd
osd objectstore = memstore
osd pool default size = 1
osd crush chooseleaf type = 0
END
  mkdir mon osd
  monmaptool --create --fsid "$fsid" --addv a "[v2:127.0.0.1:$port]" monmap
  ceph-mon --mkfs --id a --monmap monmap
  ceph-mon --id a -f --public-bind-addr "v2:127.0.0.1:$port" &
  started+=($!)
  timeout 120 ceph osd create
  ceph-osd --id 0 --mkfs
  ceph-osd --id 0 -f &
  started+=($!)
  ceph osd pool create backup 4
  timeout 300 rbd pool init backup
}

uri() { echo "nbd+unix:///$1?socket=$NMRAID_RUN_DIR/${1%%/*}.nbd"; }

# usage: same EXPORT IMAGE
same() {
  nbdcopy "$(uri "$1")" ours
  rbd export --no-progress "$2" theirs
  cmp ours theirs
  rm ours theirs
  echo "$1 and $2 are equal"
}

start_ceph >start.log 2>&1 || { cat start.log; exit 1; }
ceph --version

nmraid create tank a b c --member-size 256M --parity 1 --size 0 >/dev/null
nmraid start tank >/dev/null
nmraid volume create tank/web 32M >/dev/null
head -c 20M /dev/urandom >data
nbdcopy data "$(uri tank/web)"
nmraid snapshot tank/web@sunday
nmraid resize tank/web 48M >/dev/null
qemu-io -f raw -c 'write -P 7 1M 4k' -c 'discard 4M 5M' -c 'write -P 8 40M 1M' "$(uri tank/web)" >/dev/null
nmraid snapshot tank/web@tuesday

rbd create backup/web --size 1
nmraid send tank/web@sunday --format rbd | rbd import-diff --no-progress - backup/web
nmraid send tank/web@tuesday --since sunday --format rbd | rbd import-diff --no-progress - backup/web
for name in sunday tuesday; do same tank/web@$name backup/web@$name; done

qemu-io -f raw -c 'write -P 9 1025 700' -c 'discard 12M 4M' rbd:backup/web >/dev/null
rbd resize --no-progress --allow-shrink --size 24M backup/web
rbd snap create --no-progress backup/web@friday
since=()
for name in sunday tuesday friday; do
  rbd export-diff --no-progress backup/web@$name "${since[@]}" - | nmraid receive tank/back
  same tank/back@$name backup/web@$name
  since=(--from-snap "$name")
done

members=()
for number in 0 1 2; do
  rbd create backup/member$number --size 128M
  qemu-nbd --persistent --shared 4 --format raw --discard unmap --cache none \
    --socket "$dir/member$number" rbd:backup/member$number &
  started+=($!)
  timeout 60 sh -c "until [ -S member$number ]; do sleep 0.1; done"
  members+=("nbd+unix:///?socket=$dir/member$number")
done
nmraid create pool "${members[@]}" --parity 1 --size 0 >/dev/null
nmraid start pool >/dev/null
nmraid sync tank/web pool/web
nmraid scrub pool
nmraid stop pool
nmraid start pool "${members[@]:1}" --read-only >/dev/null
same pool/web@tuesday backup/web@tuesday
echo "All is well"
