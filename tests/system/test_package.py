"""The installed tree and the Debian package are complete, and work away from the checkout."""

import re
import shutil

from harness import PROJECT
from harness.machine import BIN

BUILD = BIN.parent
FILES = [
    "bin/nmraid", "bin/nmraidd", "sbin/nmraid-shutdown", "lib/udev/rules.d/69-nmraid.rules",
    "lib/systemd/system/nmraid@.service", "lib/systemd/system/nmraid-scrub@.timer",
    "share/man/man8/nmraid.8", "share/man/man8/nmraidd.8", "share/doc/nmraid/guide.md",
    "share/bash-completion/completions/nmraid", "share/doc/nmraid/examples/mail-hook",
    "share/doc/nmraid/guide/failed-disk.md", "lib/udev/rules.d/61-nmraid-volume.rules",
    "lib/systemd/system/nmraid-volume@.service", "lib/systemd/system/nmraid-arrays.target",
    "lib/systemd/system/timers.target.wants/nmraid-schedule.timer",
]


def check_tree(machine, prefix):
    assert [name for name in FILES if not list(prefix.glob(name + "*"))] == []
    for unit in (prefix / "lib/systemd/system").glob("*.service"):
        for program in re.findall(r"^Exec\w+=\+?(\S+)", unit.read_text(), re.M):
            installed = shutil.which(program, path=f"{prefix}/bin:{prefix}/sbin")
            assert installed, unit
    for program in (prefix / "bin").iterdir():
        assert str(BUILD) not in machine.run("ldd", program).stdout

    quickstart = shutil.copy(PROJECT / "tools" / "quickstart.sh", machine.dir)
    done = machine.run(quickstart, timeout=600, env={
        "PATH": "/usr/bin", "NMRAID_BIN": str(prefix / "bin"), "NMRAID_TREE": "/usr/include/linux"})
    assert done.stdout.count("files are intact") == 2


def test_cmake_install(machine):
    prefix = machine.dir / "a prefix"
    machine.run("cmake", "--install", BUILD, "--prefix", prefix)
    check_tree(machine, prefix)


def test_debian_package(machine):
    machine.run("cpack", "--config", BUILD / "CPackConfig.cmake", "-B", machine.dir, timeout=600)
    [package] = machine.dir.glob("nmraid_*.deb")
    depends = machine.run("dpkg-deb", "--field", package, "Depends").stdout
    names = {dependency.split()[0] for dependency in depends.split(",")}
    assert {"libisal2", "liburing2", "libnbd0", "libnl-genl-3-200", "libsystemd0"} <= names
    machine.run("dpkg-deb", "--extract", package, "root")
    check_tree(machine, machine.dir / "root" / "usr")
