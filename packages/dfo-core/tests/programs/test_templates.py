"""Templates keep their other bytes, and patterns read whole numbers or nothing."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import EvaluationFailed
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.output_pattern import OutputPattern
from dfo_core._programs.template import Template

QUICK = settings(derandomize=True, deadline=None, max_examples=100)
KINDS = {"load": False, "n": True}
FINITE = st.floats(allow_nan=False, allow_infinity=False)


def fill(source, load=3300.0):
    return Template(source, KINDS).fill({"load": load, "n": 4})


@pytest.mark.parametrize(
    ("source", "load", "filled"),
    [
        ("{{load}} {{ n }}", 3300.0, "3300.0 4"),
        ("{{load}}", 1e-7, "1.0e-07"),
        ("[{{load:10}}{{load:<10}}]", 1e-7, "[   1.0e-071.0e-07   ]"),
        ("{{ load:.2e }} {{load:+8.1f}} {{n:03d}}", 3300.0, "3.30e+03  +3300.0 004"),
        (
            "{{{load}}} {{1, 2}, {3, 4}} {{ 1 }} ${x} {{}}",
            2.5,
            "{2.5} {{1, 2}, {3, 4}} {{ 1 }} ${x} {{}}",
        ),
    ],
)
def test_placeholders_are_filled(source, load, filled):
    assert fill(source.encode(), load) == filled.encode()


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("{{laod}}", "is no variable. Did you mean 'load'"),
        ("{{load.real}}", "is no variable"),
        ("{{2 * load}}", "Nothing is computed"),
        ("{{load!r}}", "Nothing is computed"),
        ("{{load:d}}", "load is not integer"),
        *(
            (f"{{{{n:{spec}}}}}", "no format of a number")
            for spec in ("c", ";>9", ",", "%", "9999")
        ),
    ],
)
def test_anything_but_a_number_is_refused_with_its_line(source, fault):
    with pytest.raises(ValueError, match=f"line 3: .* {fault}"):
        fill(f"\r\n\r{source}".encode())


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_of_any_width_stays(encoding, mark):
    text = mark + "25 °C\r\n抵抗 {}\n\x1a"
    assert fill(text.format("{{load}}").encode(encoding)) == text.format(3300.0).encode(encoding)


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "µ"), ("sjis", "本表"), ("cp037", "é")])
def test_a_code_page_stays(encoding, word):
    assert fill(f"{word}{{{{n}}}}{word}".encode(encoding)) == f"{word}4{word}".encode(encoding)


@QUICK
@given(st.lists(st.binary().filter(lambda part: b"{" not in part), min_size=2, max_size=4), FINITE)
def test_any_bytes_stay_and_any_number_reads_back_exactly(parts, load):
    number = fill(b"{{load}}", load)
    assert fill(b"{{load}}".join(parts), load) == number.join(parts)
    assert float(number) == load


def read(printed, pattern=r"gain =[ ]*(\S+)", count=None):
    return OutputPattern("gain", pattern, "log", count).read(decode_text(printed), "the log")


@QUICK
@given(
    FINITE, st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.sampled_from(["\n", "\r\n", "\r"])
)
def test_the_last_match_reads_back_exactly(value, encoding, newline):
    log = f"T/°C = 1\nT/°C = \x1b[1m{value}\x1b[0m\nend\n".replace("\n", newline)
    assert read(log.encode(encoding), r"^T/°C = (\S+)$") == [value]


@pytest.mark.parametrize(
    ("field", "value"),
    [("1.5D+02", 150), ("1.0-100", 1e-100), ("−.5", -0.5), ("0x1.8p1", 3), ("-Inf", -math.inf)],
)
def test_the_number_forms_of_a_command_are_known(field, value):
    assert read(f"gain = {field}".encode()) == [value]


@pytest.mark.parametrize(
    ("printed", "pattern", "fault"),
    [
        (b"gain = 1\ngain = failed", r"= (\S+)", "'failed', which is not one number"),
        (b"gain = 1.5k", r"= (\S+)", "not one number"),
        (b"gain = 1,5", r"= (\S+)", "decimal point"),
        (b"gain = ", r"= (\S+)?", "not one number"),
        (b"gain = 2.31e+01", r"= ([\d.]+)", "without its exponent"),
        (b"gain = -2.31", r"=\D*([\d.]+)", "without its sign"),
    ],
)
def test_a_part_of_a_number_is_no_value(printed, pattern, fault):
    with pytest.raises(EvaluationFailed, match=fault):
        read(printed, pattern)


def test_a_dash_in_the_pattern_is_no_sign():
    assert read(b"range 1-5", r"1-(\d)") == [5]


@pytest.mark.parametrize(("count", "fault"), [(1, "finds more"), (3, "finds only 2")])
def test_a_series_has_exactly_its_length(count, fault):
    assert read(b"gain = 1 gain = 2", count=2) == [1, 2]
    with pytest.raises(EvaluationFailed, match=fault):
        read(b"gain = 1 gain = 2", count=count)
