"""What relaxing each active limit or bound would gain, and how far each variable may move."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.optimize import linprog, lsq_linear

from dfo_core._cli.reports.run_record import RunRecord
from dfo_core._cli.reports.slopes_at_best import BestPointModels, models_at
from dfo_core._numerics.arrays import Array, Mask

# The share of the goal for which moves are given.
SHARE = 0.01
# A price is given if the errors leave it this share of play, and a move if they leave the second.
_PRICE_ERROR, _MOVE_ERROR = 0.05, 0.3
# Those bounds are cautious but no proof, so two sets of models must also agree to this share.
_SAME = 0.015
# A limit or bound holds the point within a step of this length.
_NEAR = 1e-4
# A limit that takes less than this share of the objective's slope has no price.
_SLIGHT = 1e-3
_LONGEST_MOVE, _MOST_PRICES = 1.0, 100


class Price(NamedTuple):
    """The goal's change per unit by which a limit or bound is raised; NaN if it is withheld.

    `side` is 1 for an upper one, -1 for a lower one and 0 for an equality.
    """

    key: str
    title: str
    side: int
    is_limit: bool
    price: float = math.nan

    @property
    def is_known(self) -> bool:
        return math.isfinite(self.price)


class Move(NamedTuple):
    """The move of a variable that changes the goal by `SHARE`, unless that `is_more`."""

    name: str
    length: float
    is_more: bool


class Sensitivity(NamedTuple):
    prices: list[Price]
    moves: list[Move]


@lru_cache(maxsize=1)
def sensitivity_of(record: RunRecord) -> Sensitivity:
    """At a feasible best point, as far as the rows around it tell."""
    best = record.best
    if best is None or best.evaluation is None or not best.is_feasible or record.seeks_front:
        return Sensitivity([], [])
    with np.errstate(all="ignore"):
        if not (pair := models_at(record, best.evaluation)):
            return Sensitivity([], [])
        models, (balance, other) = pair[0], (_Balance(record, one) for one in pair)
        is_fit = record.ending is not None and bool(record.ending.residuals)
        moves = [] if is_fit else _moves(record, models, balance.weights[: models.values.size])
        return Sensitivity(_prices(record, models, balance, other.weights), moves)


class _Balance:
    """The `weights` by which the slopes of all that `is_active` add up to zero.

    The columns are the outputs, then the lower and the upper bounds. Those of the objective's
    pieces sum to 1, and the others are multipliers.
    """

    def __init__(self, record: RunRecord, models: BestPointModels) -> None:
        slopes, count, size = models.fit.models.gradients, models.pieces, models.units.size
        gaps = np.append(models.values[:count] - models.values[:count].max(), models.values[count:])
        tolerances = np.append(np.zeros(count), record.goals.tolerances)
        is_equality = np.arange(gaps.size) >= count + record.goals.form.n_ineq
        lengths = norm(slopes, axis=1)
        is_near = (gaps >= -np.maximum(_NEAR * lengths, tolerances)) | is_equality
        is_near[count:] &= lengths[count:] > 0
        self.is_active = active = np.append(is_near, np.abs(models.room).ravel() <= _NEAR)
        slopes = np.vstack([slopes, -np.eye(size), np.eye(size)])[active]
        errors = np.vstack([models.slope_errors, np.zeros((2 * size, size))])[active]
        self._is_piece = (np.arange(active.size) < count)[active]
        # In these units each multiplier is its share of the objective's slope.
        scale = max(
            norm(slopes[self._is_piece], axis=1).max(), errors[self._is_piece].max(), 1e-300
        )
        self._units = np.where(self._is_piece, 1.0, scale / norm(slopes, axis=1))
        self._slopes = (slopes * self._units[:, None]).T / scale
        self._lowest = np.where(np.append(is_equality, [False] * 2 * size)[active], -np.inf, 0.0)
        rows, aims = np.vstack([self._slopes, 1e3 * self._is_piece]), np.append(np.zeros(size), 1e3)
        self._shares = lsq_linear(rows, aims, (self._lowest, np.inf), "bvls").x
        # What does not add up shows how far the point is from a minimum.
        self._play = np.abs(self._shares * self._units) @ errors / scale
        self._play += norm(self._slopes @ self._shares) + 1e-7
        self.weights = np.zeros(active.size)
        self.weights[active] = self._shares * self._units

    def total(self, which: Mask) -> float:
        """The sum of these multipliers, or NaN if the slopes' errors leave it open."""
        costs = which[self.is_active] * self._units
        largest, ends = costs.max(), []
        for sign in (1, -1):
            found = linprog(
                sign * costs / largest,
                np.vstack([self._slopes, -self._slopes]),
                np.tile(self._play, 2),
                self._is_piece[None].astype(float),
                np.ones(1),
                [(low, None) for low in self._lowest.tolist()],
            )
            ends.append(sign * found.fun if found.success and found.fun is not None else math.nan)
        share = costs @ self._shares / largest
        if np.abs(ends - share).max() <= _PRICE_ERROR * abs(share):
            return float(share * largest)
        return 0.0 if np.abs(ends).max() <= _SLIGHT else math.nan


