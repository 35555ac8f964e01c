"""Runs the commands of docs/guide/, section by section, on files and loopback addresses."""

import re
import shutil
import urllib.request

import pytest

from harness import PROJECT, Array, Client, MiB, wait_until
from harness.attached import attach, needs_block_device, remove_devices
from harness.damage import rot


def commands_in(text):
    """Those in shell blocks, or else those of a table with the heading "Run"."""
    if "| Run |" in text:
        return "\n".join(re.findall(r"\| `(nmraid .*)` \|$", text, re.M))
    return "".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S))


PAGES = sorted((PROJECT / "docs" / "guide").glob("*.md"))
SECTIONS = {section.partition("\n")[0]: commands_in(section)
            for page in PAGES for section in re.split(r"^##? ", page.read_text(), flags=re.M)}
TESTED = set()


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

    def types(self, commands):
        for pattern, replacement in [
            (r"(?<![\w/])/(etc|srv|mnt)/", rf"{self.machine.dir}/\1/"),
            (r"\btank\b", self.array.name),
            (r"/dev/sd(.)", lambda match: str(self.disks[match[1]])),
            (r"/usr/share/doc/nmraid", str(PROJECT / "docs")),
            (r"192\.0\.2\.", "127.0.0."),
            (r"\b(10809|9633)\b", str(self.port)),
            (r"\b2T\b", "32M"),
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
    assert "is in format 2 now" in reader.types(commands)
    assert reader.finds_healthy()["format"] == 2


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


@needs_block_device
@section("Which file is lost?")
def test_lost_file(reader, commands, rng):
    machine, array = reader.machine, reader.with_array(filled=0)
    tree = machine.dir / "tree"
    tree.mkdir()
    (tree / "unlucky").write_bytes(rng.randbytes(4 * MiB))
    (tree / "lucky").write_bytes(rng.randbytes(MiB))
    device = attach(array)
    machine.run("mkfs.ext4", "-q", "-d", tree, device)
    block = int(machine.run("debugfs", "-R", "bmap unlucky 512", device).stdout)
    for place in array.row(block * 4096):
        if place.volume_offset in (block * 4096, None):
            rot(place)
    array.run("scrub", status=3)
    assert re.findall(r"\w*lucky", reader.types(commands)) == ["unlucky"]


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
@section("Encrypt with LUKS")
def test_luks(reader, commands):
    array = reader.with_array(filled=0)
    reader.types(commands)
    with Client(array.restart().uri) as client:
        assert client.read(0, 4) == b"LUKS"


@section("Serve a virtual machine")
def test_virtual_machine(reader, commands):
    array = reader.with_array()
    image = reader.machine.dir / "mnt" / "guest.qcow2"
    reader.machine.run("qemu-img", "create", "-f", "qcow2", image, "4M")
    reader.machine.run("qemu-io", "-c", "write -P 7 0 4M", image)
    assert "virtual size" in reader.types(commands)
    array.contents.record(0, bytes([7]) * 4 * MiB)
    array.verify()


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
