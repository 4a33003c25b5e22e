"""The points that an algorithm asked for, and that the user ran at other settings."""

from dataclasses import dataclass, field


@dataclass(eq=False)
class MovedPoints:
    """`actual` maps the `key_of` each such point to that of the point which was measured.

    The algorithm is given that one, as it is given the nearest point of a grid. `used` has the
    keys that were answered so since it was last cleared.
    """

    actual: dict[bytes, bytes] = field(default_factory=dict)
    used: set[bytes] = field(default_factory=set)

    def add(self, asked: bytes, actual: bytes) -> None:
        self.actual[asked] = actual
        self.used.add(asked)

    def forget_used(self) -> None:
        """Let those points be asked for again."""
        while self.used:
            del self.actual[self.used.pop()]
