"""The guide's two pages on backups, with a real sshd on the loopback address."""

import contextlib
import os
import pwd
import re
import shutil
import socket
import sqlite3
import threading
from pathlib import Path

import pytest

from harness import BLOCK, PROJECT, Array, Machine, MiB, wait_until
from harness.attached import needs_block_device, remove_devices
from harness.volume import Volume

PAGES = "".join((PROJECT / "docs" / "guide" / page).read_text()
                for page in ("backups.md", "other-backups.md"))


def types(machine, title, **arrays):
    """Runs the shell blocks of a section, with these arrays in place of the guide's."""
    section = PAGES.split(f"\n## {title}\n")[1].split("\n#")[0]
    commands = "".join(re.findall(r"^```sh\n(.*?)^```", section, re.M | re.S))
    commands = re.sub(r"\b(tank|vault)\b", lambda match: arrays[match[1]].name, commands)
    commands = commands.replace("/mnt/", "").replace("root@", pwd.getpwuid(os.getuid())[0] + "@")
    return machine.run("bash", "-euxo", "pipefail", "-c", commands).stdout


def new_pool(machine, count):
    return Array.create(machine, machine.files(count, 96 * MiB), parity=1, size=0).start()


@pytest.fixture
def box2():
    far = Machine()
    try:
        yield far
        far.print_logs()
    finally:
        far.clean_up()


def let_in(near, far, vault):
    """Starts an sshd for `far` with the guide's authorized_keys, and has `near` find it as box2."""
    for key in near.dir / "key", far.dir / "host_key":
        near.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    options = re.search(r"^(restrict,.*) ssh-ed25519", PAGES, re.M)[1].replace("vault", vault.name)
    (far.dir / "keys").write_text(f"{options} {(near.dir / 'key.pub').read_text()}")
    port = far.free_port()
    variables = " ".join(f'"{key}={value}"' for key, value in far.env.items()
                         if key == "PATH" or key.startswith("NMRAID_"))
    (far.dir / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {far.dir}/host_key\nPidFile none\n"
        f"AuthorizedKeysFile {far.dir}/keys\nStrictModes no\nPasswordAuthentication no\n"
        f"KbdInteractiveAuthentication no\nPermitUserRC no\nSetEnv {variables}\n")
    Path("/run/sshd").mkdir(exist_ok=True)
    far.spawn("/usr/sbin/sshd", "-D", "-e", "-f", far.dir / "sshd_config")

    def listens():
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
    wait_until(listens, "sshd to listen")
    (near.dir / "known").write_text(f"box2 {(far.dir / 'host_key.pub').read_text()}")
    (near.dir / "ssh_config").write_text(
        f"HostName 127.0.0.1\nPort {port}\nHostKeyAlias box2\nIdentityFile {near.dir}/key\n"
        f"IdentitiesOnly yes\nIdentityAgent none\nUserKnownHostsFile {near.dir}/known\n")
    ssh = near.dir / "bin" / "ssh"
    ssh.parent.mkdir()
    ssh.write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {near.dir}/ssh_config "$@"\n')
    ssh.chmod(0o755)
    near.env["PATH"] = f"{ssh.parent}:{near.env['PATH']}"


class Bank(threading.Thread):
    """Moves money between accounts, and counts the transactions that have committed."""

    def __init__(self, path):
        super().__init__()
        self.path, self.committed, self.open = path, 0, True

    def run(self):
        with contextlib.closing(sqlite3.connect(self.path)) as bank:
            bank.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
                               "CREATE TABLE moves(account, amount, slip)")
            while self.open:
                with bank:
                    for account, amount in (self.committed % 7, 5), (self.committed % 11, -5):
                        bank.execute("INSERT INTO moves VALUES(?, ?, randomblob(300))",
                                     (account, amount))
                self.committed += 1


@needs_block_device
def test_a_database_outlives_its_array(machine, box2):
    tank, vault = new_pool(machine, 4), new_pool(box2, 3)
    arrays = dict(tank=tank, vault=vault)
    let_in(machine, box2, vault)
    volume = Volume.create(tank, "db", 64 * MiB)
    bank = None
    try:
        device = machine.json("attach", volume)["device"]
        machine.run("mkfs.ext4", "-q", device)
        folder = machine.mount(device)
        bank = Bank(folder / "bank.db")
        bank.start()
        wait_until(lambda: bank.committed > 20, "transactions")
        types(machine, "Copy a volume", **arrays)
        assert "--only" in machine.refusal("sync", volume, f"box2:{vault.name}/other")
        safe = bank.committed
        assert "0 snapshots to send" in types(machine, "Back up on a schedule", **arrays)
        types(box2, "Prune the copy", **arrays)
        bank.open = False
        bank.join()
        machine.run("umount", folder)
        tank.stop()
        for member in tank.members:
            member.unlink()

        arrays["tank"] = new_pool(machine, 3)
        types(machine, "Restore", **arrays)
        restored = f"{arrays['tank'].name}/db"
        folder = machine.mount(machine.json("attach", restored)["device"])
        with contextlib.closing(sqlite3.connect(folder / "bank.db")) as back:
            assert back.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            rows, balance = back.execute("SELECT count(*), sum(amount) FROM moves").fetchone()
        assert rows >= 2 * safe and balance == 0
        machine.run("umount", folder)
        machine.nmraid("detach", restored)
        assert machine.json("sync", restored, f"box2:{vault.name}/db")["bytes"] < 8 * MiB
    finally:
        if bank:
            bank.open = False
            bank.join()
        for array in tank, arrays["tank"]:
            remove_devices(array)


def test_files_restic_and_nbd(machine):
    tank = new_pool(machine, 3)
    web = Volume.create(tank, "web", 8 * MiB).write(0, 8 * MiB)
    assert "is sound" in types(machine, "Send to a file", tank=tank)
    types(machine, "Restore from files", tank=tank)
    web.copy("restored").verify()
    assert (machine.dir / "web.img").read_bytes() == web.contents.image

    web.write(MiB, BLOCK)
    machine.env.update(RESTIC_REPOSITORY=str(machine.dir / "restic"), RESTIC_PASSWORD="test",
                       RESTIC_CACHE_DIR=str(machine.dir / "restic-cache"))
    machine.run("restic", "init")
    types(machine, "Feed a snapshot to restic", tank=tank)
    machine.run("restic", "restore", "latest", "--target", "back")
    assert (machine.dir / "back" / "web.img").read_bytes() == web.contents.image
    listing = types(machine, "Pull changes over NBD", tank=tank)
    assert re.findall(r"(\d+) +(\d+) +1 +dirty", listing) == [(str(MiB), str(BLOCK))]
