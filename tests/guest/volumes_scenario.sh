#!/bin/bash
# Runs in the guest: volumes, snapshots and clones as block devices. udev runs, but systemd does not.
set -euo pipefail
export PATH=/share/bin:/usr/sbin:/usr/bin SYSTEMD_IGNORE_CHROOT=1
# shellcheck source=checks.sh
. /share/checks.sh
devices=/dev/nmvol/tank

trap report_logs EXIT

start() { nmraid start tank --memory 32M --driver "$DRIVER" >/dev/null; }

# Each transaction moves money and adds a row, so a torn one shows in the sums.
write_database() {
  until [ -e /run/stop ]; do
    for _ in {1..5}; do
      echo "begin; update account set money = money - 1 where id = 1;
        insert into entry values (randomblob(3000));
        update account set money = money + 1 where id = 2; commit;"
    done | sqlite3 -bail /mnt/db/bank
    touch /run/load.alive
  done
}

mkdir -p /run/udev/rules.d /mnt/{db,old,one,two}
cp /share/*.rules /run/udev/rules.d/
/lib/systemd/systemd-udevd --daemon --resolve-names=never
nmraid create tank /dev/vd[a-f] --parity 2 --size 0
start

step "snapshots under a writing SQLite"
nmraid volume create tank/db 64M
mkfs.ext4 -q -L db "$(nmraid attach tank/db)"
udevadm trigger --settle $devices/db
mount $devices/db /mnt/db
sqlite3 /mnt/db/bank "create table account (id, money); create table entry (text);
  insert into account values (1, 0), (2, 0);"
write_database &
writer=$!
for round in 1 2 3; do
  load_goes_on
  nmraid snapshot tank/db@$round
done
load_goes_on
touch /run/stop
wait $writer
before=0
for round in 1 2 3; do
  options=$(nmraid attach tank/db@$round --json | jq -r .mount_options.ext4)
  e2fsck -fn $devices/db@$round &>/dev/null
  mount -o "$options" $devices/db@$round /mnt/old
  # SQLite may have to roll a transaction back, and so needs a copy that it can write to.
  rm -f /run/bank* && cp /mnt/old/bank* /run/
  [ "$(sqlite3 /run/bank 'pragma integrity_check')" = ok ]
  rows=$(sqlite3 /run/bank 'select count(*) from entry')
  [ "$(sqlite3 /run/bank 'select group_concat(money) from account')" = "-$rows,$rows" ]
  [ "$rows" -gt "$before" ]
  echo "snapshot $round has $rows whole transactions"
  before=$rows
  udevadm settle
  [ "$(realpath /dev/disk/by-label/db)" = "$(realpath $devices/db)" ]
  umount /mnt/old
done
umount /mnt/db

step "two clones of one image, side by side"
nmraid volume create tank/image 32M --thin
mkfs.ext4 -q "$(nmraid attach tank/image)"
mount $devices/image /mnt/old
cp /share/small /mnt/old/system
nmraid snapshot tank/image@gold
umount /mnt/old
nmraid detach tank/image
for clone in one two; do
  nmraid clone tank/image@gold tank/$clone
  mount "$(nmraid attach tank/$clone)" /mnt/$clone
done
nmraid destroy tank/image --recursive
echo changed >/mnt/two/system
start_load /mnt/one

step "a rename, a restart and a kill, under load"
nmraid rename tank/one tank/first
udevadm settle
[[ ! -L $devices/one && $(udevadm info --query=symlink $devices/first) == *nmvol/tank/first* ]]
nmraid restart tank >/dev/null
load_goes_on
pid=$(daemon_pid)
kill -KILL "$pid"
eventually test ! -e "/proc/$pid/fd/0"
start
load_goes_on
stop_load
if [ "$DRIVER" = nbd ]; then
  nmraid resize tank/two 48M
  [ "$(blockdev --getsize64 $devices/two)" = $((48 << 20)) ]
fi
same /share/small /mnt/one/system
same <(echo changed) /mnt/two/system
[ ! -e /mnt/two/load ]
refused "mounted on" nmraid stop tank
umount /mnt/one /mnt/two
for clone in first two; do e2fsck -fn $devices/$clone &>/dev/null; done

step "a guest's partitions and LVM"
nmraid volume create tank/guest 32M --sector-size 512
nmraid attach tank/guest
printf 'label: gpt\ntype=lvm\n' | sfdisk --quiet $devices/guest
eventually test -b $devices/guest:part1
udevadm settle
vgcreate --quiet inner "$(realpath $devices/guest:part1)"
lvcreate --quiet --yes --name root --size 8M inner
udevadm settle
vgchange --quiet --activate n inner
nmraid detach tank/guest
nmraid set tank/guest --hide-contents
nmraid attach tank/guest
[ "$DRIVER" != nbd ] || nmraid resize tank/guest 40M
# udev reads a partition table again when a writer closes the device.
: >>$devices/guest
udevadm settle
[[ $(lsblk --noheadings $devices/guest | wc -l) == 1 && ! -e /dev/inner ]]
nmraid snapshot tank/guest@now
nmraid attach tank/guest@now
eventually test -b $devices/guest@now:part1
udevadm settle
[ ! -e /dev/inner ]

no_io_errors
nmraid stop tank
udevadm settle
[ ! -e $devices ]
echo "GUEST PASSED"
