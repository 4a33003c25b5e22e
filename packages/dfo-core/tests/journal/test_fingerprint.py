"""A journal is not replayed for a function that has changed, and always for one that has not."""

import importlib
import io
import logging
import os
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.interpolate import CubicSpline

from dfo_core import Command, read_journal
from dfo_core._journal.digests import digest_of
from toy_solvers import compass, robust

pytestmark = pytest.mark.filterwarnings("error")
JOURNAL = Path("run.jsonl")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.chdir(tmp_path)


def run(fun, *args, maxfev=3, **keywords):
    return compass(fun, [0], args, journal=JOURNAL, maxfev=maxfev, **keywords)


def square(x, *_, **__):
    return x[0] ** 2


def assert_refused(call, what):
    before = JOURNAL.read_bytes()
    with pytest.raises(ValueError, match=f"has changed: .*{what}.*accept_changes"):
        call()
    assert JOURNAL.read_bytes() == before


@dataclass(slots=True)
class Material:
    density: float


class Model:
    def __init__(self, load):
        self.load, self.calls, self.lock = load, 0, threading.Lock()

    def __call__(self, x):
        self.calls += 1
        return (x[0] - self.load) ** 2


FORMS = {
    "number": float,
    "text": str,
    "path": lambda v: Path(str(v)),
    "long array": lambda v: np.insert(np.zeros(5000), 2500, v),
    "nested": lambda v: [{"a": ({v}, None)}],
    "beside a handle": lambda v: {"log": io.StringIO(), "load": v},
    "frame": lambda v: pd.DataFrame({"name": ["a"], "load": [v]}),
    "labels": lambda v: pd.Series([0.0], [v]),
    "sparse": lambda v: sparse.coo_array([[0, v]]),
    "spline": lambda v: CubicSpline([0, 1, 2], [0, v, 0]),
    "slots": Material,
    "object": Model,
    "namespace": lambda v: SimpleNamespace(inner=Model(v)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_equal_argument_resumes_and_a_changed_one_is_refused(form):
    run(square, form(1))
    assert run(square, form(1), maxfev=5).nfev == 5
    assert_refused(lambda: run(square, form(3), maxfev=9), r"args\[0\]")


def test_the_message_gives_numbers_and_the_journal_keeps_no_text():
    run(square, {"load": 1.5, "password": "swordfish"})
    assert b"swordfish" not in JOURNAL.read_bytes()
    assert_refused(lambda: run(square, {"load": 2, "password": ""}), r"'load'\] \(from 1.5 to 2\)")
    assert_refused(lambda: run(square), "the length of args")


def test_the_arguments_of_a_partial_and_of_a_constraint_count_too():
    def call(first, second):
        limit = {"type": "ineq", "fun": square, "args": (second,)}
        return run(partial(square, load=first), constraints=limit)

    call(1, 1)
    assert_refused(lambda: call(2, 1), "the argument load of fun")
    assert_refused(lambda: call(1, 2), r"constraints\[0\]\['args'\]\[0\]")


def test_what_has_no_stable_fingerprint_never_blocks():
    for name in "ab":
        with open(name, "w") as handle:
            others = threading.Lock(), logging.getLogger(name), np.random.default_rng(), object()
            assert run(square, handle, others, iter(name)).nfev == 3


def test_what_the_function_changes_does_not_count_but_its_neighbour_does():
    def fun(x, seen, model):
        seen.append(x)
        return model(x)

    seen, model = [], Model(1)
    run(fun, seen, model)
    run(fun, seen, model, maxfev=5)
    assert len(seen) == model.calls == 5
    model.load = 2
    assert_refused(lambda: run(fun, seen, model), r"args\[1\].load")


def test_an_accepted_change_is_the_new_standard():
    run(square, 1)
    assert run(square, 2, accept_changes=True).nfev == run(square, 2).nfev == 3
    assert_refused(lambda: run(square, 1), r"args\[0\]")


def test_a_journal_without_values_takes_any_function():
    with pytest.raises(ValueError, match="x0 failed"):
        run(lambda x, _: np.nan, 1)
    assert run(square, 2).nfev == run(square, 2).nfev == 3


def test_a_journal_of_version_1_has_no_fingerprint_and_gets_none():
    shutil.copy(Path(__file__).parents[1] / "journals" / "vectors.jsonl", JOURNAL)
    for load in (1, 2):
        keywords = {"scenarios": [[1, 0], [3, 0.5]], "journal": JOURNAL}
        assert robust(lambda x, u, _: (x[0] - u[0]) ** 2 + u[1], [0], (load,), **keywords).success


SOURCE = """
import settings
SHIFT = 1
def helper(x): return x[0] * 2
def make(scale):
    def fun(x, power=2):
        "Drag."
        return scale * (helper(x) - SHIFT - settings.LOAD) ** power + 0.5
    return fun
fun = make(3)
"""


@pytest.fixture
def load(monkeypatch):
    Path("settings.py").write_text("LOAD = 1")
    monkeypatch.syspath_prepend(".")

    def loaded(source):
        exec(source, names := {"__name__": "__main__"})
        return names["fun"]

    importlib.invalidate_caches()
    yield loaded
    del sys.modules["settings"]


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("+ 0.5", "+ 0.25", "the code of fun"),
        ("* 2\n", "/ 2\n", "the code of fun"),
        ("power=2", "power=4", "the code of fun"),
        ("SHIFT = 1", "SHIFT = 2", "the variable SHIFT"),
        ("make(3)", "make(4)", "the variable scale"),
        ("SHIFT = 1", "SHIFT = 1; settings.LOAD = 2", "the variable settings.LOAD"),
    ],
)
def test_an_edited_function_gets_a_warning(load, old, new, what):
    run(load(SOURCE))
    with pytest.warns(RuntimeWarning, match=f"may hold the values of another function.*{what}"):
        run(load(SOURCE.replace(old, new)))


