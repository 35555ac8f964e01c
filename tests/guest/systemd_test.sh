#!/bin/bash
# usage: sudo tests/guest/systemd_test.sh [BUILD_FOLDER]
# Boots a Debian system with systemd five times: see systemd_scenario.sh. The package is made from
# the programs in BUILD_FOLDER, where the system's image is kept for the next run.
set -euo pipefail
# shellcheck source=host.sh
. "$(dirname "$0")/host.sh"
build=$(realpath "${1:-build}")

# usage: make_system DEPENDENCIES IMAGE
# It gets no library but those that the package asks for.
make_system() {
  local root=$work/root
  "$guest_dir/../../tools/install-packages.sh" boot
  mmdebstrap --quiet --variant=essential --include="systemd-sysv,udev,kmod,e2fsprogs,mount,cryptsetup,$1" \
    bookworm "$root"
  cp -r "$kernel/lib/modules" "$root/usr/lib/"
  mkdir "$root/share"
  echo "share /share 9p trans=virtio,msize=262144 0 0" >"$root/etc/fstab"
  cat >"$root/etc/systemd/system/scenario.service" <<'UNIT'
[Unit]
After=multi-user.target remote-fs.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /share/systemd_scenario.sh
StandardOutput=tty
UNIT
  mkfs.ext4 -q -d "$root" "$2.new" 1G >/dev/null
  mv "$2.new" "$2"
}

if [ "$(id -u)" != 0 ]; then
  echo "Making the guest's system needs root: run this with sudo." >&2
  exit 1
fi
prepare "$build"
cpack --config "$build/CPackConfig.cmake" -B "$work/package"
cp "$work"/package/*.deb "$work/share/nmraid.deb"
dependencies=$(dpkg-deb --field "$work/share/nmraid.deb" Depends | sed 's/ ([^)]*)//g; s/ | [^,]*//g')
image=$build/guest/system-$(cksum <<<"$dependencies" | cut -d' ' -f1).img
[ -e "$image" ] || make_system "$dependencies" "$image"
cp --sparse=always "$image" "$work/system"
random_file small 2
random_file large 48

# usage: boot_into PHASE DISK...
boot_into() {
  echo "== $1"
  boot 400 1024 "root=/dev/vda rw systemd.wants=scenario.service systemd.show_status=error \
systemd.mask=serial-getty@ttyS0.service systemd.setenv=PHASE=$1" system "${@:2}"
}

boot_into install disk{1..6}
boot_into serve disk{6..1}
boot_into degraded disk{1,2,4,5,6}
boot_into whole disk{1..6}
boot_into encrypted disk{1..6}
echo "All five boots passed."
