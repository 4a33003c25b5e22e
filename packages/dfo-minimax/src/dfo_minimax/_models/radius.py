"""The update of a trust region's radius, for the descent in `x` and the ascent in `u`."""

# Ratios below the first make a step poor, and those above the second may enlarge the radius.
POOR, _GOOD = 0.1, 0.7


def next_radius(radius: float, length: float, ratio: float, factor: float, is_sound: bool) -> float:
    """The radius after a step of `length` that achieved the share `ratio` of its predicted gain.

    It falls below a poor step only if the model `is_sound`, since a better model may be the cure.
    """
    if ratio < POOR and is_sound:
        return max(length / factor, radius / factor**3)
    return max(radius / factor, factor * length if ratio >= _GOOD else length)
