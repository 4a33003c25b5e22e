"""The last look at a design: over the whole set, wherever a higher value could still hide."""

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, GaussianProcess, Steps
from dfo_minimax._phase_two.local_ascent import ascend
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design, unique
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario, WorkingSet

# No affordable sample covers a set with more entries than this.
_MOST_ENTRIES = 6
# For each entry: the members on its line, those that are weighed (fewer of a user's set, which may
# be slow), those that a round tries, and the most rounds.
_LINE, _CANDIDATES, _USERS_CANDIDATES, _BATCH, _ROUNDS = 9, 1000, 100, 2, 30
# A member is cleared if its predicted value is so many deviations below a higher one.
_DEVIATIONS = 4.0
# A value counts as higher by this share of the worst value, or of the range if that is less.
_MARGIN = 0.005
# Members this close, in the set's units, tell the same. So do those of a round that correlate so.
_APART, _ALIKE = 0.03, 0.8


def search_whole_set(pool: DesignPool, working: WorkingSet, request: SearchRequest) -> Steps[None]:
    """Try the members that a Gaussian process of all values at the design cannot rule out.

    It begins with a line along each entry through the worst case. Those show the lengths of the
    ripples where the values are high, which random members seldom do.
    """
    design, domain = request.design, pool.domain
    if domain.dimension > _MOST_ENTRIES or not design.spread > 0:
        return
    count = domain.dimension * (_USERS_CANDIDATES if domain.is_users else _CANDIDATES)
    candidates = np.array(
        domain.explore(pool.problem.rng, count) + _lines(domain, design, 5 * _LINE)
    )
    chosen = _lines(domain, design, _LINE)
    for _ in range(_ROUNDS):
        before = design.worst
        yield from pool.values_at(design, chosen)
        if design.worst > before + request.accuracy:
            peak = yield from ascend(pool, request, Scenario(design.worst_case), 2 / _LINE)
            working.add(peak.u).u_hessian = peak.u_hessian
        if request.exceeds_goal or not (chosen := _doubtful(request, domain, candidates)):
            return


def _lines(domain: Domain, design: Design, count: int) -> list[Array]:
    lines = []
    for k in np.flatnonzero(domain.half):
        line = np.tile(design.worst_case, (count, 1))
        line[:, k] = domain.nominal[k] + np.linspace(-1, 1, count) * domain.half[k]
        lines += [domain.project(u) for u in line]
    return unique(lines)


def _doubtful(request: SearchRequest, domain: Domain, candidates: Array) -> list[Array]:
    """The candidates that are likeliest to be higher than the worst case, or than a limit."""
    design, width = request.design, 2 * domain.unit
    tried = [np.frombuffer(key) for key in design.rows]
    known = np.array(design.highest(tried))
    is_close = cdist(known / domain.unit, known / domain.unit) < _APART
    known = known[~np.tril(is_close, -1).any(axis=1)]
    values = np.array([design.value(u) for u in known])
    process, places = GaussianProcess(domain.size), (candidates - domain.nominal) / width
    process.fit((known - domain.nominal) / width, (values - design.worst) / design.spread)
    means, deviations = process.predict(places)
    margin = max(_MARGIN * min(abs(design.worst), design.spread), request.accuracy)
    slack = max(-design.worst, 0.0) if design.output else 0.0
    chances = (means - (margin + slack) / design.spread) / deviations
    chances[cdist(candidates / domain.unit, tried / domain.unit).min(axis=1) < _APART] = -np.inf
    chosen: list[Array] = []
    while len(chosen) < _BATCH * domain.dimension and chances[k := chances.argmax()] > -_DEVIATIONS:
        chosen.append(candidates[k])
        chances[process.correlations(places, places[k, None])[:, 0] > _ALIKE] = -np.inf
    return chosen
