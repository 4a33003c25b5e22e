"""The journal as a file: its format versions, damage, editors, locks and full disks."""

import codecs
import errno
import json
import os
import resource
import shutil
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from command_line import dfo
from dfo_core import AskTell, EvaluationFailed, Outputs, Status, read_journal
from dfo_core._journal.digests import digest_of
from dfo_core.engine import Method, Reuse, Stop, evaluate_all, solve
from long_runs import Logged, assert_same, assert_same_history, forbidden, start_process, wait_until
from problems import Spy
from toy_solvers import compass, robust, sampled

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
KEPT = Path(__file__).parents[1] / "journals"


def simulate(x):
    if x[1] == -1:
        raise EvaluationFailed("mesh 100 µm")
    return Outputs((x[0] - 2.25) ** 2 + (x[1] - 0.75) ** 2, ineq=[x[1] - 3], eq=[0.0])


def points(journal, fun=simulate, **options):
    limits = [
        LinearConstraint([1, 1], ub=8),
        NonlinearConstraint(lambda x: x[0], -0.5, 2, keep_feasible=True, jac=lambda x: [1, 0]),
    ]
    keywords = {"constraints": limits, "jac": lambda x: 2 * (x - [2.25, 0.75]), **options}
    return compass(fun, [0, 0], journal=journal, **keywords)


def samples(journal, fun=lambda x, xi: (x[0] - 2 - xi) ** 2, **options):
    def sampler(rng, size):
        return rng.bit_generator.random_raw(size) % 8 / 8

    def jac(x, xi):
        return 2 * (x[0] - 2 - xi)

    return sampled(fun, [0], sampler=sampler, jac=jac, journal=journal, **options)


def vectors(journal, fun=lambda x, u: (x[0] - u[0]) ** 2 + u[1], **options):
    return robust(fun, [0], scenarios=[[1, 0], [3, 0.5]], journal=journal, **options)


# The files in journals/ were written by these calls with these options. They never change.
CALLS = {
    "points": (points, {"maxfev": 12}),
    "samples": (samples, {"maxfev": 60, "seed": np.random.default_rng(7)}),
    "vectors": (vectors, {"maxfev": 15}),
}
ORIGINAL = (KEPT / "points.jsonl").read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def signed(records):
    """A journal made from the manual's description alone."""
    checksum, lines = 0, []
    for record in records:
        body = json.dumps(record, separators=(",", ":"))[:-1]
        checksum = zlib.crc32(body.encode(), checksum)
        lines.append(f'{body},"crc":"{checksum:08x}"}}\n')
    return "".join(lines).encode()


def parsed(data):
    records = [json.loads(line, parse_constant=forbidden) for line in data.splitlines()]
    return [{key: value for key, value in record.items() if key != "crc"} for record in records]


@pytest.mark.parametrize("name", CALLS)
def test_a_journal_of_version_1_opens_and_resumes(name, path):
    call, options = CALLS[name]
    shutil.copy(KEPT / f"{name}.jsonl", path)
    old, whole = read_journal(path), call(None, seed=7)
    assert 0 < old.cost.sum() <= options["maxfev"] < whole.nfev
    assert_same_history(old, call(path, forbidden, maxfev=options["maxfev"]).history)
    assert_same(call(path), whole)
    assert_same_history(read_journal(path), whole.history)


def walled(x, target):
    if x[0] > 0 or x[1] != 0:
        raise EvaluationFailed("no mesh")
    return (x[0] - target) ** 2


def test_a_journal_of_version_2_opens_and_resumes(path):
    """Its runs met an outage, failures of their own, and then retried those."""
    shutil.copy(KEPT / "outage.jsonl", path)
    records, old = parsed(path.read_bytes()), read_journal(path)
    assert {"repeat", "replaces", "records", "inputs"} <= {key for one in records for key in one}
    assert (len(old), old.fun[0], old.x.tolist().count([0, 0])) == (20, 6.25, 2)
    assert_same_history(old, compass(forbidden, [0, 0], (-2.5,), journal=path, maxfev=20).history)
    with pytest.raises(ValueError, match=r"args\[0\] \(from -2.5 to 1\)"):
        compass(walled, [0, 0], (1,), journal=path)
    assert compass(walled, [0, 0], (-2.5,), journal=path).x.tolist() == [-2.5, 0]


