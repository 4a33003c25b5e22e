"""Scores on the two CUTEst sets."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import cases, profiles, scores
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import run
from benchmarks.tables import print_table

FIELDS = {
    "bounds": "log_ds log_ds-paper lam lam-paper SLSQP L-BFGS-B Nelder-Mead COBYQA",
    "constrained": "log_ds log_ds-paper log_dfl log_dfl-paper "
    "rsqp rsqp-told rsqp-paper burke_han burke_han-paper SLSQP COBYLA COBYQA NOMAD",
}
# They are slow, and not the ones to beat with failures or noise.
CLEAN_ONLY = ("NOMAD", "COBYLA", "log_ds-paper", "log_dfl-paper", "burke_han", "burke_han-paper")
MODES = {"clean": ["S20", "S100"], "failing": ["Failing"], "noisy": ["Noisy"]}


def configure(parser):
    parser.add_argument("--sets", nargs="+", choices=FIELDS, default=list(FIELDS))
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, help="default: all that apply")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for problem_set in arguments.sets:
            wanted = arguments.solvers or CONTENDERS
            solvers = [
                s for s in FIELDS[problem_set].split() if s in wanted and CONTENDERS[s].version
            ]
            modes = [m for m in arguments.modes if m == "clean" or problem_set == "constrained"]
            clean = {}
            rows = (_row(pool, s, cases.names(problem_set), modes, clean) for s in solvers)
            print_table([problem_set, *(column for mode in modes for column in MODES[mode])], rows)
            if clean:
                costs = {s: list(map(scores.evaluations_to_solve, r)) for s, r in clean.items()}
                profiles.draw(problem_set, costs, np.array([r.n + 1 for r in clean[solvers[0]]]))


def _row(pool, solver, names, modes, clean):
    row = [solver]
    for mode in modes:
        if mode != "clean" and solver in CLEAN_ONLY:
            row.append("")
            continue
        runs = list(pool.map(partial(run, solver, mode=mode), names))
        if mode == "clean":
            clean[solver] = runs
            row.append(round(scores.solved_share(runs, 20)))
        row.append(
            round(scores.noisy_share(runs) if mode == "noisy" else scores.solved_share(runs, 100))
        )
    return row
