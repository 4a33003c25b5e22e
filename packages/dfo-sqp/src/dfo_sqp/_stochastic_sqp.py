"""Stochastic SQP: an expected objective under exact constraints, and limits on means."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import (
    Method,
    Problem,
    Scales,
    Steps,
    Stop,
    check_count,
    check_number,
    solve,
    solver,
    warn_caller,
)
from dfo_sqp._means.search import MeansSearch
from dfo_sqp._parameters import MOST_VARIABLES, Parameters, burke_han_parameters
from dfo_sqp._stochastic.data_rows import DataRows
from dfo_sqp._stochastic.loop import iterate
from dfo_sqp._stochastic.rare_samples import RareSamples
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE
from dfo_sqp._stochastic.sampling import Sampling
from dfo_sqp._stochastic.sources import SampledLimitsError, Sampler

# The default `maxfev`; and for a data set, the gradients of all rows that it must pay for.
_BUDGET, _GRADIENTS = 10**6, 1000


@solver
def stochastic_sqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    sampler: Callable[[np.random.Generator, int], Any] | None = None,
    data: Any = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    rarest_event: float | None = None,
    sufficient_decrease: float | None = None,
    initial_penalty: float | None = None,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise the mean of `fun(x, xi)` over random `xi` or rows of data, under exact constraints.

    `nfev` and `maxfev` (default 1,000,000) count samples: the rows of all calls of `fun` and `jac`.
    The constraints are not counted. The run stops when the step, with twice its sampling error, is
    below `tol` (default `3e-4`, in units of `x_scale`). `result.x` is the last iterate,
    `result.fun` an estimate there, and `result.fun_stderr` its standard error. Without a `seed`,
    each run draws other samples.

    With `data`, `tol` is by default `1e-4`, `maxfev` pays for at least 1,000 gradients of all rows,
    and a success rests on all rows: `result.fun` is then exact.

    If `fun` returns `Outputs(objective, ineq=...)`, the means of `ineq` must be `<= 0`. The run
    spends all of `maxfev`. `result.ineq` and `result.ineq_stderr` are from fresh samples at `x`.

    Parameters
    ----------
    fun
        `fun(x, xi, *args)` returns one value for each sample of the batch `xi`, in shape `(size,)`;
        or `dfo_core.Outputs` with that, and with an `ineq` of shape `(size, m)`.
        `jac(x, xi, *args)`, if given, returns shape `(size, n)`. All randomness must be in `xi`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun` and `jac`.
    sampler
        `sampler(rng, size)` returns a batch of `size` independent samples, in any form.
    data
        In place of `sampler`, a finite set of rows: an array, a sparse matrix, a DataFrame, or a
        tuple of those with equally many rows. `xi` is some of the rows, in the same form.
    batch_size
        The samples for each estimate. By default their number follows the measured variance. With
        `data` it is the first subset's size, and the most rows in one call.
    chunk_size
        The most samples in one call, by default and at most 16,384. With costly samples, set it
        low, so that `workers` share each estimate and `journal` saves it piece by piece.
    rarest_event
        The least chance of a kind of sample that a success must allow for, with 99% confidence.
        By default it is what a quarter of `maxfev` can show. A larger one ends runs sooner.
    sufficient_decrease, initial_penalty, max_step
        As in `burke_han`.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    rows = None if data is None else DataRows(data)
    draw = _choose_sampler(sampler, rows)
    size = None if batch_size is None else check_count("batch_size", batch_size, 1)
    chunk = None if chunk_size is None else check_count("chunk_size", chunk_size, 1)
    preset = burke_han_parameters(options, sufficient_decrease, initial_penalty, max_step)
    if preset.paper and options.get("maxiter") is None:
        options["maxiter"] = 1500
    if rows is not None and size is not None:
        size = min(size, rows.count)
        chunk = min(chunk or size, size)
    if rarest_event is not None:
        rarest_event = check_number("rarest_event", rarest_event, 0, 1, "(]")
    rare = RareSamples(rarest_event, _BUDGET if options.get("maxfev") is None else None)

    def typical_sample(problem: Problem) -> tuple[Any, int]:
        count = min(size or FIRST_SIZE, chunk or sys.maxsize, max(problem.remaining(), 1))
        if rows is not None:
            count = min(count, FIRST_SIZE, rows.count)
            return rows.take(problem.rng.choice(rows.count, count, replace=False)), count
        if preset.paper:
            return draw(problem.rng, count), count
        # What the chunk cannot hold is drawn too, so that later samples do not depend on its size.
        count = min(count, FIRST_SIZE)
        batch = draw(problem.rng, count)
        for _ in range(FIRST_SIZE - count):
            draw(problem.rng, 1)
        return batch, count

    has_fit_tolerance = not preset.paper or options.get("feasibility_tol") is not None
    method = Method(
        "stochastic_sqp",
        partial(_search, preset, Sampling(draw, rows, size, chunk, rare), has_fit_tolerance),
        default_tol=1e-8 if preset.paper else 3e-4 if rows is None else 1e-4,
        max_variables=MOST_VARIABLES,
        stages=[Scales(normalizes=not preset.paper)],
        derivatives=True,
        default_maxfev=max(10**9 if preset.paper else _BUDGET, _data_budget(rows, x0, options)),
        typical_sample=typical_sample,
        default_seed=None,
    )
    return solve(method, fun, x0, args, options)


def _search(
    preset: Parameters, sampling: Sampling, has_fit_tolerance: bool, problem: Problem
) -> Steps[Stop]:
    """Only the first samples that work show whether `fun` gives limits too."""
    with suppress(SampledLimitsError):
        return (yield from iterate(preset, sampling, has_fit_tolerance, problem))
    if preset.paper:
        raise ValueError("preset='paper' has no limits on means, so fun cannot give Outputs.ineq")
    if problem.has_gradient:
        warn_caller("jac is not used under limits on means")
    return (yield from MeansSearch(sampling, problem).run())


def _choose_sampler(sampler: Sampler | None, rows: DataRows | None) -> Sampler:
    if (sampler is None) == (rows is None):
        raise TypeError(
            "stochastic_sqp needs either sampler=, which draws random samples, or data=, a finite "
            "set of rows; and not both"
        )
    if rows is not None:
        return rows.sample
    if not callable(sampler):
        raise TypeError(f"sampler must be callable as sampler(rng, size), not {sampler!r}")
    return sampler


def _data_budget(rows: DataRows | None, x0: Any, options: Options) -> int:
    points = 1
    # The driver names whatever is wrong with x0.
    with suppress(ValueError):
        points += 0 if options.get("jac") else int(np.size(x0))
    return 0 if rows is None else _GRADIENTS * (points + 1) * rows.count
