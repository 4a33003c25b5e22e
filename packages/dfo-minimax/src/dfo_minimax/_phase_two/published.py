"""Phase 2 as published: random sampling, a Gaussian RBF, or an exact maximiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps, check_count
from dfo_minimax._models.nearby_points import NearbyPoints
from dfo_minimax._models.stencil import AlongU
from dfo_minimax._phase_two.model_maximum import Model, maximise_model
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import Scenario, WorkingSet

# The RBF interpolates at most this many of the latest scenarios, beside a spanning set.
_MOST_CENTRES = 200
# A finite set is tried in batches that start with this many rows and double.
_FIRST_BATCH = 8


@dataclass(eq=False)
class SearchRequest:
    """A search for the worst case at `design`, in iteration `number`.

    It may stop once a value exceeds `goal`, and need not resolve less than `accuracy`. It lists in
    `moves` the active scenarios whose worst case has moved smoothly, each with its successor.
    """

    design: Design
    number: int
    goal: float = math.inf
    accuracy: float = 0.0
    is_thorough: bool = False
    moves: list[tuple[Scenario, Scenario]] = field(default_factory=list)

    @property
    def is_answered(self) -> bool:
        return self.design.worst > self.goal


def enumerate_rows(table: ValueTable, request: SearchRequest) -> Steps[None]:
    """Every member of a finite set, with the former worst cases first."""
    assert table.domain.rows is not None
    design, rows = request.design, table.domain.rows
    order = np.argsort([-table.shown.value(u) for u in rows], kind="stable")
    done, size = 0, _FIRST_BATCH if request.goal < math.inf else len(rows)
    while done < len(rows) and not request.is_answered:
        yield from table.values_at(design, list(rows[order[done : done + size]]))
        done, size = done + size, 2 * size


def ask_user(
    maximiser: Callable[[Array], Any],
    table: ValueTable,
    working: WorkingSet,
    request: SearchRequest,
) -> Steps[None]:
    returned = maximiser(table.problem.to_user(request.design.x))
    u = table.domain.member(returned, "the value of search")
    yield from table.values_at(request.design, [u])
    working.add(request.design.proxy(u)).is_generator = True


def sample_randomly(
    size: Callable[[int], Any] | None,
    table: ValueTable,
    working: WorkingSet,
    request: SearchRequest,
) -> Steps[None]:
    domain = table.domain
    us = domain.sample(table.problem.rng, sample_count(size, request, 2 * domain.size))
    values = yield from table.values_at(request.design, list(us))
    working.add(request.design.proxy(us[np.where(values < math.inf, values, -math.inf).argmax()]))


def sample_count(size: Callable[[int], Any] | None, request: SearchRequest, default: int) -> int:
    return default if size is None else check_count("sample_size", size(request.number), 1)


def maximise_rbf(table: ValueTable, working: WorkingSet, request: SearchRequest) -> Steps[None]:
    """Complete the working set to an affine basis, interpolate, and try the model's maximiser."""
    design, domain = request.design, table.domain
    us, values = yield from _valued(table, design, [s.u for s in working.live[-_MOST_CENTRES:]])
    best = us[values.argmax()]
    nearby = NearbyPoints((us - best) / domain.unit, values, float(values.max()), 1e-9)
    steps, pair = AlongU(table, design, best).moves(
        np.vstack([np.eye(best.size), -np.eye(best.size)])
    )
    added = [pair(i)[1] for i in nearby.complete(nearby.spanning(0.01, math.inf), steps)]
    us, values = yield from _valued(table, design, [*us, *added])
    best = us[values.argmax()]
    u = maximise_model(
        gaussian_rbf((us - best) / domain.unit, values - values.max()), best, 4.0, domain
    )
    yield from table.values_at(design, [u])
    working.add(design.proxy(u))


def _valued(table: ValueTable, design: Design, us: list[Array]) -> Steps[tuple[Array, Array]]:
    us = list({u.tobytes(): u for u in [*us, design.worst_case]}.values())
    values = yield from table.values_at(design, us)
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
