"""LOG-DS: a direct search for costly black boxes, with constraints, failures or noise."""

from dfo_directsearch._log_ds import log_ds

__all__ = ["log_ds"]
