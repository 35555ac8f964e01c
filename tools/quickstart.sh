#!/bin/bash
# Builds nmraid, and shows its main job on files in a scratch folder that it removes afterwards.
#   NMRAID_BIN=FOLDER    use the programs there; install and build nothing
#   NMRAID_TREE=FOLDER   the files to store (default /usr/include)
#   NMRAID_NO_MOUNT=1    copy images in and out, as it does anyway with no right to mount
set -euo pipefail

if [ -z "${NMRAID_BIN:-}" ]; then
  project=$(cd "$(dirname "$0")/.." && pwd)
  "$project/tools/install-packages.sh" build run
  "$project/tools/build.sh" "$project/build" nmraid nmraidd
  NMRAID_BIN=$project/build/bin
fi
PATH=$(realpath "$NMRAID_BIN"):$PATH:/usr/sbin:/sbin
tree=$(realpath "${NMRAID_TREE:-/usr/include}")
name=demo$$

scratch=$(mktemp -d -t nmraid.XXXXXX)
export NMRAID_RUN_DIR=$scratch/run NMRAID_STATE_DIR=$scratch/state NMRAID_SEARCH_DIR=$scratch
cd "$scratch"
uri="nbd+unix:///?socket=run/$name.nbd"
device=/dev/nmraid/$name

clean_up() {
  if mountpoint -q mnt; then umount mnt; fi
  nmraid stop "$name" >/dev/null 2>&1 || true
  cd /
  rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

step() { printf '\n== %s\n' "$*"; }

run() {
  echo "\$ $*"
  "$@"
}

fill_by_mounting() {
  [ -z "${NMRAID_NO_MOUNT:-}" ] && run nmraid attach "$name" || return 1
  run mkfs.ext4 -q -i 8192 "$device" && mkdir mnt && run mount "$device" mnt || return 1
  run cp -a "$tree/." mnt/ || exit 1
  run umount mnt || exit 1
}

fill_by_copying() {
  echo "Not mounting here, so the file system is made as an image and copied in."
  nmraid detach "$name" >/dev/null
  truncate -s "$(nbdinfo --size "$uri")" image
  run mkfs.ext4 -q -i 8192 -d "$tree" image
  run nbdcopy --flush image "$uri"
}

check_files() {
  if $mounting; then
    run e2fsck -fn "$device"
    run mount -o ro "$device" mnt
    run diff -r --no-dereference -x lost+found "$tree" mnt
    run umount mnt
  else
    rm -rf image copy && mkdir copy
    run nbdcopy "$uri" image
    run e2fsck -fn image
    debugfs -R 'rdump / copy' image >/dev/null 2>&1
    run diff -r --no-dereference -x lost+found "$tree" copy
  fi
  echo "All $(find "$tree" -type f | wc -l) files are intact."
}

# The restart leaves nothing of the files in any cache.
lose_members() {
  run nmraid stop "$name"
  run rm "$@"
  run nmraid start "$name"
  if $mounting; then nmraid attach "$name" >/dev/null 2>&1; fi
  run nmraid status "$name"
}

member_size=$(($(du -sm "$tree" | cut -f1) / 2 + 128))M

step "Make an array of four data members and two of parity"
run nmraid create "$name" disk{1..6} --parity 2 --member-size "$member_size"
run nmraid start "$name"

step "Put ext4 on it, and copy $tree in"
mounting=true
fill_by_mounting || mounting=false
$mounting || fill_by_copying

step "Delete two members"
lose_members disk1 disk4
check_files

step "Add two blank members, and rebuild"
run truncate -s "$member_size" new1 new2
run nmraid add "$name" new1
run nmraid add "$name" new2
run nmraid rebuild "$name"
run nmraid status "$name" --check

step "Delete two others"
lose_members disk2 disk6
check_files

step "Done: four of the six first members are gone, and no byte is lost"
