"""Runs the commands of docs/guide/, section by section, on files and loopback addresses."""

import os
import re
import shutil
import urllib.request

import pytest

from harness import PROJECT, Array, Client, MiB, wait_until
from harness.attached import attach, needs_block_device, remove_devices, text_of
from harness.damage import rot
from harness.disks import make_visible
from harness.volume import Volume


def commands_in(text):
    """Those in shell blocks, or else those of a table with the heading "Run"."""
    if "| Run |" in text:
        return "\n".join(re.findall(r"\| `(nmraid .*)` \|$", text, re.M))
    return "".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S))


PAGES = sorted((PROJECT / "docs" / "guide").glob("*.md"))
SECTIONS = {section.partition("\n")[0]: commands_in(section)
            # test_backup_guide.py runs the two pages on backups.
            for page in PAGES if not page.stem.endswith("backups")
            for section in re.split(r"^#+ ", page.read_text(), flags=re.M)}
# These need the device mapper or systemd, so tests/guest/systemd_scenario.sh takes their steps.
TESTED = {"LVM on the volume", "Open and mount it at boot"}


def section(title):
    TESTED.add(title)
    return pytest.mark.parametrize("commands", [SECTIONS[title]], ids=[""])


class Reader:
    """Somebody who types the commands, on a machine whose disks are files."""

    def __init__(self, machine):
        self.machine = machine
        self.disks = dict(zip("bcdefghi", machine.files(8)))
        self.array = Array(machine, list(self.disks.values())[:6])
        self.port = machine.free_port()
        for folder in "etc/nmraid", "srv", "mnt":
            (machine.dir / folder).mkdir(parents=True)
        machine.env["NMRAID_CONFIG_DIR"] = str(machine.dir / "etc" / "nmraid")

    def with_array(self, filled=8 * MiB):
        self.array.json("create", *self.array.members, "--parity", 2)
        self.array.start()
        return self.array.fill(filled) if filled else self.array

    def with_volumes(self, *names):
        """The first has data, and the snapshot `monday`, since which it has changed."""
        self.array.json("create", *self.array.members, "--parity", 2, "--size", 0)
        self.array.start()
        volumes = [Volume.create(self.array, name, 16 * MiB) for name in names]
        monday = volumes[0].write(0, 2 * MiB).snapshot("monday")
        return volumes[0].write(MiB, 2 * MiB), monday

    def types(self, commands):
        for pattern, replacement in [
            (r"(?<![\w/])/(etc|srv|mnt)/", rf"{self.machine.dir}/\1/"),
            (r"\btank\b", self.array.name),
            (r"/dev/sd(.)", lambda match: str(self.disks[match[1]])),
            (r"/usr/share/doc/nmraid", str(PROJECT / "docs")),
            (r"192\.0\.2\.", "127.0.0."),
            (r"\b(10809|19809)\b", str(self.port)),
            (r"\b2T\b", "32M"),
            (r"\b(\d+)G\b", r"\1M"),
        ]:
            commands = re.sub(pattern, replacement, commands)
        return self.machine.run("bash", "-euxo", "pipefail", "-c", commands).stdout

    def finds_healthy(self, data=4, parity=2):
        status = self.array.verify().status()
        assert (status["state"], status["can_lose"]) == ("healthy", parity)
        assert (status["code"]["data"], status["code"]["parity"]) == (data, parity)
        return status

    def state_of(self, letter):
        states = {entry["path"]: entry["state"] for entry in self.array.status()["members"]}
        return states.get(str(self.disks[letter]))


@pytest.fixture
def reader(machine):
    made = Reader(machine)
    yield made
    remove_devices(made.array)


@needs_block_device
@section("Make an array and mount it")
def test_make(reader, commands):
    assert "healthy" in reader.types(commands)
    assert reader.array.start().status()["used"] > 0


