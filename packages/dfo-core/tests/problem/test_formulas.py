"""Formulas, against NumPy's own arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core._problem.formula import Formula
from dfo_core._problem.pieces import pieces_of, plain, regrouped

QUICK = settings(derandomize=True, deadline=None, max_examples=200, database=None)
V = np.array([1.0, -4.0, 2.0])
VALUES = {"a": 2.0, "yield": 0.5, "core.mu": 8.0, "v": V, "w": np.ones(2), "max": 3.0}


def value_of(text, values=VALUES):
    return Formula(text, values)(values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + a * 3 ^ 2 - 7 // a % 2", 18),
        ("yield * core.mu / 1e1", 0.4),
        ("max(abs(v)) / a + max", 5),
        ("max(a, yield, 1) - min(v)", 6),
        ("sum(max(v, 0)) + mean(v * v) + mean(a, 4) + sum(a, a) + len(v)", 20),
        ("0 < v <= 1", [1, 0, 0]),
        ("v < 0 or not v - 2 and a", [0, 1, 1]),
        ("where(v > 0, v, 0) + [a, 0, yield]", [3, 0, 2.5]),
        ("v[-1] + v[:2] + diff(v)", [-2, 4]),
        ("1 / (a - 2) if a != 2 else sqrt(a * 8)", 4),
        ("degrees(atan2(a, a)) + log(e) + cos(pi) + log10(100) + hypot(3, 4)", 52),
    ],
)
def test_formulas_work_entry_by_entry(text, expected):
    assert plain(value_of(text)) == pytest.approx(expected)
    assert Formula(text, VALUES).is_list({"v", "w"}) == isinstance(expected, list)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("yeild + 1", "yeild is unknown. Did you mean 'yield'"),
        ("sqr(a)", "sqr is no function. Did you mean 'sqrt'"),
        ("sqrt(a, a)", "does not take 2"),
        ("a +", "is no formula"),
        ("", "is no formula"),
        ("v[a]", "no whole number"),
        ("+".join("a" * 600), "longer than"),
        ("-" * 500 + "a", "nested"),
        ("(" * 400 + "a" + ")" * 400, "nested"),
        *((text, "only numbers|unknown") for text in ("'1'", "a << 2", "(a).real", "1j", "a, a")),
    ],
)
def test_a_bad_formula_is_refused_before_any_value(text, fault):
    with pytest.raises(ValueError, match=fault):
        Formula(text, VALUES)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("1 / (a - 2)", "division by zero"),
        ("min(1 / (v - 1))", "division by zero"),
        ("sqrt(v)", "invalid value"),
        ("9 ** 9 ** 9", "overflow"),
        ("v + w", "v has 3, w has 2"),
        ("v[3]", "v has 3"),
        ("max(v[3:])", "v has 3"),
    ],
)
def test_a_formula_without_a_value_says_why(text, fault):
    with pytest.raises(ArithmeticError, match=fault):
        value_of(text)


@QUICK
@given(st.text("av1e.+-*/^<=()[],: _", max_size=12))
def test_any_text_is_a_formula_or_is_refused(text):
    try:
        formula = Formula(text, VALUES)
    except ValueError:
        return
    try:
        value = plain(formula(VALUES))
    except ArithmeticError:
        return
    assert np.isfinite(value).all()
    assert value.ndim == formula.is_list({"v"})


@pytest.mark.parametrize(
    ("text", "sign", "pieces"),
    [
        ("max(abs(v)) / a", 1, [*V / 2, *-V / 2]),
        ("1 - min(v)", 1, 1 - V),
        ("min(v, a)[1] + 0", -1, [4]),
        ("min(min(v), a)", -1, [*-V, -2]),
        ("log10(max(v))", 1, np.log10([1, 2])),
        ("max(v) - min(v)", 1, np.subtract.outer(V, V).ravel()),
        ("max(v)", -1, [-2]),
        ("sin(max(v))", 1, [np.sin(2)]),
    ],
)
def test_a_largest_value_keeps_its_smooth_pieces(text, sign, pieces):
    assert sorted(pieces_of(value_of(text), sign)) == pytest.approx(sorted(pieces))


@QUICK
@given(
    st.lists(st.floats(-9, 9), min_size=1, max_size=9),
    st.floats(-3, 3),
    st.sampled_from([1, -1]),
    st.integers(1, 12),
)
def test_pieces_always_give_the_value_of_their_formula(entries, a, sign, count):
    v = np.array(entries)
    for text, expected in {
        "a * max(abs(v)) - min(v)": a * abs(v).max() - v.min(),
        "max(v) ** 2 * min(v)": v.max() ** 2 * v.min(),
        "exp(max(min(v), a)) + 1 / (10 + max(v))": np.exp(max(v.min(), a)) + 1 / (10 + v.max()),
    }.items():
        pieces = regrouped(pieces_of(value_of(text, {"v": v, "a": a}), sign), count)
        assert pieces.size == count
        assert sign * pieces.max() == pytest.approx(expected)
