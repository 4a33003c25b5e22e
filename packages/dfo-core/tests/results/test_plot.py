"""`plot_history`."""

import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot

from dfo_core import AskTell, Outputs, plot_history
from toy_solvers import compass, robust


def drawn(*runs, **keywords):
    figure = plot_history(*runs, **keywords)
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    pyplot.close(figure)
    return figure


def told(*values):
    run = AskTell(compass, np.zeros(3))
    for number, value in enumerate(values):
        run.tell(number, value)
    return run.result


def test_the_lines_follow_the_best_feasible_value_and_the_least_violation():
    pairs = [(1, 2), (0, 1), (5, 0), (np.nan, 0), (-9, 3), (4, -1)]
    figure = drawn(told(*(Outputs(f, ineq=[c]) for f, c in pairs)), labels=["rig"])
    (_, best, crosses), (_, least) = (axes.lines for axes in figure.axes)
    np.testing.assert_equal(best.get_ydata(), [np.nan, np.nan, 5, 5, 5, 4])
    assert least.get_ydata().tolist() == [2, 1, 0, 0, 0, 0]
    assert crosses.get_xdata().tolist() == [4]
    assert [text.get_text() for text in figure.legends[0].texts] == ["rig", "rig: failed"]


@pytest.mark.parametrize(
    ("values", "scale"),
    [((), "linear"), ((0, 0), "linear"), ((1, 1e-9), "log"), ((1e308, -1, 2), "symlog")],
)
def test_empty_flat_and_wide_histories_are_drawn(values, scale):
    assert drawn(told(*values)).axes[0].get_yscale() == scale


def test_a_run_with_a_second_argument_has_no_line_of_best_values():
    assert len(drawn(robust(lambda x, u: x**2, [1], scenarios=[[1]])).axes[0].lines) == 1


@pytest.mark.parametrize(
    ("runs", "keywords"), [((), {}), (([1.0],), {}), ((told(1),), {"labels": ["a", "b"]})]
)
def test_bad_arguments_are_refused_and_leave_no_figure(runs, keywords):
    with pytest.raises((TypeError, ValueError), match=r"plot_history|labels"):
        plot_history(*runs, **keywords)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"dfo-core\[plot\]"):
        plot_history(told(1))
