"""Holds a disturbed run against the simulator's own log, and against the undisturbed run."""

import errno
from collections import Counter
from itertools import islice, takewhile

import numpy as np

from benchmarks.faults import simulator
from benchmarks.faults.scenarios import WORKERS
from dfo_core import read_journal

FINDINGS = ("lost", "wrong value", "other answer", "error", "hang")


class Audit:
    """`faults` maps entries of `FINDINGS` to what was seen, and `hits` lists the mishaps.

    `in_transit` counts the values that a kill caught between the simulator and the journal:
    at most one from each worker, or those of the iteration in Dask, whose workers hold them.
    `twice` counts the points in the journal that Dask ran again after a worker's death.
    """

    def __init__(self, scenario, folder, journal):
        self.scenario, self._folder, self._journal = scenario, folder, journal
        self.whole = scenario.undisturbed()
        self.faults, self.hits = {}, []
        self.attempts = self.in_transit = self.twice = self.finished = self._seen = 0
        self._kept, self.due = Counter(), _working_points(self.whole.history)

    def fault(self, kind, what):
        self.faults.setdefault(kind, f"attempt {self.attempts}: {what}")

    def begin_attempt(self):
        self.attempts, self._seen = self.attempts + 1, len(simulator.events(self._folder))

    def end_attempt(self, outcome, warnings, is_disk_full):
        is_due = is_disk_full and getattr(outcome, "errno", None) == errno.ENOSPC
        if warnings or (isinstance(outcome, Exception) and not is_due):
            self.fault("error", repr(warnings or outcome))
        try:
            history = read_journal(self._journal)
        except (OSError, ValueError) as error:
            self.fault("lost", repr(error))
            return
        self._check_values(history)
        kept = _working_points(history)
        events = simulator.events(self._folder)[self._seen :]
        # A run repeats the start to tell an outage, and a sampling method repeats other points.
        paid = Counter(x for event, _, x in events if event == "done" and x != simulator.START)
        again = [x for x in paid & self._kept if paid[x] + self._kept[x] > self.due[x]]
        if again or self._kept - kept:
            self.fault("lost", f"once in the journal: {again or list(self._kept - kept)}")
        self._check_finished(events, kept - self._kept, was_killed=outcome is None)
        self._kept = kept

    def judge(self, result):
        if isinstance(result, Exception):
            return
        self._check_values(result.history)
        whole = self.whole
        pairs = [(result[key], whole[key]) for key in ("x", "fun", "status", "success", "nfev")]
        pairs += [(result.history.x, whole.history.x), (result.history.fun, whole.history.fun)]
        pairs += [(_calls(read_journal(self._journal)), _calls(whole.history))]
        if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
            self.fault(
                "other answer", f"{result.fun} in {result.nfev}, not {whole.fun} in {whole.nfev}"
            )

    def _check_finished(self, events, added, was_killed):
        done = Counter(x for event, _, x in events if event == "done")
        missing, way = done - added, self.scenario.way
        self.finished += done.total()
        if added[simulator.START] or self._kept[simulator.START]:
            del missing[simulator.START]
        at_the_end = (missing & _of_last_iteration(events)).elements() if was_killed else ()
        caught = Counter(islice(at_the_end, {"serial": 1, "pool": WORKERS, "dask": None}[way]))
        caught += (missing - caught) & _held_by_victims(events, is_dask=way == "dask")
        self.in_transit, missing = self.in_transit + caught.total(), missing - caught
        if way == "dask" and any(event == "killed" for event, _, _ in events):
            twice = Counter(missing.keys() & added.keys())
            self.twice, missing = self.twice + twice.total(), missing - twice
        if missing:
            self.fault("lost", f"finished and not in the journal: {list(missing)}")

    def _check_values(self, history):
        for entry in history:
            if np.isfinite(entry.fun):
                try:
                    is_right = entry.fun == self.scenario.true_value(entry.x)
                except ArithmeticError:
                    is_right = False
                if not is_right:
                    self.fault("wrong value", f"{entry.fun} at {entry.x}")


def _calls(history):
    """A journal also keeps the points that false failures led to and the constraints ruled out."""
    return np.column_stack([history.x, history.fun])[history.failed | np.isfinite(history.fun)]


def _working_points(history):
    return Counter(map(tuple, history.x[np.isfinite(history.fun)].tolist()))


def _of_last_iteration(events):
    last = takewhile(lambda one: one[0] != "iteration", reversed(events))
    return Counter(x for event, _, x in last if event == "done")


def _held_by_victims(events, is_dask):
    """The values that the workers and programs which were struck may not have handed in."""
    held = Counter()
    for victim in {pid for event, _, pids in events if event == "killed" for pid in pids}:
        own = [one for one in events if one[1] == victim or one[0] == "iteration"]
        while own and own[-1][1] != victim:
            own.pop()
        held += _of_last_iteration(own if is_dask else own[-1:])
    return held
