"""From 2+1 through 4+2, 5+3 and the XOR code to 3+1, under fio, with kills and a lost member."""

import contextlib

from harness import Array, MiB, wait_until
from harness.load import Writer, fio_command, fio_result
from harness.raid import flags

# fio works above this offset. It cannot tell a block's old contents from its new, so a Writer,
# which can, works below.
FIO_OFFSET = 16 * MiB
FIO_SIZE = 16 * MiB


def fio(array, *options):
    return fio_command(array.uri, FIO_SIZE, f"--offset={FIO_OFFSET}", "--bs=4k", *options)


@contextlib.contextmanager
def under_load(array, killed=False):
    """fio and a Writer write and verify all through the block; then every block is checked."""
    machine = array.machine
    output = machine.path("fio")
    load = machine.spawn(*fio(array, "--rw=randwrite", "--verify_backlog=256", "--fsync=64",
                              "--time_based", "--runtime=900", "--rate_iops=2000", "--thread",
                              "--status-interval=100ms", f"--output={output}"))
    wait_until(lambda: output.exists() and '"io_bytes"' in output.read_text(), "fio to begin")
    with Writer(array, may_fail=killed) as writer:
        yield
        writer.wait_for_writes(10)
        assert load.poll() is None, f"fio gave up: {load.log.read_text()}"
        if killed:
            array.kill()
    # fio may spin for ever on a dead connection, where only SIGKILL ends it.
    load.kill()
    load.wait()
    assert "verify" not in load.log.read_text(), load.log.read_text()
    if killed:
        array.start()
        writer.settle()
    assert fio_result(machine.run(*fio(array, "--rw=read")).stdout)["read"]["io_bytes"] == FIO_SIZE
    array.verify()


def reshape_with_a_kill(array, meanwhile=None, **shape):
    with under_load(array, killed=True):
        array.hold_jobs("4M")
        array.run("reshape", *flags(shape), "--background")
        array.wait_for_progress(2 * MiB)
    if meanwhile:
        meanwhile()
    with under_load(array):
        array.finish_jobs()
    status = array.status()
    assert status["code"] == {"name": shape["code"], "data": shape["data"],
                              "parity": shape["parity"]}
    assert (status["state"], status["can_lose"]) == ("healthy", shape["parity"])


def test_journey(machine):
    array = Array.create(machine, machine.files(3), parity=1, size=FIO_OFFSET + FIO_SIZE)
    array.start(memory="32M").fill(FIO_OFFSET)
    machine.run(*fio(array, "--rw=write"))

    def lose_a_member():
        array.members.pop(1).unlink()
        array.restart().verify().add(machine.file())

    for blank in machine.files(3):
        array.add(blank)
    reshape_with_a_kill(array, data=4, parity=2, code="rs")
    for blank in machine.files(2):
        array.add(blank)
    reshape_with_a_kill(array, lose_a_member, data=5, parity=3, code="rs")
    reshape_with_a_kill(array, data=5, parity=3, code="xor")
    reshape_with_a_kill(array, data=3, parity=1, code="rs")
    with under_load(array):
        while len(array.members) > 4:
            array.run("remove", array.members.pop(0))

    assert array.member_states() == ["active"] * 4
    report = array.json("scrub")
    assert (report["repaired_blocks"], report["lost"]) == (0, [])
    array.restart(array.members[1:]).verify()
    machine.run(*fio(array, "--rw=read"))
