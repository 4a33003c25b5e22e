"""A journal that is replaced, deleted or written to during a run, or whose disk fills up."""

import errno
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import AskTell, read_journal
from dfo_core._journal.file import JournalFile
from dfo_core._journal.lines import _LINE, _split
from dfo_core._journal.reserve import Reserve
from long_runs import START, assert_same, assert_same_history, forbidden, hill
from problems import Spy
from toy_solvers import compass

BUDGET = 12
WHOLE = compass(hill, START, maxfev=BUDGET)
quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


def run(path, at, act):
    """`act` happens during the call with that number."""
    spy = Spy(hill)

    def fun(x):
        if len(spy.points) == at:
            act()
        return spy(x)

    return compass(fun, START, maxfev=BUDGET, journal=path)


def rename_over(path, data):
    path.with_name("copy").write_bytes(data)
    path.with_name("copy").replace(path)


SAVES = {
    "renamed over": rename_over,
    "in place": Path.write_bytes,
    "as UTF-16": lambda path, data: rename_over(path, data.decode().encode("utf-16")),
    "in place with CRLF": lambda path, data: path.write_bytes(data.replace(b"\n", b"\r\n")),
    "deleted": lambda path, _: path.unlink(),
    "moved": lambda path, _: path.rename(path.with_name("elsewhere")),
}


@quick
@given(
    st.sampled_from(list(SAVES)),
    st.integers(0, BUDGET - 1),
    st.just(1) | st.floats(0, 1),
    st.integers(0, BUDGET - 1),
)
def test_a_copy_of_any_age_in_the_journals_place_is_completed(save, at, share, earlier):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.jsonl")
        if earlier := min(earlier, at):
            compass(hill, START, maxfev=earlier, journal=path)

        def act():
            data = path.read_bytes()
            SAVES[save](path, data[: int(share * len(data))])

        assert_same(run(path, at - earlier, act), WHOLE)
        assert_same_history(read_journal(path), WHOLE.history)


@pytest.mark.parametrize("save", [rename_over, Path.write_bytes])
def test_the_records_of_earlier_runs_come_back_too_and_the_new_file_is_locked(path, save):
    compass(hill, START, maxfev=6, journal=path)

    def fun(x):
        if len(read_journal(path)) == 6:
            save(path, b"")
        else:
            with pytest.raises(BlockingIOError):
                compass(forbidden, START, journal=path)
        return hill(x)

    compass(fun, START, maxfev=BUDGET, journal=path)
    assert_same_history(read_journal(path), WHOLE.history)


def test_without_a_temporary_folder_only_an_overwritten_journal_is_an_error(path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(path.with_name("absent")))
    assert_same(run(path, 4, lambda: rename_over(path, b"")), WHOLE)
    assert_same_history(read_journal(path), WHOLE.history)
    path.unlink()
    with pytest.raises(OSError, match="was overwritten during the run") as caught:
        run(path, 4, lambda: path.write_bytes(b""))
    assert caught.value.dfo_result.nfev == 5


def test_a_journal_that_is_replaced_after_its_last_record_is_completed_at_the_end(path):
    compass(hill, START, maxfev=9, journal=path, callback=lambda x: rename_over(path, b""))
    assert len(read_journal(path)) == 9


def test_a_journal_that_an_editor_saves_during_the_replay_is_read_on(path):
    whole = compass(hill, START, maxfev=40, journal=path)
    saved = path.read_text().encode("utf-16")
    replayed = compass(
        forbidden, START, maxfev=40, journal=path, callback=lambda x: path.write_bytes(saved)
    )
    assert_same(replayed, whole)


def test_the_function_may_change_the_current_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    os.mkdir("work")
    run(path.name, 3, lambda: os.chdir("work"))
    assert (len(read_journal(path)), os.listdir()) == (BUDGET, [])


