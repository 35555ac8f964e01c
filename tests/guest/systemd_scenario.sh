#!/bin/bash
# Runs in the guest, once a boot. systemd powers off as soon as it ends.
set -euo pipefail
# shellcheck source=checks.sh
. /share/checks.sh
device=/dev/nmraid/tank
patience=x-systemd.device-timeout=11min
options=_netdev,x-systemd.requires=nmraid-attach@tank.service,$patience

report() {
  [ $? != 0 ] || return 0
  echo "FAILED at: $BASH_COMMAND"
  journalctl --no-pager -n 60
  journalctl --no-pager -n 40 -u 'nmraid*'
}
trap report EXIT

# Nothing but the shutdown writes it back.
leave_dirty() {
  echo 0 >/proc/sys/vm/dirty_writeback_centisecs
  echo 80 | tee /proc/sys/vm/dirty_{background_,}ratio >/dev/null
  cp /share/large "$1"
  [ "$(sed -n 's/^Dirty: *\([0-9]*\) kB/\1/p' /proc/meminfo)" -gt 40000 ]
}

mounted_at_boot() {
  eventually mountpoint /srv/tank
  if dmesg | grep -E 'EXT4-fs \((nbd|dm-).*recovery'; then die "the last shutdown did not unmount the volume"; fi
  if journalctl -b | grep 'ordering cycle'; then die "the units are ordered in a cycle"; fi
}

has_logged() { [[ $(journalctl -b -u nmraid@tank) == *"$1"* ]]; }

phase_install() {
  dpkg -i /share/nmraid.deb
  systemd-analyze verify --man=no nmraid{,-attach,-scrub,-rejoin}@tank.service nmraid-scrub@tank.timer
  mkdir -p /etc/nmraid /srv/tank
  printf '#!/bin/sh\ncat >>/var/log/tank-events\n' >/etc/nmraid/hook
  chmod +x /etc/nmraid/hook
  nmraid create tank /dev/vd[b-g] --parity 2
  echo '{"memroy": "64M"}' >/etc/nmraid/tank.json
  refused memroy nmraid start tank
  echo '{"hook": "/etc/nmraid/hook", "memory": "64M"}' >/etc/nmraid/tank.json
  refused interrupted nmraid start tank /dev/vdb --wait 300 &
  eventually has_logged "waiting for members"
  nmraid stop tank
  wait $!
  nmraid start tank
  systemctl is-active nmraid@tank
  nmraid attach tank
  mkfs.ext4 -q $device
  echo "$device /srv/tank ext4 $options 0 2" >>/etc/fstab
  systemctl daemon-reload
  systemctl enable --now nmraid-scrub@tank.timer
  mount /srv/tank
  # The next boot has to find the members by their labels alone.
  rm -r /var/lib/nmraid/*
  leave_dirty /srv/tank/first
}

phase_serve() {
  mounted_at_boot
  state_is healthy
  cmp /share/large /srv/tank/first
  systemctl is-active nmraid-scrub@tank.timer
  [ -n "$(systemctl show --value -p StatusText nmraid@tank)" ]

  step "restart, reload and kill under load"
  mkdir /run/systemd/system/nmraid@tank.service.d
  printf '[Service]\nWatchdogSec=20\n' >/run/systemd/system/nmraid@tank.service.d/sooner.conf
  systemctl daemon-reload
  start_load /srv/tank
  systemctl restart nmraid@tank
  load_goes_on
  systemctl reload nmraid@tank
  load_goes_on
  kill -KILL "$(daemon_pid)"
  eventually state_is healthy
  load_goes_on

  step "the watchdog replaces a daemon that is stuck"
  if has_logged "Watchdog timeout"; then die "the watchdog ended a sound daemon"; fi
  kill -STOP "$(daemon_pid)"
  eventually has_logged "Watchdog timeout"
  eventually state_is healthy
  load_goes_on

  step "a disk is pulled, and udev brings it back"
  unplug disk2
  eventually state_is degraded
  load_goes_on
  plug_in_all
  eventually state_is healthy
  grep -q member_returned /var/log/tank-events
  stop_load

  step "scrub, and shut down with dirty data"
  systemctl start nmraid-scrub@tank.service
  no_io_errors
  leave_dirty /srv/tank/second
}

phase_degraded() {
  mounted_at_boot
  state_is degraded
  cmp /share/large /srv/tank/second

  step "shut down with dirty data under a mount that fstab does not know"
  umount /srv/tank
  mount $device /mnt
  leave_dirty /mnt/third
}

phase_whole() {
  mounted_at_boot
  eventually state_is healthy
  for file in first second third; do cmp /share/large /srv/tank/$file; done
  umount /srv/tank
  e2fsck -fn $device
  no_io_errors

  step "start over with LUKS, and shut down with dirty data"
  head -c 64 /dev/urandom >/etc/nmraid/tank.key
  cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 $device /etc/nmraid/tank.key
  echo "tank $device /etc/nmraid/tank.key luks,_netdev,$patience" >/etc/crypttab
  sed -i "s|^$device .*|/dev/mapper/tank /srv/tank ext4 $options 0 2|" /etc/fstab
  systemctl daemon-reload
  systemctl enable nmraid-attach@tank.service remote-cryptsetup.target
  systemctl start systemd-cryptsetup@tank.service
  mkfs.ext4 -q /dev/mapper/tank
  mount /srv/tank
  leave_dirty /srv/tank/secret
}

phase_encrypted() {
  mounted_at_boot
  cmp /share/large /srv/tank/secret
  refused "in use by dm-" nmraid stop tank
}

"phase_$PHASE"
echo
echo "GUEST PASSED"
