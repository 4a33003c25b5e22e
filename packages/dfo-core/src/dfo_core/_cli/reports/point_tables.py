"""Chosen evaluations as rows of a table, such as a front's ends and its knee."""

from collections.abc import Mapping

import numpy as np

from dfo_core._cli.reports.run_record import RunRecord

_LISTED = 9


def front_headline(record: RunRecord) -> str:
    size, names = len(record.front), record.description.goal_names
    goals = f"{', '.join(names[:-1])} and {names[-1]}"
    return (
        f"The front of {goals} has {size} point{'s' * (size > 1)}, of {record.count} evaluations."
    )


def front_table(record: RunRecord) -> list[list[str]]:
    """The ends, the knee, and the points that are farthest from those."""
    description, front = record.description, record.front
    values, labels = record.history.fun[front], dict[int, list[str]]()
    for name, sign, column in zip(description.goal_names, description.signs, values.T, strict=True):
        labels.setdefault(int(column.argmin()), []).append(
            f"{'least' if sign > 0 else 'most'} {name}"
        )
    labels.setdefault(front.index(record.knee), []).append("knee")
    places = values / np.where(spans := np.ptp(values, axis=0), spans, 1.0)
    while len(labels) < min(_LISTED, len(front)):
        gaps = np.linalg.norm(places[:, None] - places[[*labels]], axis=2).min(axis=1)
        gaps[[*labels]] = -1.0
        labels[int(gaps.argmax())] = []
    return point_table(record, {front[k]: ", ".join(labels[k]) for k in sorted(labels)})


def point_table(record: RunRecord, labels: Mapping[int, str]) -> list[list[str]]:
    """A header, then the goals, the variables and the label of each of these evaluations."""
    description, variables = record.description, record.description.variables
    goals = description.goal_names or [description.objective_name]
    rows = [["Evaluation", *goals, *(one.name for one in variables), ""]]
    for i, label in labels.items():
        values = record.outputs[i, description.goals].tolist() or [float(record.objective[i])]
        pairs = zip(variables, record.x[i].tolist(), strict=True)
        cells = [*values, *(one.shown(value) for one, value in pairs)]
        texts = (f"{cell + 0.0:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        rows.append([str(i + 1), *texts, label])
    return rows