def test_a_journal_with_added_moved_and_retracted_points_opens_and_is_judged_anew(path):
    def algorithm(problem):
        return Stop(Status.STALLED)
        yield

    shutil.copy(KEPT / "laboratory.jsonl", path)
    history = read_journal(path)
    xs, values = history.x, ((history.x - [2, 1]) ** 2).sum(axis=1)
    assert xs[:6].tolist() == [[0, 0], [1.25, 0], [0, 1], [-1, 0], [0, -1], [1.5, 0.5]]
    np.testing.assert_equal(history.fun, np.where(np.arange(12) == 3, np.nan, values))
    assert history.ineq[:, 0].tolist() == (xs.sum(axis=1) - 2.5).tolist()
    assert dfo("report", path).out.startswith("Stopped (MAXFEV)")
    method = Method("idle", algorithm, 0.0, stages=[Reuse(descends=False)])
    options = {"constraints": LinearConstraint([1, 1], ub=2), "journal": path, "maxfev": 1}
    with pytest.warns(RuntimeWarning, match="diverges"):
        assert solve(method, forbidden, [0, 0], (), options).x.tolist() == [1.5, 0.5]


def test_a_journal_names_the_point_that_its_noisy_run_had_chosen():
    assert read_journal(KEPT / "noisy" / "standing.jsonl").fun.min() == 0.117
    assert "fun = 0.139" in dfo("report", KEPT / "noisy" / "standing.jsonl").out


def test_the_digests_of_version_2_never_change():
    """Or every journal with `args` would be refused."""
    value = {"a": (1, 2.5, "µ", None), "b": {b"x"}, "c": np.arange(4.0).reshape(2, 2)}
    assert digest_of(value) == "#b09b74fc7bb79c4b"


def test_the_journal_of_version_1_has_the_values_of_its_problem():
    history = read_journal(KEPT / "points.jsonl")
    assert (history[0].fun, history[0].ineq.tolist()) == (2.25**2 + 0.75**2, [-8, -2, -0.5, -3])
    assert "mesh 100 µm" in history[4].failure
    assert (history[3].x.tolist(), history[3].maxcv, history[3].failure) == ([-1, 0], 0.5, None)
    assert read_journal(KEPT / "vectors.jsonl").u[:2].tolist() == [[1, 0], [3, 0.5]]


@pytest.mark.parametrize("name", CALLS)
def test_each_line_is_strict_json_with_the_documented_checksum(name, path):
    CALLS[name][0](path)
    assert signed(parsed(path.read_bytes())) == path.read_bytes()


@quick
@given(st.lists(st.floats(), min_size=3, max_size=3), st.text())
def test_floats_and_failure_texts_come_back_exactly(tmp_path_factory, values, text):
    path = tmp_path_factory.mktemp("exact") / "run.jsonl"

    def algorithm(problem):
        yield from evaluate_all([np.array([2.0]), np.array([3.0]), np.array(values[:1])])
        return Stop(Status.CONVERGED)

    def fun(x):
        if x == 3:
            raise EvaluationFailed(text)
        return values[1] if x == 2 else 0.0

    limit = NonlinearConstraint(lambda x: values[2] if x == 2 else 0.0, -1e308, 1e308)
    options = {"journal": path, "x_scale": 1, "constraints": limit}
    first = solve(Method("script", algorithm, 0.0), fun, [1.0], (), options)
    assert_same_history(read_journal(path), first.history)
    assert_same(first, solve(Method("script", algorithm, 0.0), forbidden, [1.0], (), options))


