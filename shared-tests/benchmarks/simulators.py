"""`log_ds` beside its peers on other people's simulators, which are built outside the project.

They are from the `bbopt` collection on GitHub: STYRENE by Audet, Béchard and Le Digabel; the
aircraft range and simplified wing problems; and SOLAR by Andrés-Thió, Audet, Diago, Gheribi, Le
Digabel, Lebeuf, Lemyre Garneau and Tribes. A point at which any output is missing has failed for
all solvers.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.blackbox import BlackBox
from benchmarks.cases import Case
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import OUTPUT
from benchmarks.tables import print_table
from dfo_core import Command, EvaluationFailed

# The programs print this for a value that they could not compute.
_VOID = 1e20
# Both `log_ds` and COBYQA reach it. The aircraft's own solution file has -3964.1743.
_BEST_RANGE = -3964.2005
ACCURACY, FEASIBLE = 1e-5, 1e-6


@dataclass(frozen=True)
class Simulator:
    """`starts` are files beside the program. `barriers` of its inequalities say yes or no."""

    roles: str
    starts: str
    count: int
    best: float
    budget: int
    barriers: int = 0
    arguments: tuple[str, ...] = ()
    lower: tuple[float, ...] = (0,)
    upper: tuple[float, ...] = (100,)
    integers: tuple[int, ...] = ()


SIMULATORS = {
    "styrene": Simulator(
        "PB " * 11 + "OBJ", "../../points/30_feasible_pts.txt", 15, -3.37137e7, 400, barriers=4
    ),
    "aircraft": Simulator("OBJ" + " PB" * 10 + " NOTHING", "x0{}.txt", 5, _BEST_RANGE, 600),
    "aircraft-equalities": Simulator(
        "OBJ" + " PB" * 10 + " EQPB" * 3, "x0{}.txt", 5, _BEST_RANGE, 600
    ),
    "wing": Simulator("OBJ PB PB PB", "points/x0.txt", 1, -16.60674, 600),
    "solar-1": Simulator(
        *("OBJ" + " PB" * 5, "../tests/1_MAXNRG_H1/x0.txt", 1, -902503.692418, 1000),
        arguments=("1",),
        lower=(1, 1, 20, 1, 1, 1, 1, 0, 0),
        upper=(40, 40, 250, 30, 30, np.inf, 89, 20, 20),
        integers=(5,),
    ),
    "solar-7": Simulator(
        *("OBJ" + " PB" * 6, "../tests/7_MAXEFF_RE/x0.txt", 1, -4972.88689831, 800),
        arguments=("7",),
        lower=(1, 1, 793, 1, 0.01, 0.005, 0.0055),
        upper=(30, 30, 995, np.inf, 5, 0.1, 0.1),
        integers=(3,),
    ),
}


def configure(parser):
    for name in SIMULATORS:
        parser.add_argument(f"--{name}", type=Path, metavar="PROGRAM", help="where it was built")
    default = ["log_ds", "log_ds-global", "COBYQA-scaled", "NOMAD"]
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, default=default)
    parser.add_argument("--budget", type=int, help="evaluations; by default each simulator's own")
    parser.add_argument("--perturb", type=int, metavar="SEED", help="for STYRENE: other starts")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def load(name, program, index):
    simulator = SIMULATORS[name]
    starts = np.loadtxt(program.parent / simulator.starts.format(index + 1))
    x0 = starts if starts.ndim == 1 else starts[index]
    command = Command([program, *simulator.arguments], simulator.roles)
    roles = simulator.roles.split()
    n_ineq, n_eq = roles.count("PB"), roles.count("EQPB")

    def outputs(x):
        try:
            found = command(x)
        except EvaluationFailed:
            return np.full(1 + n_ineq + n_eq, np.nan)
        values = np.concatenate([[found.objective], found.ineq, found.eq if n_eq else []])
        return values if (values < _VOID).all() else np.nan * values

    box = (np.zeros(x0.size) + bound for bound in (simulator.lower, simulator.upper))
    kinds = {"barriers": simulator.barriers, "integers": simulator.integers}
    return Case(name, x0, *box, n_ineq, n_eq, outputs, **kinds)


def moved(case, seed):
    """The same problem from a feasible start within about a hundredth of the box."""
    rng = np.random.default_rng(seed)
    while True:
        x0 = np.clip(rng.normal(case.x0, 0.01 * (case.upper - case.lower)), case.lower, case.upper)
        if case.violations(case.outputs(x0)).max() <= 0:
            return replace(case, x0=x0)


def run(name, program, budget, seed, solver, index):
    """The share of the best value that was reached, when it was reached, and the evaluations."""
    simulator = SIMULATORS[name]
    case = load(name, program, index)
    case = case if seed is None else moved(case, [seed, index])
    box = BlackBox(case, "clean", budget or simulator.budget)
    box.seconds_allowed = 86400
    CONTENDERS[solver].solve(box)
    values, violations = np.transpose(box.truth)
    shares = np.where(violations <= FEASIBLE, np.nan_to_num(values / simulator.best), 0.0)
    solved = np.flatnonzero(shares >= 1 - ACCURACY)
    row = [shares.max(), int(solved[0]) + 1 if solved.size else None, len(values)]
    path = OUTPUT / "latest" / solver / f"{name}-{index}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([*row, shares.tolist()]))
    return row


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name, simulator in SIMULATORS.items():
            if program := getattr(arguments, name.replace("-", "_")):
                solvers = [solver for solver in arguments.solvers if CONTENDERS[solver].version]
                one = partial(run, name, program, arguments.budget, arguments.perturb)
                runs = (pool.map(partial(one, s), range(simulator.count)) for s in solvers)
                header = [name, "Mean share of the best", "Range", "Solved after", "Evaluations"]
                print_table(header, map(_row, solvers, runs))


def _row(solver, runs):
    shares, solved, spent = zip(*runs, strict=True)
    counts = (", ".join(str(count or "never") for count in row) for row in (solved, spent))
    return [solver, f"{np.mean(shares):.3f}", f"{min(shares):.2f} to {max(shares):.2f}", *counts]
