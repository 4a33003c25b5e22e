"""Bad input gets status 2 and one line, before any evaluation."""

import os
import tomllib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from command_line import STUDY, calls, dfo, write_study
from dfo_core import Study

QUICK = settings(
    derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
FAULTS = [
    ("maxfev", "maxfevs", "maxfevs: unknown key for compass. Did you mean 'maxfev'?"),
    ("maxfev", "solvr", "solvr: unknown key for compass. Did you mean 'solver'?"),
    ("compass", "compas", "solver: 'compas' is unknown. Did you mean 'compass'?"),
    ("compass", "outer_approximation", "Call it from Python"),
    ("12", '"12"', "maxfev must be a number"),
    ("maxfev = 12", "workers = 1.5", "workers must be"),
    ("maxfev = 12", "journal = 1", "journal: must be text"),
    ("maxfev = 12", "bounds = [0, 1]", "bounds: is no key of a study. Give each variable its"),
    ("[variables]", "[variable]", "variable: unknown table. Did you mean 'variables'?"),
    ("[outputs]", "tol = 1\n[outputs]", "program.tol: belongs at the top"),
    ("product =", "tol = 1\nproduct =", "outputs.tol: must be a table"),
    ("lower", "lowr", "variables.a.lowr: unknown key. Did you mean 'lower'?"),
    ("start = 0", "start = 5", "variables.a.start: 5 is not from -4 to 4"),
    ("start = 0", 'start = "3k"', "variables.a.start: must be a number, not '3k'"),
    ("start = 0", "start = nan", "variables.a.start: must be a number"),
    ("start = 0", "start = true", "variables.a.start: must be a number"),
    ("start = 0", f"start = 1{'0' * 400}", "variables.a.start: is too large"),
    ("start = 0, lower = -4", "step = 1", "variables.a.start: is missing"),
    ("lower = -4", "lower = 5", "variables.a.lower: 5 is above upper"),
    ("start = 0", "log = true", "variables.a.log: needs bounds that exclude zero"),
    ("start = 0", "integer = 1", "variables.a.integer: must be true or false"),
    ("\nb =", "\nc = { start = 1 }\nb =", "variables.c: is unused"),
    (
        "\nb =",
        "\nbb =",
        "templates.deck.txt: deck.in line 2: {{ b }} is no variable. Did you mean 'bb'?",
    ),
    ("\nb =", '\n"=b" =', "variables.=b: a name begins with a letter"),
    ("templates", "template", "program.template: unknown key. Did you mean 'templates'?"),
    ("deck.in", "dek.in", "templates.deck.txt: dek.in does not exist. Did you mean 'deck.in'?"),
    ('"deck.txt" =', "deck.txt =", "put a file's name in quotes"),
    ('"deck.txt" =', '"../deck.txt" =', "must be a relative path within"),
    ("[outputs]", 'files = ["bowl.ak"]\n[outputs]', "files: bowl.ak does not exist. Did you mean"),
    ("[outputs]", 'files = [".."]\n[outputs]', "files: .. holds the study's folder"),
    ("[outputs]", 'stdin = "."\n[outputs]', "program.stdin: . is a folder"),
    ("[outputs]", "timeout = 0\n[outputs]", "program.timeout: must be positive"),
    ('"awk"', '"awkward-9"', "program.run: the program 'awkward-9' is neither on PATH"),
    ('"-f"', '"bowl.py"', "program.run: bowl.py does not exist. Did you mean 'bowl."),
    ('"awk", ', '"awk -f", ', "There is no shell"),
    ('"deck.txt"]', '"<", "deck.txt"]', "program.run: '<' needs a shell"),
    ('"deck.txt"]', '"{{c}}"]', "program.run: {{c}} is no variable"),
    (r"sum = (\S+)", r"sum = \S+", "outputs.sum.pattern: has no group"),
    (r"sum = (\S+)", r"sum = (\S+", "outputs.sum.pattern: is no regular expression"),
    (r"'sum = (\S+)'", r'"sum = (\S+)"', "Put a pattern or a path in single quotes"),
    (r"pattern = 'sum = (\S+)', ", "", "outputs.sum.pattern: is missing"),
    ('"minimize"', '"minimze"', "goal: 'minimze' is unknown. Did you mean 'minimize'?"),
    (', goal = "minimize"', "", "outputs: there is no objective"),
    ("upper = 0", "measured = 1", "the objective is a fit"),
    ("upper = 0", "upper = 0, equals = 0", "outputs.sum.equals: cannot go with upper"),
    ("\nsum =", "\na =", "outputs.a: a variable has that name too"),
    ("more.txt", "/more.txt", "outputs.product.file: '/more.txt' must be a relative path"),
    ("more.txt", "deck.txt/more", "deck.txt would be both a file and a folder"),
    ("maxfev = ", "maxfev =\xa0", "no-break space"),
    ("[outputs]", "[outputs", "is not valid TOML"),
    ("12", "[" * 5000, "nested too deeply"),
    ("maxfev", "a." * 100_000 + "a", "nested too deeply"),
    ("12", "12 #" + "." * 2**20, "larger than the limit of 1 MiB"),
    (
        "\nb =",
        "".join(f"\nv{i} = {{start = 1}}" for i in range(999)) + "\nb =",
        "to 1000, not 1001",
    ),
]


@pytest.mark.parametrize(("old", "new", "expected"), FAULTS, ids=[row[2] for row in FAULTS])
def test_a_fault_is_named_with_its_file_and_key(old, new, expected):
    study = write_study(old, new)
    for command in ("check", "run"):
        outcome = dfo(command, study)
        assert outcome.error.startswith("dfo: bowl.toml: ")
        assert expected in outcome.error
        assert (outcome.out, calls()) == ("", [])
    assert sorted(os.listdir()) == ["bowl.awk", "bowl.toml", "deck.in"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run bowl.tml", "bowl.tml: does not exist. Did you mean 'bowl.toml'?"),
        ("run .", "is a folder"),
        ("run pipe", "not a regular file"),
        ("rnu bowl.toml", "did you mean 'run'?"),
        ("run", "required: study"),
        ("run bowl.toml --maxfevs 3", "did you mean '--maxfev'?"),
        ("run bowl.toml --maxfev 0", "maxfev must lie in [1, inf)"),
        ("run bowl.toml --workers 0", "workers must be"),
        ("run bowl.toml --solver logds", "--solver: 'logds' is unknown. Did you mean 'log_ds'?"),
        ("run bowl.toml --journal deck.in", "deck.in is not a journal"),
        ("run bowl.toml --journal no/run.jsonl", "no/run.jsonl: the journal cannot be opened"),
        ("report bowl.toml", "has no bowl.jsonl beside it"),
        ("report bowl.jsonl", "bowl.jsonl: does not exist"),
    ],
)
def test_so_is_a_fault_in_the_arguments(arguments, expected):
    write_study()
    os.mkfifo("pipe")
    assert expected in dfo(*arguments.split()).error
    assert calls() == []


