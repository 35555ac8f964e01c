"""TLS for the export and for members."""

import json
import shutil

import nbd
import pytest

from harness import Array, Client, MiB, Server

TEMPLATES = {
    "ca": "cn = Test authority\nca\ncert_signing_key\n",
    "server": "cn = localhost\ndns_name = localhost\nip_address = 127.0.0.1\ntls_www_server\n"
              "signing_key\n",
    "client": "cn = client\ntls_www_client\nsigning_key\n",
}


def make_certificates(machine):
    """A folder as qemu and nbdkit want it, under an authority of its own."""
    folder = machine.path("pki")
    folder.mkdir()
    for role, template in TEMPLATES.items():
        (folder / "template").write_text(template + "expiration_days = 30\n")
        signing = ["--generate-self-signed"] if role == "ca" else [
            "--generate-certificate", "--load-ca-certificate=ca-cert.pem",
            "--load-ca-privkey=ca-key.pem"]
        machine.run("certtool", "--generate-privkey", "--key-type=ecdsa",
                    f"--outfile={role}-key.pem", cwd=folder)
        machine.run("certtool", *signing, f"--load-privkey={role}-key.pem", "--template=template",
                    f"--outfile={role}-cert.pem", cwd=folder)
    return folder


def make_keys(machine, rng):
    """As qemu wants it: keys.psk in a folder."""
    file = machine.path("psk") / "keys.psk"
    file.parent.mkdir()
    file.write_text(f"alice:{rng.randbytes(32).hex()}\n")
    file.chmod(0o600)
    return file


def assert_serves(array, uri):
    with Client(uri) as client:
        assert client.handle.get_tls_negotiated()
        array.contents.write(client, 3, 5 * MiB)
        array.contents.verify(client)


def assert_refuses(*uris):
    for uri in uris:
        with pytest.raises(nbd.Error):
            Client(uri)


def qemu_reads(array, port, credentials):
    array.machine.run(
        "qemu-io", "--object", f"{credentials},id=tls,endpoint=client", "--image-opts",
        f"driver=nbd,host=127.0.0.1,port={port},tls-creds=tls", "--cmd=read -P 0 0 3")


def test_export_with_certificates(machine, array):
    ours, theirs = make_certificates(machine), make_certificates(machine)
    port = machine.free_port()
    array.restart(listen=f"127.0.0.1:{port}", tls_certificates=ours, tls_verify_peer=True)
    uri = f"nbds://127.0.0.1:{port}/?tls-certificates="
    assert_serves(array, f"{uri}{ours}")
    qemu_reads(array, port, f"tls-creds-x509,dir={ours}")

    shutil.copy(ours / "ca-cert.pem", theirs)
    anonymous = machine.path("pki")
    anonymous.mkdir()
    shutil.copy(ours / "ca-cert.pem", anonymous)
    assert_refuses(f"{uri}{theirs}", f"{uri}{anonymous}", f"nbd://127.0.0.1:{port}")
    array.verify()


def test_export_with_a_pre_shared_key(machine, array, rng):
    ours, theirs = make_keys(machine, rng), make_keys(machine, rng)
    port = machine.free_port()
    array.restart(listen=f"127.0.0.1:{port}", tls_psk=ours, verbose=True)
    uri = f"nbds://alice@127.0.0.1:{port}/?tls-psk-file="
    assert_serves(array, f"{uri}{ours}")
    qemu_reads(array, port, f"tls-creds-psk,dir={ours.parent},username=alice")
    assert_refuses(f"{uri}{theirs}", f"nbd://127.0.0.1:{port}")
    key = ours.read_text().strip().split(":")[1]
    assert key not in json.dumps(array.status()) + array.log()


@pytest.mark.parametrize("kind", ["certificates", "psk"])
def test_members_over_tls(machine, rng, kind):
    if kind == "psk":
        ours, theirs = make_keys(machine, rng), make_keys(machine, rng)
        options, user, key = [f"--tls-psk={ours}"], "alice@", "tls-psk-file"
    else:
        ours, theirs = make_certificates(machine), make_certificates(machine)
        options, user, key = [f"--tls-certificates={ours}", "--tls-verify-peer"], "", "tls-" + kind
    servers = [Server(machine, options=["--tls=require", *options]) for _ in range(3)]

    def uris(credentials):
        return [f"nbds+unix://{user}localhost/?socket={server.socket}&{key}={credentials}"
                for server in servers]

    machine.refusal("create", machine.array_name(), *uris(theirs), "--parity", 1)
    array = Array.create(machine, uris(ours), parity=1).start().fill(8 * MiB)
    assert array.restart([]).status()["state"] == "healthy"
    array.verify_without(array.members[0])


def test_an_nbds_member_never_falls_back_on_plain_text(machine, rng):
    server = Server(machine, options=["--tls=off"])
    uri = f"nbds+unix://alice@/?socket={server.socket}&tls-psk-file={make_keys(machine, rng)}"
    assert "TLS" in machine.refusal("create", machine.array_name(), machine.file(), uri,
                                    "--parity", 1)
