"""Which columns of a table are a study's variables and outputs."""

import re
from collections.abc import Sequence

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.studies.tables import quoted
from dfo_core._cli.studies.variables import RESERVED
from dfo_core._problem.description import Description

# A unit in brackets at the end, but not the index of `level[0]`; and what separates words.
_DECORATION = re.compile(r"\([^()]*\)$|\[(?!\d+\])[^\[\]]*\]$|[\s_#-]")
_MOST_LISTED = 20


class Columns:
    """Finds a study's names among the titles of a table.

    `names` are the variables, then the outputs. A title that is not exactly a name may differ from
    one in letter case, in spaces and underscores, and by a unit in brackets.
    """

    def __init__(self, description: Description) -> None:
        variables, outputs = description.variables, description.outputs
        self.names = [one.name for one in variables] + [one.name for one in outputs]
        self.was = [one.was for one in variables]
        self.variables = variables
        # Formulas are computed anew, from the outputs that they need.
        needed = description.needed - description.formulas.keys()
        self._recorded = {one.name for one in outputs if one.base not in needed}
        self.lists = {one.name for one in outputs if one.is_list}
        self._needed = [one.name for one in variables if one.was is None]
        self._needed += [one.name for one in outputs if one.base in needed]
        self._exact = {name: i for i, name in enumerate(self.names)}
        self._alike: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            self._alike.setdefault(_plain(name), []).append(i)

    def count(self, titles: Sequence[str]) -> int:
        """How many of the names that a table must have are among the `titles`."""
        found = {self.names[i] for title in titles for i in self._meanings(title)}
        return len(found.intersection(self._needed))

    def is_header(self, titles: Sequence[str]) -> bool:
        return self.count(titles) == len(self._needed)

    def places(self, titles: Sequence[str]) -> dict[int, int]:
        """The index of a title for each index of a name, but for outputs that are only recorded.

        Raises `ValueError` if a needed name has no column, or if it is in doubt which it has.
        """
        places: dict[int, int] = {}
        for place, title in enumerate(titles):
            if len(found := self._meanings(title)) > 1:
                names = " or ".join(self.names[i] for i in found)
                raise ValueError(f"the column {quoted(title)} may be {names}. Rename it.")
            if found and self.names[i := found[0]] not in self._recorded:
                if i in places:
                    raise ValueError(
                        f"columns {places[i] + 1} and {place + 1} are both {self.names[i]}. "
                        "Rename one."
                    )
                places[i] = place
        for name in self._needed:
            if (i := self._exact[name]) not in places:
                others = [t[:60] for p, t in enumerate(titles) if t and p not in places.values()]
                hint = f" {suggestion(name, others[:_MOST_LISTED])}" if others else ""
                advice = f" If {name} had one value then, give it in the study, as was = ..."
                raise ValueError(f"has no column for {name}.{hint}{advice * (i < len(self.was))}")
        return places

    def _meanings(self, title: str) -> list[int]:
        if title in self._exact:
            return [self._exact[title]]
        return [] if title in RESERVED else self._alike.get(_plain(title), [])


def _plain(title: str) -> str:
    return _DECORATION.sub("", title).casefold()
