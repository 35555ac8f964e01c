# shellcheck shell=bash
# The host's side of the guest tests: a kernel, an initramfs and QEMU. Needs no KVM.

guest_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
boot_modules=(virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4)
later_modules=(nbd autofs4 dm_crypt xts ecb algif_skcipher)

download_kernel() {
  local package
  package=$(apt-cache "$@" depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
  [ -n "$package" ] && apt-get "$@" -qq -o APT::Sandbox::User="$(id -un)" download "$package"
}

# usage: fetch_kernel FOLDER
# Leaves Debian's kernel there as vmlinuz, and the modules that the guests use under lib/.
fetch_kernel() (
  [ ! -e "$1/vmlinuz" ] || return 0
  rm -rf "$1" && mkdir -p "$1/unpacked/lists/partial" && cd "$1/unpacked" || return
  if ! download_kernel; then
    # The system's package lists are old or absent, and only root could renew them.
    own_lists=(-o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD")
    apt-get "${own_lists[@]}" -qq update || true
    download_kernel "${own_lists[@]}"
  fi
  dpkg-deb -x linux-image-*.deb .
  version=$(ls lib/modules)
  depmod -b . "$version"
  modprobe -d . -S "$version" -a --show-depends "${boot_modules[@]}" "${later_modules[@]}" |
    sed -n 's|^insmod .*/\(lib/modules/[^ ]*\).*|\1|p' | sort -u | cpio --quiet -pd ..
  cp lib/modules/"$version"/modules.{order,builtin*} "../lib/modules/$version/"
  depmod -b .. "$version"
  mv "boot/vmlinuz-$version" ../vmlinuz
  cd .. && rm -rf unpacked
)

# usage: make_initramfs KERNEL_FOLDER OUTPUT
make_initramfs() (
  mkdir -p "$2.d/bin" && cd "$2.d" || return
  cp -r "$1/lib" "$guest_dir/init" .
  cp "$(command -v busybox)" bin/
  ln -sf busybox bin/sh
  echo "${boot_modules[*]}" >modules
  find . | cpio --quiet -o -H newc -R 0:0 >"$2"
)

# usage: prepare BUILD_FOLDER
# Makes the scratch folder $work, with six blank disks, and the folder that guests see as /share.
prepare() {
  kernel=$1/guest/kernel
  fetch_kernel "$kernel"
  work=$(mktemp -d "$1/guest/run.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  make_initramfs "$kernel" "$work/initramfs"
  truncate -s 256M "$work"/disk{1..6}
  mkdir "$work/share"
  cp "$guest_dir"/*.sh "$work/share/"
}

# usage: random_file NAME MEBIBYTES      The name is the seed.
random_file() {
  /usr/bin/python3 -c 'import random, sys
source = random.Random(sys.argv[1])
for _ in range(int(sys.argv[2])):
    sys.stdout.buffer.write(source.randbytes(1 << 20))' "$1" "$2" >"$work/share/$1"
}

# usage: boot SECONDS MEMORY KERNEL_WORDS DISK...
# Succeeds if the guest says that it passed, and powers off within the time.
boot() {
  local seconds=$1 memory=$2 words=$3 disk drives=()
  shift 3
  for disk in "$@"; do
    drives+=(-drive "file=$disk,format=raw,if=none,id=$disk,cache=unsafe"
      -device "virtio-blk-pci,drive=$disk,serial=$disk")
  done
  (
    cd "$work" &&
      nice timeout --foreground "$seconds" qemu-system-x86_64 -accel tcg -cpu max -smp 1 \
        -m "$memory" -nic none -nodefaults -display none -serial stdio -no-reboot \
        -kernel "$kernel/vmlinuz" -initrd initramfs \
        -append "console=ttyS0 loglevel=3 panic=-1 mitigations=off $words" \
        -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
        -virtfs local,path=share,mount_tag=share,security_model=none "${drives[@]}"
  ) </dev/null | tee "$work/console"
  grep -q '^GUEST PASSED' "$work/console"
}
