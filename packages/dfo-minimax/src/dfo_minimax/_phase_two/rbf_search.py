"""The paper's search for a worst case, on a Gaussian radial basis function (RBF) model."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps
from dfo_minimax._models.nearby_points import NearbyPoints
from dfo_minimax._models.stencil import AlongU
from dfo_minimax._phase_two.model_maximum import Model, maximise_model
from dfo_minimax._values.design import Design, unique
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import WorkingSet

# The RBF interpolates at most this many of the latest scenarios, beside a spanning set.
_MOST_CENTRES = 200


def maximise_rbf(pool: DesignPool, working: WorkingSet, design: Design) -> Steps[None]:
    """Complete the working set to an affine basis, interpolate, and try the model's maximiser."""
    domain = pool.domain
    us, values = yield from _valued(pool, design, [s.u for s in working.live[-_MOST_CENTRES:]])
    best = us[values.argmax()]
    size = pool.value_sizes[design.output]
    nearby = NearbyPoints((us - best) / domain.unit, values, float(values.max()), 1e-9, size=size)
    axes = np.eye(best.size)
    steps, pair = AlongU(pool, design, best).moves(np.vstack([axes, -axes]))
    added = [pair(i)[1] for i in nearby.complete(nearby.spanning(0.01, math.inf), steps)]
    us, values = yield from _valued(pool, design, [*us, *added])
    best = us[values.argmax()]
    model = gaussian_rbf((us - best) / domain.unit, values - values.max())
    u = maximise_model(model, best, 4.0, domain)
    yield from pool.values_at(design, [u])
    working.add(design.substitute(u))


def _valued(pool: DesignPool, design: Design, us: list[Array]) -> Steps[tuple[Array, Array]]:
    us = unique([*us, design.worst_case])
    values = yield from pool.values_at(design, us)
    return np.array(us)[values < math.inf], values[values < math.inf]


def gaussian_rbf(centres: Array, values: Array) -> Model:
    """The interpolant with a linear tail. Least squares copes with centres that nearly coincide."""
    count, size = centres.shape
    sharpness = 1.0 / size
    tail = np.column_stack([np.ones(count), centres])
    kernel = np.exp(-sharpness * cdist(centres, centres, "sqeuclidean"))
    system = np.block([[kernel, tail], [tail.T, np.zeros((size + 1, size + 1))]])
    solution = np.linalg.lstsq(system, np.append(values, np.zeros(size + 1)), rcond=1e-12)[0]
    loads, level, slope = solution[:count], solution[count], solution[count + 1 :]

    def model(step: Array) -> tuple[float, Array]:
        offsets = step - centres
        bumps = loads * np.exp(-sharpness * (offsets * offsets).sum(axis=1))
        return float(bumps.sum() + level + slope @ step), slope - 2 * sharpness * bumps @ offsets

    return model
