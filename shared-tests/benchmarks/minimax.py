"""`outer_approximation` beside its peers, always judged by the true worst case.

A trace lists the evaluations spent and the point that would be returned then. A problem is solved
from the entry on after which that point stays within the tolerance.

A point is judged by its true worst case. A cost is the number of calls after which the point that
would be returned stays within the tolerance. Nested COBYQA minimises over `x` the result of a
COBYQA run in `u` from the set's centre. On a finite set the peers pay for every scenario at each
point. `ibcdfo` joins if it is installed.
"""

import importlib.util
import json
import resource
from collections import defaultdict
from functools import partial
from itertools import takewhile
from time import process_time

import numpy as np
from scipy.stats import gmean

from benchmarks import minimax_cases as cases
from benchmarks.minimax_peers import manifold_sampling, nested_cobyqa, nested_constrained_cobyqa
from benchmarks.profiles import share_within
from benchmarks.robust_cases import RobustCase, robust_cases
from benchmarks.runs import OUTPUT
from benchmarks.tables import print_table
from dfo_core import Outputs
from dfo_minimax import Ball, Box, Scenarios, outer_approximation

# For each n: the budget, and the accuracy τ.
BIQUADRATICS = {2: (1000, 1e-5), 8: (10_000, 1e-3)}
PEER_BUDGET = 20_000


def solve(case, fun=None, **keywords):
    """The result and its trace."""
    trace = [(0, case.x0)]
    result = outer_approximation(
        fun or case.fun,
        case.x0,
        uncertainty=case.uncertainty,
        bounds=case.bounds,
        callback=lambda intermediate_result: trace.append(
            (intermediate_result.nfev, intermediate_result.x)
        ),
        **keywords,
    )
    return result, [*trace, (result.nfev, result.x)]


def peer_trace(peer, case, budget=PEER_BUDGET):
    path = OUTPUT / "cache" / peer.__name__ / f"{case.name.replace('/', '-')}-{budget}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([(spent, x.tolist()) for spent, x in peer(case, budget)]))
    return [(spent, np.array(x)) for spent, x in json.loads(path.read_text())]


def cost(case, trace, *, tau=0.0, within=0.0):
    """The evaluations that solve the problem, to a share `tau` of the first gap or to `within`."""
    level = case.optimum + within + tau * (case.worst(case.x0) - case.optimum)
    solved = np.inf
    for spent, x in reversed(trace):
        if case.worst(x) > level:
            break
        solved = spent
    return solved


def cell(case, trace, **tolerance):
    """The cost; or else the error that is left, and where the run ended."""
    if (spent := cost(case, trace, **tolerance)) < np.inf:
        return f"{spent:,}"
    return f"error {case.worst(trace[-1][1]) - case.optimum:.0e} after {trace[-1][0]:,}"


def polynomial(arguments):
    case, rows = cases.perturbed_polynomial(), []
    shared = {"fun": cases.polynomial, "implementation_error": True}
    for name, keywords in (
        ("`fun(x, u)`", {"maxfev": 500}),
        ("`g(x + u)`", {"maxfev": 250} | shared),
    ):
        runs = [solve(case, seed=seed, **keywords) for seed in range(arguments.instances)]
        costs = [cost(case, trace, within=1e-2) for _, trace in runs]
        worst = max(case.worst(result.x) for result, _ in runs)
        rows.append([name, keywords["maxfev"], f"{worst:.4f}", np.median(costs), max(costs)])
    print_table(["Form", "maxfev", "Highest Ψ over the seeds", "Median cost", "Highest"], rows)
    print("\nNested COBYQA:", cell(case, peer_trace(nested_cobyqa, case), within=1e-2))
    cross = 0.5 * np.vstack([np.eye(2), -np.eye(2)])
    published = {"preset": "paper", "scenarios": cross, "x_scale": 1, "maxfev": 250, "reserve": 0}
    rows = []
    for case in map(cases.perturbed_polynomial, cases.NOMINAL_MINIMA):
        ends = [solve(case, **keywords)[0].x for keywords in ({"maxfev": 500}, published)]
        places = [f"{case.worst(x):.3f} at ({x[0]:.2f}, {x[1]:.2f})" for x in ends]
        rows.append([tuple(case.x0.tolist()), *places])
    print_table(["Start", "Default, 500 evaluations", "Paper preset, 250"], rows)


