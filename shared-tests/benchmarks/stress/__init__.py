"""Random, awkward runs of every solver, in the manner of PRIMA's stress tests.

`call, result = solve(number)` repeats one run, and `judge(call, result.x)` gives its verdict.
"""

from benchmarks.stress.report import configure, main
from benchmarks.stress.runs import run, solve
from benchmarks.stress.verdicts import judge

__all__ = ["configure", "judge", "main", "run", "solve"]
