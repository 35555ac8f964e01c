#!/bin/bash
# Runs in the guest, once a boot. The array tank is on the first GPT partitions of disk1 to disk3,
# beside other file systems, and the array pool is on the whole of disk4 and disk5.
set -euo pipefail
# shellcheck source=checks.sh
. /share/checks.sh
disk=/dev/disk/by-id/virtio-disk

report() {
  [ $? != 0 ] || return 0
  echo "FAILED at: $BASH_COMMAND"
  journalctl --no-pager -n 40 -u 'nmraid*'
}
trap report EXIT

# usage: says PATTERN COMMAND...
says() {
  local output
  output=$("${@:2}" 2>&1)
  grep -q "$1" <<<"$output" || die "${*:2} said: $output"
}

# usage: add_to_fstab ARRAY
add_to_fstab() {
  nmraid start "$1" --memory 32M
  nmraid attach "$1"
  mkfs.ext4 -q "/dev/nmraid/$1"
  mkdir -p "/srv/$1"
  echo "/dev/nmraid/$1 /srv/$1 ext4 _netdev,x-systemd.requires=nmraid-attach@$1.service,\
x-systemd.device-timeout=11min 0 2" >>/etc/fstab
  mount "/dev/nmraid/$1" "/srv/$1"
  cp /share/small "/srv/$1/"
  umount "/srv/$1"
}

# usage: with_scsi_disk PARAMETER...      Makes /dev/sda anew.
with_scsi_disk() {
  udevadm settle
  eventually modprobe -r scsi_debug
  modprobe scsi_debug dev_size_mb=64 "$@"
  eventually test -b /dev/sda
  udevadm settle
}

check_unfit_disks() {
  step "disks with large sectors, and zoned ones"
  with_scsi_disk zbc=host-managed zone_size_mb=8
  refused 'zoned disk' nmraid create odd /dev/sda ${disk}6 --parity 1 --force
  with_scsi_disk physblk_exp=5
  refused 'sectors of 16' nmraid create odd /dev/sda ${disk}6 --parity 1 --force
  refused 'sectors of 16' nmraid add pool /dev/sda --spare --force
  nmraid create odd /root/odd{1,2} --member-size 64M --parity 1
  dd if=/root/odd2 of=/dev/sda bs=1M conv=sparse,fsync status=none
  says 'sectors of 16' nmraid start odd /root/odd1 /dev/sda --memory 16M
  says 'active.*/dev/sda' nmraid status odd
  says 'scsi_debug  *[0-9a-f][0-9a-f]*  */dev/disk/by-id/' nmraid status odd
  says " $(lsblk --nodeps --noheadings --output SERIAL /dev/sda) " nmraid status odd
  nmraid stop odd
  nmraid wipe /root/odd1 /dev/sda --force
}

phase_install() {
  dpkg -i /share/nmraid.deb
  for number in 1 2 3; do
    printf 'label: gpt\n,128M\n,\n' | sfdisk --quiet $disk$number
    eventually test -b $disk$number-part2
    mkfs.ext4 -q -L beside$number $disk$number-part2
  done
  nmraid create tank "$(realpath ${disk}1-part1)" "$(realpath ${disk}2-part1)" \
    "$(realpath ${disk}3-part1)" --parity 1 --format 1
  nmraid create pool ${disk}{4,5} --parity 1
  says gpt wipefs ${disk}4
  add_to_fstab tank
  add_to_fstab pool
  refused 'volume of tank itself' nmraid add tank /dev/nmraid/tank --force
  check_unfit_disks
  # The next boot has to find the members by their labels alone.
  rm -r /var/lib/nmraid/*
}

mounted_at_boot() {
  for array in tank pool; do
    eventually mountpoint /srv/$array
    cmp /share/small /srv/$array/small
  done
  says '^pool: healthy' nmraid status pool
}

phase_shuffled() {
  mounted_at_boot
  says '^tank: healthy' nmraid status tank
  for number in 1 2 3; do
    says "active.*$(realpath $disk$number-part1)" nmraid status tank
    says 'No errors' sfdisk --verify $disk$number
    e2fsck -fn /dev/disk/by-label/beside$number >/dev/null
  done
  says nmraid-pool lsblk --output PARTLABEL ${disk}4
  says '^pool .*running' nmraid scan
  nmraid scan
}

phase_dead() {
  mounted_at_boot
  nmraid status tank
  says "serial disk2, ${disk}2-part1) is missing" nmraid status tank
  nmraid add tank ${disk}6
  nmraid job tank wait
  says "disk6  *${disk}6" nmraid status tank
}

"phase_${PHASE:?}"
no_io_errors
echo
echo "GUEST PASSED"
