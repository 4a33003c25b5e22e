"""The scenarios that one pass of Phase 1 tries, and those of them that it models."""

import math
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._models.moving_peak import MovingPeak
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario, WorkingSet, live_scenarios

# Two scenarios lie on one peak if the peaks of their models are closer than this share of their
# own distance, plus the second figure.
_CONVERGING, _SAME = 0.3, 1e-4
# The factors by which a scenario's reach follows a step up its peak that worked, or that did not.
_FURTHER, _NEARER, _LEAST_REACH = 2.0, 0.25, 1e-6
# A peak's width is this share of the way over which its curvature spans the range of the values.
_OF_SPAN, _NARROWEST = 0.35, 0.02


class Generators:
    """Every trial point is tried on the `scenarios`. The `modelled` ones are the generators.

    Scenarios move with their peaks, if the pass `moves` them. What they were before, and those
    that have merged, are `superseded`.
    """

    def __init__(self, pool: DesignPool, working: list[WorkingSet], moves: bool) -> None:
        self._pool, self._working, self._moves = pool, working, moves and pool.domain.is_solid
        self.scenarios: list[Scenario] = []
        self.modelled: list[Scenario] = []
        self.superseded: list[Scenario] = []
        self._has_moved: set[Scenario] = set()

    def begin(self, design: Design) -> Steps[None]:
        self._moves &= not design.unsafe
        for working in self._working:
            for scenario in working.live:
                scenario.reach = Scenario.reach
        live = live_scenarios(self._working, self._pool.varies)
        values = yield from self._pool.values_at(design, [scenario.u for scenario in live])
        # A scenario that fails at the start can have no model.
        self.scenarios = [s for s, value in zip(live, values, strict=True) if value < math.inf]
        for output in design.outputs if design is self._pool.best else ():
            self._measure_widths(output)

    def _measure_widths(self, output: Design) -> None:
        """Only a box has its own width for each entry, since other sets have no preferred axes."""
        hessians = [s.u_hessian for s in self.scenarios if s.output == output.output]
        bends = np.abs([hessian.diagonal() for hessian in hessians if hessian is not None])
        if bends.size and output.spread:
            bend = bends.max(axis=0 if self._pool.domain.is_box else None)
            widths = np.clip(_OF_SPAN * np.sqrt(output.spread / bend), _NARROWEST, 1.0)
            self._pool.peak_widths[output.output] = widths

    def hold_still(self) -> bool:
        """Move no scenario for the rest of the pass. Returns whether any could have."""
        could, self._moves = bool(self.moving), False
        return could

    @property
    def moving(self) -> list[Scenario]:
        pool, chosen = self._pool, self.modelled if self._moves else []
        return [s for s in chosen if pool.varies[s.output] and not pool.domain.stays_put(s.u)]

    def choose_highest(self, design: Design) -> None:
        """Model the scenarios that are highest at `design`: line 9, as published."""
        top = max(design.value(scenario.u) for scenario in self.scenarios)
        self.modelled = [s for s in self.scenarios if design.value(s.u) == top]

    def choose(self, design: Design, stencil: float) -> None:
        """The default keeps its generators, and adds the worst cases that they miss.

        One that lies within the `stencil` of a moving scenario is where that has moved to.
        """
        varies = self._pool.varies
        # Only a scenario that bears on the step is kept on its peak, so the others' models decay.
        for scenario in self.moving:
            scenario.is_generator = scenario.weight > 0
        self.modelled = [s for s in self.scenarios if s.is_generator and varies[s.output]]
        for output in design.outputs:
            own = [s for s in self.modelled if s.output == output.output]
            if not varies[output.output]:
                self._add_constant(output)
            elif self._matters(output) and all(output.value(s.u) < output.worst for s in own):
                distances = {
                    s: self._distance(s, output.worst_case) for s in own if s in self.moving
                }
                nearest = min(distances, key=distances.__getitem__, default=None)
                if nearest is not None and distances[nearest] <= stencil:
                    self.move(nearest, output.worst_case)
                else:
                    self._add(output)

    def add_highest(self, trial: Design) -> bool:
        """Model those highest at `trial` too (lines 15 to 20). Returns whether any is new."""
        top = max(trial.value(scenario.u) for scenario in self.scenarios)
        new = [s for s in self.scenarios if trial.value(s.u) == top and s not in self.modelled]
        self.modelled += new
        return bool(new)

    def add_worst(
        self, design: Design, trial: Design, places: dict[Scenario, Array]
    ) -> Steps[bool]:
        """Model the worst cases at `trial` that no generator, at its place there, accounts for."""
        count = len(self.modelled)
        for output in trial.outputs:
            own = [s for s in self.modelled if s.output == output.output]
            if not (self._pool.varies[output.output] and self._matters(output)):
                continue
            if all(not output.value(places.get(s, s.u)) >= output.worst for s in own):
                (value,) = yield from self._pool.values_at(design, [output.worst_case])
                if value < math.inf:
                    self._add(output)
        return len(self.modelled) > count

    def places(self, peaks: dict[Scenario, MovingPeak], d: Array) -> dict[Scenario, Array]:
        """The `u` at which each scenario is tried after the step `d`."""
        places = {s: s.u for s in self.scenarios if self._pool.varies[s.output]}
        project = self._pool.domain.project
        places |= {s: project(peak.u + peak.motion @ d) for s, peak in peaks.items() if s in places}
        return places or {self.modelled[0]: self.modelled[0].u}

    def move(self, scenario: Scenario, u: Array) -> None:
        if scenario.u is not u:
            if scenario not in self._has_moved:
                self.superseded.append(replace(scenario))
                self._has_moved.add(scenario)
            scenario.u = u

    def climb(self, design: Design, peaks: dict[Scenario, MovingPeak]) -> Steps[None]:
        """Try the peaks that the models show at `design`, and move to those that are higher."""
        yield from self._pool.values_at(design, [peak.u for peak in peaks.values()])
        for scenario, peak in peaks.items():
            output, length = design.outputs[scenario.output], self._distance(scenario, peak.u)
            if output.value(scenario.u) < output.value(peak.u) < math.inf:
                scenario.reach = min(max(scenario.reach, _FURTHER * length), Scenario.reach)
                self.move(scenario, peak.u)
            else:
                scenario.reach = max(_NEARER * length, _LEAST_REACH)

    def merge(self, design: Design, peaks: dict[Scenario, MovingPeak]) -> bool:
        """Drop the lower of two generators that lie on one peak. Returns whether any was."""
        kept: list[Scenario] = []
        tops = {s: peaks[s].u if s in peaks else s.u for s in self.modelled}
        for one in sorted(self.modelled, key=lambda s: -design.outputs[s.output].value(s.u)):
            if any(
                self._distance(one, tops[one], tops[other])
                <= _CONVERGING * self._distance(one, other.u) + _SAME * (one in peaks)
                for other in kept
                if other.output == one.output
            ):
                self.scenarios.remove(one)
                self._working[one.output].live.remove(one)
                self.superseded.append(one)
            else:
                kept.append(one)
        count, self.modelled = len(self.modelled), [s for s in self.modelled if s in kept]
        return len(kept) < count

    def restore(self) -> None:
        """After a pass that came to nothing, its start needs the scenarios that it had."""
        for old in self.superseded:
            scenario = self._working[old.output].add(old.u)
            scenario.inherit(old)
            scenario.is_generator = True

    def retire(self) -> None:
        """Leave the superseded scenarios that are far from all others to the last search."""
        for old in self.superseded:
            working = self._working[old.output]
            if all(self._distance(s, old.u) > 1 for s in working.live + working.stale):
                working.stale.append(old)

    def _matters(self, output: Design) -> bool:
        """Whether an output adds to the merit."""
        return not output.output or output.worst + self._pool.merit.margins[output.output - 1] > 0

    def _add(self, output: Design) -> None:
        scenario = self._working[output.output].add(output.worst_case)
        scenario.is_generator, scenario.idle = True, 0
        for scenarios in (self.scenarios, self.modelled):
            if scenario not in scenarios:
                scenarios.append(scenario)

    def _add_constant(self, output: Design) -> None:
        """An output that does not depend on `u` needs one scenario, and any will do."""
        working = self._working[output.output]
        scenario = working.live[0] if working.live else working.add(output.worst_case)
        scenario.u, working.live = output.worst_case, [scenario]
        self.modelled.append(scenario)

    def _distance(self, scenario: Scenario, u: Array, other: Array | None = None) -> float:
        """The distance from `u` to `other`, or to the scenario, in the widths of its peaks."""
        unit = self._pool.domain.unit * self._pool.peak_widths[scenario.output]
        return float(np.abs((u - (scenario.u if other is None else other)) / unit).max())
