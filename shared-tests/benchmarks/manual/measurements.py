"""The benchmarks that the manual quotes, and their saved findings."""

import json
import shlex
import subprocess
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.tables import FINDINGS

SAVED = Path(__file__).parent / "saved"
_CLEAN = "protocol --modes clean"
MEASUREMENTS = {
    "constrained": "protocol --sets constrained --solvers log_ds log_dfl rsqp SLSQP COBYQA",
    "constrained_others": f"{_CLEAN} --sets constrained --solvers COBYLA "
    "log_ds-paper log_dfl-paper rsqp-paper burke_han-paper",
    "constrained_nomad": f"{_CLEAN} --sets constrained --solvers NOMAD",
    "bounds": f"{_CLEAN} --sets bounds",
    "other_starts": f"{_CLEAN} --perturb 1 2 --solvers log_ds log_dfl rsqp lam SLSQP",
    "ends": "ends --perturb",
    "large": "large --solvers log_ds SLSQP",
    "reuse": "reuse --protocols limits table --seeds 3 4",
    "prices": "prices --digits 17",
    "styrene": "simulators --styrene {styrene} --solvers log_ds",
    "styrene_nomad": "simulators --styrene {styrene} --solvers NOMAD",
    "bbob": "coco --suites bbob --instances 4 5 --solvers log_ds-global lq-CMA-ES",
    "bbob_constrained": "coco --suites bbob-constrained --instances 4 "
    "--solvers log_ds-global COBYQA",
    "options": "options --solvers log_ds Optuna-TPE Optuna-GP",
    "fronts": "fronts --solvers pareto_front Optuna-GP NOMAD Optuna-TPE NSGA-II",
    "fits": "fits --solvers log_ds rsqp DFO-LS least_squares",
    "nist": "nist {nist} --solvers log_ds rsqp least_squares",
    "coverage": "coverage --solvers log_ds",
    "safety": "safety random",
    "safe_examples": "safety examples",
    "noisy_plants": "noisy_plants",
    "service_levels": "service_levels",
    "ripples": "ripples",
    "minimax": "minimax --parts others",
    "stress": "stress",
    "overhead": "overhead --every 6",
    "parallel": "parallel --solvers log_ds rsqp",
    "journals": "journals --records 100000",
    "report_page": "report_page",
    "faults": "faults --runs 100",
}


def measure(name, run, paths):
    """Save what the command line finds when `run` gets it. `paths` fill its braces."""
    command = MEASUREMENTS[name]
    try:
        words = [word.format_map(paths) for word in shlex.split(command)]
    except KeyError as missing:
        raise SystemExit(f"{name} needs --{missing.args[0]}") from None
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=SAVED, text=True)
    FINDINGS.clear()
    try:
        run(words)
    except SystemExit as complaint:
        # A benchmark that has found faults ends so, and its tables count them.
        if not FINDINGS:
            raise
        print(complaint)
    day = datetime.now(UTC).date().isoformat()
    entries = {"command": command, "commit": commit.strip(), "date": day, **FINDINGS}
    lines = (f"{json.dumps(k)}: {json.dumps(v, ensure_ascii=False)}" for k, v in entries.items())
    (SAVED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def load(name):
    return json.loads((SAVED / f"{name}.json").read_text("utf-8"))
