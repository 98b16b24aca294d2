"""What the AC flow has taught the linear model and the two MILPs, in one search."""

import logging

import numpy as np

from cosim.base.arrays import Floats
from cosim.linear.corrections import Corrections
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route, Ties, Topology, parents_first
from cosim.opendss.judging.frames import Frame
from cosim.optimize.topology import Shortfall
from cosim.planning.rounds import Cut

log = logging.getLogger(__name__)


class Cuts:
    def __init__(self, are_allowed: bool = True) -> None:
        """Where cuts are not allowed, as in the benchmark, nothing is learnt."""
        self.are_allowed = are_allowed
        self.corrections = Corrections()
        self.excluded: list[frozenset[Route]] = []  # the no-good cuts
        self.shortfalls: list[Shortfall] = []
        self.exhausted_ties: list[Ties] = []
        self._ties_that_fell_short = set[Ties]()
        self._suspects = set[Route]()
        self.record: list[Cut] = []  # for plan.json

    def errors(self, flow: LinearFlow) -> Floats:
        """For each limit of the flow: by how many tolerances it is really nearer."""
        return self.corrections.errors(flow)

    def learn_from_the_start(self, flow: LinearFlow) -> None:
        """Corrects the model by the AC flow at the start, unless the two are not the same state.

        Outside its own feeders, a flow takes every load as on and warm.
        """
        blocks = (block for route in flow.steady for block in route.blocks)
        differs = any(not route.is_present for route in flow.steady)
        differs |= any(block.is_lost or block.minutes_off for block in blocks)
        if flow.routes and self.are_allowed and not differs:
            since = np.where(flow.columns.within(flow.map.present), -np.inf, np.inf)
            levels = flow.columns.levels(since, flow.map.problem.start.minute)
            self.corrections = self.corrections.first_seen(flow, levels, flow.map.at_start)

    def learn(self, flow: LinearFlow, levels: Floats, frame: Frame, stage: int) -> float:
        """Corrects the model by an AC solution. Returns the worst excess that the model missed."""
        if frame.values is None or not self.are_allowed:
            return 0
        before = flow.excess(levels, self.errors(flow))
        self.corrections = self.corrections.learn(flow, levels, frame.values)
        after = flow.excess(levels, self.errors(flow))
        is_live = (levels[flow.live_column] > 0) & np.isfinite(frame.values[flow.gauge])
        if len(missed := np.flatnonzero(is_live & (after > 1) & (after > before + 0.5))):
            row = missed[after[missed].argmax()]
            self._record_a_correction(flow, row, before[row], frame, stage)
        return float(np.minimum(after, after - before)[is_live].max(initial=0))

    def exclude(self, routes: frozenset[Route], kind: str) -> None:
        """A no-good cut."""
        if self.are_allowed:
            self.excluded.append(routes)
            self._record_on_routes(routes, kind, "these routes together are excluded")

    def ask_for_less(self, asked: Topology, most_value: float) -> None:
        """AC restored less on one feeder's routes than stage 1 had promised."""
        if self.are_allowed:
            self.shortfalls.append(Shortfall(asked, most_value))
            self._record_on_routes(asked.routes, "sequence", "these routes are held to less load")

    def count_against(self, ties: Ties) -> None:
        """A topology with these ties fell short. After the second, stage 1 has to change a tie."""
        if self.are_allowed and ties in self._ties_that_fell_short:
            self.exhausted_ties.append(ties)
        self._ties_that_fell_short.add(ties)

    def suspect(self, route: Route) -> None:
        """Of a state with no solution. The second time, the route is excluded."""
        if route in self._suspects:
            self.exclude(frozenset([route]), "no_solution")
        self._suspects.add(route)

    def _record_a_correction(
        self, flow: LinearFlow, row: int, linear_excess: float, frame: Frame, stage: int
    ) -> None:
        assert frame.values is not None
        ranges, gauge, sign = flow.map.ranges, flow.gauge[row], flow.sign[row]
        broken = ranges.violation(frame.minute, gauge, frame.values[gauge], sign)
        linear = float((broken.limit or 0) + sign * linear_excess * ranges.tolerance[gauge])
        minute = None if frame.moment == "settled" else frame.minute
        figures = round(linear, 5), broken.value, broken.limit
        remedy = "the limit is corrected by the difference"
        self.record.append(Cut(minute, broken.kind, broken.element, *figures, stage, remedy))
        log.debug(
            "cut for stage %d: %s, where the linear model had %.5g", stage, broken.message, linear
        )

    def _record_on_routes(self, routes: frozenset[Route], kind: str, remedy: str) -> None:
        """Such a cut goes by the name of the last tie or generator among its routes."""
        on_the_way = parents_first({above for route in routes for above in route.lineage})
        name = ["", *(name for route in on_the_way for name in route.closes)][-1]
        self.record.append(Cut(None, kind, name, None, None, None, 1, remedy))
        log.debug("cut for stage 1 (%s), through %s: %s", kind, name, remedy)
