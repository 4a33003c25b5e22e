"""Phase 2 as published: random sampling, a Gaussian RBF, or an exact maximiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps, check_count
from dfo_minimax._models.nearby_points import Cloud
from dfo_minimax._models.stencil import AlongU
from dfo_minimax._phase_two.model_maximum import Model, climb
from dfo_minimax._values.design import Site
from dfo_minimax._values.value_table import Table
from dfo_minimax._values.working_set import Scenario, WorkingSet

# The RBF interpolates at most this many of the latest scenarios, beside a spanning set.
_MOST_CENTRES = 200
# A finite set is tried in batches that start with this many rows and double.
_FIRST_BATCH = 8


@dataclass(eq=False)
class Query:
    """A search for the worst case at `site`, in iteration `number`.

    It may stop once a value exceeds `goal`, and need not resolve less than `accuracy`. It lists in
    `moves` the active scenarios whose worst case has moved smoothly, each with its successor.
    """

    site: Site
    number: int
    goal: float = math.inf
    accuracy: float = 0.0
    is_thorough: bool = False
    moves: list[tuple[Scenario, Scenario]] = field(default_factory=list)

    @property
    def is_answered(self) -> bool:
        return self.site.worst > self.goal


def enumerate_rows(table: Table, query: Query) -> Steps[None]:
    """Every member of a finite set, with the former worst cases first."""
    assert table.domain.rows is not None
    site, rows = query.site, table.domain.rows
    order = np.argsort([-table.shown.value(u) for u in rows], kind="stable")
    done, size = 0, _FIRST_BATCH if query.goal < math.inf else len(rows)
    while done < len(rows) and not query.is_answered:
        yield from table.judge(site, list(rows[order[done : done + size]]))
        done, size = done + size, 2 * size


def ask_user(
    maximiser: Callable[[Array], Any], table: Table, working: WorkingSet, query: Query
) -> Steps[None]:
    returned = maximiser(table.problem.to_user(query.site.x))
    u = table.domain.member(returned, "the value of search")
    yield from table.judge(query.site, [u])
    working.add(query.site.proxy(u)).is_generator = True


def sample_randomly(
    size: Callable[[int], Any] | None, table: Table, working: WorkingSet, query: Query
) -> Steps[None]:
    domain = table.domain
    us = domain.sample(table.problem.rng, sample_count(size, query, 2 * domain.size))
    values = yield from table.judge(query.site, list(us))
    working.add(query.site.proxy(us[np.where(values < math.inf, values, -math.inf).argmax()]))


def sample_count(size: Callable[[int], Any] | None, query: Query, default: int) -> int:
    return default if size is None else check_count("sample_size", size(query.number), 1)


def maximise_rbf(table: Table, working: WorkingSet, query: Query) -> Steps[None]:
    """Complete the working set to an affine basis, interpolate, and try the model's maximiser."""
    site, domain = query.site, table.domain
    us, values = yield from _valued(table, site, [s.u for s in working.live[-_MOST_CENTRES:]])
    best = us[values.argmax()]
    cloud = Cloud((us - best) / domain.unit, values, float(values.max()), 1e-9)
    steps, pair = AlongU(table, site, best).moves(
        np.vstack([np.eye(best.size), -np.eye(best.size)])
    )
    added = [pair(i)[1] for i in cloud.complete(cloud.spanning(0.01, math.inf), steps)]
    us, values = yield from _valued(table, site, [*us, *added])
    best = us[values.argmax()]
    u = climb(gaussian_rbf((us - best) / domain.unit, values - values.max()), best, 4.0, domain)
    yield from table.judge(site, [u])
    working.add(site.proxy(u))


def _valued(table: Table, site: Site, us: list[Array]) -> Steps[tuple[Array, Array]]:
    us = list({u.tobytes(): u for u in [*us, site.worst_case]}.values())
    values = yield from table.judge(site, us)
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
