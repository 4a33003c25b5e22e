"""Stochastic SQP: an expected objective under exact constraints."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import Method, Problem, check_count, solve, solver
from dfo_sqp._parameters import MOST_VARIABLES, burke_han_parameters
from dfo_sqp._stochastic.loop import iterate
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE


@solver
def stochastic_sqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    sampler: Callable[[np.random.Generator, int], Any],
    batch_size: int | None = None,
    chunk_size: int | None = None,
    sufficient_decrease: float | None = None,
    initial_penalty: float | None = None,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise the mean of `fun(x, xi)` over random `xi`, under exact constraints.

    `nfev` and `maxfev` (default 1,000,000) count samples: the rows of all calls of `fun` and `jac`.
    The constraints are not counted. The run stops when the step, with twice its sampling error, is
    below `tol` (default `3e-4`, in units of `x_scale`). `result.x` is the last iterate,
    `result.fun` an estimate there, and `result.fun_stderr` its standard error. Without a `seed`,
    each run draws other samples.

    Parameters
    ----------
    fun
        `fun(x, xi, *args)` returns one value for each sample of the batch `xi`, in shape `(size,)`.
        `jac(x, xi, *args)`, if given, returns shape `(size, n)`. All randomness must be in `xi`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun` and `jac`.
    sampler
        `sampler(rng, size)` returns a batch of `size` independent samples, in any form.
    batch_size
        The samples for each estimate. By default their number follows the measured variance.
    chunk_size
        The most samples in one call, by default and at most 16,384. With costly samples, set it
        low, so that `workers` share each estimate and `journal` saves it piece by piece.
    sufficient_decrease, initial_penalty, max_step
        As in `burke_han`.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    if not callable(sampler):
        raise TypeError(f"sampler must be callable as sampler(rng, size), not {sampler!r}")
    size = None if batch_size is None else check_count("batch_size", batch_size, 1)
    chunk = None if chunk_size is None else check_count("chunk_size", chunk_size, 1)
    preset = burke_han_parameters(options, sufficient_decrease, initial_penalty, max_step)
    if preset.paper and options.get("maxiter") is None:
        options["maxiter"] = 1500

    def typical_sample(problem: Problem) -> tuple[Any, int]:
        count = min(size or FIRST_SIZE, chunk or sys.maxsize, max(problem.remaining(), 1))
        if preset.paper:
            return sampler(problem.rng, count), count
        # What the chunk cannot hold is drawn too, so that later samples do not depend on its size.
        count = min(count, FIRST_SIZE)
        batch = sampler(problem.rng, count)
        for _ in range(FIRST_SIZE - count):
            sampler(problem.rng, 1)
        return batch, count

    has_fit_tolerance = not preset.paper or options.get("feasibility_tol") is not None
    method = Method(
        "stochastic_sqp",
        partial(iterate, preset, sampler, size, chunk, has_fit_tolerance),
        default_tol=1e-8 if preset.paper else 3e-4,
        max_variables=MOST_VARIABLES,
        normalizes=not preset.paper,
        derivatives=True,
        default_maxfev=10**9 if preset.paper else 10**6,
        typical_sample=typical_sample,
        default_seed=None,
    )
    return solve(method, fun, x0, args, options)
