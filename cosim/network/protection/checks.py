"""Rule 16 for the states of a plan, as the judge and the search both apply it."""

from collections.abc import Iterable, Mapping

import numpy as np

from cosim.base.arrays import Floats
from cosim.inputs.steps import Violation
from cosim.network.elements import Protector
from cosim.network.gauges import Gauges
from cosim.network.limits import buses_with_limits
from cosim.network.problem import Problem
from cosim.network.protection.inrush import Inrush, InrushCheck
from cosim.network.protection.reach import MissedFault, ReachCheck
from cosim.network.protection.upstream import Upstream
from cosim.network.state import State


class ProtectionChecks:
    """They find nothing in a model whose devices have no settings."""

    def __init__(self, problem: Problem, gauges: Gauges) -> None:
        network, rules = problem.network, problem.rules
        self.upstream = Upstream(network)
        on_groups = (settings for own in rules.groups.values() for settings in own.values())
        lowest = _lowest_instantaneous([*self.upstream.devices, *on_groups])
        self.inrush = InrushCheck(self.upstream, gauges, problem.scenario.protection, lowest)
        self.places = buses_with_limits(network, rules) if self.upstream.devices else set()
        earlier = [network.closed_before, network.normally_closed]
        if problem.outage.log:  # rule 10: what the log has left may stay
            earlier.append(frozenset(problem.start.closed))
        self._reach = ReachCheck(self.upstream, self.places, earlier)

    def inrush_between(
        self, before: State, after: State, readings: Floats | None, demand: Floats | float = 1
    ) -> list[Inrush]:
        """`readings` are those of the state before. The loads draw `demand` times their rating."""
        if readings is None or not self.inrush.watched:
            return []
        drawing = np.where(after.on, demand, 0.0)
        return self.inrush.at_a_close(before.supply, after.supply, readings, drawing)

    def missed_faults(self, state: State) -> list[MissedFault]:
        """With every device on its normal settings."""
        return self._reach.missed(state.supply.carrying) if self.upstream.devices else []

    def out_of_reach(
        self, minute: float, state: State, groups: Mapping[str, Protector]
    ) -> list[Violation]:
        """The loop of a closed transfer, which the next operation opens, is not judged."""
        is_judged = self.upstream.devices and not state.in_parallel
        return self._reach.violations(minute, state.supply, groups) if is_judged else []


def tripped_by(
    inrush: Iterable[Inrush], minute: float, groups: Mapping[str, Protector], allowed: float = 1
) -> list[Violation]:
    on_settings = ((each, groups.get(each.device.name, each.device)) for each in inrush)
    return [each.violation(minute, on) for each, on in on_settings if each.trips(on, allowed)]


def _lowest_instantaneous(settings: Iterable[Protector]) -> dict[str, float]:
    given = ((each.name, each.instantaneous_amps) for each in settings if each.instantaneous_amps)
    return dict(sorted(given, reverse=True))
