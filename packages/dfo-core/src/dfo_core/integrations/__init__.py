"""Plug-ins for other frameworks. Each needs the extra of its name, as in `dfo-core[optuna]`."""