def test_comments_and_layout_are_no_edit(load):
    first = run(load(SOURCE))
    assert run(load("# notes\n\n" + SOURCE.replace("Drag", "Lift") + "other = 2")).fun == first.fun


def test_another_process_has_the_same_fingerprint():
    code = (
        "from dfo_core._journal.digests import Survey\n"
        "def fun(x): return x in {'a', 'b', 'c', 'd'}\n"
        "s = Survey(); print(s.digest([fun, set('abcdef'), dict.fromkeys(set('abcdef'))]))\n"
        "print(sorted(s.code))"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": s}
        )
        for s in "12"
    }
    assert len(outputs) == 1


plain = st.recursive(
    st.none() | st.integers(-9, 9) | st.floats(0.1, 9) | st.text("a1'", max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=2),
    max_leaves=6,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(plain, plain)
def test_digests_are_equal_just_if_the_values_are(one, other):
    assert (digest_of(one) == digest_of(other)) == (one == other)


def test_a_value_that_holds_itself_has_a_digest():
    first, second = [1], [2]
    first.append(first), second.append(second)
    assert digest_of(first) != digest_of(second)


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    Path(name).chmod(0o755)


def command(word="1", outputs="OBJ NOTHING", files=("deck", "mesh")):
    return Command(
        ["./box", "script", word, f"--table={Path('table').absolute()}"], outputs, files=files
    )


@pytest.fixture
def _program():
    write("box", "#!/bin/sh\necho 1 2")
    for name in ("script", "deck", "table", "mesh/nodes"):
        write(name, "old")


CHANGES = {
    "the program": lambda: write("box", "#!/bin/sh\necho 3 2"),
    "the file script": lambda: write("script", "new"),
    "the file deck": lambda: write("deck", "new"),
    "the file /.*table": lambda: write("table", "new"),
    "the file mesh/nodes": lambda: write("mesh/nodes", "new"),
    "the list of the folder mesh": lambda: write("mesh/edges", "new"),
    r"argv\[2\] \(from 1 to 3\)": lambda: {"word": "3"},
    "outputs": lambda: {"outputs": "NOTHING OBJ"},
    "the list of files": lambda: {"files": "deck"},
}


@pytest.mark.usefixtures("_program")
@pytest.mark.parametrize("what", CHANGES)
@pytest.mark.parametrize(
    "wrap", [lambda it: it, lambda it: lambda x: it(x) + 1], ids=["", "wrapped"]
)
def test_a_changed_command_is_refused(what, wrap):
    run(wrap(command()), maxfev=1)
    os.utime("deck", (0, 0))
    run(wrap(command()), maxfev=1)
    keywords = CHANGES[what]() or {}
    assert_refused(lambda: run(wrap(command(**keywords))), what)


def test_logs_results_and_the_journal_itself_are_no_inputs():
    write("deck", "1"), write("diary", "")
    argv = ["sh", "-c", 'echo called >> "$0"; cat deck', Path("diary").absolute()]
    for maxfev in (1, 2, 3):
        assert run(Command(argv, files="."), maxfev=maxfev).nfev == maxfev
        write(f"slurm-{maxfev}.out", "done"), write("__pycache__/model.pyc", str(maxfev))
    write("deck", "2")
    assert_refused(lambda: run(Command(argv, files=".")), "the file deck")


@pytest.mark.parametrize("workers", [None, 2])
def test_where_the_values_are_holds_in_every_worker_and_after_a_resume(workers):
    code = 'echo 0; [ "$(cat "$1")" = 0 ] && echo 7 > "$1.output"; true'
    for maxfev in (1, 3) if workers is None else (3,):
        result = run(Command(["sh", "-c", code, "sh"]), maxfev=maxfev, workers=workers)
    assert (result.fun, read_journal(JOURNAL).failed.tolist()) == (7, [False, True, True])


def test_a_log_is_no_input_although_the_first_record_needs_no_program():
    write("diary", "")
    argv = ["sh", "-c", 'echo called >> "$0"; echo 1', Path("diary").absolute()]
    for maxfev in (2, 4):
        result = robust(Command(argv), [0], scenarios=[1, 2], journal=JOURNAL, maxfev=maxfev)
        assert result.nfev == len(Path("diary").read_text().split()) == maxfev