@section("Add log members")
def test_add_log_members(reader, commands):
    reader.with_array()
    reader.types(commands)
    reader.finds_healthy()
    assert reader.state_of("h") == reader.state_of("i") == "log"


@section("Let the SSDs alone answer a flush")
def test_lower_the_log_parity(reader, commands):
    reader.with_array().run("add", reader.disks["h"], reader.disks["i"], "--log")
    assert "can lose 1 member" in reader.types(commands)


@section("A log member died, or is no longer wanted")
def test_remove_a_log_member(reader, commands):
    reader.with_array().run("add", reader.disks["h"], "--log")
    reader.types(commands)
    reader.finds_healthy()
    assert reader.state_of("h") is None


@section("Make volumes")
def test_make_volumes(reader, commands):
    assert re.search(r"/scratch .* thin", reader.types(commands))


@section("Change a volume")
def test_change_volume(reader, commands):
    web, _ = reader.with_volumes("web")
    reader.types(commands)
    web.within = "www"
    assert web.verify().entry()["size"] == 26 * MiB


@section("Destroy a volume")
def test_destroy_volume(reader, commands):
    reader.with_volumes("web")
    assert "would free" in reader.types(commands)
    assert reader.array.status()["volume_count"] == 1


@section("Take a snapshot")
def test_take_snapshot(reader, commands):
    reader.with_volumes("db", "web", "wal")
    assert len(re.findall(r"^  \S+@", reader.types(commands), re.M)) == 8


@section("Read a snapshot")
def test_read_snapshot(reader, commands):
    _, monday = reader.with_volumes("web")
    reader.types(commands)
    reader.machine.run("qemu-img", "convert", "mnt/monday.qcow2", "monday.img")
    assert (reader.machine.dir / "monday.img").read_bytes()[:2 * MiB] == monday.contents.image


@section("Roll back")
def test_roll_back(reader, commands):
    web, monday = reader.with_volumes("web")
    reader.types(commands)
    web.contents = monday.contents
    web.verify()


@section("Clone a snapshot")
def test_clone(reader, commands):
    web, _ = reader.with_volumes("web")
    reader.types(commands)
    for name in "vm7", "vm8":
        web.copy(name).verify()


@section("List what has changed")
def test_diff(reader, commands):
    reader.with_volumes("web")
    assert reader.types(commands).endswith(f"\n{MiB} {2 * MiB}\n")


@section("Keep or destroy a snapshot")
def test_keep_snapshot(reader, commands):
    web, _ = reader.with_volumes("web")
    reader.types(commands)
    assert web.verify().entry()["snapshots"] == []


@section("A disk died")
def test_died(reader, commands):
    reader.with_array().stop()
    reader.disks["c"].unlink()
    reader.array.start()
    assert "degraded" in reader.types(commands)
    reader.finds_healthy()
    assert (reader.state_of("h"), reader.state_of("i")) == ("active", "spare")


@section("A disk was away and is back")
def test_back(reader, commands):
    array = reader.with_array()
    array.run("fail", reader.disks["c"])
    array.write(MiB, 3 * MiB)
    reader.types(commands)
    reader.finds_healthy()


@section("A disk is dying")
def test_dying(reader, commands):
    reader.with_array()
    reader.types(commands)
    reader.finds_healthy()
    assert [reader.state_of(letter) == "active" for letter in "cdhi"] == [False, False, True, True]


@section("The errors had another cause")
def test_clear(reader, commands):
    array = reader.with_array()
    rot(next(place for place in array.row(0) if place.file == reader.disks["c"]))
    assert "1 block damaged" in reader.types(commands)
    assert array.member(reader.disks["c"])["errors"]["checksum"] == 0


@section("Which disk is slow?")
def test_top(reader, commands):
    reader.with_array()
    assert reader.types(commands).count(str(reader.disks["c"])) == 2


@section("The array will not start")
def test_no_start(reader, commands):
    array = reader.with_array().stop()
    shutil.rmtree(reader.machine.state_dir)
    array.refusal("start")
    assert array.name in reader.types(commands)
    reader.finds_healthy()


