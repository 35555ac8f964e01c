#!/bin/bash
# Runs in the guest: XFS on LVM, in a partition of a volume with sectors of 512 bytes.
# udev runs, but systemd does not.
set -euo pipefail
export PATH=/share/bin:/usr/sbin:/usr/bin SYSTEMD_IGNORE_CHROOT=1
# shellcheck source=checks.sh
. /share/checks.sh
device=/dev/nmraid/tank

trap report_logs EXIT

lvm() { command lvm "$1" --quiet "${@:2}"; }

mkdir -p /run/udev/rules.d
cp /share/*.rules /run/udev/rules.d/
/lib/systemd/systemd-udevd --daemon --resolve-names=never

step "partition, LVM, mkfs with the options that attach names"
nmraid create tank /dev/vd[a-f] --parity 2
nmraid start tank --memory 32M >/dev/null
reply=$(nmraid attach tank --driver "$DRIVER" --sector-size 512 --json)
read -ra options < <(jq -r .mkfs_options.xfs <<<"$reply")
[ "$(blockdev --getss $device)" = 512 ]
printf 'label: gpt\ntype=lvm\n' | sfdisk --quiet $device
partition=$(realpath $device)p1
udevadm settle
lvm vgcreate group "$partition"
lvm lvcreate --yes --name data --size 704M group
mkfs.xfs -q "${options[@]}" /dev/mapper/group-data
mount /dev/mapper/group-data /mnt
grep -q "sunit=512,swidth=2048" /proc/mounts
refused "in use by dm-" nmraid detach tank

step "kill the daemon and pull a disk, under load"
start_load /mnt
pid=$(daemon_pid)
kill -KILL "$pid"
eventually test ! -e "/proc/$pid/fd/0"
nmraid start tank --memory 32M >/dev/null
[ "$(blockdev --getss $device)" = 512 ]
unplug disk2
load_goes_on
stop_load

step "extend, trim, and write a single sector"
lvm lvextend --size +64M group/data
xfs_growfs /mnt >/dev/null
fstrim /mnt
cp /share/small /mnt/small
cp /share/small /run/expected
sync
for file in /mnt/small /run/expected; do
  direct=()
  [ $file != /mnt/small ] || direct=(oflag=direct)
  dd if=/share/small of=$file bs=512 seek=3 count=1 conv=notrunc,fsync "${direct[@]}" status=none
done
umount /mnt
lvm vgchange --activate n group
nmraid stop tank

step "udev activates the group after a new start, and all is there"
nmraid start tank --attach --driver "$DRIVER" --sector-size 512
eventually test -b /dev/group/data
xfs_repair -n /dev/mapper/group-data 2>/dev/null
mount /dev/mapper/group-data /mnt
cmp /run/expected /mnt/small
no_io_errors
umount /mnt

step "the same with LVM on the whole volume"
lvm vgremove --yes group
wipefs --quiet --all --force "$(realpath $device)p1" $device
eventually blockdev --rereadpt $device
lvm vgcreate whole $device
lvm lvcreate --yes --name data --size 8M whole
udevadm settle
lvm vgchange --activate n whole
nmraid detach tank
nmraid attach tank --driver "$DRIVER" --sector-size 512
eventually test -b /dev/whole/data

step "a group that the admin has deactivated stays so"
udevadm settle
lvm vgchange --activate n whole
udevadm trigger --settle --action=change $device
udevadm settle
[ ! -e /dev/whole/data ]
nmraid stop tank
echo "GUEST PASSED"
