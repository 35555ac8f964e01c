"""The ways out of a full member, and out of writes that wait for an absent one."""

import errno

from harness import Array
from harness.client import error_of
from harness.damage import rot
from harness.units import MiB, BLOCK
from harness.waiting import wait_until


def test_a_trim_makes_room_on_members_that_have_filled_their_file_system(machine, rng):
    folder = machine.mount("-t", "tmpfs", "-o", "size=40M", "none")
    array = Array.create(machine, machine.files(6, 256 * MiB, folder), parity=2).start()
    data = rng.randbytes(MiB)
    with array.client() as client:
        def write(offset):
            client.write(offset, data)
            client.flush()

        written = next(n for n in range(64) if error_of(write, n * MiB) == errno.ENOSPC)
        assert any("is full" in item["problem"] for item in array.status()["advice"])
        client.trim(0, 8 * MiB)
        wait_until(lambda: not error_of(write, 0), "room")
        assert client.read(8 * MiB, (written - 8) * MiB) == data * (written - 8)


def test_the_admin_is_told_the_price_of_giving_a_member_up(machine):
    array = Array.create(machine, machine.files(4), parity=1, data=3).start()
    array.fill(3 * MiB)
    row = array.row(0)
    away = array.member(row[3].file)["id"]
    array.run("fail", away)
    rot(row[0])
    array.write(row[1].volume_offset, BLOCK)
    array.wait_for(lambda status: status["held_writes"], "a held write")
    status = array.status()
    assert status["held_writes"][0]["members"] == [away]
    assert not status["write_problem"]
    price = next(item for item in status["advice"] if "lost for good" in item["problem"])
    assert price["command"] == f"nmraid fail {array.name} {away} --force"
    assert "lost for good" in str(array.refusal("remove", away))

    array.run("fail", away, "--force")
    array.wait_for(lambda status: status["pending"] == 0, "the write")
    assert array.status()["lost"] == [{"offset": 0, "length": BLOCK}]