@section("Upgrade an older array")
def test_upgrade(reader, commands):
    array = reader.array
    array.json("create", *array.members, "--parity", 2, "--format", 1)
    array.start().fill(8 * MiB)
    assert "is in format 3 now" in reader.types(commands)
    assert reader.finds_healthy()["format"] == 3


@section("Rename an array")
def test_rename(reader, commands):
    array = reader.with_array()
    reader.types(commands)
    archive = Array(reader.machine, array.members, "archive")
    archive.contents = array.contents
    archive.verify()


@section("Retire a disk or an array")
def test_retire(reader, commands):
    array = reader.with_array()
    assert "forgotten" in reader.types(commands)
    array.refusal("start", *array.members)


@section("Copy out what is left")
def test_extract(reader, commands):
    array = reader.with_array().stop()
    expecting_loss = re.sub(r"(nmraid extract .*)", r"\1 || [ $? = 3 ]", commands)
    assert "rescued" in reader.types(expecting_loss)
    with open(reader.machine.dir / "mnt" / f"{array.name}.img", "rb") as image:
        found = image.read(8 * MiB)
    right = [found[at:at + 4096] == array.contents.image[at:at + 4096]
             for at in range(0, 8 * MiB, 4096)]
    assert len(right) / 4 < sum(right) < len(right)


@section("Scrub")
def test_scrub(reader, commands):
    array = reader.with_array()
    rot(array.row(0)[0])
    reader.types(commands)
    assert sum(entry["errors"]["checksum"] for entry in array.status()["members"]) > 0
    reader.finds_healthy()


@section("Pause or limit a job")
def test_steering(reader, commands):
    reader.with_array(32 * MiB)
    reader.types(commands.replace("50M", "1M"))
    assert reader.finds_healthy()["last_scrub"]["checked"] > 0


def lose_block(array, offset):
    for place in array.row(offset):
        if place.volume_offset in (offset, None):
            rot(place)
    array.run("scrub", status=3)


@needs_block_device
@section("On ext4")
def test_lost_file_on_ext4(reader, commands, rng):
    machine, array = reader.machine, reader.with_array(filled=0)
    tree = machine.dir / "tree"
    tree.mkdir()
    (tree / "unlucky").write_bytes(rng.randbytes(4 * MiB))
    (tree / "lucky").write_bytes(rng.randbytes(MiB))
    device = attach(array)
    machine.run("mkfs.ext4", "-q", "-d", tree, device)
    block = int(machine.run("debugfs", "-R", "bmap unlucky 512", device).stdout)
    lose_block(array, block * 4096)
    assert re.findall(r"\w*lucky", reader.types(commands)) == ["unlucky"]


@needs_block_device
@section("On XFS")
def test_lost_file_on_xfs(reader, commands, rng):
    machine = reader.machine
    for disk in reader.disks.values():
        os.truncate(disk, 160 * MiB)
    array = reader.with_array(filled=0)
    (machine.dir / "contents").write_bytes(rng.randbytes(4 * MiB))
    (machine.dir / "prototype").write_text(
        "boot\n0 0\nd--755 0 0\nlucky ---644 0 0 contents\n"
        "folder d--755 0 0\nunlucky ---644 0 0 contents\n$\n$\n")
    device = attach(array)
    machine.run("mkfs.xfs", "-q", "-p", "prototype", device)
    extent = machine.run("xfs_db", "-r", "-c", "path /folder/unlucky", "-c", "dblock 512",
                         "-c", "daddr", device).stdout
    lose_block(array, int(extent.split()[-1]) * 512)
    found = reader.types(commands)
    assert "type data" in found and re.findall(r"\S*lucky", found) == ["folder/unlucky"]


@section("Grow")
def test_grow(reader, commands):
    before = reader.with_array().status()["size"]
    reader.types(commands)
    assert reader.finds_healthy(data=5)["size"] > before


