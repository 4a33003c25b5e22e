"""One stress run, and the faults that it shows."""

import importlib
import signal
import time
import traceback
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from benchmarks.stress.calls import Call
from benchmarks.stress.cases import PACKAGES, Case
from benchmarks.stress.verdicts import Verdict, judge

FAULTS = ("crash", "hang", "outside", "unsafe", "warning", "overrun", "false success")
# Several times what the slowest runs take.
CPU_SECONDS = 30.0


@dataclass
class Outcome:
    """`faults` maps entries of `FAULTS` to what was seen. `status` is the name of the status."""

    number: int
    description: str
    kinds: list[str]
    faults: dict
    seconds: float
    success: bool = False
    status: str = ""
    message: str = ""
    verdict: Verdict | None = None

    @property
    def is_right(self):
        return self.verdict is not None and self.verdict.is_right

    @property
    def is_out_of_budget(self):
        return self.status in ("MAXFEV", "MAXITER")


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


def _solver(case):
    return getattr(importlib.import_module(PACKAGES[case.solver]), case.solver)


def solve(number, **keywords):
    """The call and the result of one run, unguarded. `keywords` replace the call's own."""
    call = Call(case := Case(number))
    return call, _solver(case)(call.fun, case.x0, **call.keywords | keywords)


def run(number, solver=None, limit=CPU_SECONDS):
    """Do one run and judge it. `solver` stands in for the one that the number selects."""
    case, faults, result = Case(number), {}, None
    solver = solver or _solver(case)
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
    kinds = [case.objective.kind, *call.kinds]
    outcome = Outcome(number, _describe(call), kinds, faults, seconds)
    if result is not None:
        outcome.success, outcome.status = bool(result.success), result.status.name
        outcome.message, outcome.verdict = result.message, judge(call, result.x)
        faults |= _broken_limits(call, result)
        if outcome.success and outcome.verdict.objection:
            faults["false success"] = outcome.verdict.objection
    return outcome


def _where():
    return " ".join(" ".join(traceback.format_exc(limit=-2).splitlines()[1:]).split())


def _is_due(call, message):
    """Whether the input calls for this warning."""
    if message.startswith("x0 lies outside the bounds"):
        return not np.array_equal(call.case.x0, call.case.first)
    has_stand_in = any(spoiler.is_stand_in for spoiler in call.spoilers)
    return has_stand_in and message.startswith("the samples contradict") and "objective" in message


def _broken_limits(call, result):
    case, keywords, faults = call.case, call.keywords, {}
    if not ((case.lower <= result.x) & (result.x <= case.upper)).all():
        faults["outside"] = f"x is {result.x}"
    is_over = result.nit > keywords.get("maxiter", np.inf)
    if is_over or not call.spent <= result.nfev <= keywords["maxfev"]:
        faults["overrun"] = f"{call.spent} spent, nfev {result.nfev}, nit {result.nit}"
    return faults


def _describe(call):
    case = call.case
    details = {"digits": f"{case.digits} digits", "noise": f"noise {case.noise:.0e}"}
    kinds = [case.objective.kind, *(details.get(kind, kind) for kind in call.kinds)]
    return (
        f"run {case.number} ({case.solver}, {case.preset}; n = {case.size}, m = {len(case.rows)}; "
        f"{', '.join(kinds)})"
    )
