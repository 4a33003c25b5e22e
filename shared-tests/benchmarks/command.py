"""The `dfo` command's own time: for its help, and for each evaluation beside a bare process."""

import json
import resource
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table

DFO = Path(sysconfig.get_path("scripts"), "dfo")
SIZE = 5
# Rosenbrock's function, with a limit that the solution meets.
DECK = """BEGIN {
    %s
    for (i = 0; i < %d; i++) f += 100 * (x[i + 1] - x[i] ^ 2) ^ 2 + (1 - x[i]) ^ 2
    printf "cost = %%.17g\\nfirst = %%.17g\\n", f, x[0]
}""" % ("; ".join(f"x[{i}] = {{{{x{i}}}}}" for i in range(SIZE)), SIZE - 1)  # noqa: UP031
STUDY = r"""
program = { run = ["awk", "-f", "deck"], templates = { deck = "deck.in" } }
outputs.cost = { pattern = 'cost = (\S+)', goal = "minimize" }
outputs.first = { pattern = 'first = (\S+)', upper = 2 }
""" + "".join(f"variables.x{i} = {{ start = -1 }}\n" for i in range(SIZE))


def configure(parser):
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--evaluations", type=int, default=200)


def clocks():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])


def timed(*command, cwd=None):
    """Its wall time and CPU time, and its output."""
    began = clocks()
    output = subprocess.run(command, cwd=cwd, capture_output=True, check=True).stdout
    return clocks() - began, output


def help_share():
    """Both in a new interpreter, with its start."""
    return timed(DFO, "--help")[0] / timed(sys.executable, "-c", "import scipy.optimize")[0]


def seconds_per_evaluation(count):
    """Of `dfo run` beyond a run of one evaluation, and of the program alone."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "deck.in").write_text(DECK)
        Path(folder, "study.toml").write_text(STUDY)
        run = DFO, "run", "study.toml", "--json", "--maxfev"
        start, _ = timed(*run, "1", "--journal", "one.jsonl", cwd=folder)
        whole, output = timed(*run, str(count), cwd=folder)
        best = Path(folder, "study.runs", "best")
        alone = np.mean([timed("awk", "-f", "deck", cwd=best)[0] for _ in range(count)], axis=0)
    return (whole - start) / (json.loads(output)["nfev"] - 1), alone


def main(arguments):
    repeats = range(arguments.repeats)
    shares = [help_share() for _ in repeats]
    whole, alone = np.swapaxes(
        [seconds_per_evaluation(arguments.evaluations) for _ in repeats], 0, 1
    )
    figures = [
        ("`dfo --help`, over importing `scipy.optimize`", shares, ".2f"),
        ("An evaluation in `dfo run`, over its program alone", whole / alone, ".1f"),
        ("Their difference, in ms", 1e3 * (whole - alone), ".1f"),
    ]
    rows = [
        [name, *(format(v, form) for v in np.median(all_, axis=0))] for name, all_, form in figures
    ]
    print_table(["Median", "Wall time", "CPU time"], rows)