@section("Add parity, or change the code")
def test_add_parity(reader, commands):
    reader.with_array()
    reader.types(commands)
    assert reader.finds_healthy(parity=3)["code"]["name"] == "cauchy"


@needs_block_device
@section("Shrink, and take a disk out")
def test_shrink(reader, commands, rng):
    machine, array = reader.machine, reader.with_array(filled=0)
    device, folder = attach(array), machine.dir / "srv" / array.name
    folder.mkdir()
    machine.run("mkfs.ext4", "-q", device)
    machine.run("mount", device, folder)
    contents = rng.randbytes(4 * MiB)
    (folder / "file").write_bytes(contents)
    reader.types(commands)
    status = array.status()
    assert (status["state"], status["size"], len(status["members"])) == ("healthy", 32 * MiB, 5)
    array.run("detach")
    machine.run("e2fsck", "-f", "-n", attach(array))
    machine.run("debugfs", "-R", f"dump file {folder}/copy", device)
    assert (folder / "copy").read_bytes() == contents


@section("Monitor the array")
def test_monitoring(reader, commands):
    machine = reader.machine
    sendmail, mail = machine.dir / "sendmail", machine.dir / "mail"
    sendmail.write_text(f"#!/bin/sh\ncat >{mail}.part && mv {mail}.part {mail}\n")
    sendmail.chmod(0o755)
    machine.env["PATH"] = f"{machine.dir}:{machine.env['PATH']}"
    array = reader.with_array()
    reader.types(commands)
    array.run("fail", reader.disks["c"])
    wait_until(mail.exists, "the mail")
    assert re.search(rf"\nSubject: nmraid {array.name} on .*: member_failed\n", mail.read_text())
    assert "degraded" in mail.read_text()

    no_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with no_proxy.open(f"http://127.0.0.1:{reader.port}/metrics") as page:
        served = set(re.findall(r"^nmraid_\w+", page.read().decode(), re.M))
    rules = (PROJECT / "docs" / "examples" / "alerts.yml").read_text()
    assert set(re.findall(r"nmraid_\w+", rules)) - served == set()


@needs_block_device
@section("Format the volume")
def test_luks(reader, commands):
    array = reader.with_array(filled=0)
    reader.types(commands)
    with Client(array.restart().uri) as client:
        assert client.read(0, 4) == b"LUKS"


@section("With QEMU")
def test_virtual_machine(reader, commands):
    array = reader.with_array()
    reader.machine.nmraid("set", array.name, "--thin")
    image = reader.machine.dir / "mnt" / "guest.qcow2"
    reader.machine.run("qemu-img", "create", "-f", "qcow2", image, "4M")
    reader.machine.run("qemu-io", "-c", "write -P 7 0 4M", image)
    reader.types(commands.replace("40G", "8M").replace("libvirt-qemu", str(os.getgid())))
    with Client(f"nbd+unix:///{array.name}/web?socket={array.socket}") as client:
        assert client.read(0, 4 * MiB) == bytes([7]) * 4 * MiB


def with_guest_volume(reader):
    array = reader.with_array(filled=0)
    reader.machine.nmraid("set", array.name, "--thin")
    reader.machine.nmraid("volume", "create", f"{array.name}/web", "8M", "--sector-size", 512,
                          "--group", os.getgid(), "--hide-contents")
    return f"nbd+unix:///{array.name}/web?socket={array.socket}"


@section("A guest on another host")
def test_remote_guest(reader, commands):
    with_guest_volume(reader)
    assert "virtual size" in reader.types(commands)


# A guest that copies its boot sector to the next sector, and resets the machine.
BOOT_SECTOR = bytes.fromhex(
    "31c0 8ec0 bb007c"  # ES:BX = 0:7c00
    "b80103 b90200 b600 cd13"  # the BIOS writes one sector, the second
    "b0fe e664 f4"  # the keyboard controller resets
).ljust(510, b"\0") + b"\x55\xaa"


