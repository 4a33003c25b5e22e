"""A study reads journals and CSV files by name, and refuses what it would have to guess."""

import csv
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from command_line import calls, dfo, write_study
from dfo_core import EvaluationFailed, Outputs, Study
from dfo_core._results.csv_file import write_csv
from dfo_core._run.reuse import ReuseReader
from toy_solvers import compass, robust

QUICK = settings(
    derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
CLEAN = "a,b,cost,sum\n1,-0.5,4.25,0.5\n2,1,,\n-3,0.25,1037.5,-2.75\n"
ROWS = [(1, -0.5, 4.25, 0.5), (2, 1), (-3, 0.25, 1037.5, -2.75)]
NEW_VARIABLE = (
    "\n[program]",
    "c = { start = 1, was = 2.5 }\n[program]",
    '.txt"]',
    '.txt", "c={{c}}"]',
)


def rows_of(study, path):
    """Each point, followed by its objective and constraints unless it has failed."""
    return [
        (*x, *(() if isinstance(value, EvaluationFailed) else (value.objective, *value.ineq)))
        for x, value in zip(*study._dfo_reuse(path), strict=True)
    ]


def read(text, *changes, encoding="utf-8"):
    Path("old.csv").write_bytes(text.encode(encoding))
    return rows_of(Study(write_study(*changes)), "old.csv")


def evaluated(sign=1, limit=0):
    return [
        (a, b) if b > 0.5 else (a, b, sign * ((a - 3) ** 2 + (b + 1) ** 2), a + b - limit)
        for a, b in calls()
    ]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").replace("\n", "\r"),
        CLEAN.replace(",", " , ").replace("-", "\u2212"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        '"Runs of March, by cost";;\n\nGröße: 3\n' + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("a,b,cost,sum", "# A (mm),B [1/s],Cost,S um\nmm,s,EUR,-"),
        CLEAN.replace("2,1,,", "2,1,#DIV/0!,3"),
        CLEAN.replace("2,1,,", "2,1,failed,n/a"),
        CLEAN.replace("2,1,,", "2,1"),
        CLEAN.replace("1037.5", '"1,037.5"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1037", "1.037"),
        CLEAN.replace("2,1,,\n", "2,1,,\nb,a,sum,cost\n0.25,-3,-2.75,1037.5\n").rsplit("\n", 2)[0],
        'run,sum,note,b,a,cost\n1,0.5,"x;\ny",-0.5,1,4.25\n2,,,1,2,\n3,-2.75,,.25,-3,1.0375E3\n'
        "Total,-2.25,,0.75,0,1041.75\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spreadsheet_reads_as_a_clean_file_does(text, encoding):
    assert read(text, encoding=encoding) == ROWS


def test_a_file_in_windows_1252_is_read():
    assert read(CLEAN.replace("cost", "cost (€)"), encoding="cp1252") == ROWS


@pytest.mark.parametrize(
    ("row", "cost"),
    [
        ("1,2,1.234,4", 1.234),
        ("1;2;1,234;4", 1.234),
        ("1;2;1.234;0.5", 1.234),
        ("1;2;1.234;1.000.000", 1234),
        ('1,2,"1,234","2,000.5"', 1234),
        ("1\t2\t1,234\t0,5", 1.234),
    ],
)
def test_the_rest_of_the_file_tells_a_decimal_mark_from_one_for_thousands(row, cost):
    assert read(f"{row[1].join(['a', 'b', 'cost', 'sum'])}\n{row}")[0][2] == cost


@QUICK
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 4), max_size=4),
    st.permutations(range(5)),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.text('ab,;"\t\n 1', max_size=6),
)
def test_any_numbers_read_back_exactly(rows, order, marks, quoting, note):
    table = [["A", "b", "COST", "Sum", "note"]]
    table += [[*(f"{v:.16e}".replace(".", marks[1]) for v in row), note] for row in rows]
    writer = csv.writer(text := io.StringIO(), delimiter=marks[0], quoting=quoting)
    writer.writerows([row[i] for i in order] for row in table)
    assert read(text.getvalue()) == rows


