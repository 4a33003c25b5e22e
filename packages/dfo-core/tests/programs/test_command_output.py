"""What a program prints is read exactly, or refused with its line."""

import math
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import EvaluationFailed
from dfo_core._programs.output_values import find_values

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)
floats = st.floats(allow_nan=False, allow_infinity=False)


def read(printed, count, place=None):
    data = printed.encode() if isinstance(printed, str) else printed
    return find_values(data, [True] * count, place)[0]


def fortran(value, letter="D", shift=0):
    """As `ES` writes it, or with `shift=1` as `E` does: three digits displace the letter."""
    exponent = Decimal(f"{value:.16e}").adjusted() + shift if value else 0
    mantissa = f"{Decimal(f'{value:.16e}').scaleb(-exponent):.17f}"
    return f"{mantissa}{letter * (abs(exponent) < 100)}{exponent:+03d}"


FORMATS = [
    repr,
    float.hex,
    "{:.17g}".format,
    "{:+26.16E}".format,
    "{:.1100f}".format,
    fortran,
    lambda value: fortran(value, "q"),
    lambda value: fortran(value, "E", 1),
    lambda value: fortran(value, "D", 1).replace("0.", ".", 1),
]
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
LOGS = [
    "Solver 4.2 (c) 1998",
    "iter 12 residual 1.0E-03",
    "T = 20,5 °C",
    "17 cells",
    "2024-01-31",
    "12:00:01",
    "1.2.3",
    "[3]",
    "50%",
    "*************",
    "*** 2 ***",
    "-------",
    "",
]