@needs_block_device
@pytest.mark.parametrize("kind", ["block", "network"])
def test_libvirt(reader, kind):
    machine, array, uri = reader.machine, reader.array, with_guest_volume(reader)
    page = (PROJECT / "docs" / "guide" / "virtual-machines.md").read_text()
    disk = re.search(rf"<disk type='{kind}'.*?</disk>", page, re.S)[0]
    disk = disk.replace("tank", array.name).replace("/run/nmraid", str(machine.run_dir))
    with Client(uri) as client:
        client.write(0, BOOT_SECTOR)
    if kind == "block":
        machine.nmraid("attach", f"{array.name}/web")
    (machine.dir / "guest.xml").write_text(
        "<domain type='qemu'><name>guest</name><memory unit='MiB'>32</memory>"
        "<os><type arch='x86_64'>hvm</type></os><on_reboot>destroy</on_reboot>"
        f"<devices>{disk}</devices></domain>")
    # virt-qemu-run is libvirt without its daemon, and keeps all its state in this folder. As root
    # it would want the accounts of a system-wide libvirt.
    root = machine.dir / "libvirt"
    (root / "etc").mkdir(parents=True)
    (root / "etc" / "qemu.conf").write_text('stdio_handler = "file"\n')
    runner = machine.spawn("unshare", "--map-user=nobody", "--map-group=nogroup", "virt-qemu-run",
                           "--root", root, "guest.xml", env={"HOME": str(machine.dir)})
    try:
        # It does not always exit when its guest has ended.
        wait_until(lambda: runner.poll() is not None
                   or "shutting down" in text_of(root / "log/qemu/guest.log"), "the guest to end")
    finally:
        runner.terminate()
    with Client(uri) as client:
        assert client.read(512, 512) == BOOT_SECTOR


@needs_block_device
@section("Move in with few new disks")
def test_moving_in(reader, commands, rng):
    machine, array = reader.machine, reader.array
    old, new = machine.dir / "srv" / "old", machine.dir / "srv" / array.name
    old.mkdir()
    (old / "file").write_bytes(rng.randbytes(4 * MiB))
    for letter in "bcde":
        machine.run("mkswap", reader.disks[letter])
    reader.types(commands)
    status = array.status()
    assert (status["can_lose"], status["code"]["data"], status["stripe_size"]) == (2, 4, MiB)
    machine.run("umount", new)
    machine.run("mount", f"/dev/nmraid/{array.name}", new)
    assert (new / "file").read_bytes() == (old / "file").read_bytes()


@section("On the old host")
def test_leaving_a_host(reader, commands):
    array = reader.with_array()
    reader.types(commands)
    array.refusal("status")


@section("On the new host")
def test_arriving_at_a_host(reader, commands):
    array = reader.with_array().stop()
    shutil.rmtree(reader.machine.state_dir)
    make_visible(reader.machine, *(reader.machine.loop(disk) for disk in array.members[::-1]))
    reader.types(commands)
    reader.finds_healthy()


@section("Members on other hosts")
def test_remote_members(reader, commands):
    first = re.search(r"^nbdkit .*\n", commands, re.M)[0]
    second = first.replace(".11", ".12").replace("sdb", "sdc")
    reader.types(commands.replace(first, first + second))
    reader.array.fill(4 * MiB)
    reader.finds_healthy(data=2, parity=1)


def test_every_section_with_commands_is_run():
    assert TESTED == {title for title, commands in SECTIONS.items() if commands}


def test_the_index_lists_every_page():
    index = (PROJECT / "docs" / "guide.md").read_text()
    assert [page.name for page in PAGES if f"(guide/{page.name})" not in index] == []


def test_every_link_of_the_manual_leads_somewhere():
    def anchors(page):
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
                for heading in re.findall(r"^#+ (.*)", page.read_text(), re.M)]

    broken = []
    for page in [PROJECT / "README.md", *(PROJECT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
