"""Where the values of samples come from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dfo_core.engine import Array, Problem, Sample, Steps, evaluate_samples

# The numbers in one chunk's gradients: 8 MB.
_CHUNK_ENTRIES = 2**20
_LONGEST_CHUNK = 2**14
# Chunks go out together: as many samples as in this many of the longest, in so many at most.
_TOGETHER, _MOST_CHUNKS = 2, 256

Sampler = Callable[[np.random.Generator, int], Any]


class SampledLimitsError(Exception):
    """`fun` gives `Outputs.ineq` for each sample, which takes another search."""


@dataclass(frozen=True, eq=False)
class Batch:
    argument: Any
    size: int


class Source(Protocol):
    @property
    def cost(self) -> int:
        """What one sample adds to `nfev`."""

    def draw(self, count: int) -> Iterator[list[Batch]]:
        """`count` samples, as groups of chunks that go out together."""

    def evaluate(
        self, xs: Sequence[Array], group: list[Batch], gradient: bool = False
    ) -> Steps[list[Array | None]]:
        """For each point, a value or a gradient for each sample; or `None` if any failed."""


class Chunks:
    """Splits samples into calls, and calls into requests, so that memory stays bounded."""

    def __init__(self, variables: int, chunk_size: int | None) -> None:
        longest = max(min(_CHUNK_ENTRIES // (variables + 1), _LONGEST_CHUNK), 2)
        self._chunk = min(chunk_size or longest, longest)
        self._group = self._chunk * min(_TOGETHER * longest // self._chunk, _MOST_CHUNKS)

    def __call__(self, first: int, last: int) -> Iterator[list[range]]:
        for start in range(first, last, self._group):
            end = min(start + self._group, last)
            yield [range(i, min(i + self._chunk, end)) for i in range(start, end, self._chunk)]


@dataclass(eq=False)
class RandomSamples:
    """Fresh samples from a `sampler` for each draw. Batches that are `None` hold nothing random."""

    problem: Problem
    sampler: Sampler
    chunks: Chunks
    cost: int = 1
    is_random: bool = False

    def draw(self, count: int) -> Iterator[list[Batch]]:
        for spans in self.chunks(0, count):
            group = [Batch(self.sampler(self.problem.rng, len(span)), len(span)) for span in spans]
            self.is_random |= group[0].argument is not None
            yield group

    def evaluate(
        self, xs: Sequence[Array], group: list[Batch], gradient: bool = False
    ) -> Steps[list[Array | None]]:
        return (yield from evaluate_group(xs, group, gradient))


def evaluate_group(
    xs: Sequence[Array], group: list[Batch], gradient: bool = False
) -> Steps[list[Array | None]]:
    """For each point, a value or a gradient for each sample; or `None` if any of them failed."""
    found = yield from evaluate_samples(
        [Sample(x, batch.argument, batch.size, gradient) for x in xs for batch in group]
    )
    if not gradient and any(one is not None and one.ndim > 1 for one in found):
        raise SampledLimitsError
    joined: list[Array | None] = []
    for first in range(0, len(found), len(group)):
        chunks = [chunk for chunk in found[first : first + len(group)] if chunk is not None]
        joined.append(np.concatenate(chunks) if len(chunks) == len(group) else None)
    return joined
