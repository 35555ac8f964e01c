"""Members fail, return and are replaced."""

import signal

from harness import Array, MiB, PATIENCE
from harness.damage import digest
from harness.load import Writer


def test_status_says_what_to_do_next(array):
    array.fill(MiB).run("status", "--check")
    array.restart(array.members[1:])
    assert f"nmraid add {array.name}" in array.run("status", "--check", status=1).stdout
    assert array.member_states() == ["active"] * 5 + ["missing"]
    assert "add" in array.refusal("rebuild")


def test_fail_refuses_to_make_data_unreadable(array):
    array.fill(4 * MiB)
    array.run("fail", array.members[0])
    array.run("fail", array.member(array.members[1])["id"])
    array.refusal("fail", array.members[2])
    assert array.member_states() == ["active"] * 4 + ["failed"] * 2
    array.write(MiB + 5, MiB).restart(array.members[2:]).verify()


def test_rebuild_starts_by_itself_on_a_spare_while_clients_write(machine, array):
    spare = machine.file()
    array.fill(24 * MiB).add(spare, "--spare")
    assert array.restart().member(spare)["state"] == "spare"
    with Writer(array):
        array.run("fail", array.members[0])
        assert array.wait_until_healthy()["can_lose"] == 2
    assert array.member(spare)["state"] == "active"
    array.members.pop(0)
    array.verify_without(*array.members[:2])


def test_rebuild_visits_written_stripes_only(machine):
    array = Array.create(machine, machine.files(6, 4096 * MiB), parity=2).start().fill(16 * MiB)
    array.run("fail", array.members.pop(0))
    array.add(blank := machine.file(4096 * MiB))
    array.run("rebuild")
    assert 4 * MiB <= blank.stat().st_blocks * 512 < 16 * MiB
    array.verify_without(*array.members[:2])


def test_rebuild_resumes_after_a_kill(machine, array):
    array.fill(128 * MiB).run("fail", array.members.pop(0))
    array.hold_jobs("16M")
    array.add(blank := machine.file())
    array.wait_for_progress(40 * MiB)
    array.hold_jobs()
    job = array.wait_for_progress()
    assert job["kind"] == "rebuild" and job["total"] == 128 * MiB
    assert job["eta_seconds"] > 0 and job["bytes_per_second"] > 0

    array.kill().start().finish_jobs()
    assert array.status()["state"] == "healthy"
    assert 0 < array.bytes_moved(blank, "writes") < 28 * MiB, "its whole share is 32 MiB"
    array.verify_without(*array.members[:2])


def test_returning_member_gets_only_what_it_missed(array):
    away = array.members[2]
    array.fill(64 * MiB).restart([member for member in array.members if member != away])
    array.write(10 * MiB, 2 * MiB).write(40 * MiB + 7, 100)
    array.add(away)
    assert array.wait_until_healthy()["can_lose"] == 2
    assert array.bytes_moved(away, "writes") < 4 * MiB, "its whole share is 16 MiB"
    array.verify_without(*array.members[:2])


def test_replace_keeps_redundancy_all_the_while(machine, array):
    old, new = array.members[0], machine.file()
    array.fill(32 * MiB).hold_jobs()
    with Writer(array):
        array.run("replace", old, new, "--background")
        array.wait_for_progress()
        assert array.status()["can_lose"] == 2
        array.finish_jobs()
    assert str(old) not in [member["path"] for member in array.status()["members"]]
    array.members[0] = new
    before = digest(old)
    array.write(0, MiB).verify_without(*array.members[1:3])
    assert digest(old) == before


def test_two_members_go_in_the_middle_of_a_replace(machine, array):
    array.fill(32 * MiB).hold_jobs()
    array.run("replace", array.members[0], new := machine.file(), "--background")
    array.wait_for_progress()
    array.kill().start([new, *array.members[:4]]).verify()


def test_ctrl_c_leaves_the_job_running(machine, array):
    array.fill(64 * MiB).run("fail", array.members.pop(0))
    array.hold_jobs()
    array.add(machine.file())
    waiting = machine.spawn("nmraid", "rebuild", array.name)
    job = array.wait_for_progress(array.wait_for_progress()["done"])
    waiting.send_signal(signal.SIGINT)
    waiting.wait(PATIENCE)
    array.wait_for_progress(job["done"])
    assert array.finish_jobs().status()["state"] == "healthy"
