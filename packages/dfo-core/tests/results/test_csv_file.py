"""A failure's text stays text in a spreadsheet."""

import csv
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import AskTell, EvaluationFailed
from dfo_core._results.csv_file import write_csv
from toy_solvers import compass


def read(path, **dialect):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **dialect))


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+2", "'=1+2"),
        ("-2 licences", "'-2 licences"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("\t+x", "\t'+x"),
        ("no mesh;=A1", "no mesh;'=A1"),
        ("1/2", "'1/2"),
        ("1e5", "'1e5"),
        ("3 cells have x = -1", "3 cells have x = -1"),
    ],
)
def test_only_text_that_would_be_misread_is_changed(text, cell, tmp_path):
    write_csv(tmp_path / "table.csv", {"x": [-1.5], "failure": [text]})
    assert read(tmp_path / "table.csv") == [["x", "failure"], ["-1.5", cell]]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.text('=+-@;,"\t\r\n a', max_size=8))
def test_no_cell_is_a_formula_with_any_separator(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    write_csv(path, {"x": [1], "failure": [text]})
    for delimiter in ",;\t":
        cells = [cell for row in read(path, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if re.match(" *[-=+@]", cell)]
    assert read(path)[1][1].replace("'", "") == text


def test_a_history_writes_its_failures_so(tmp_path):
    with AskTell(compass, [0]) as run:
        run.tell(run.ask()[0], 1.0)
        for trial in run.ask():
            run.tell(trial, EvaluationFailed("see;=A1"))
        run.result.history.to_csv(tmp_path / "run.csv")
    assert "see;'=A1" in read(tmp_path / "run.csv")[2][-1]
