"""szo_qq: random problems, the paper's examples beside unsafe peers, time, and memory."""

import runpy
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from time import process_time

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from benchmarks.safe_cases import Plant
from benchmarks.scale import peak_megabytes
from benchmarks.tables import print_table
from dfo_core import Outputs

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
GOALS = {"corner": 1e-6, "control": 5.97, "power_flow": 1.001 * 576.892}
PAPER_BUDGET = 20_000


def szo_qq(*args, **keywords):
    from dfo_qcqp import szo_qq  # noqa: PLC0415

    return szo_qq(*args, **keywords)


@cache
def example(name):
    return runpy.run_path(str(EXAMPLES / f"safe_{name}.py"))["problem"]()


def random_problems(arguments):
    counts, ends, etas = Counter(), Counter(), {False: [], True: []}
    for seed in range(arguments.count):
        plant = Plant(seed, arguments.rounded)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            keywords = {"tol": 1e-300, "maxfev": arguments.maxfev, "preset": arguments.preset}
            result = szo_qq(plant, plant.x0, **plant.keywords, **keywords)
        verdict = plant.judge(result)
        counts.update(samples=result.nfev, unsafe=verdict.unsafe, warnings=len(caught))
        counts["false claims"] += int(verdict.eta > result.stationarity)
        ends[result.status.name] += 1
        etas[bool(plant.is_noisy)].append(
            verdict.eta / np.linalg.norm(plant.gradients(plant.x0)[0])
        )
        if verdict.unsafe or caught or verdict.eta > result.stationarity:
            print("seed", seed, verdict, [str(warning.message) for warning in caught], flush=True)
    print_table(["Problems", *counts], [[arguments.count, *counts.values()]])
    print_table(["Status", "Runs"], ends.items())
    for is_noisy, values in etas.items():
        print(
            f"noise {is_noisy}: true η / first slope, median and 90%:",
            np.percentile(values, [50, 90]),
        )


def peer_outputs(name, method):
    """What each distinct point gave."""
    problem, seen = example(name), {}

    def outputs(x):
        if x.tobytes() not in seen:
            seen[x.tobytes()] = problem["fun"](x)
        return seen[x.tobytes()]

    given = {
        "bounds": problem.get("bounds"),
        "constraints": NonlinearConstraint(lambda x: np.asarray(outputs(x).ineq), -np.inf, 0),
    }
    if method == "COBYQA":
        import cobyqa  # noqa: PLC0415

        cobyqa.minimize(
            lambda x: outputs(x).objective, problem["x0"], **given, options={"maxfev": 3000}
        )
    else:
        minimize(lambda x: outputs(x).objective, problem["x0"], method=method, **given)
    return np.array([(value.objective, max(value.ineq)) for value in seen.values()]).T


def examples(_):
    def cell(name, objective, worst, tolerance):
        (hits,) = np.nonzero((objective <= GOALS[name]) & (worst <= tolerance))
        lowest = objective[worst <= tolerance].min()
        reached = hits[0] + 1 if hits.size else f"not reached ({lowest:.6g})"
        return f"{reached}; {(worst > 0).sum()} of {worst.size}"

    def ours(name, **keywords):
        history = szo_qq(**example(name), **keywords).history
        return cell(name, history.fun, history.ineq.max(axis=1), 0)

    rows = (
        [name, ours(name), ours(name, preset="paper", maxfev=PAPER_BUDGET)]
        + [cell(name, *peer_outputs(name, method), 1e-6) for method in ("SLSQP", "COBYQA")]
        for name in GOALS
    )
    print("Samples to the goal; unsafe samples of the whole run")
    print_table(["Example", "Default", "Paper", "SLSQP", "COBYQA"], rows)


def timed(fun, spent):
    def wrapped(*args):
        started = process_time()
        value = fun(*args)
        spent.append(process_time() - started)
        return value

    return wrapped


def speed(_):
    """Each run builds its cvxpy problem once; the import is paid before the clock starts."""
    from dfo_qcqp import _loop  # noqa: PLC0415

    fast, reference, problem = _loop.solve_fast, _loop.CvxpySubproblem, example("power_flow")

    def milliseconds(preset, route):
        plant, solves = [], []
        _loop.solve_fast, _loop.CvxpySubproblem = (
            timed(fast, solves),
            lambda: timed(reference(), solves),
        )
        keywords = {**problem, "fun": timed(problem["fun"], plant), "preset": preset}
        started = process_time()
        result = szo_qq(**keywords, subproblem=route, maxiter=100)
        return 1e3 * np.array([process_time() - started - sum(plant), sum(solves)]) / result.nit

    rows = []
    for preset in ("default", "paper"):
        runs = [[milliseconds(preset, route) for route in ("fast", "cvxpy")] for _ in range(8)]
        medians = np.median(runs[1:], axis=0).T
        rows.append([preset, *(f"{a:.2f} / {b:.2f} = {a / b:.2f}" for a, b in medians)])
    _loop.solve_fast, _loop.CvxpySubproblem = fast, reference
    print("ms per iteration on the power flow: fast / cvxpy")
    print_table(["Preset", "All of the solver's time", "Subproblems alone"], rows)


def size(_):
    rng = np.random.default_rng(0)
    rows, bends, target = (
        rng.normal(size=(500, 100)),
        rng.random((500, 100)) / 10,
        rng.normal(size=100),
    )

    def plant(x):
        return Outputs((x - target) @ (x - target), ineq=rows @ x + bends @ x**2 - 1)

    lipschitz = np.append(70, np.linalg.norm(rows, axis=1) + 4)
    smoothness, started = np.append(2, 2 * bends.max(axis=1)), process_time()
    result = szo_qq(
        plant, np.zeros(100), bounds=[(-2, 2)] * 100, lipschitz=lipschitz, smoothness=smoothness
    )
    print(result, f"\nunsafe: {result.unsafe_count}, {process_time() - started:.1f} s")
    print(f"peak memory: {peak_megabytes():.0f} MB")


PARTS = {"random": random_problems, "examples": examples, "speed": speed, "size": size}


def configure(parser):
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--maxfev", type=int, default=1000, help="of a random problem")
    parser.add_argument("--rounded", action="store_true", help="print the values to few digits")
    parser.add_argument("--preset", choices=["default", "paper"], default="default")


def main(arguments):
    PARTS[arguments.part](arguments)