@QUICK
@given(st.text('ab,;"\n\r 10.-e#(', max_size=30), st.sampled_from(["", "a,b,cost,sum\n", CLEAN]))
def test_any_text_is_read_or_refused_by_the_files_name(tail, head):
    try:
        message = "reuse: old.csv: " if np.isfinite(sum(read(head + tail), ())).all() else ""
    except ValueError as error:
        message = str(error)
    assert message.startswith("reuse: old.csv: ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Title\n\na,b,costs,sum\n", "line 3: has no column for cost. Did you mean 'costs'?"),
        ("a,cost,sum\n", "line 1: has no column for b. If b had one value then, .* was = "),
        ("a,b,cost,sum,Cost (EUR)\n", "line 1: columns 3 and 5 are both cost"),
        ("a;b;cost;sum\n0,5;1;1.234;0\n", "line 2: cost is '1.234', .* Write 1.2340 or 1234"),
        ('a,b,cost,sum\n\n0.5,1,"1,234",0\n', "line 3: cost is '1,234', whose mark may be"),
        ("a\tb\tcost\tsum\n1\t1\t1,234\t0\n", "line 2: cost is '1,234', whose mark may be"),
        (CLEAN + "1,5,2,3,4\n", "line 5: has 5 cells, but the header has 4. A decimal comma"),
        (CLEAN + "1,2,3.3k,4\n", "line 5: cost is '3.3k', which is not a plain number"),
        (CLEAN + "1,2,crashed,4\n", "line 5: cost is 'crashed', .* Leave the cell empty"),
        (CLEAN + "1,nan,3,4\n", "line 5: has no finite value for b"),
        (CLEAN + '1,2,3,"4\n5,6,7,8\n', "line 5: is no valid CSV"),
        ("a,b,cost,sum\n1,2,3,\n", "has no value of sum in any row"),
        ("1,2,3,4\n", "has no header with the study's names, a, b, cost"),
        ("PK\3\4\0\0data", "has no header"),
    ],
)
def test_a_doubt_is_refused_by_file_line_and_cause(text, expected):
    with pytest.raises(ValueError, match=f"^reuse: old.csv: {expected}"):
        read(text)


def test_names_that_differ_only_in_case_need_their_exact_titles():
    changes = "\nproduct = {", "\nCost = {"
    assert read("a,b,Cost,cost,sum\n1,2,3,4,5", *changes) == [(1, 2, 4, 5)]
    with pytest.raises(ValueError, match="line 2: the column 'COST' may be cost or Cost"):
        read("\na,b,COST,sum\n", *changes)


def test_was_stands_in_for_a_missing_column_or_an_empty_cell():
    assert read(CLEAN, *NEW_VARIABLE) == [(*row[:2], 2.5, *row[2:]) for row in ROWS]
    rows = read("a,b,c,cost,sum\n1,2,,4,5\n1,2,3,4,5\n", *NEW_VARIABLE)
    assert [row[2] for row in rows] == [2.5, 3]


@pytest.mark.parametrize("name", ["bowl.jsonl", "table.csv"])
def test_a_journal_and_its_report_read_back_under_todays_names_and_goals(name):
    dfo("run", write_study())
    dfo("report", "bowl.jsonl", "--csv", "table.csv")
    assert (0, 1) in evaluated()
    swap = "\nb = {", "\nc = {", "\na = {", "\nb = {", "\nc = {", "\na = {"
    study = Study(write_study("upper = 0", "upper = 2", "minimize", "maximize", *swap))
    assert rows_of(study, name) == [(b, a, *rest) for a, b, *rest in evaluated(-1, 2)]