def _prices(
    record: RunRecord, models: BestPointModels, balance: _Balance, check: Array
) -> list[Price]:
    """A price must agree with the weights of other models, `check`."""
    description, places = record.description, np.arange(balance.is_active.size) - models.pieces
    asked: list[tuple[Price, Mask, float]] = []
    for limit, span in zip(description.limits(), record.limit_spans, strict=True):
        name, side = description.outputs[limit.output].name, limit.sign * (not limit.is_equality)
        title = f"the {('value', 'upper limit', 'lower limit')[side]} of {name}"
        which = (places >= span.start) & (places < span.stop)
        asked.append((Price(name, title, side, True), which, -limit.sign))
    first, size = models.values.size - models.pieces, models.units.size
    for k, name in enumerate(_free_names(record, models)):
        for side, place in ((-1, first + k), (1, first + size + k)):
            title = f"the {'upper' if side > 0 else 'lower'} bound of {name}"
            asked.append(
                (Price(name, title, side, False), places == place, -side / models.units[k])
            )
    asked = [one for one in asked if balance.is_active[one[1]].any()][:_MOST_PRICES]
    keys, prices = [one.key for one, *_ in asked], []
    for one, which, factor in asked:
        # A list can be held at both of its limits.
        key = one.key + f".{'upper' if one.side > 0 else 'lower'}" * (keys.count(one.key) > 1)
        total = balance.total(which)
        is_same = not total or abs(check[which].sum() - total) <= _SAME * abs(total)
        price = float(description.sign * factor * total) + 0.0 if is_same else math.nan
        prices.append(one._replace(key=key, price=price))
    return prices


def _moves(record: RunRecord, models: BestPointModels, weights: Array) -> list[Move]:
    """Each variable's longest move over which the models and their errors stay in `SHARE`."""
    fit, count, size = models.fit, models.pieces, models.units.size
    best = models.values[:count].max()
    allowed, found = SHARE * abs(best), []
    lengths = _LONGEST_MOVE * 0.99 ** np.arange(1200)[::-1]
    for k, name in enumerate(_free_names(record, models) if allowed else ()):
        steps = np.outer(lengths, np.eye(size)[k])
        line = np.outer(lengths, fit.models.gradients[:, k])
        bend = np.outer(lengths**2 / 2, fit.models.hessians[:, k, k])
        worst, doubt = np.zeros(lengths.size), np.zeros(lengths.size)
        for side, room in zip((-1, 1), np.abs(models.room[:, k]), strict=True):
            change = side * line + bend
            goal = (models.values[:count] + change[:, :count]).max(axis=1) - best
            limits = np.abs(change[:, count:] * weights[count:]).max(axis=1, initial=0.0)
            spread = fit.spread(fit.terms(side * steps)) + fit.remainder(steps)
            is_open = room > _NEAR
            worst = np.maximum(worst, is_open * np.maximum(np.abs(goal), limits))
            doubt = np.maximum(doubt, is_open * spread * (np.abs(weights) * fit.amplitudes).max())
        is_sure = np.logical_and.accumulate((worst <= allowed) & (doubt <= _MOVE_ERROR * allowed))
        if reach := int(is_sure.sum()):
            is_more = reach == lengths.size or worst[reach] <= allowed
            move = Move(name, float(lengths[reach - 1] * models.units[k]), bool(is_more))
            found.append((move.is_more, lengths[reach - 1], move))
    # With no move known, the bounds on the others tell nothing.
    return [move for *_, move in sorted(found)] if not all(one[0] for one in found) else []


def _free_names(record: RunRecord, models: BestPointModels) -> list[str]:
    pairs = zip(record.description.variables, models.free, strict=True)
    return [one.name for one, is_free in pairs if is_free]
