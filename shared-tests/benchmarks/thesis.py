"""The experiment of section 3.3.5 in Brilli's thesis: Table 3.1, 2,000 evaluations, test (3.42).

It takes the problems that S2MPJ has with at most 50 variables. The test measures from the lowest
value within the feasibility allowance of 1e-4, which favours a solver that samples just outside
the constraints. NOMAD is slow, so give `--largest 4` with it.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import cases, profiles, scores
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import run
from benchmarks.tables import print_table

# Those that S2MPJ has with at most 50 variables, at its default sizes.
TABLE = """
ANTWERP DEMBO7 ERRINBAR HS117 HS118 LAUNCH LOADBAL MAKELA4 MESH OPTPRLOC RES SYNTHES2 SYNTHES3
TENBARS1 TENBARS4 TRUSPYR1 TRUSPYR2 HS12 HS13 HS16 HS19 HS20 HS21 HS23 HS30 HS43 HS65 HS74 HS75
HS83 HS95 HS96 HS97 HS98 HS100 HS101 HS104 HS105 HS113 HS114 HS116 S365 BLOCKQP1 BLOCKQP2
BLOCKQP3 CAMSHAPE CHARDIS1 HANGING JANNSON3 JANNSON4 LUKVLI1 LUKVLI10 LUKVLI11 LUKVLI12 LUKVLI13
LUKVLI14 LUKVLI15 LUKVLI16 LUKVLI17 LUKVLI18 LUKVLI2 LUKVLI3 LUKVLI4 LUKVLI6 LUKVLI8 LUKVLI9
MANNE MOSARQP1 MOSARQP2 READING4 SINROSNB SVANBERG VANDERM1 VANDERM2 VANDERM3 VANDERM4 YAO
"""
SOLVERS = ["log_ds", "log_ds-paper", "log_dfl", "log_dfl-paper", "COBYQA"]
BUDGET = 2000
ACCURACIES = (1e-1, 1e-3, 1e-5)


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, default=SOLVERS)
    parser.add_argument("--largest", type=int, default=50, help="the most variables")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def costs_on(runs, accuracy):
    """Each run's evaluations to pass (3.42), which measures from the worst feasible value."""
    values = np.concatenate([run.trace for run in runs])
    values = values[np.isfinite(values)]
    if not values.size:
        return [np.inf] * len(runs)
    target = values.min() + accuracy * np.ptp(values)
    return [scores.evaluations_to_reach(run, target) for run in runs]


def main(arguments):
    solvers = arguments.solvers
    names = [name for name in TABLE.split() if cases.load(name).x0.size <= arguments.largest]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        runs = [list(pool.map(partial(run, solver, budget=BUDGET), names)) for solver in solvers]
    rows = [[solver] for solver in solvers]
    for accuracy in ACCURACIES:
        table = np.array([costs_on(column, accuracy) for column in zip(*runs, strict=True)])
        costs = dict(zip(solvers, table.T, strict=True))
        for row, ratios in zip(rows, profiles.performance_ratios(costs).values(), strict=True):
            row.append(
                f"{100 * np.mean(np.isfinite(ratios)):.0f} / {100 * np.mean(ratios == 1):.0f}"
            )
    print_table(
        [f"{len(names)} problems, % solved / fastest", *map("τ = {:g}".format, ACCURACIES)], rows
    )
    profiles.draw(f"thesis-{arguments.largest}", costs, np.array([r.n + 1 for r in runs[0]]))
