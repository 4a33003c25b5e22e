"""The manual's scripts on a SLURM cluster, requeued until they end.

It submits jobs, and disturbs only those. The scripts get a slow simulator that logs its calls.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from dfo_core import read_journal
from dfo_directsearch import log_ds
from slurm_page import script

SLOW = """def simulate(x):
    import os, time
    time.sleep({seconds})
    with open("calls", "a") as log:
        print(os.environ["SLURM_JOB_ID"], *x, file=log)
"""
# The script's language on the page, the seconds of a call, and the changes to the two scripts.
CASES = {
    "maxtime": ("python", 1, {"3 * 3600": "10"}),
    "time limit": ("python", 6, {"--time=04:00:00": "--time=00:03:00"}),
    "requeued": ("python", 1, {}),
    "Dask, workers cancelled": ("py", 1, {}),
    "Dask, requeued": ("py", 1, {}),
}
DISTURBED_AT, LONGEST_WAIT = 15, 900


def configure(parser):
    parser.add_argument("folder", help="one that all nodes see")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))


def simulate(x):
    return (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def slurm(*words, **keywords):
    return subprocess.run(words, capture_output=True, text=True, check=True, **keywords).stdout


def submit(case, folder):
    language, seconds, changes = CASES[case]
    changes = changes | {"def simulate(x):\n": SLOW.format(seconds=seconds)}
    changes |= {"--cpus-per-task=4": "--cpus-per-task=1"} if language == "py" else {}
    for name, text in (("optimise.py", script(language)), ("job.sh", script("bash"))):
        for old, new in changes.items():
            text = text.replace(old, new)  # noqa: PLW2901
        (folder / name).write_text(text)
    (folder / "calls").touch()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    answer = slurm("sbatch", "--parsable", "job.sh", cwd=folder, env=os.environ | {"PATH": path})
    return answer.strip().partition(";")[0]


def follow(case, job, folder):
    """Returns SLURM's last word on the job."""
    deadline, is_due = time.monotonic() + LONGEST_WAIT, case.endswith(("requeued", "cancelled"))
    while time.monotonic() < deadline:
        time.sleep(1)
        state = dict(re.findall(r"(\w+)=(\S*)", slurm("scontrol", "show", "job", job)))
        if state["JobState"] not in ("PENDING", "CONFIGURING", "RUNNING", "COMPLETING"):
            return state
        if state["JobState"] == "PENDING" and state["Reason"] == "BeginTime":
            # SLURM would hold a requeued job for two minutes, and refuses one that starts at once.
            time.sleep(5)
            slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
        calls = (folder / "calls").read_text().splitlines()
        if is_due and len(calls) >= DISTURBED_AT:
            workers, is_due = {line.split()[0] for line in calls}, False
            slurm(*(("scancel", *workers) if "cancelled" in case else ("scontrol", "requeue", job)))
    slurm("scancel", job)
    return state


def main(arguments):
    whole = log_ds(simulate, [0, 0], maxfev=60, points_at_once=4).history

    def rows():
        for case in arguments.cases:
            folder = Path(tempfile.mkdtemp(dir=arguments.folder))
            state = follow(case, submit(case, folder), folder)
            history = read_journal(folder / "run.jsonl")
            is_same = np.array_equal(history.x, whole.x) and np.array_equal(history.fun, whole.fun)
            calls = len((folder / "calls").read_text().splitlines())
            yield [case, state["JobState"], state["Restarts"], calls, len(history), is_same]

    print_table(["Case", "End", "Restarts", "Finished calls", "Records", "Undisturbed run"], rows())