EDITORS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n") + "\x1a").encode(),
    "formatted": lambda text: "".join(
        json.dumps(json.loads(line), ensure_ascii=False) + "\n" for line in text.splitlines()
    ).encode(),
    "torn, then saved": lambda text: (text + '{"kind":"poi\r\n').encode("utf-16"),
    "zeros after a power cut": lambda text: text.encode() + bytes(300) + b'1.0,"crc":"0123abcd"}\n',
}


@pytest.mark.parametrize("editor", EDITORS)
def test_a_journal_that_an_editor_has_saved_resumes(editor, path):
    path.write_bytes(EDITORS[editor](ORIGINAL.decode()))
    whole, fun = points(None), Spy(simulate)
    assert_same_history(read_journal(path), read_journal(KEPT / "points.jsonl"))
    assert_same(points(path, fun), whole)
    assert not set(fun.points) & set(map(tuple, whole.history.x[:12]))
    assert_same_history(read_journal(path), whole.history)


def test_a_journal_torn_at_any_byte_keeps_its_whole_lines(path):
    for length in [*range(350), *range(len(ORIGINAL) - 30, len(ORIGINAL))]:
        path.write_bytes(ORIGINAL[:length])
        whole_lines = ORIGINAL[: length + 1].split(b"\n")[:-1]
        assert len(read_journal(path)) == sum(b'"point"' in line for line in whole_lines)


def assert_refused(path, data, message, call=points):
    path.write_bytes(data)
    for use in (read_journal, lambda path: call(path, forbidden)):
        with pytest.raises(ValueError, match=message):
            use(path)
    assert path.read_bytes() == data


@quick
@given(st.integers(0, ORIGINAL.rfind(b"\n", 0, -1)), st.sampled_from(b'17x",}\0\xff'))
def test_a_changed_byte_before_the_last_line_is_an_error(tmp_path_factory, position, byte):
    byte += ORIGINAL[position] == byte
    data = ORIGINAL[:position] + bytes([byte]) + ORIGINAL[position + 1 :]
    line = ORIGINAL[:position].count(b"\n") + 1
    message = f"damaged: line {line} " + ("|not a journal|newer" if line == 1 else "")
    assert_refused(tmp_path_factory.mktemp("damage") / "run.jsonl", data, message)


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: lines[:4] + lines[5:],
        lambda lines: lines[:4] + lines[3:],
        lambda lines: [*lines[:4], lines[5], lines[4]],
        lambda lines: [*lines[:4], lines[4][:30] + b"\n", *lines[5:]],
        lambda lines: [*lines[:4], lines[4].replace(b"0.0", b"0.5")],
        lambda lines: [*lines[:4], b"a note\n"],
        lambda lines: [*lines[:4], *lines],
        lambda lines: [*lines[:4], lines[4][:-1] + b"\0" + lines[5]],
    ],
    ids=["missing", "repeated", "swapped", "cut", "last changed", "note", "joined", "newline lost"],
)
def test_damage_to_whole_lines_is_an_error_that_names_the_line(path, edit):
    assert_refused(path, b"".join(edit(ORIGINAL.splitlines(True))), "damaged: line 5 ")


@pytest.mark.parametrize(
    "data",
    [b"x,y\n1,2\n", b"notes", b'{"a": 1}\n', b'{"a"', b"[1]\n", bytes(5000), b"\x80\x04\x95",
     b"about the dfo-journal format", b" " * 5000 + b"text", ORIGINAL.split(b"\n", 1)[-1]],
    ids=range(10),
)  # fmt: skip
def test_a_file_that_is_no_journal_is_refused(path, data):
    assert_refused(path, data, "is not a journal")


def test_a_newer_format_is_refused(path):
    assert_refused(path, b'{"format":"dfo-journal","version":3}\n...', "version 3.*Upgrade")


def test_unknown_keys_and_kinds_are_passed_over_but_missing_ones_are_not(path):
    header, *records = parsed(ORIGINAL)
    path.write_bytes(signed([header | {"new": 1}, {"kind": "note"}, *records]))
    assert points(path, forbidden, maxfev=12).nfev == 12
    assert_refused(path, signed([header, {"kind": "point"}]), "line 2 is no valid record")


