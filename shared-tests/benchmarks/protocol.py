"""Scores on the two CUTEst sets."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import cases, profiles, scores
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import run
from benchmarks.tables import keep, print_table

FIELDS = {
    "bounds": "log_ds log_ds-paper lam lam-paper SLSQP L-BFGS-B Nelder-Mead COBYQA",
    "constrained": "log_ds log_ds-global log_ds-paper log_dfl log_dfl-paper "
    "rsqp rsqp-told rsqp-paper burke_han burke_han-paper SLSQP COBYLA COBYQA NOMAD",
}
# They are slow, and not the ones to beat with failures, noise or other units.
CLEAN_ONLY = (
    "NOMAD",
    "COBYLA",
    "log_ds-global",
    "log_ds-paper",
    "log_dfl-paper",
    "burke_han",
    "burke_han-paper",
)
MODES = {
    "clean": ["S20", "S100"],
    "failing": ["Failing"],
    "noisy": ["Noisy"],
    "units": ["Units S20", "Units S100"],
    "printed": ["Printed S20", "Printed S100"],
    "hidden": ["Hidden S20", "Hidden S100"],
}
CONSTRAINED_ONLY = ("failing", "noisy", "hidden")
# A peer wins a problem with fewer than this share of our evaluations.
CLEAR_WIN = 0.5


def configure(parser):
    parser.add_argument("--sets", nargs="+", choices=FIELDS, default=list(FIELDS))
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, help="default: all that apply")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument(
        "--perturb",
        nargs="+",
        type=int,
        default=[None],
        metavar="SEED",
        help="perturb the starts and permute the variables; the scores are means over the seeds",
    )
    parser.add_argument("--wins", action="store_true", help="list the problems that a peer wins")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for problem_set in arguments.sets:
            wanted = arguments.solvers or CONTENDERS
            solvers = [
                s for s in FIELDS[problem_set].split() if s in wanted and CONTENDERS[s].version
            ]
            modes = [
                m
                for m in arguments.modes
                if m not in CONSTRAINED_ONLY or problem_set == "constrained"
            ]
            tasks = [(name, s) for name in cases.names(problem_set) for s in arguments.perturb]
            clean, ended = {}, []
            rows = (_row(pool, solver, tasks, modes, clean, ended) for solver in solvers)
            print_table([problem_set, *(column for mode in modes for column in MODES[mode])], rows)
            print_table(["Solver", "Mode", "Solved runs that end by themselves, %"], ended)
            if not clean:
                continue
            costs = {s: list(map(scores.evaluations_to_solve, r)) for s, r in clean.items()}
            units = np.array([r.n + 1 for r in clean[solvers[0]]])
            profiles.draw(problem_set, costs, units)
            budgets = {s: np.sort(cost / units) for s, cost in costs.items()}
            solved = {s: b[b < np.inf].round(3).tolist() for s, b in budgets.items()}
            keep(f"{problem_set} profile", {"runs": len(units), "solved at": solved})
            if arguments.wins:
                labels = [name if s is None else f"{name}, seed {s}" for name, s in tasks]
                header = ["Solver", "Problem", "Evaluations", "Best peer", "Evaluations"]
                print_table(header, peers_wins(costs, labels))


def peers_wins(costs, problems):
    """A row for each solver of ours and problem that a peer solves alone, or clearly sooner."""
    peers = [solver for solver in costs if CONTENDERS[solver].is_peer]
    for solver in (solver for solver in costs if peers and solver not in peers):
        for index, (problem, cost) in enumerate(zip(problems, costs[solver], strict=True)):
            least, peer = min((costs[peer][index], peer) for peer in peers)
            if least < CLEAR_WIN * cost:
                yield [solver, problem, cost if cost < np.inf else "unsolved", peer, least]


def saved_run(solver, mode, task):
    problem, seed = task
    return run(solver, problem, mode, seed=seed)


def _row(pool, solver, tasks, modes, clean, ended):
    row = [solver]
    for mode in modes:
        if mode != "clean" and solver in CLEAN_ONLY:
            row += [""] * len(MODES[mode])
            continue
        runs = list(pool.map(partial(saved_run, solver, mode), tasks))
        if mode == "clean":
            clean[solver] = runs
        accuracy = scores.ROUGH_ACCURACY if mode in ("printed", "hidden") else scores.ACCURACY
        if len(MODES[mode]) == 2:
            row.append(round(scores.solved_share(runs, 20, accuracy), 1))
        if mode == "noisy":
            solved = [r for r in runs if scores.returned_well(r)]
        else:
            solved = [r for r in runs if scores.evaluations_to_solve(r, accuracy) < np.inf]
        row.append(round(100 * len(solved) / len(runs), 1))
        if solver == "log_ds":
            share = np.mean([r.status != "MAXFEV" for r in solved])
            ended.append([solver, mode, round(100 * share, 1)])
    return row
