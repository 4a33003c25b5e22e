"""Reads a study's journal as a plain table of its variables and outputs."""

from pathlib import Path

import numpy as np

from dfo_core._cli.reports.run_record import study_of
from dfo_core._journal.reader import read_recorded
from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Description


def read_named_journal(path: Path) -> tuple[Description, Array]:
    """The study, and a row of its variables and outputs per evaluation. A failure's are NaN.

    If an output is a list, the entries are objects.

    Raises `ValueError`, with a message that continues the file's name.
    """
    found = read_recorded(path)
    history, study = found.history, study_of(found, path)
    if not len(history):
        return Description((), ()), np.empty((0, 0))
    x, failed = history.x, history.failed
    if study is None or history.is_sampled or x.shape[1] != len(study.variables):
        raise ValueError(
            "is of a function in Python, and lacks a study's names. Write its table with dfo "
            "report --csv, give the columns their names, and reuse that."
        )
    has_lists = any(one.is_list for one in study.outputs)
    outputs = np.full((len(x), len(study.outputs)), np.nan, object if has_lists else float)
    for i, row in enumerate(found.rows):
        if len(named := found.named.get(row, ())) == outputs.shape[1] and not failed[i]:
            for column, cell in enumerate(named):
                outputs[i, column] = cell
    return study, np.hstack([x, outputs])
