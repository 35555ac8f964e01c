# shellcheck shell=bash
# The host's side of the guest tests: a kernel, an initramfs and QEMU. Needs no KVM.

guest_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
boot_modules=(virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4)
later_modules=(nbd autofs4 dm_crypt dm_delay xts ecb algif_skcipher xfs nfsd nfsv4)
# What makes the volume's device in the guest. Debian 12's usual kernel has no ublk.
driver=${NMRAID_GUEST_DRIVER:-nbd}
kernel_package=linux-image-amd64
if [ "$driver" = ublk ]; then
  kernel_package=linux-image-6.12-amd64
  later_modules+=(ublk_drv)
fi

download_kernel() {
  local package
  package=$(apt-cache "$@" depends $kernel_package | awk '$1 == "Depends:" { print $2; exit }')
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
  [ -d lib/modules ] || ln -s usr/lib lib
  version=$(ls lib/modules)
  depmod -b . "$version"
  modprobe -d . -S "$version" -a --show-depends "${boot_modules[@]}" "${later_modules[@]}" |
    sed -n 's|^insmod .*/\(lib/modules/[^ ]*\).*|\1|p' | sort -u | cpio --quiet -pd ..
  cp lib/modules/"$version"/modules.{order,builtin*} "../lib/modules/$version/"
  find ../lib -name '*.ko.xz' -exec unxz {} +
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
  kernel=$1/guest/kernel-$(cksum <<<"$kernel_package ${later_modules[*]}" | cut -d' ' -f1)
  mkdir -p "$1/guest"
  # Tests that run side by side share the folder.
  {
    flock 9
    fetch_kernel "$kernel"
  } 9>"$kernel.lock"
  work=$(mktemp -d "$1/guest/run.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  make_initramfs "$kernel" "$work/initramfs"
  truncate -s 256M "$work"/disk{1..6}
  mkdir "$work/share"
  cp "$guest_dir"/*.sh "$work/share/"
}

# usage: prepare_programs BUILD_FOLDER      As prepare, and adds /share/bin and the udev rules.
prepare_programs() {
  prepare "$1"
  mkdir "$work/share/bin"
  cp "$1"/bin/{nmraid,nmraidd} "$work/share/bin/"
  cp "$guest_dir"/../../systemd/*.rules "$work/share/"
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
        -append "console=ttyS0 loglevel=3 panic=-1 mitigations=off DRIVER=$driver $words" \
        -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
        -virtfs local,path=share,mount_tag=share,security_model=none "${drives[@]}"
  ) </dev/null | tee "$work/console"
  grep -q '^GUEST PASSED' "$work/console"
}

# usage: make_system PACKAGES IMAGE
make_system() {
  local root=$work/root
  "$guest_dir/../../tools/install-packages.sh" boot
  mmdebstrap --quiet --variant=essential --include="$1" bookworm "$root"
  mkdir "$root/share"
  echo "share /share 9p trans=virtio,msize=262144 0 0" >"$root/etc/fstab"
  cat >"$root/etc/systemd/system/scenario.service" <<'UNIT'
[Unit]
After=multi-user.target remote-fs.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /share/${SCENARIO}
StandardOutput=tty
UNIT
  mkfs.ext4 -q -d "$root" "$2.new" 1G >/dev/null
  mv "$2.new" "$2"
}

# usage: prepare_system BUILD_FOLDER [PACKAGE,...]
# As prepare, and adds the disk "system", a Debian with systemd, and /share/nmraid.deb. The system
# gets no library but those that the packages ask for. Its image is kept for the next run.
prepare_system() {
  local packages image
  if [ "$(id -u)" != 0 ]; then
    echo "Making the guest's system needs root: run this with sudo." >&2
    exit 1
  fi
  prepare "$1"
  cpack --config "$1/CPackConfig.cmake" -B "$work/package"
  cp "$work"/package/*.deb "$work/share/nmraid.deb"
  packages=systemd-sysv,udev,kmod,e2fsprogs,mount,${2:+$2,}$(
    dpkg-deb --field "$work/share/nmraid.deb" Depends | sed 's/ ([^)]*)//g; s/ | [^,]*//g')
  image=$1/guest/system-$(cksum <<<"$packages" | cut -d' ' -f1).img
  [ -e "$image" ] || make_system "$packages" "$image"
  cp --sparse=always "$image" "$work/system"
}

# usage: boot_into SCENARIO PHASE DISK...
# Boots the system, which runs the script SCENARIO with $PHASE set, and powers off.
boot_into() {
  echo "== $2"
  local unneeded=(serial-getty@ttyS0 systemd-binfmt e2scrub_reap exim4)
  boot 900 1024 "root=/dev/vda rw systemd.wants=scenario.service systemd.show_status=error \
$(printf 'systemd.mask=%s.service ' "${unneeded[@]}") systemd.setenv=DRIVER=$driver systemd.setenv=SCENARIO=$1 \
systemd.setenv=PHASE=$2" system "${@:3}"
}
