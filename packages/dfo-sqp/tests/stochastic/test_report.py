"""What `dfo report` says of a run with samples."""

import csv

import numpy as np

from command_line import dfo
from dfo_sqp import stochastic_sqp


def test_no_row_is_called_feasible_unless_its_constraint_was_evaluated(tmp_path):
    result = stochastic_sqp(
        lambda x, xi: np.sum((x - xi) ** 2, axis=1),
        [0.0, 0.0],
        sampler=lambda rng, size: rng.normal([3, 4], 1, (size, 2)),
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
        seed=0,
        maxfev=600,
        journal=tmp_path / "run",
    )
    summary = dfo("report", tmp_path / "run", "--csv", tmp_path / "run.csv").out
    assert f"an estimate from {result.nfev} evaluations" in summary
    with open(tmp_path / "run.csv") as file:
        marks = np.array([row["feasible"] for row in csv.DictReader(file)])
    excess = (result.history.x**2).sum(axis=1) - 1
    assert excess[marks == "True"].max() <= 1e-6 < excess[marks == ""].max()
