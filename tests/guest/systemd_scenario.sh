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
  # Write-back that had begun already may take the first copy.
  eventually copy_stays_dirty "$1"
}

copy_stays_dirty() {
  rm -f "$1" && cp /share/large "$1" &&
    [ "$(sed -n 's/^Dirty: *\([0-9]*\) kB/\1/p' /proc/meminfo)" -gt 40000 ]
}

mounted_at_boot() {
  eventually mountpoint /srv/tank
  if dmesg | grep -E 'EXT4-fs \((nbd|ublk|dm-).*recovery'; then die "the last shutdown did not unmount the volume"; fi
  if journalctl -b | grep 'ordering cycle'; then die "the units are ordered in a cycle"; fi
}

has_logged() { [[ $(journalctl -b -u nmraid@tank) == *"$1"* ]]; }

phase_install() {
  dpkg -i /share/nmraid.deb
  # Only the last boots need these, and they are slow to start.
  systemctl disable --quiet --no-reload nfs-{server,blkmap} nfs-client.target rpcbind.{service,socket}
  # This guest has no NVMe, so the unit would fail at each boot.
  systemctl disable --quiet --no-reload nvmf-autoconnect
  systemd-analyze verify --man=no nmraid{,-attach,-scrub,-rejoin}@tank.service nmraid-scrub@tank.timer
  systemd-analyze verify --man=no nmraid-{schedule,sync}.service nmraid-schedule.timer
  for login in open-iscsi iscsid nvmf-autoconnect; do
    [ "$(systemctl show --value -p LoadState $login)" = loaded ]
    [[ $(systemctl show --value -p After nmraid@tank) == *$login.service* ]]
  done
  mkdir -p /etc/nmraid /srv/tank
  printf '#!/bin/sh\ncat >>/var/log/tank-events\n' >/etc/nmraid/hook
  chmod +x /etc/nmraid/hook
  nmraid create tank /dev/vd[b-g] --parity 2
  echo '{"memroy": "64M"}' >/etc/nmraid/tank.json
  refused memroy nmraid start tank
  echo '{"hook": "/etc/nmraid/hook", "memory": "64M", "driver": "'"$DRIVER"'"}' >/etc/nmraid/tank.json
  refused interrupted nmraid start tank /dev/vdb --wait 300 &
  eventually has_logged "waiting for members"
  nmraid stop tank
  wait $!
  nmraid start tank
  systemctl is-active nmraid@tank
  nmraid attach tank
  [[ $(realpath $device) == /dev/$DRIVER* ]]

  step "the volume, its partitions and their file systems have links"
  echo 'label: gpt
name=inner' | sfdisk --quiet $device
  eventually test -b /dev/disk/by-id/nmraid-name-tank-part1
  mkfs.ext4 -q -L inner /dev/disk/by-id/nmraid-name-tank-part1
  nmraid detach tank
  eventually test ! -L /dev/disk/by-id/nmraid-name-tank
  nmraid attach tank
  uuid=$(nmraid scan | sed -n 's/^tank (\([^)]*\)).*/\1/p')
  for link in by-id/nmraid-{name-tank,"uuid-$uuid"}{,-part1} by-{,part}label/inner; do
    eventually test -b "/dev/disk/$link"
  done
  wipefs --quiet --all --force /dev/disk/by-label/inner $device
  eventually blockdev --rereadpt $device

  step "mount from fstab"
  mkfs.ext4 -q -F $device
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

  step "the mount unit brings the device back after a detach or a stop by hand"
  for command in detach stop; do
    umount /srv/tank
    nmraid $command tank
    [ "$(systemctl is-active nmraid-attach@tank)" = inactive ]
    timeout 120 systemctl start /srv/tank
  done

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

  step "start over with LVM in fstab, and shut down with dirty data"
  wipefs --quiet --all $device
  vgcreate --quiet group $device
  lvcreate --quiet --yes --name data --size 256M group
  mkfs.ext4 -q /dev/group/data
  sed -i "s|^$device |/dev/group/data |" /etc/fstab
  systemctl daemon-reload
  mount /srv/tank
  leave_dirty /srv/tank/logical
}

phase_lvm() {
  mounted_at_boot
  cmp /share/large /srv/tank/logical
  umount /srv/tank
  vgremove --quiet --yes group

  step "start over with LUKS, and shut down with dirty data"
  head -c 64 /dev/urandom >/etc/nmraid/tank.key
  cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 $device /etc/nmraid/tank.key
  echo "tank $device /etc/nmraid/tank.key luks,discard,_netdev,$patience" >/etc/crypttab
  sed -i "s|^/dev/group/data |/dev/mapper/tank |" /etc/fstab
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

  step "a trim passes through LUKS"
  before=$(used)
  rm /srv/tank/secret
  sync
  fstrim /srv/tank
  eventually uses_at_most $((before - (32 << 20)))

  step "a second array has its members on NFS, and listens on addresses that come late"
  mkdir /srv/{export,nfs,far}
  echo "/srv/export 127.0.0.1(rw,no_root_squash,no_subtree_check,fsid=0)" >/etc/exports
  printf '[nfsd]\ngrace-time=10\nlease-time=10\n' >/etc/nfs.conf
  systemctl enable nfs-server
  systemctl restart nfs-server
  cat >>/etc/fstab <<END
127.0.0.1:/ /srv/nfs nfs4 x-systemd.before=nmraid@far.service,x-systemd.after=nfs-server.service 0 0
/dev/nmraid/far /srv/far ext4 ${options//tank/far} 0 2
END
  cat >/etc/systemd/system/address.service <<END
[Unit]
Before=network-online.target
[Service]
Type=oneshot
ExecStart=sleep 5
ExecStart=ip address add 192.0.2.1/32 dev lo
[Install]
WantedBy=network-online.target
END
  systemctl daemon-reload
  systemctl enable address.service
  mount /srv/nfs
  nmraid create far /srv/nfs/{a,b,c} --parity 1 --member-size 96M
  nmraid start far
  mkfs.ext4 -q "$(nmraid attach far)"
  mount /srv/far
  install /usr/share/doc/nmraid/examples/mail-hook /etc/nmraid/
  echo '{"listen": "192.0.2.1:10809", "listen-insecure": true, "metrics": "192.0.2.2:19809",
    "metrics-public": true, "hook": "/etc/nmraid/mail-hook"}' >/etc/nmraid/far.json
  leave_dirty /srv/far/remote
}

# usage: greeting ADDRESS PORT LENGTH [REQUEST]      Both addresses are the guest's own.
greeting() { { printf %b "${4:-}" >&0 && head -c "$3"; } <>"/dev/tcp/$1/$2"; }

phase_networked() {
  mounted_at_boot
  mountpoint /srv/far
  cmp /share/large /srv/far/remote
  [ "$(greeting 192.0.2.1 10809 8)" = NBDMAGIC ]
  # As from a slow DHCP server, which network-online.target did not wait for.
  ip address add 192.0.2.2/32 dev lo
  [ "$(greeting 192.0.2.2 19809 12 'GET /metrics HTTP/1.0\r\n\r\n')" = "HTTP/1.1 200" ]

  step "the hook's mail arrives through exim"
  nmraid fail far /srv/nfs/b
  eventually grep -rq "^Subject: nmraid far on .*: member_failed" /var/mail
  grep -rq degraded /var/mail
}

"phase_$PHASE"
echo
echo "GUEST PASSED"