@QUICK
@given(st.text('\0\x1a\x1b\r\n\t ,;"=1ab\ufeff', max_size=12))
def test_a_report_reads_back_whatever_a_failure_has_said(reason):
    numbers = {"a": [1, 2], "b": [0.5, 1], "cost": [3, None], "sum": [4, None]}
    write_csv("table.csv", numbers | {"failure": ["", reason]})
    assert rows_of(Study(write_study()), "table.csv") == [(1, 0.5, 3, 4), (2, 1)]


def test_the_report_of_a_fit_reads_back():
    fit = 'goal = "minimize"', "measured = [90, 2]"
    dfo("run", write_study(*fit), "--maxfev", 2)
    dfo("report", "bowl.jsonl", "--csv", "table.csv")
    values = Study("bowl.toml")._dfo_reuse("table.csv")[1]
    assert [value.residuals.tolist() for value in values] == [[9, 8], [9, 3]]


@pytest.mark.parametrize("name", ["worst.jsonl", "old.csv"])
def test_with_scenarios_the_last_variables_of_a_reused_row_are_u(name):
    study = Study(write_study(", upper = 0", ""))
    history = robust(study, [0], scenarios=[[-1], [0]], maxfev=4, journal="worst.jsonl").history
    rows = np.column_stack([history.x, history.u, history.fun])
    np.savetxt("old.csv", rows, delimiter=",", header="a,b,cost")
    found = ReuseReader(study, False, "u", 1, [], None)._checked("reuse", name)
    assert [[*x, *u, reading.objective] for x, u, reading in found] == rows.tolist()


def test_a_journal_that_varies_a_variable_which_is_gone_is_refused():
    dfo("run", write_study(*NEW_VARIABLE))
    with pytest.raises(ValueError, match="varies c, which is no variable of the study"):
        rows_of(Study(write_study()), "bowl.jsonl")
    dfo("run", write_study(*NEW_VARIABLE), "--maxfev", 2, "--journal", "constant")
    assert len(rows_of(Study(write_study()), "constant")) == 2


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plain.jsonl", "is of a function in Python"),
        ("worst.jsonl", "is of a function in Python"),
        ("plane.jsonl", "does not exist. Did you mean 'plain.jsonl'?"),
        ("runs.xlsx", "Save its sheet as CSV"),
        (".", "is a folder"),
    ],
)
def test_a_file_without_named_rows_is_refused(name, expected):
    compass(lambda x: Outputs(1.0, ineq=[0.0]), [0, 0], maxfev=2, journal="plain.jsonl")
    robust(Study(write_study()), [0], scenarios=[[-1]], maxfev=2, journal="worst.jsonl")
    with pytest.raises(ValueError, match=expected):
        rows_of(Study(write_study()), name)


def test_a_reused_file_lies_beside_the_study_and_is_no_input_of_the_program():
    changes = "maxfev", 'reuse = "old.csv"\nmaxfev', "[outputs]", 'files = ["."]\n[outputs]'
    path = write_study(*changes, folder="design")
    Path("design/old.csv").write_text(CLEAN)
    study = pickle.loads(pickle.dumps(Study(path)))
    assert rows_of(study, *study.options["reuse"]) == ROWS
    assert study._dfo_inputs()["the file old.csv"].is_ignored
    assert any("deck.in" in name for name in study._dfo_inputs())


def test_a_journal_is_not_renamed_for_a_solver_that_cannot_reuse_it():
    dfo("run", write_study(), "--maxfev", 2)
    assert "compass cannot use earlier" in dfo("run", write_study(*NEW_VARIABLE)).error
    assert [path.name for path in Path().glob("*.jsonl")] == ["bowl.jsonl"]


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ([text.replace(", was = 2.5", "") for text in NEW_VARIABLE], "in the study, as was = "),
        (["\nproduct = {", "\narea = {"], "rename it and list it in reuse"),
        (["\nsum = {", "\ntotal = {"], "cannot be reused, since it has no column for total"),
    ],
)
def test_a_journal_with_other_names_is_refused_with_what_to_do(changes, advice):
    dfo("run", write_study(), "--maxfev", 2)
    assert advice in dfo("run", write_study(*changes)).error
    assert len(calls()) == 2