@quick
@given(
    values=st.lists(floats, min_size=1, max_size=5),
    spell=st.sampled_from(FORMATS),
    log=st.lists(st.sampled_from(LOGS), max_size=3),
    separator=st.sampled_from([" ", "\t", "   ", "\n", " \n\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    end=st.sampled_from(["\n", "\n\n", "  "]),
    encoding=st.sampled_from(ENCODINGS),
)
def test_values_come_back_exactly(values, spell, log, separator, line_end, end, encoding):
    text = "\n".join([*log, separator.join(map(spell, values))]) + end
    found = read(text.replace("\n", line_end).encode(encoding), len(values))
    assert list(map(float.hex, found)) == list(map(float.hex, values))


@quick
@given(st.lists(st.floats(-1e19, 1e19), min_size=1, max_size=5), st.integers(1, 6), st.booleans())
def test_a_wrong_count_is_never_read(values, count, one_a_line):
    count += count >= len(values)
    with pytest.raises(ValueError, match=f"printed {len(values)} value.* declares {count}"):
        read("log\n" + " \n"[one_a_line].join(map(repr, values)), count)


@quick
@given(st.lists(floats, min_size=1, max_size=3), st.integers(1, 6), st.sampled_from(" \n;"))
def test_decimal_commas_are_never_read(values, count, separator):
    with pytest.raises(ValueError, match="decimal point"):
        read(separator.join(f"{value:.3e}".replace(".", ",") for value in values), count)


@quick
@given(floats, floats, st.integers(1, 2), st.sampled_from([fortran, "{:.3f}".format]))
def test_fields_that_ran_together_are_never_read(first, second, count, spell):
    with pytest.raises(ValueError, match="ran together"):
        read(spell(first) + spell(second), count)


@quick
@given(
    values=st.lists(floats, min_size=1, max_size=5),
    spell=st.sampled_from(FORMATS),
    log=st.lists(st.sampled_from([*LOGS, "7", "1 0.5", "1,5", "f = NaN"]), max_size=5),
    end=st.sampled_from(["took 0.31 s", "residuals\n1 2 3 4 5 6"]),
)
def test_values_on_the_first_line_are_read_whatever_log_follows(values, spell, log, end):
    text = "\n".join([" ".join(map(spell, values)), "converged in 12 steps", *log, end])
    assert read(text, len(values)) == values


def test_a_known_place_decides_between_two_sets_and_is_the_only_one_looked_at():
    both = "1.5\nseconds:\n0.03"
    assert read(both, 1, "first") + read(both, 1, "last") == [1.5, 0.03]
    for printed, place in (("3\nerrors", "last"), ("errors:\n3", "first")):
        with pytest.raises(EvaluationFailed, match="its output with the values"):
            read(printed, 1, place)


@pytest.mark.parametrize("log", LOGS)
def test_a_log_line_is_not_taken_for_a_value(log):
    assert read(f"{log}\n1.5\n", 1) == [1.5]


@pytest.mark.parametrize(
    ("printed", "values"),
    [
        ("1.0D+03 1.0-100 -.25+101 5. 1d2", [1e3, 1e-100, -0.25e101, 5, 100]),
        ("1.5\n-2 -3\n", [1.5, -2, -3]),
        ("iter res\n1 0.5\n2 0.25\nresult:\n1.5 -2\n", [1.5, -2]),
        ("1.5 -2\nNormal end after 3 s\n", [1.5, -2]),
        ("\x1b[32m1.5\x1b[0m \u22122\n\x1a", [1.5, -2]),
        ("log\n\ufeff1.5\n\0", [1.5]),
        ("\ufeff网格\n1.5".encode("utf-16-be"), [1.5]),
        ("сетка готова\n1.5".encode("utf-16-le"), [1.5]),
        ("inf +Inf INF Infinity ∞ .inf 1.#INF 1.#INF00e+000 1e999 0x1p9999", [math.inf] * 10),
        ("-inf -Infinity -1.#INF00 -∞", [-math.inf] * 4),
        ("nan -NaN NaNQ qnan -nan(ind) nan(0x7f) NA 1.#QNAN0 -1.#IND 1.#J", [math.nan] * 10),
    ],
)
def test_what_simulators_print(printed, values):
    np.testing.assert_array_equal(read(printed, len(values)), values)


@pytest.mark.parametrize("printed", [b"nan 1.5 7", b"***** 1.5 7", b"f= 1.5 converged"])
def test_an_unused_value_may_be_anything(printed):
    assert find_values(printed, [False, True, False])[0][1] == 1.5


def test_the_end_of_a_log_is_not_taken_for_an_unused_word_and_a_value():
    with pytest.raises(EvaluationFailed, match="'error 5'"):
        find_values(b"meshing\nerror 5", [False, True])


@pytest.mark.parametrize(
    ("printed", "count", "shown"),
    [
        ("1,5", 2, "'1,5'"),
        ("1, 5", 2, "'1, 5'"),
        ("1,234.5", 1, "'1,234.5'"),
        ("1\xa0234.5", 2, r"'1\xa0234.5'"),
        ("1_000", 1, "'1_000'"),
        ("1,5\n2\n3", 2, "'1,5'"),
        ("1.5-20", 1, "'1.5-20'"),
        ("15-100", 1, "'15-100'"),
        ("2*1.5", 2, "'2*1.5'"),
        ("1.5 2.5e-", 2, "'1.5 2.5e-'"),
        ("1.5 2.5".encode("utf-16")[:-1], 2, "'1.5 2.\ufffd'"),
        ("1 0.5\n1.5 -2", 2, "'1 0.5', '1.5 -2'"),
        ("1.5\nwarning\n-2", 2, "'-2'"),
        ("1.5\nseconds:\n0.03", 1, "'1.5' and '0.03'"),
        pytest.param("1\n" * 5000, 1, "1002 or more values", id="table"),
    ],
)
def test_ambiguous_output_is_an_error_that_shows_the_line(printed, count, shown):
    with pytest.raises(ValueError, match=re.escape(shown)):
        read(printed, count)


@pytest.mark.parametrize(
    ("printed", "count", "shown"),
    [
        (" \r\n", 1, "nothing"),
        ("FAIL", 2, "'FAIL'"),
        ("1.5 error", 2, "'1.5 error'"),
        ("f = 1.5", 1, "'f = 1.5'"),
        ("1 0.5\n2 0.25\ndiverged", 2, "'diverged'"),
        ("iter res\n1 0.5\ndiverged", 2, "'diverged'"),
        ("1e+20", 3, "'1e+20'"),
        ("nan", 3, "'nan'"),
        ("  1.500********", 2, "too wide for its format: '1.500********'"),
        ("*****\n1.5", 2, "too wide"),
        ("**********", 2, "'**********'"),
    ],
)
def test_output_without_values_is_a_failed_point_that_shows_the_line(printed, count, shown):
    with pytest.raises(EvaluationFailed, match=re.escape(shown)):
        read(printed, count)


def test_a_message_stays_short():
    with pytest.raises(EvaluationFailed) as raised:
        read(("1" * 20_000 + "x\n") * 20, 1)
    assert len(str(raised.value)) < 2000