def test_an_error_does_not_quote_a_huge_value_whole():
    error = dfo("run", write_study("deck.in", "x" * 100_000)).error
    assert error.startswith("dfo: bowl.toml: program.templates.deck.txt: xxx")
    assert error.endswith("cannot be read: File name too long.\n")
    assert len(error) < 2100


def test_a_template_beyond_the_limit_is_refused():
    write_study()
    os.truncate("deck.in", 2**24 + 1)
    assert "deck.in is larger than the limit of 16 MiB" in dfo("run", "bowl.toml").error


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_study_saved_otherwise_is_the_same(encoding, newline):
    study = write_study("\nsum =", '\n"größe" =', "maxfev", "# 20 °C\nmaxfev")
    plain = Study(study)
    study.write_text(study.read_text("utf-8"), encoding, newline=newline)
    assert Study(study)._dfo_inputs() == plain._dfo_inputs()
    assert Study(study).evaluate([1, -3]) == {"cost": 8, "größe": -2, "product": -3}


def places(table):
    for key, value in table.items():
        yield table, key
        if isinstance(value, dict):
            yield from places(value)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)
KEYS = st.sampled_from(
    ["step", "log", "integer", "equals", "measured", "sigma", "stream", "stdin", "files", "target"]
)


@QUICK
@given(st.data())
def test_any_value_anywhere_is_read_or_refused_in_one_line(data):
    write_study()
    tables = tomllib.loads(STUDY)
    table, key = data.draw(st.sampled_from(list(places(tables))))
    table[data.draw(st.just(key) | KEYS)] = data.draw(VALUES)
    try:
        study = Study(tables)
    except ValueError as error:
        assert str(error).startswith((*tables, "variables"))  # noqa: PT017
    else:
        assert all(
            low <= x <= high
            for x, (low, high) in zip(study.x0, study.options["bounds"], strict=True)
        )


@QUICK
@given(st.integers(0, len(STUDY)), st.integers(0, 5), st.binary(max_size=4))
def test_any_damage_to_the_file_is_read_or_refused_in_one_line(place, length, inserted):
    study, text = write_study(), STUDY.encode()
    study.write_bytes(text[:place] + inserted + text[place + length :])
    assert dfo("run", study, "--solver", "absent").error.startswith(
        ("dfo: bowl.toml: ", "dfo: --solver")
    )
    assert not Path("bowl.jsonl").exists()
