"""NOMAD as a peer. It can abort its process, so it gets its own, and asks for values by a pipe.

It gets each equality as two progressive-barrier inequalities, with a slack.
"""

import multiprocessing
from contextlib import suppress

import numpy as np

from benchmarks.blackbox import BudgetSpentError

EQUALITY_SLACK = 1e-5


def solve(box):
    """Returns the last point evaluated: only the evaluations are scored."""
    graded = box.case.n_ineq - box.case.barriers + 2 * box.case.n_eq
    parameters = [
        f"DIMENSION {box.x0.size}",
        "BB_OUTPUT_TYPE OBJ" + " EB" * box.case.barriers + " PB" * graded,
        f"BB_INPUT_TYPE ( {' '.join(np.where(box.integrality, 'I', 'R'))} )",
        f"LOWER_BOUND {listed(box.bounds.lb)}",
        f"UPPER_BOUND {listed(box.bounds.ub)}",
        f"MAX_BB_EVAL {box.budget}",
        f"MAX_TIME {box.seconds_allowed}",
        "DISPLAY_DEGREE 0",
    ]
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.Process(target=run, args=(theirs, box.x0.tolist(), parameters))
    child.start()
    theirs.close()
    x, split = box.x0, 1 + box.case.n_ineq
    with suppress(EOFError, BudgetSpentError):
        while True:
            outputs = box.read(x := ours.recv(), slice(None))
            eq = outputs[split:]
            ours.send([*outputs[:split], *(np.concatenate([eq, -eq]) - EQUALITY_SLACK)])
    child.kill()
    child.join()
    return x


def listed(bound):
    return "( " + " ".join(repr(float(b)) if np.isfinite(b) else "-" for b in bound) + " )"


def run(pipe, x0, parameters):
    import PyNomad  # noqa: PLC0415

    def evaluate(point):
        pipe.send([point.get_coord(i) for i in range(point.size())])
        values = pipe.recv()
        point.setBBO(" ".join(repr(float(value)) for value in values).encode())
        return int(np.isfinite(values).all())

    PyNomad.optimize(evaluate, x0, [], [], parameters)
