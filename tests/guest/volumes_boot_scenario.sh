#!/bin/bash
# Runs in the guest, once a boot: volumes and a snapshot in fstab.
set -euo pipefail
# shellcheck source=checks.sh
. /share/checks.sh
devices=/dev/nmvol/my-tank

trap '[ $? = 0 ] || { echo "FAILED at: $BASH_COMMAND"; journalctl --no-pager -n 60; }' EXIT

# usage: add_to_fstab VOLUME FOLDER OPTIONS
add_to_fstab() {
  mkdir "$2"
  echo "$devices/$1 $2 ext4 $3,_netdev,x-systemd.requires=nmraid-volume@my-tank:$1.service,\
x-systemd.device-timeout=11min 0 0" >>/etc/fstab
  systemctl daemon-reload
}

phase_install() {
  dpkg -i /share/nmraid.deb
  systemd-analyze verify --man=no nmraid-volume@any.service
  mkdir -p /etc/nmraid
  echo '{"memory": "64M", "driver": "'"$DRIVER"'"}' >/etc/nmraid/my-tank.json
  nmraid create my-tank /dev/vd[b-d] --parity 1 --size 0
  nmraid start my-tank
  for volume in web by-hand; do
    nmraid volume create my-tank/$volume 32M
    mkfs.ext4 -q "$(nmraid attach my-tank/$volume)"
  done
  add_to_fstab web /srv/web rw
  systemctl start /srv/web
  echo old >/srv/web/file
  nmraid snapshot my-tank/web@old
  add_to_fstab web@old /srv/old ro,noload

  step "after a detach, the mount attaches again"
  umount /srv/web
  nmraid detach my-tank/web
  systemctl start /srv/web
  mount $devices/by-hand /mnt
  # Nothing but the shutdown writes these back.
  echo 0 >/proc/sys/vm/dirty_writeback_centisecs
  cp /share/small /srv/web/last
  cp /share/small /mnt/last
}

phase_serve() {
  eventually mountpoint /srv/web
  eventually mountpoint /srv/old
  mount "$(nmraid attach my-tank/by-hand)" /mnt
  if kernel_said 'EXT4-fs \((nbd|ublk)[a-z0-9]*\): recovery'; then die "the shutdown left a mount"; fi
  if journalctl -b | grep 'ordering cycle'; then die "the units are ordered in a cycle"; fi
  cmp /share/small /srv/web/last
  cmp /share/small /mnt/last
  [[ $(cat /srv/old/file) == old && ! -e /srv/old/last ]]

  step "after a stop, the mount starts the array"
  umount /mnt /srv/web /srv/old
  nmraid stop my-tank
  systemctl start /srv/web
  cmp /share/small /srv/web/last
}

"phase_$PHASE"
echo "GUEST PASSED"
