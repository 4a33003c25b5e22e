"""What a summary says of a fit: values with their errors, correlations, and the goodness of fit."""

import math
from decimal import Decimal

from dfo_core._cli.reports.run_record import RunRecord

# Outside these powers of ten, a value and its error share an exponent.
_PLAIN_FROM, _PLAIN_TO = -4, 5


def with_error(value: float, error: float) -> str:
    """Both to the place of the error's second digit, as in `1.234 ± 0.056`."""
    if not 0 < error < math.inf:
        return "" if error == 0 else "not identifiable" if error > 0 else "withheld"
    rounded = Decimal(f"{error:.1e}")
    place = rounded.adjusted() - 1
    power = max(Decimal(value).adjusted() if value else place, place + 1)
    shift = 0 if power >= _PLAIN_FROM and place <= 0 else power
    shift = 0 if place > 0 and power <= _PLAIN_TO else shift
    near = Decimal(repr(round(value, -place) + 0.0))
    text = " ± ".join(f"{one.scaleb(-shift):.{max(shift - place, 0)}f}" for one in (near, rounded))
    return f"({text})e{shift}" if shift else text


def fit_lines(record: RunRecord) -> list[str]:
    """Sentences for a fit that has a covariance."""
    ending, description = record.ending, record.description
    if ending is None or ending.freedom is None:
        return []
    lines, names = [], [variable.name for variable in description.variables]
    if ending.freedom > 0:
        mean, degrees = ending.fun / ending.freedom, f"(degrees of freedom: {ending.freedom})"
        if ending.absolute_sigma or any(output.sigma != 1 for output in description.outputs):
            how = "take sigma as it is" if ending.absolute_sigma else "are scaled by its root"
            lines.append(f"The reduced chi-square is {mean:.3g} {degrees}. The errors {how}.")
        else:
            lines.append(f"The residuals scatter by {math.sqrt(mean):.3g} {degrees}.")
    pairs = [f"{names[i]} and {names[j]} {_spell(value)}" for i, j, value in ending.correlations]
    return lines + [f"Strong correlations: {', '.join(pairs)}."] * bool(pairs)


def _spell(correlation: float) -> str:
    """With enough digits to tell it from 1, up to six."""
    digits = math.ceil(-math.log10(max(1 - abs(correlation), 1e-5))) + 1
    return f"{correlation:+.{digits}f}"
