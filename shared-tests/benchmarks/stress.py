"""Random, awkward runs of every solver, in the manner of PRIMA's stress tests."""

import importlib
import signal
import time
import traceback
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from benchmarks.stress_calls import Call
from benchmarks.stress_cases import ENTRANTS, PACKAGES, Case
from benchmarks.tables import print_table

FAULTS = ("crash", "hang", "outside", "unsafe", "warning", "overrun", "false success")
# A hundred times what the slower runs take.
CPU_SECONDS = 30.0
# The default `feasibility_tol`, and room for a matrix to round otherwise than its formula.
_FEASIBLE = 1e-6 + 1e-9
# Of `criticality`: the share of the objective's slope that a solution may leave unused.
_STATIONARY = 1e-2


@dataclass(frozen=True)
class Outcome:
    """`faults` maps entries of `FAULTS` to what was seen."""

    number: int
    success: bool
    faults: dict
    seconds: float


class Hang(BaseException):
    pass


@contextmanager
def cpu_limit(seconds):
    def interrupt(*_):
        raise Hang

    before = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def run(number, solver=None, limit=CPU_SECONDS):
    """Do one run and judge it. `solver` stands in for the one that the number selects."""
    case, faults, result = Case(number), {}, None
    solver = solver or getattr(importlib.import_module(PACKAGES[case.solver]), case.solver)
    call, started = Call(case), time.process_time()
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
        warnings.simplefilter("always")
        try:
            with cpu_limit(limit):
                result = solver(call.fun, case.x0, **call.keywords)
        except Hang:
            faults["hang"] = _where()
        except Exception:
            faults["crash"] = _where()
    seconds = time.process_time() - started
    if stray := [w for w in caught if not _is_due(call, str(w.message))]:
        faults["warning"] = f"{stray[0].message} ({stray[0].filename}:{stray[0].lineno})"
    if call.outside:
        faults["outside"] = f"{call.outside} calls"
    if call.unsafe:
        faults["unsafe"] = f"{call.unsafe} calls"
    if result is not None:
        faults |= _judge(call, result)
    return Outcome(number, result is not None and bool(result.success), faults, seconds)


def _where():
    return " ".join(" ".join(traceback.format_exc(limit=-2).splitlines()[1:]).split())


def _is_due(call, message):
    """Whether the input calls for this warning."""
    if message.startswith("x0 lies outside the bounds"):
        return not np.array_equal(call.case.x0, call.case.first)
    is_huge = call.spoiler.is_huge and call.spoiler.kind != "none"
    return is_huge and message.startswith("the samples contradict") and "the objective" in message


def _judge(call, result):
    case, keywords, faults = call.case, call.keywords, {}
    if not ((case.lower <= result.x) & (result.x <= case.upper)).all():
        faults["outside"] = f"x is {result.x}"
    is_over = result.nit > keywords.get("maxiter", np.inf)
    if is_over or not call.spent <= result.nfev <= keywords["maxfev"]:
        faults["overrun"] = f"{call.spent} spent, nfev {result.nfev}, nit {result.nit}"
    if result.success and (reason := _refute(call, result.x)):
        faults["false success"] = f"{result.status.name}, but {reason}"
    return faults


def _refute(call, x):
    """Why `x` is no solution, by the true functions; or `None`."""
    case, z = call.case, call.case.to_natural(x)
    violation = case.violations((case.factors * case.values(z))[1:]).max(initial=0.0)
    if not violation <= _FEASIBLE:
        return f"the violation is {violation:.2g}"
    if call.spoiler.hits(x, z):
        return "the values at x are junk"
    # Where two constraints touch, the only feasible point is the solution, though not stationary.
    if case.twist != "touching" and not (share := criticality(call, x)) <= _STATIONARY:
        return f"the criticality is {share:.2g}"
    return None


def criticality(call, x):
    """The most that the linearised objective falls over a step of up to 1 in each natural variable.

    The step keeps the bounds, worsens no violated linearised constraint and breaks no other, and
    stays before a wall of junk. The fall is relative to the gradient's 1-norm, if that is above 1.
    """
    case, z, wall = call.case, call.case.to_natural(x), call.spoiler.wall
    c, gradients = case.values(z)[1:], case.gradients(z)
    levels = call.scenarios @ (call.tilt @ z + call.lift)
    slopes = gradients[0] + call.scenarios @ call.tilt
    rows = np.vstack([gradients[1:], -gradients[1:][case.is_equality]])
    room = np.maximum(np.append(-c, c[case.is_equality]), 0)
    if wall is not None:
        rows, room = np.vstack([rows, wall.slope]), np.append(room, max(-wall(z), 0))
    # The last variable is the change of the worst case.
    matrix = np.block([[slopes, -np.ones((len(slopes), 1))], [rows, np.zeros((len(rows), 1))]])
    box = np.clip([case.to_natural(case.lower) - z, case.to_natural(case.upper) - z], -1, 1)
    limits = np.append(levels.max() - levels, room)
    found = linprog(np.eye(z.size + 1)[-1], matrix, limits, bounds=[*box.T, (None, None)])
    return -found.fun / max(1.0, np.abs(slopes[levels.argmax()]).sum())


def describe(number):
    call = Call(case := Case(number))
    junk = "" if call.spoiler.kind == "none" else f", {call.spoiler.kind} {call.spoiler.junk:g}"
    return (
        f"run {number} ({case.solver}, {case.preset}; {case.objective.kind}, n = {case.size}, "
        f"m = {len(case.rows)}, twist {case.twist}{junk})"
    )


def configure(parser):
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--solvers", nargs="+", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    numbers = range(arguments.first, arguments.first + arguments.runs)
    numbers = [n for n in numbers if ENTRANTS[n % len(ENTRANTS)][0] in arguments.solvers]
    counts = defaultdict(Counter)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(run, numbers, chunksize=20):
            count = counts[ENTRANTS[outcome.number % len(ENTRANTS)]]
            count.update(list(outcome.faults), runs=1, successes=outcome.success)
            count["seconds"] += outcome.seconds
            for fault, detail in outcome.faults.items():
                print(f"{describe(outcome.number)}: {fault}: {detail}", flush=True)
    columns = ["runs", "successes", *FAULTS, "seconds"]
    print_table(
        ["Solver", "Preset", *map(str.capitalize, columns)],
        ([*key, *(round(counts[key][c]) for c in columns)] for key in ENTRANTS if key in counts),
    )
    if any(count[fault] for count in counts.values() for fault in FAULTS):
        raise SystemExit("Repeat a run with --first NUMBER --runs 1.")