def biquadratics(arguments):
    profiles, rows = {}, []
    for n, (budget, tau) in BIQUADRATICS.items():
        problems = [cases.biquadratic(n, seed) for seed in range(arguments.instances)]
        traces = {"default": [solve(case, maxfev=budget)[1] for case in problems]}
        for name in ("rbf", "random", "exact") if arguments.variants else ():
            # Without a stopping test and a reserve, the default's search plays no part.
            keywords = {"preset": "paper", "x_scale": 1, "maxfev": budget, "tol": 0, "reserve": 0}
            traces[f"paper, {name}"] = [
                solve(case, search=case.maximiser if name == "exact" else name, **keywords)[1]
                for case in problems
            ]
        some = problems[: None if n == 2 else arguments.peer_instances]
        traces["nested COBYQA"] = [peer_trace(nested_cobyqa, case) for case in some]
        for level in (0.1, tau):
            profiles[n, level] = {
                name: np.array([cost(*run, tau=level) for run in zip(problems, runs, strict=False)])
                for name, runs in traces.items()
            }
        for name, costs in profiles[n, tau].items():
            rows.append([n, name, f"{(costs <= budget).sum()} of {costs.size}", np.median(costs)])
        theirs = profiles[n, tau]["nested COBYQA"]
        print_ratios(f"n = {n}", profiles[n, tau]["default"][: theirs.size], theirs)
    print_table(["n", "Solver", "Solved within the budget", "Median cost"], rows)
    draw(profiles)


def print_ratios(title, ours, theirs):
    ratios = np.asarray(theirs) / ours
    solved = ratios[np.isfinite(theirs)]
    print(f"\n{title}: nested COBYQA's cost over ours has the median {np.median(ratios):.1f}.")
    if solved.size:
        print(f"On the {solved.size} of {ratios.size} that it solves: {np.median(solved):.1f}.")


def draw(profiles):
    from matplotlib.figure import Figure  # noqa: PLC0415

    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, ((n, tau), costs) in zip(figure.subplots(2, 2).flat, profiles.items(), strict=True):
        limits = np.geomspace(10, BIQUADRATICS[n][0], 300)
        for name, values in costs.items():
            style = "--" if "paper" in name else "-"
            axes.semilogx(limits, share_within(values, limits), style, label=name)
        axes.set(title=f"n = {n}, τ = {tau:g}", xlabel="Evaluations", ylabel="Solved, %")
        axes.set_ylim(-1, 101)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "minimax_profiles.png", dpi=90)
    print(f"\nProfiles: {OUTPUT / 'minimax_profiles.png'}")


def finite(arguments):
    peers = {"COBYQA": nested_cobyqa}
    if importlib.util.find_spec("ibcdfo"):
        peers["ibcdfo"] = manifold_sampling
    rows = []
    for case in cases.finite_cases():
        count = len(case.uncertainty.rows)
        budget = 100 * (case.x0.size + 1) * count
        traces = [solve(case)[1], *(peer_trace(peer, case, budget) for peer in peers.values())]
        rows.append([case.name, case.x0.size, count, *(cell(case, t, within=1e-6) for t in traces)])
    print_table(["Problem", "n", "Scenarios", "Default", *peers], rows)


def others(arguments):
    rows, costs = [], []
    for case in cases.other_cases():
        result, trace = solve(case)
        traces = [trace, peer_trace(nested_cobyqa, case)]
        costs.append([cost(case, trace, tau=1e-4) for trace in traces])
        cells = [cell(case, trace, tau=1e-4) for trace in traces]
        rows.append([case.name, cells[0], f"{result.nfev:,}", cells[1]])
    print_table(["Problem", "Default", "It stops after", "Nested COBYQA"], rows)
    print_ratios("Other problems", *np.transpose(costs))


def constrained(arguments):
    """Costs are medians over five seeds, and a problem counts as solved only if all solve it."""

    def spent(case, trace):
        ends = [count for count, _ in takewhile(lambda at: case.is_solved(at[1]), trace[::-1])]
        return min(ends, default=np.inf)

    rows, costs = [], []
    for case in robust_cases():
        runs = [solve(case, constraints=case.constraints, seed=seed) for seed in range(5)]
        error, violation = np.max([case.errors(result.x) for result, _ in runs], axis=0)
        ours = np.median([[spent(case, trace), result.nfev] for result, trace in runs], axis=0)
        trace = peer_trace(nested_constrained_cobyqa, case)
        costs.append([*ours, spent(case, trace), trace[-1][0]])
        successes = sum(result.success for result, _ in runs)
        rows.append([case.name, successes, f"{error:.0e}", f"{violation:.0e}", *costs[-1]])
    columns = ["Cost", "It stops after", "Nested COBYQA", "It stops after"]
    print_table(["Problem", "Successes", "Error", "Violation", *columns], rows)
    table = np.array(costs)
    print_ratios("To the solution", table[:, 0], table[:, 2])
    print_ratios("Whole runs", table[:, 1], np.where(table[:, 2] < np.inf, table[:, 3], np.inf))


def resized(given, factor):
    """The set, larger by a factor. A finite one stays as it is."""
    if isinstance(given, Ball):
        return Ball(given.center, factor * given.radius)
    if isinstance(given, Box):
        margin = (factor - 1) / 2 * (given.upper - given.lower)
        return Box(given.lower - margin, given.upper + margin)
    return given


