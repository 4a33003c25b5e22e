"""Learn a directed acyclic graph from rows of data, as in section 4.2 of Qiu and Kungurtsev.

The data follow X = X W + noise. We minimise the squared residual plus an l1 term, subject to
tr(exp(W * W)) - d <= slack, which at zero slack holds just for acyclic W (NOTEARS, Zheng et al.).

Run with --all for the paper's 24 settings.
"""

import sys
from itertools import product

import numpy as np
from scipy.linalg import expm
from scipy.optimize import NonlinearConstraint

from dfo_sqp import stochastic_sqp

ROWS, THRESHOLD = 1000, 0.3
# The paper's 0.1 shrinks the weights so much that a wrong graph often fits better.
SPARSITY = 0.02
# The constraint's gradient vanishes where it holds exactly, so its slack is lowered in stages.
SLACKS = (1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def random_graph(rng, kind, nodes, edges):
    """Erdős-Rényi, or scale-free by preferential attachment."""
    graph = np.zeros((nodes, nodes))
    if kind == "ER":
        pairs = np.transpose(np.tril_indices(nodes, -1))
        graph[*rng.permutation(pairs)[:edges].T] = 1
    else:
        for node in range(1, nodes):
            appeal = 1 + graph.sum(axis=0)[:node]
            count = min(node, edges // nodes)
            graph[node, rng.choice(node, count, replace=False, p=appeal / appeal.sum())] = 1
    order = rng.permutation(nodes)
    weights = rng.uniform(0.5, 2, graph.shape) * rng.choice([-1, 1], graph.shape)
    return (graph * weights)[np.ix_(order, order)]


def observe(rng, weights, noise):
    shape = (ROWS, len(weights))
    shocks = rng.normal(size=shape) if noise == "Gauss" else rng.exponential(size=shape)
    data = shocks @ np.linalg.inv(np.eye(len(weights)) - weights)
    return data - data.mean(axis=0)


def learn(data, seed):
    """The variables are W's positive and negative parts, which makes the l1 term smooth."""
    nodes = data.shape[1]
    off_diagonal = ~np.eye(nodes, dtype=bool)
    # These few rows have the same second moments, and so the same mean loss.
    data = np.linalg.qr(data, mode="r") * np.sqrt(nodes / len(data))

    def matrix(x):
        weights = np.zeros((nodes, nodes))
        weights[off_diagonal] = np.subtract(*np.split(x, 2))
        return weights

    def loss(x, batch):
        return np.sum((batch - batch @ matrix(x)) ** 2, axis=1) / 2 + SPARSITY * x.sum()

    def loss_gradient(x, batch):
        slopes = (batch[:, :, None] * (batch @ matrix(x) - batch)[:, None, :])[:, off_diagonal]
        return np.hstack([slopes, -slopes]) + SPARSITY

    def cycles(x):
        return np.trace(expm(matrix(x) ** 2)) - nodes

    def cycles_gradient(x):
        slopes = (2 * matrix(x) * expm(matrix(x) ** 2).T)[off_diagonal]
        return np.append(slopes, -slopes)

    x = np.zeros(2 * off_diagonal.sum())
    for slack in SLACKS:
        x = stochastic_sqp(
            loss,
            x,
            jac=loss_gradient,
            data=data,
            bounds=[(0, None)] * x.size,
            constraints=NonlinearConstraint(cycles, -np.inf, slack, jac=cycles_gradient),
            x_scale=1,
            maxiter=15,
            maxfev=10**7,
            tol=1e-3,
            seed=seed,
        ).x
    return matrix(x)


def hamming_distance(found, true):
    """The pairs of nodes whose edge is missing, extra or reversed."""
    wrong = (np.abs(found) > THRESHOLD) != (true != 0)
    return int(np.triu(wrong | wrong.T).sum())


settings = list(product(["ER", "SF"], ["Gauss", "Exp"], [10, 15], [1, 2, 3]))
distances = []
for seed, (kind, noise, nodes, density) in enumerate(
    settings if "--all" in sys.argv else settings[:1]
):
    rng = np.random.default_rng(seed)
    true = random_graph(rng, kind, nodes, density * nodes)
    distances.append(hamming_distance(learn(observe(rng, true, noise), seed), true))
    print(
        f"{kind}, {noise}, {nodes} nodes, {density * nodes} edges: SHD {distances[-1]}", flush=True
    )
print(f"Mean structural Hamming distance: {np.mean(distances):.2f}")