def test_an_older_copy_that_arrives_while_the_run_looks_is_completed(path, monkeypatch):
    def act():
        older = [path.read_bytes()[:-30]]
        path.write_bytes(b"")

        def read(file, whole=JournalFile.read):
            yield from whole(file)
            if older:
                path.write_bytes(older.pop())

        monkeypatch.setattr(JournalFile, "read", read)

    run(path, 4, act)
    assert (len(read_journal(path)), [*path.parent.glob("*rescued*")]) == (BUDGET, [])


@pytest.mark.parametrize("intruder", ["second run", "other journal", "other file"])
def test_what_another_has_written_stays_and_this_run_is_saved_beside_it(
    path, intruder, monkeypatch
):
    monkeypatch.setattr("dfo_core._journal.file._lock", lambda *_, **__: None)
    theirs = []

    def act():
        if intruder == "other file":
            path.write_text("notes")
        else:
            if intruder == "other journal":
                path.unlink()
            compass(hill, START, maxfev=9, journal=path, seed=0 if path.exists() else 1)
        theirs.append(path.read_bytes())

    with pytest.raises(OSError, match="another run or program has written") as caught:
        run(path, 4, act)
    (rescued,) = path.parent.glob("run.rescued-*.jsonl")
    assert [path.read_bytes()] == theirs
    assert (caught.value.dfo_result.nfev, str(rescued) in str(caught.value)) == (5, True)
    spy = Spy(hill)
    assert_same(compass(spy, START, maxfev=BUDGET, journal=rescued), WHOLE)
    assert len(spy.points) == BUDGET - 5


def test_a_run_that_has_not_written_yet_truncates_nothing(path, monkeypatch):
    monkeypatch.setattr("dfo_core._journal.file._lock", lambda *_, **__: None)
    with AskTell(compass, [0], journal=path) as first:
        first.tell(0, 1.0)
        with AskTell(compass, [0], journal=path) as second:
            first.tell(1, 2.0)
            with pytest.raises(OSError, match="another run"):
                second.tell(second.ask(), [8.0, 9.0])
        first.tell(2, 3.0)
    assert read_journal(path).fun.tolist() == [1, 2, 3]


def test_a_writer_that_slips_in_after_the_check_keeps_a_sound_file(path, monkeypatch):
    monkeypatch.setattr("dfo_core._journal.file._lock", lambda *_, **__: None)
    compass(hill, START, maxfev=1, journal=path)
    first, second = JournalFile(path), JournalFile(path)
    assert list(first.read()) == list(second.read())
    assert first.append(['{"kind":"note"}'])
    theirs = path.read_bytes()
    assert not second.append(['{"kind":"other"}'])
    assert path.read_bytes() == theirs
    first.close(), second.close()


def test_the_evaluation_that_finds_the_disk_full_goes_into_the_reserve(path, monkeypatch):
    append, release, free = JournalFile.append, Reserve.release, [True]

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill():
        free[0] = False
        disk.setattr(os, "urandom", no_space)

    def released(reserve):
        free[0] |= (made_room := release(reserve))
        return made_room

    with monkeypatch.context() as disk:
        disk.setattr(JournalFile, "append", lambda *call: append(*call) if free[0] else no_space())
        disk.setattr(Reserve, "release", released)
        with pytest.raises(OSError, match="no room for further records") as caught:
            run(path, 4, fill)
        assert caught.value.dfo_result.nfev == len(read_journal(path)) == 5
        with pytest.raises(OSError, match="no room"):
            compass(forbidden, START, journal=path)
    assert os.listdir(path.parent) == [path.name]
    assert_same(compass(hill, START, maxfev=BUDGET, journal=path), WHOLE)


@quick
@given(st.lists(st.text("a\r\n", max_size=4), max_size=6))
def test_lines_do_not_depend_on_the_pieces_in_which_the_file_is_read(pieces):
    assert list(_split(pieces)) == _LINE.findall("".join(pieces))