def altered(fun, change):
    """`fun` with `change(values, x, u)` applied to its objective and `Outputs.ineq` together."""

    def other(x, u):
        value = fun(x, u)
        if not isinstance(value, Outputs):
            return change(np.array([value]), x, u)[0]
        objective, *ineq = change(np.append(value.objective, value.ineq), x, u)
        return Outputs(objective, ineq=ineq)

    return other


def earlier_runs(case):
    """For each kind of change, the function and the set of the run that is reused."""
    fun, given, runs = case.fun, case.uncertainty, {}
    if not isinstance(given, Scenarios):
        runs["The set has grown by 5%"] = fun, resized(given, 1 / 1.05)
        runs["The set has shrunk by 5%"] = fun, resized(given, 1 / 0.95)
    else:
        runs["Each scenario's value has moved by up to 2%"] = (
            altered(fun, lambda values, x, u: values * (1 + 0.02 * np.cos(3 * u[0]))),
            given,
        )
    if isinstance(case, RobustCase):
        looser = altered(fun, lambda values, x, u: np.append(values[0], values[1:] - 0.02))
        runs["The limits are tighter by 0.02"] = looser, given
    runs["Wrong: another function"] = lambda x, u: fun(0.7 * x + 0.3, u), given
    return runs


def reuse(arguments):
    """The evaluations of a whole run with `reuse`, over those of one without."""
    ratios, wrong = defaultdict(list), defaultdict(int)
    for case in [*cases.finite_cases(), *cases.other_cases(), *robust_cases()][:: arguments.every]:
        keywords = {"bounds": case.bounds, "constraints": getattr(case, "constraints", ())}
        run = partial(outer_approximation, x0=case.x0, **keywords)
        alone = run(case.fun, uncertainty=case.uncertainty)
        sources = {
            name: run(fun, uncertainty=given) for name, (fun, given) in earlier_runs(case).items()
        }
        pairs = np.hstack([alone.history.x, alone.history.u])
        for share in (0.01, 10):
            spoilt = altered(case.fun, partial(_scattered, np.random.default_rng(0), share))
            values = list(map(spoilt, alone.history.x, alone.history.u))
            sources[f"Wrong: by {share:,.0%} at random"] = pairs, values
        for name, source in sources.items():
            result = run(case.fun, uncertainty=case.uncertainty, reuse=source)
            ratios[name].append(result.nfev / alone.nfev)
            wrong[name] += not (result.success and _is_solved(case, result.x))
    rows = [
        [name, len(r), wrong[name], *(f"{v:.2f}" for v in (np.median(r), gmean(r), max(r)))]
        for name, r in sorted(ratios.items())
    ]
    print_table(["Change", "Problems", "Unsolved", "Median", "Geometric mean", "Highest"], rows)


def _scattered(rng, share, values, x, u):
    return values * (1 + share * rng.normal(size=values.size))


def _is_solved(case, x):
    return case.is_solved(x) if isinstance(case, RobustCase) else case.error(x) <= 1e-4


def time(arguments):
    """CPU time outside the function. COBYQA minimises the true worst case, in the same process."""
    from cobyqa import minimize  # noqa: PLC0415

    def milliseconds(run, fun):
        inside = []

        def timed(*args):
            started = process_time()
            value = fun(*args)
            inside.append(process_time() - started)
            return value

        started = process_time()
        run(timed)
        return 1e3 * (process_time() - started - sum(inside)) / len(inside)

    groups = {f"Biquadratics, n = {n}": [cases.biquadratic(n, s) for s in range(5)] for n in (2, 8)}
    groups |= {"Finite sets": cases.finite_cases(), "Other problems": cases.other_cases()}
    rows = []
    for name, problems in groups.items():
        ratios = [
            milliseconds(lambda fun, c=case: solve(c, fun, maxfev=10_000), case.fun)
            / milliseconds(lambda fun, c=case: minimize(fun, c.x0, bounds=c.bounds), case.worst)
            for case in problems
        ]
        rows.append([name, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"])
    print_table(["Problems", "Our time over COBYQA's, median", "Highest"], rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\nPeak memory of this process, with cvxpy: {peak:.0f} MB")


PARTS = {
    part.__name__: part
    for part in (time, polynomial, biquadratics, finite, others, constrained, reuse)
}


def configure(parser):
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--instances", type=int, default=30, help="biquadratics, and seeds")
    parser.add_argument("--peer-instances", type=int, default=3, help="for COBYQA at n = 8")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="for reuse: each K-th")
    parser.add_argument("--no-variants", dest="variants", action="store_false")


def main(arguments):
    for name in arguments.parts:
        PARTS[name](arguments)