def test_a_path_that_is_no_file_is_refused_before_any_call(tmp_path):
    for journal, kind in ((tmp_path, ValueError), (3, TypeError), (tmp_path / "a/b", OSError)):
        with pytest.raises(kind, match="journal"):
            compass(forbidden, [0], journal=journal)


def test_a_second_writer_is_refused_until_the_first_is_closed(path):
    link = path.with_name("link")
    link.symlink_to(path)
    with AskTell(compass, [0], journal=path) as first:
        first.tell(0, 1.0)
        before = path.read_bytes()
        assert len(read_journal(path)) == 1
        with pytest.raises(BlockingIOError, match="in use by another run"):
            compass(forbidden, [0], journal=link)
        assert path.read_bytes() == before
    assert compass(forbidden, [0], journal=path, maxfev=1).fun == 1


def test_the_lock_ends_with_its_process_although_forked_workers_live_on(path, tmp_path):
    fun = Logged(tmp_path / "calls", forbidden, seconds=600)

    def run():
        compass(fun, [0], journal=path, workers=ProcessPoolExecutor(1, get_context("fork")))

    process = start_process(run)
    wait_until(fun.calls)
    worker = psutil.Process(*fun.processes())
    try:
        with pytest.raises(BlockingIOError, match="in use"):
            compass(forbidden, [0], journal=path)
        process.kill()
        wait_until(lambda: not psutil.pid_exists(process.pid))
        assert compass(np.abs, [0], journal=path).success
    finally:
        process.kill()
        worker.kill()
        process.join()


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_stops_the_run_with_its_result_and_a_sound_journal(path):
    fun = Spy(lambda x: (x[0] - 9.5) ** 2)
    with room_for(1000), pytest.raises(OSError, match="journal cannot be written") as caught:
        compass(fun, [0], journal=path)
    result = caught.value.dfo_result
    assert (caught.value.errno, result.status) == (errno.EFBIG, Status.INTERRUPTED)
    assert (result.history.fun.tolist(), result.fun) == (fun.values, min(fun.values))
    assert len(read_journal(path)) == result.nfev - 1
    assert signed(parsed(path.read_bytes())) == path.read_bytes()
    assert_same(compass(fun, [0], journal=path), compass(fun, [0]))


def test_a_tell_that_finds_the_disk_full_can_be_repeated(path):
    with AskTell(compass, [0], journal=path) as run:
        run.tell(0, 1.0)
        with room_for(path.stat().st_size + 120), pytest.raises(OSError, match="journal"):
            run.tell(run.ask(), [2.0, 3.0])
        assert len(read_journal(path)) == run.result.nfev == 1
        run.tell(run.ask(), [2.0, 3.0])
    assert read_journal(path).fun.tolist() == [1, 2, 3]


def test_each_record_is_synced_before_the_next_call(path, monkeypatch):
    synced, seen = [], []
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(len(read_journal(path))))
    compass(lambda x: seen.append(synced[-1]) or x[0], [0], journal=path, maxfev=6)
    assert seen == list(range(6))


def test_ctrl_c_during_a_write_loses_and_repeats_nothing(path, monkeypatch):
    fun = Spy(lambda x: (x[0] - 9.5) ** 2)

    def interrupt(_):
        if len(fun.points) == 4:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        compass(fun, [0], journal=path)
    assert (
        read_journal(path).fun.tolist()
        == caught.value.dfo_result.history.fun.tolist()
        == fun.values
    )


def test_the_work_of_loading_is_linear(path):
    header = parsed(ORIGINAL)[0]

    def calls(count):
        record = {"kind": "point", "branch": 0, "cost": 1, "fun": 1.0, "maxcv": 0.0}
        path.write_bytes(
            signed([header, *({**record, "index": i, "x": [i, 0]} for i in range(count))])
        )
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            assert len(read_journal(path)) == count
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(4000) < 10.5 * calls(400)
