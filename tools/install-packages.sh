#!/bin/bash
# usage: tools/install-packages.sh [GROUP...]
# Installs the Debian 12 packages of each GROUP that are missing. The default is build and run.
set -euo pipefail

declare -A groups=(
  [build]="g++ cmake ninja-build pkg-config liburing-dev libisal-dev libspdlog-dev libcli11-dev
    nlohmann-json3-dev libnbd-dev libsystemd-dev libblkid-dev libnl-genl-3-dev libgnutls28-dev
    libfdisk-dev libxxhash-dev libzstd-dev dpkg-dev file"
  [run]="libnbd-bin fuse3 e2fsprogs kmod"
  [test]="libgtest-dev libjerasure-dev python3-pytest python3-libnbd nbdkit nbd-client qemu-utils
    fio gnutls-bin prometheus gddrescue jq man-db cryptsetup-bin fdisk git qemu-system-x86
    busybox-static cpio systemd nbdkit-plugin-python nbdkit-plugin-dev xz-utils lvm2 xfsprogs tmux
    udev libvirt-clients libvirt-daemon-driver-qemu rsync openssh-server openssh-client sqlite3
    faketime restic"
  [lint]="clang-format-19 clang-tidy-19 shellcheck flake8 mypy"
  [bench]="mdadm sqlite3 valgrind"
  [ceph]="ceph-mon ceph-osd ceph-common qemu-block-extra"
  [boot]="mmdebstrap"
  [toolchains]="clang-19 libgtest-dev g++-aarch64-linux-gnu qemu-user"
)

[ $# -gt 0 ] || set -- build run
missing=()
for group in "$@"; do
  if [ -z "${groups[$group]:-}" ]; then
    echo "no package group '$group'; there are: ${!groups[*]}" >&2
    exit 2
  fi
  for package in ${groups[$group]}; do
    status=$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed* ]] || missing+=("$package")
  done
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)
if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]:-env}" >/dev/null; then
  echo "Nothing can be installed without apt-get, and root or sudo. Going on; if a later step" \
    "fails, install what your system has for these Debian packages: ${missing[*]}" >&2
  exit 0
fi
echo "Installing ${missing[*]}" >&2
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3
  -o DPkg::Lock::Timeout=300)
# An unrelated source that is out of reach must not stop us.
"${apt[@]}" update || echo "apt-get update failed; trying with the lists at hand" >&2
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null
