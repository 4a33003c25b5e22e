"""Section 4.1 of Qiu and Kungurtsev: the distance from the solution, against the samples spent.

The paper preset's batches are drawn as their mean and mean square. HS65 is left out, since both
presets go to another local solution.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.sampled_cases import CASES
from benchmarks.tables import print_table

SIGMAS = (0.1, 1.0, 10.0)
PAPER_BATCH, PAPER_ITERATIONS = 5000, 1500
# A tenth of the samples of the paper preset's gradients alone. It also takes twice as many values.
BUDGET = PAPER_BATCH * PAPER_ITERATIONS // 10
# Below this, distances differ only by how far each run polishes feasibility.
EXACT = 1e-7


def pooled(case, sigma):
    """The paper preset's problem, with each batch drawn as its mean and mean square.

    The estimates then have exactly the same distribution, for a five-thousandth of the work.
    """
    problem = case.problem(sigma)
    count = len(case.residuals(np.array(case.x0)))
    weights, fun, jac = np.broadcast_to(case.weights, count), problem["fun"], problem["jac"]

    def sampler(rng, size):
        mean = sigma * rng.standard_normal((size, count)) / np.sqrt(PAPER_BATCH)
        return mean, sigma**2 * rng.chisquare(PAPER_BATCH - 1, (size, count)) / PAPER_BATCH

    return problem | {
        "sampler": sampler,
        "fun": lambda x, xi: fun(x, xi[0]) + xi[1] @ weights,
        "jac": lambda x, xi: jac(x, xi[0]),
    }


def outcome(name, sigma, seed, preset):
    from dfo_sqp import stochastic_sqp  # noqa: PLC0415

    case = CASES[name]
    if preset == "paper":
        # Each of these samples stands for a batch, so a few rule out rare events.
        keywords = {"preset": preset, "batch_size": 1, "rarest_event": 1}
        result = stochastic_sqp(**pooled(case, sigma), **keywords, seed=seed)
    else:
        result = stochastic_sqp(**case.problem(sigma), maxfev=BUDGET, seed=seed)
    samples = result.nfev * (PAPER_BATCH if preset == "paper" else 1)
    return max(np.linalg.norm(result.x - case.solution), EXACT), samples


def compare(name, sigma, seeds):
    """The median distance and samples: the default's, then the paper preset's."""
    runs = [[outcome(name, sigma, seed, p) for seed in range(seeds)] for p in ("default", "paper")]
    return np.median(runs, axis=1).ravel()


def configure(parser):
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    settings = list(product(CASES, SIGMAS, [arguments.seeds]))
    with ProcessPoolExecutor(arguments.jobs) as pool:
        table = np.array(list(pool.map(compare, *zip(*settings, strict=True))))
    columns = ["Default: distance", "Samples", "Paper: distance", "Samples"]
    rows = ([*s[:2], *map("{:.2g}".format, row)] for s, row in zip(settings, table, strict=True))
    print_table(["Problem", "σ", *columns], rows)
    rows = []
    for k, sigma in enumerate(SIGMAS):
        part = table[k :: len(SIGMAS)]
        wins = f"{np.sum(part[:, 0] <= part[:, 2])} of {len(part)}"
        rows.append([sigma, *map("{:.2g}".format, np.median(part, axis=0)), wins])
    print_table(["σ", *columns, "Default at least as close"], rows)
