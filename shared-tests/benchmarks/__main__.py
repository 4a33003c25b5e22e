"""The command line of the benchmarks."""

import argparse
import importlib
import os

COMMANDS = {
    "manual": "write the manual's tables and pictures from saved results, or measure them anew",
    "protocol": "scores and profiles on the CUTEst sets, beside the peers",
    "large": "scores on design problems with 20, 50 and 100 variables",
    "ends": "how soon runs end by themselves, beside the peers at their default tolerances",
    "paths": "a hash of each run's points, to compare two versions of the code on one machine",
    "reuse": "runs from earlier evaluations: moved limits, a table, wrong values, many rows",
    "overhead": "solver time per evaluation, as ratios to peers in the same run",
    "simulators": "log_ds beside COBYQA and NOMAD, on simulators that you have built",
    "shaky": "the error in noise that is new at each call",
    "coco": "the global search on COCO's bbob, bbob-constrained and bbob-mixint",
    "rounds": "the global search with workers, in a fraction of the serial run's rounds",
    "options": "choices among options, and noisy campaigns in plates, beside Optuna",
    "fronts": "the hypervolume of pareto_front, beside NSGA-II, Optuna and NOMAD",
    "fits": "least squares from residuals, beside DFO-LS and least_squares",
    "nist": "NIST's certified regressions: digits, error bars and evaluations",
    "coverage": "how often a fit's error bars cover the truth, in 1,000 simulated fits",
    "prices": "the prices of active limits and bounds, against solving again",
    "scale": "memory and time per evaluation on large problems",
    "thesis": "the ranking experiment of Brilli's thesis",
    "noise_levels": "the error of rsqp against the noise, as in its paper",
    "sampling": "stochastic_sqp against its paper preset",
    "data_sets": "stochastic_sqp on rows of data, beside SLSQP with full gradients",
    "minimax": "outer_approximation beside nested COBYQA and ibcdfo",
    "dense_sqp": "rsqp against SLSQP at 200 variables and 200 constraints",
    "safety": "szo_qq: unsafe samples, its examples beside the peers, time and memory",
    "noisy_plants": "szo_qq in Gaussian noise: its gain beside a barrier method, and its risk",
    "service_levels": "stochastic_sqp under limits on means: queues, stocks and yields",
    "ripples": "outer_approximation on 200 rippled functions, judged by a dense search",
    "parallel": "wall time with workers against a serial run, on a sleeping simulator",
    "journals": "the time and memory to write, load and replay a journal",
    "report_page": "how soon the report's page responds, with 100,000 evaluations and with 1,000",
    "faults": "500 runs hit by kills, outages, a full disk and a replaced journal, and resumed",
    "slurm": "the manual's scripts on a SLURM cluster, requeued until they end",
    "repeats": "how many evaluations go to tests for an outage, where points fail by themselves",
    "stress": "10,000 random, awkward runs of all solvers: faults, false and denied successes",
    "command": "the time of dfo --help, and what dfo run adds to an evaluation",
    "imports": "the time to import each package, as a ratio to scipy.optimize",
}
MODULES = {"faults": "faults.report", "manual": "manual.command"}


def parse(words=None):
    parser = argparse.ArgumentParser(prog="tox -e benchmark --")
    commands = parser.add_subparsers(required=True)
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"benchmarks.{MODULES.get(name, name)}")
        command = commands.add_parser(name, help=summary)
        module.configure(command)
        command.set_defaults(run=module.main)
    return parser.parse_args(words)


def main():
    # Before NumPy loads: threads only add noise to the timings of small matrices.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    arguments = parse()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
