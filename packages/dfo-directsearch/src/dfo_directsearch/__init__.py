"""LOG-DS: a direct search for costly black boxes, with constraints, failures or noise."""

from dfo_directsearch._log_ds import log_ds
from dfo_directsearch._pareto_front import pareto_front

__all__ = ["log_ds", "pareto_front"]
