"""Patterns and columns read a number rightly, or not at all."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import EvaluationFailed
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.output_column import OutputColumn
from dfo_core._programs.output_pattern import OutputPattern
from dfo_core._programs.output_reader import OutputReader
from dfo_core._programs.searches import Search

QUICK = settings(derandomize=True, deadline=None, max_examples=100, database=None)
FINITE = st.floats(allow_nan=False, allow_infinity=False)
NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"


def read(text, pattern=r"gain =[ ]*(\S+)", count=None, *, takes_all=False, seconds=60, **markers):
    finder = OutputPattern(pattern, takes_all or count is not None)
    reader = OutputReader("gain", "log", finder, count, **markers)
    return [one.value for one in reader.read(text, "the log", Search(seconds))]


def column(text, title, **markers):
    reader = OutputReader("gain", "log", OutputColumn(title), **markers)
    return [one.value for one in reader.read(text, "the log", Search())]


@QUICK
@given(
    FINITE, st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.sampled_from(["\n", "\r\n", "\r"])
)
def test_the_last_match_reads_back_exactly(value, encoding, newline):
    log = f"T/°C = 1\nT/°C = \x1b[1m{value}\x1b[0m\nend\n".replace("\n", newline)
    assert read(decode_text(log.encode(encoding)), r"^T/°C = (\S+)$") == [value]


def _exponent(value, form):
    mantissa, power = f"{value:.6e}".split("e")
    return form.format(mantissa, int(power))


# Each gives a text that has the value to seven digits, or that has none.
PRINTERS = [
    *(lambda v, kind=kind: format(v, kind) for kind in (".7g", ".6E", "+.6e", ".12f", ",.12f")),
    *(
        lambda v, form=form: _exponent(v, form)
        for form in ("{}D{:+03d}", "{}{:+04d}", "{}{:+d}", "{}e{}", "{}×10^{}", "{} x 10^{}")
    ),
    *(lambda v, mark=mark: f"{v:,.12f}".replace(",", mark) for mark in "'_ \xa0\u202f"),
    lambda v: f"{v:.12f}".replace(".", ","),
    lambda v: f"{v:.6e}".replace(".", ","),
    lambda v: f"{v:,.12f}".translate(str.maketrans(".,", ",.")),
    lambda v: f"{v:.6e}".replace("-", "−"),
    lambda v: f"{v:.6E}".replace("E+", "E "),
    lambda v: f"{v:.12f}".replace("-", "- "),
    lambda v: f"{abs(v):.12f}" + "-" * (v < 0),
    lambda v: f"{v:.12f}".replace("0.", ".", abs(v) < 1),
    lambda v: f"{v / 1000:.15f}k",
    float.hex,
    *(lambda _, word=word: word for word in ("NaN", "-nan", "Infinity", "1.#QNAN", "*****", "")),
]
GROUPS = [r"(\S+)", NUMBER, r"([\d.]+)", r"([-+\d.]+)", r"(\d+)", r"(-?\d+\.\d+)", r"([-+\d.eE]+)"]
FRAMES = [
    r"mass\s*=\s*{}",
    r"mass.*?{}",
    r"mass = {} kg",
    r"{} kg",
    r"(?<=mass = ){}",
    r"mass\D*{}",
]


@settings(QUICK, max_examples=1500)
@given(
    st.floats(1, 10),
    st.integers(-4, 7),
    st.sampled_from([-1, 1]),
    st.sampled_from(PRINTERS),
    st.builds(str.format, st.sampled_from(FRAMES), st.sampled_from(GROUPS)),
    st.sampled_from(["", "mass = 7.25 kg\n", "step 3 of 12\nmass = 7 kg\n", "v2.1, (c) 1998\n"]),
    st.sampled_from(["", "\n", "\n 12 warnings\n", "\n*** done ***\n", "\ntime: 0.5 s\n"]),
)
def test_a_number_in_any_form_amid_any_text_is_read_rightly_or_not_at_all(
    digits, power, sign, printer, pattern, before, after
):
    value = sign * digits * 10.0**power
    try:
        (found,) = read(f"{before}mass = {printer(value)} kg{after}", pattern)
    except EvaluationFailed:
        return
    assert not math.isfinite(found) or found == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("field", "value"),
    [("1.5D+02", 150), ("1.0-100", 1e-100), ("−.5", -0.5), ("0x1.8p1", 3), ("-Inf", -math.inf)],
)
def test_the_number_forms_of_a_command_are_known(field, value):
    assert read(f"gain = {field}") == [value]


@pytest.mark.parametrize(
    ("text", "pattern", "fault"),
    [
        ("gain = 1\ngain = failed", r"= (\S+)", "'failed', which is not one number"),
        ("gain = 1.5k", r"= (\S+)", "not one number"),
        ("gain = 1,5", r"= (\S+)", "decimal point"),
        ("gain = 1,5", r"= ([\d.]+)", "part of '1,5'. Print a decimal point"),
        ("gain = ", r"= (\S+)?", "not one number"),
        ("gain = 2.31e+01", r"= ([\d.]+)", r"part of '2.31e\+01'"),
        ("in-band gain = -2.31", r"in-band\D*([\d.]+)", "part of '-2.31'"),
        ("gain s21 = 4", r"gain.*?([\d.]+)", "part of 's21'"),
        ("gain = 3\ngain = -4", r"gain = ([\d.]+)", "passes over '-4'"),
        ("gain = 3\ngain = unstable", f"gain = {NUMBER}", "passes over 'unstable'"),
        ("gain = 3\ngain =", f"gain = {NUMBER}", "passes over a blank"),
        ("gain NaN (limit 20)", f"gain.*?{NUMBER}", "passes over 'NaN'"),
        ("gain:\n 3 notes", r"gain:\s*(\S+)", "another line"),
        ("notes 3\n dB", r"(\S+)\s*dB", "another line"),
    ],
)
def test_a_doubtful_match_fails_with_its_reason(text, pattern, fault):
    with pytest.raises(EvaluationFailed, match=fault):
        read(text, pattern)


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("range 1-5", r"1-(\d)", 5),
        ("12,345,678", r"^\d+,(\d+),", 345),
        ("0.5,2.5,7", f",{NUMBER},", 2.5),
        ("gain = 1.5, phase = 2", f"gain = {NUMBER}", 1.5),
        ("The gain is 12.5.", r"is (\d+\.\d+)", 12.5),
        ("gain=12.5dB", f"gain={NUMBER}", 12.5),
        ("span 12.5m", f"span {NUMBER}", 12.5),
        ("r = 4.7k", f"r = {NUMBER}k", 4.7),
        ("gain12.5", f"gain{NUMBER}", 12.5),
        ("x[2]=-3;", r"x\[2\]=(.*?);", -3),
        (" 12 345.6", r"^ *(\d+)", 12),
        (" 1.2345E+01-2.3456E+00", r"^.{11}(.{11})", -2.3456),
        ("1234.5671234.567", r"^.{8}(.{8})", 1234.567),
        (" 1.2345E+01-2.3456E+00", f"^ {NUMBER}", 12.345),
        ("gain =\n\n   12.5\n", r"gain =\s*(\S+)", 12.5),
        ("forces for set TIP\n\n 1.5 2.5E+00 3\n", r"TIP\s+(\S+)", 1.5),
        ("gain:\n 12.5 dB", r"gain:\n\s*(\S+)", 12.5),
        ("gain:\n 12.5 dB", r"gain:\s*(\S+) dB", 12.5),
        ("gain 3\ngain table written\n*****\n", rf"gain\s+{NUMBER}", 3),
        ("2.5\n*****\nerror count: none", f"^{NUMBER}$", 2.5),
        ("phase = nan gain = 3", f"phase = \\S+ gain = {NUMBER}", 3),
        ("node 1: 4.5\nnode 2: NaN", f"node 1: {NUMBER}", 4.5),
        ("gain = NaN\ngain = 3", f"gain = {NUMBER}", 3),
    ],
)
def test_what_a_pattern_means_is_read(text, pattern, value):
    assert read(text, pattern) == [value]


@pytest.mark.parametrize(("count", "fault"), [(1, "finds more"), (3, "finds only 2")])
def test_a_series_has_exactly_its_length(count, fault):
    assert read("gain = 1 gain = 2", count=2) == [1, 2]
    with pytest.raises(EvaluationFailed, match=fault):
        read("gain = 1 gain = 2", count=count)


def test_a_list_loses_no_entry_that_its_pattern_cannot_match():
    with pytest.raises(EvaluationFailed, match="passes over 'nan'"):
        read("v = 1\nv = nan\nv = 3\n", f"v = {NUMBER}", takes_all=True)


def test_markers_enclose_the_last_whole_section():
    log = "v = 0\nsweep (a\nv = 1\ntotals\nsweep (a\nv = 2\nv = 3\ntotals\nv = 9\nsweep (a done\n"
    assert read(log, r"v = (\S+)", takes_all=True, after="sweep (a", before="totals") == [2, 3]
    assert read(log, r"v = (\S+)", before="^tot") == [1]
    with pytest.raises(EvaluationFailed, match="no 'totals' after the last"):
        read(f"{log}v = 4\n", r"v = (\S+)", after="sweep", before="totals")
    with pytest.raises(EvaluationFailed, match="finds no 'transient' in the log"):
        read(log, r"v = (\S+)", after="transient")


def test_a_search_that_would_take_hours_ends_at_its_timeout():
    with pytest.raises(EvaluationFailed, match="timed out"):
        read("a" * 60 + "! 1", r"(?:a|aa)+(\d)", seconds=0.05)


@QUICK
@given(
    st.lists(st.tuples(FINITE, FINITE, FINITE), min_size=1, max_size=5),
    st.sampled_from([",", ", ", ";", "\t", " ", "    "]),
    st.sampled_from(["", "Results of run 7\n\n", "computing i now\nRe = 1.0 e 6\n"]),
    st.sampled_from(["", "# "]),
    st.sampled_from(["", "s{0}A{0}V\n", "---{0}---{0}---\n"]),
    st.sampled_from(["", "\n", "finished after 3 steps\n", "\na{0}b{0}c\n1{0}2{0}3\n"]),
)
def test_a_column_reads_back_exactly(rows, gap, title, mark, units, footer):
    body = "".join(gap.join(map(repr, row)) + "\n" for row in rows)
    text = f"{title}{mark}time{gap}i{gap}v\n{units.format(gap)}{body}{footer.format(gap)}"
    assert column(text, "i") == [row[1] for row in rows]
    assert column(text, "time") == [row[0] for row in rows]
    assert column(body, 3) == [row[2] for row in rows]


@pytest.mark.parametrize(
    ("text", "title", "values"),
    [
        ("t;i\n0,5;1,25\n1;2", "i", [1.25, 2]),
        ('"t, s","I (A)"\n0,1\n1,2', "i", [1, 2]),
        ("time [s] i [A]\n0 1\n1 2", "i", [1, 2]),
        ("node no.   von Mises\n1  250.5\n2  3e2", "von Mises", [250.5, 300]),
        ("name,i,note\nfan,1,\npump,2,hot", "i", [1, 2]),
        ("t i\n0 1\n\fPage 2 of 2\nt i\n----\n1 2\nTotal 3", "i", [1, 2]),
        ("t i\n0 1\nwarning: step too small\n1 2", "i", [1, 2]),
        ("| t | i |\n|---|---|\n| 0 | 1 |\n| 1 | 2 |", "i", [1, 2]),
    ],
)
def test_tables_are_read_as_programs_write_them(text, title, values):
    assert column(text, title) == values


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("t i v\n0 1 2\n1 2.5-3.5", "3 cells in a row"),
        ("t i v\n0 1 2\n1 3\n2 3 4", "3 cells in a row"),
        ("t i v\n0 1 2\n1 diverged\n2 3 4", "no value"),
        ("t,i\n0,1\n1,\n2,3", "'', which is not one number"),
        ("t,i\n0,1,5\n1,2,5", "titles than cells"),
        ("t i\n0,5 1,5", "finds nothing|titles|not one number"),
        ("t i i\n0 1 2", "comes twice"),
        ("t i\n----\n", "finds nothing"),
    ],
)
def test_a_doubtful_table_fails_with_its_reason(text, fault):
    with pytest.raises(EvaluationFailed, match=fault):
        column(text, "i")


def test_an_overflow_in_a_column_is_no_number():
    assert np.isnan(column("t i\n0 1\n1 *****\n", "i")[1])
