"""Every solver's history converts to a table, and can be drawn."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from dfo_core import plot_history
from long_runs import BUDGET, START, ball, patchy


def test_the_table_has_the_history_and_reads_back_exactly_from_csv(solver, tmp_path):
    history = solver(patchy, START, constraints=ball(solver), maxfev=BUDGET).history
    table = pd.DataFrame(history.table())
    np.testing.assert_equal(table.filter(regex="^x_").to_numpy(), history.x)
    np.testing.assert_equal(table.filter(regex="^ineq_").to_numpy(), history.ineq)
    np.testing.assert_equal(table["fun"].to_numpy(), history.fun)
    assert table["failure"].tolist() == [entry.failure or "" for entry in history]
    history.to_csv(tmp_path / "run.csv")
    read = pd.read_csv(
        tmp_path / "run.csv", converters=dict.fromkeys(table.select_dtypes(float), float)
    )
    numbers = table.drop(columns="failure")
    pd.testing.assert_frame_equal(read.drop(columns="failure"), numbers, check_exact=True)


def test_a_result_and_its_journal_are_drawn_alike_with_their_failed_points(solver, tmp_path):
    path = tmp_path / "run.jsonl"
    result = solver(patchy, START, constraints=ball(solver), maxfev=BUDGET, journal=path)
    figure, history = plot_history(result, path), result.history
    pyplot.close(figure)
    objective, violation = figure.axes
    for axes, values in ((objective, history.fun), (violation, history.maxcv)):
        dots = [line.get_ydata() for line in axes.lines if line.get_marker() == "."]
        np.testing.assert_equal(dots, [values, values])
    failed = np.cumsum(history.cost)[history.failed].tolist()
    crosses = [line.get_xdata().tolist() for line in objective.lines if line.get_marker() == "x"]
    assert crosses == [failed] * (2 if failed else 0)
