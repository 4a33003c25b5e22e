"""The finite set of scenarios that stands for the uncertainty set: the paper's 𝔘."""

from collections.abc import Callable
from dataclasses import dataclass

from dfo_core.engine import Array, Mask

# Iterations without a multiplier after which a scenario is stale; one less for a non-generator.
_PATIENCE = 2


@dataclass(eq=False)
class Scenario:
    """One `u` for one `output`, with what the models have learnt about it."""

    u: Array
    output: int = 0
    weight: float = 0.0
    """Its multiplier in the last subproblem."""
    idle: int = 0
    """Iterations since it last had one."""
    is_generator: bool = False
    """Whether Phase 1 models it from the start of an iteration: the paper's generators."""
    is_modelled: bool = False
    """Whether it has had a model since it joined."""
    hessian: Array | None = None
    u_hessian: Array | None = None
    joint_hessian: Array | None = None
    """The last estimates of the curvature in `x`, in `u`, and in both."""
    reach: float = 2.0
    """How far its model in `u` is trusted, in units of the peaks' width."""

    def inherit(self, other: "Scenario") -> None:
        """Take the estimates that it lacks from a scenario nearby."""
        for name in ("hessian", "u_hessian", "joint_hessian"):
            if getattr(self, name) is None:
                setattr(self, name, getattr(other, name))


class WorkingSet:
    """The scenarios of one output.

    Phase 1 evaluates the `live` ones. Phase 2 rechecks the `stale` ones, latest first.
    """

    def __init__(self, memory: int, output: int) -> None:
        self.output = output
        self.live: list[Scenario] = []
        self.stale: list[Scenario] = []
        self._memory = memory

    def add(self, u: Array) -> Scenario:
        key = u.tobytes()
        for scenario in self.live:
            if scenario.u.tobytes() == key:
                return scenario
        scenario = next((s for s in self.stale if s.u.tobytes() == key), Scenario(u, self.output))
        if scenario in self.stale:
            self.stale.remove(scenario)
            scenario.idle, scenario.is_modelled = 0, False
        self.live.append(scenario)
        return scenario

    def age(self, value: Callable[[Array], float]) -> None:
        """End an iteration, and retire the scenarios that have been idle for too long.

        Of those that retire together, the highest by `value` is rechecked first.
        """
        for scenario in sorted(self.live, key=lambda s: value(s.u)):
            scenario.idle = 0 if scenario.weight > 0 else scenario.idle + 1
            if scenario.idle > _PATIENCE - (not scenario.is_generator):
                self.live.remove(scenario)
                self.stale.insert(0, scenario)
        del self.stale[self._memory :]


def live_scenarios(working: list[WorkingSet], outputs: Mask) -> list[Scenario]:
    """The live scenarios of the marked outputs."""
    return [scenario for each in working if outputs[each.output] for scenario in each.live]
