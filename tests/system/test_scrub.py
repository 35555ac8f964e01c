"""Damage is found and mended, and what cannot be mended costs its own blocks only."""

import pytest

from harness import BLOCK, Array, MiB, WornDisk, wait_until
from harness.damage import Place, flip_bit, peek, poke, rot, spoil_sector
from harness.raid import blocks_in

ROWS_IN_A_STRIPE = 64


def worn_array(machine, size):
    disks = [WornDisk(machine) for _ in range(6)]
    return Array.create(machine, disks, parity=2).start().fill(size)


def assert_scrubs_clean(array):
    report = array.json("scrub")
    assert (report["repaired_blocks"], report["lost"]) == (0, [])


@pytest.mark.parametrize("harm", [rot, spoil_sector])
def test_hundreds_of_bad_sectors_on_every_member(machine, rng, harm):
    array = worn_array(machine, 12 * MiB)
    stripes = [array.row(offset) for offset in range(0, 12 * MiB, MiB)]
    array.stop()
    places = [place.below(rows) for row in stripes for rows in range(ROWS_IN_A_STRIPE)
              for place in rng.sample(row, 2)]
    for place in places:
        harm(place)

    report = array.start().json("scrub")
    assert (report["repaired_blocks"], report["lost"]) == (len(places), [])
    assert report["checked"] >= 12 * MiB
    for disk in array.members:
        member = array.member(disk)
        harmed = sum(place.file == disk.file for place in places)
        assert member["state"] == "active"
        assert member["errors"]["checksum" if harm is rot else "read"] >= harmed >= 200
    assert_scrubs_clean(array.restart())
    array.verify_without(*array.members[:2])


def test_a_dry_run_repairs_nothing(array):
    parity = array.fill(4 * MiB).row(MiB)[-1]
    good = peek(parity.file, parity.offset)
    rot(parity)
    report = array.json("scrub", "--dry-run")
    assert (report["damaged_blocks"], report["repaired_blocks"]) == (1, 0)
    array.stop()
    assert peek(parity.file, parity.offset) != good
    assert array.start().json("scrub")["repaired_blocks"] == 1
    assert_scrubs_clean(array)


def test_a_read_repairs_what_it_meets(array):
    place = array.fill(4 * MiB).row(MiB)[1]
    array.stop()
    rot(place)
    array.start().verify()
    assert array.member(place.file)["errors"]["checksum"] >= 1
    good = array.contents.image[place.volume_offset:][:BLOCK]

    def mended():
        now = array.row(MiB)[1]
        return peek(now.file, now.offset) == good
    wait_until(mended, "the repair")


def test_every_copy_of_the_metadata_is_mended(array):
    array.fill(4 * MiB).restart()
    member = array.members[0]
    first_data = min(place.offset for offset in range(0, 4 * MiB, MiB)
                     for place in array.row(offset) if place.file == member)
    used = [offset for offset in range(0, first_data, BLOCK) if any(peek(member, offset))]
    roles = {}
    for offset in used[:40] + used[-1:]:
        roles.setdefault(array.json("locate", offset, "--member", member)["role"], offset)
    assert {"label", "manifest", "map", "table"} <= set(roles)
    for role in ["label", "map", "table"]:
        rot(Place(member, roles[role]))
    assert array.json("scrub")["repaired_blocks"] >= 2
    assert_scrubs_clean(array.restart())
    array.verify_without(*array.members[1:3])


def test_two_members_are_overwritten_from_end_to_end_while_in_use(array, rng):
    array.fill(16 * MiB).restart()
    for member in array.members[:2]:
        poke(member, 0, rng.randbytes(64 * MiB))
    assert array.verify().json("scrub")["lost"] == []
    assert_scrubs_clean(array)
    array.verify_without(*array.members[2:4])


def test_a_row_unreadable_at_different_sectors_on_every_member(machine):
    array = worn_array(machine, 2 * MiB)
    row = array.row(MiB + BLOCK)
    array.stop()
    for sector, place in enumerate(row):
        spoil_sector(place, sector)
    array.start(read_only=True).verify()
    report = array.restart().json("scrub")
    assert (report["repaired_blocks"], report["lost"]) == (6, [])
    assert_scrubs_clean(array.restart())


def test_three_blocks_of_a_row_each_with_a_flipped_bit(array):
    row = array.fill(2 * MiB).row(5 * BLOCK)
    array.stop()
    for place, byte in zip(row, [7, 1000, 4095]):
        flip_bit(place, byte)
    array.start(read_only=True).verify()
    report = array.restart().json("scrub")
    assert (report["repaired_blocks"], report["lost"]) == (3, [])
    array.verify_without(row[3].file, row[4].file)


def test_blocks_known_to_be_zero_need_no_member(array):
    row = array.write(0, BLOCK).row(0)
    array.stop()
    for place in row[1:5]:
        rot(place)
    rot(row[0])
    array.start().verify()


