"""The user's bounds on slopes, curvatures and noise, which grow if samples contradict them."""

from dataclasses import dataclass, field

import numpy as np

from dfo_core.engine import Array, Mask, warn_caller

# A slope seen nearby says little about slopes further on, and a large L costs next to nothing.
_MARGIN = {"lipschitz": 5.0, "smoothness": 1.0}


@dataclass(eq=False)
class Constants:
    """L, M and the bound on the noise: for the objective, then for each inequality.

    `changes` counts how often a constant grew.
    """

    lipschitz: Array
    smoothness: Array
    noise: Array
    growth: float
    changes: int = 0
    _warned: set[tuple[str, bool]] = field(default_factory=set)

    def require(self, name: str, least: Array) -> None:
        """Enlarge each constant that is below what the samples prove, and warn of it."""
        values: Array = getattr(self, name)
        short = least > values
        if not short.any():
            return
        i = int(np.argmax(np.where(short, np.arange(values.size) > 0, -1)))
        topic, old = (name, i > 0), values[i]
        setattr(self, name, np.where(short, self.growth * _MARGIN[name] * least, values))
        self.changes += 1
        if topic not in self._warned:
            self._warned.add(topic)
            warn_caller(
                f"the samples contradict {name}={old:.3g} for "
                + (f"column {i - 1} of history.ineq" if i else "the objective")
                + f": it is at least {least[i]:.3g}, unless the values have more noise than "
                f"noise= says. The run goes on with larger constants; see result.{name}."
            )

    def doubt(self, output: int) -> None:
        """Grow both constants of an output whose readings contradict them, and warn of it."""
        self.enlarge(np.arange(self.lipschitz.size) == output)
        if (topic := ("both", output > 0)) not in self._warned:
            self._warned.add(topic)
            warn_caller(
                "the samples contradict lipschitz or smoothness for "
                + (f"column {output - 1} of history.ineq" if output else "the objective")
                + ", unless the values have more noise than is declared. The run goes on with "
                "larger constants."
            )

    def enlarge(self, rows: Mask) -> None:
        """Grow L and M of the marked rows after an unsafe sample (Remark 3)."""
        factor = np.where(rows, self.growth, 1.0)
        self.lipschitz, self.smoothness = self.lipschitz * factor, self.smoothness * factor
        self.changes += 1
