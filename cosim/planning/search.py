"""What every round of one search shares."""

import copy
import math
from dataclasses import replace

from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.linear.routes import RouteMap
from cosim.opendss.replay import Replay
from cosim.planning.candidate import Candidate
from cosim.planning.findings import Findings


class Search:
    def __init__(
        self,
        replay: Replay,
        idle: Candidate,
        planned: bool,
        relieving: bool,
        effort: Effort,
        clock: Clock,
        findings: Findings,
    ) -> None:
        """With `planned`, the plan may set the taps and capacitors that the scenario hands to it.

        Without `relieving`, a limit that is to be relieved is taken as one that may stay broken.
        """
        self.replay, self.problem, self.effort, self.clock = replay, replay.problem, effort, clock
        self.findings, self.prices, self.relieving = findings, findings.prices, relieving
        bounds = replay.final_planning_bounds if relieving else replay.planning_bounds
        self.overloaded_zones = idle.overloaded_zones if relieving else frozenset[int]()
        assert replay.frames[0].values is not None
        with clock.timing("linearise"):
            self.map = RouteMap(self.problem, bounds, replay.frames[0].values, planned)
        self.idle = replace(idle, topology=self.map.present)

    def nearby(self, keeping: frozenset[str] = frozenset()) -> "Search":
        """With smaller parts, and no route that operates one of the switches in `keeping`."""
        other = self.with_effort(self.effort.after_a_log())
        other.map = self.map.keeping(keeping)
        return other

    def with_effort(self, effort: Effort) -> "Search":
        other = copy.copy(self)
        other.effort = effort
        return other

    def with_operation_price(self, operation: float, effort: Effort) -> "Search":
        """The plans that it finds are kept, but not the record of its rounds."""
        other = self.with_effort(effort)
        other.prices = replace(self.prices, operation=operation)
        other.findings = Findings(other.prices, lambda _: None, self.findings.plans)
        return other

    @property
    def worth_a_try(self) -> float:
        """The least value for which AC is asked about a section that no schedule has."""
        return 2 * self.prices.operation if self.effort.polish else math.inf