def test_the_xor_code_recovers_part_of_what_is_beyond_its_parity(machine):
    array = Array.create(machine, machine.files(6), parity=2, code="xor").start().fill(2 * MiB)
    data = [place for place in array.row(0) if place.volume_offset is not None]
    absent = list(dict.fromkeys(place.file for place in data))[:2]
    bad = next(place for place in data if place.file not in absent)
    at_risk = {place.volume_offset for place in data if place.file in absent or place == bad}
    array.stop()
    rot(bad)
    array.start([member for member in array.members if member not in absent])
    lost = blocks_in(array.json("scrub", status=3)["lost"])
    assert set(lost) < at_risk
    array.verify(lost)


def test_a_row_past_recovery_costs_its_damaged_blocks_only(array):
    row = array.fill(4 * MiB).row(MiB + 3 * BLOCK)
    array.stop()
    for place in row[1:4]:
        rot(place)
    lost = [place.volume_offset for place in row[1:4]]
    assert blocks_in(array.start().json("scrub", status=3)["lost"]) == lost
    assert array.restart().lost() == lost
    assert array.kill().start().lost() == lost
    array.verify(lost).run("status", "--check", status=2)
    assert array.member_states() == ["active"] * 6

    array.write(row[0].volume_offset, BLOCK)
    while lost:
        array.write(lost.pop(), BLOCK)
        assert set(array.restart().lost()) <= set(lost)
        array.verify(array.lost())
    array.run("status", "--check")
    array.verify_without(row[0].file, row[1].file)


@pytest.mark.parametrize("cure", ["member_returns", "sector_reads_again"])
def test_a_lost_range_clears_when_it_can_be_recovered_after_all(machine, cure):
    array = Array.create(machine, machine.files(3), parity=1).start().fill(4 * MiB)
    away, bad, _ = array.row(MiB)
    array.restart([member for member in array.members if member != away.file])
    good = peek(bad.file, bad.offset)
    rot(bad)
    array.run("scrub", status=3)
    assert array.lost() == [away.volume_offset, bad.volume_offset]

    if cure == "member_returns":
        array.add(away.file)
        array.run("job", "wait", status=None)
    else:
        poke(bad.file, bad.offset, good)
    assert array.verify().json("scrub")["lost"] == []
    assert array.restart().lost() == []


def test_scrub_is_limited_paused_and_resumed_after_a_restart(array):
    array.fill(64 * MiB).hold_jobs("2M")
    array.run("scrub", "--background")
    job = array.wait_for_progress(3 * MiB)
    assert job["kind"] == "scrub" and job["bytes_per_second"] <= 8 * MiB
    array.run("job", "pause")
    paused = array.restart().status()["job"]
    assert paused["paused"] and job["done"] <= paused["done"] < paused["total"]
    assert array.verify().status()["job"]["done"] == paused["done"]

    array.run("job", "resume")
    assert array.finish_jobs().status()["last_scrub"]["checked"] >= 64 * MiB


def test_a_pause_with_no_job_does_not_hold_the_next(array):
    assert "No job is running" in array.fill(4 * MiB).run("job", "pause").stdout
    assert array.json("scrub")["checked"] == 4 * MiB


def test_scrub_is_cancelled(array):
    array.fill(64 * MiB).hold_jobs()
    array.run("scrub", "--background")
    array.run("job", "cancel")
    assert array.restart().status()["job"] is None


def test_a_failing_member_is_replaced_while_it_still_serves(machine):
    array = Array.create(machine, machine.files(3), parity=1).start().fill(16 * MiB)
    sick = array.members[0]
    for offset in range(0, 8 * MiB, MiB):
        place, = [place for place in array.row(offset) if place.file == sick]
        for rows in range(ROWS_IN_A_STRIPE):
            rot(place.below(rows))
        array.run("scrub")
    assert array.member(sick)["failing"]
    assert f"nmraid replace {array.name}" in array.run("status").stdout

    # Only the sick member can make up for this block.
    rot(next(place for place in array.row(15 * MiB) if place.file != sick))
    array.add(spare := machine.file(), "--spare")
    array.wait_for_member(spare, "active")
    status = array.wait_until_healthy()
    assert status["lost"] == []
    assert str(sick) not in [member["path"] for member in status["members"]
                             if member["state"] == "active"]
    array.members.remove(sick)
    array.restart().verify()


def test_locate_works_both_ways(array):
    array.fill(2 * MiB)
    offset = MiB + 70 * BLOCK
    with array.client() as client:
        array.contents.write(client, offset, 100)
    row = array.row(offset + 17)
    assert sorted(place.file for place in row) == sorted(array.members)
    assert offset in [place.volume_offset for place in row[:4]]
    for place in row:
        found = array.json("locate", place.offset, "--member", place.file)
        assert found["volume_offset"] == place.volume_offset
        assert found["role"] == ("parity" if place.volume_offset is None else "data")
    for place in row[:4]:
        assert peek(place.file, place.offset) == array.contents.image[place.volume_offset:][:BLOCK]
