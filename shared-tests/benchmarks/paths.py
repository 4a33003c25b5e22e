"""A hash of each run's points, to show that a change to the code changes no evaluation."""

import hashlib
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.blackbox import BlackBox
from benchmarks.contenders import CONTENDERS
from benchmarks.protocol import CLEAN_ONLY, CONSTRAINED_ONLY, FIELDS, MODES
from benchmarks.stress import runs as stress
from benchmarks.stress.cases import entrant

SETS = [*FIELDS, "stress"]


def configure(parser):
    parser.add_argument("file", type=Path, help="gets a line for each run that it lacks")
    parser.add_argument("--against", type=Path, metavar="FILE", help="list the runs that differ")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--solvers", nargs="+", help="default: all of ours")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--runs", type=int, default=2000, help="of the stress")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="only each K-th run")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    known = _read(arguments.file)
    tasks = [task for task in [*_tasks(arguments)][:: arguments.every] if _name(task) not in known]
    with ProcessPoolExecutor(arguments.jobs) as pool, arguments.file.open("a") as file:
        for task, found in zip(tasks, pool.map(path_of, tasks, chunksize=8), strict=True):
            known[_name(task)] = found
            print(json.dumps([_name(task), found]), file=file, flush=True)
    if arguments.against is not None:
        before = _read(arguments.against)
        both = [name for name in known if name in before]
        changed = [name for name in both if known[name] != before[name]]
        for name in changed:
            print(f"{name}: {before[name]} -> {known[name]}")
        print(f"{len(both) - len(changed)} of {len(both)} runs are identical.")


def path_of(task):
    """The hash of the points, their number, the hash of the returned point, and the status."""
    problem_set, solver, mode, problem = task
    with warnings.catch_warnings(action="ignore"):
        if problem_set == "stress":
            result = stress.solve(problem)[1]
            history, x, status = result.history, result.x, result.status.name
            points = history.x if history.u is None else np.hstack([history.x, history.u])
        else:
            case = cases.load(problem)
            box = BlackBox(case, mode, 100 * (case.x0.size + 1))
            x = CONTENDERS[solver].solve(box)
            points, status = box.points, box.status
    return [_digest(points), len(points), _digest(x), status]


def _tasks(arguments):
    def is_wanted(solver):
        return arguments.solvers is None or solver in arguments.solvers

    for problem_set in arguments.sets:
        if problem_set == "stress":
            runs = (("stress", *entrant(number), number) for number in range(arguments.runs))
            yield from (task for task in runs if is_wanted(task[1]))
            continue
        solvers = [s for s in FIELDS[problem_set].split() if not CONTENDERS[s].is_peer]
        modes = [m for m in arguments.modes if problem_set != "bounds" or m not in CONSTRAINED_ONLY]
        for problem in cases.names(problem_set):
            for solver in filter(is_wanted, solvers):
                for mode in modes:
                    if mode == "clean" or solver not in CLEAN_ONLY:
                        yield problem_set, solver, mode, problem


def _name(task):
    return " ".join(map(str, task))


def _digest(points):
    return hashlib.sha256(np.asarray(points, float).tobytes()).hexdigest()[:12]


def _read(path):
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}
