"""Templates keep their other bytes, and write each number rightly or not at all."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import EvaluationFailed
from dfo_core._programs.template import Template

QUICK = settings(derandomize=True, deadline=None, max_examples=100)
KINDS = {"load": False, "n": True}
FINITE = st.floats(-1e308, 1e308)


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
def test_any_bytes_stay_and_any_number_reads_back_from_twenty_characters(parts, load):
    number = fill(b"{{load}}", load)
    assert fill(b"{{load}}".join(parts), load) == number.join(parts)
    assert len(number) <= 20
    assert float(number) == pytest.approx(load, rel=1e-12 * (len(repr(load)) > 20), abs=0)


@QUICK
@given(st.floats(-1e12, 1e12), st.integers(8, 24), st.sampled_from(["", ".3f", ".2e", ".4g"]))
def test_a_number_keeps_to_its_columns_or_is_refused_by_name(load, width, kind):
    try:
        number = fill(f"{{{{load:{width}{kind}}}}}".encode(), load)
    except EvaluationFailed as failure:
        assert f"load = {load!r}" in str(failure)  # noqa: PT017
        assert len(format(load, kind or ".1e")) > width
    else:
        assert len(number) == width
        assert float(number) == pytest.approx(load, rel=0.05, abs=1e-3 * (kind == ".3f"))


def test_a_width_is_no_limit_where_there_are_no_columns():
    assert fill(b"{{load:1.2e}}") == b"3.30e+03"
    assert Template(b"{{load:5.1f}}", KINDS).fill({"load": 3300.0}, False) == b"3300.0"
