"""What the user has said about the samples."""

from dataclasses import dataclass

from dfo_sqp._stochastic.data_rows import DataRows
from dfo_sqp._stochastic.rare_samples import RareSamples
from dfo_sqp._stochastic.sources import Sampler


@dataclass(frozen=True, eq=False)
class Sampling:
    """The checked keywords of `stochastic_sqp`. With `data`, the `sampler` draws from its rows."""

    sampler: Sampler
    data: DataRows | None
    batch_size: int | None
    chunk_size: int | None
    rare: RareSamples
