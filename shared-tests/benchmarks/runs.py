"""One solver on one problem, with the peers' runs cached on disk."""

import json
import os
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import cases
from benchmarks.blackbox import BlackBox
from benchmarks.contenders import CONTENDERS

OUTPUT = Path(__file__).parent / "results"
FEASIBLE = 1e-4


@dataclass(frozen=True)
class Run:
    """True values in the problem's units. `trace` is infinite where a point is not feasible."""

    problem: str
    n: int
    start_value: float
    trace: list[float]
    returned_value: float
    returned_violation: float
    seconds_per_evaluation: float
    status: str | None = None


def run_case(solve, case, mode="clean", budget=None, seed=None):
    """In the mode "units", `seed` and the problem's name draw the units; `None` is 0."""
    box = BlackBox(case, mode, budget or 100 * (case.x0.size + 1), seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = perf_counter()
        returned = solve(box)
        seconds = perf_counter() - started - box.seconds
    point = box.full(returned)
    outputs = case.outputs(point)
    trace = [
        float(value)
        if violation <= FEASIBLE and np.isfinite(value) and index in box.objective_read
        else np.inf
        for index, (value, violation) in enumerate(box.truth)
    ]
    return Run(
        problem=case.name,
        n=case.x0.size,
        start_value=float(case.outputs(case.x0)[0]),
        trace=trace,
        returned_value=float(outputs[0]),
        returned_violation=float(box.violations(point, outputs).max()),
        seconds_per_evaluation=seconds / len(trace),
        status=box.status,
    )


def saved(owner, name, compute, is_kept=True):
    """What `compute` gives, saved at once as JSON. If it `is_kept`, it is computed only once."""
    if is_kept and owner in CONTENDERS:
        owner += f"-{CONTENDERS[owner].version}"
    path = OUTPUT / ("cache" if is_kept else "latest") / owner / f"{name}.json"
    if is_kept and path.exists():
        return json.loads(path.read_text())
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}")
    unfinished.write_text(json.dumps(result))
    unfinished.replace(path)
    return result


def run(solver, problem, mode="clean", budget=None, seed=None):
    """Run a solver, perturbed by `seed` if there is one. A peer's run may come from the cache."""
    contender = CONTENDERS[solver]
    name = f"{problem}-{mode}-{budget or 'standard'}" + ("" if seed is None else f"-seed{seed}")

    def compute():
        case = cases.load(problem) if seed is None else cases.perturbed(cases.load(problem), seed)
        return asdict(run_case(contender.solve, case, mode, budget, seed))

    return Run(**saved(solver, name, compute, contender.is_peer))
