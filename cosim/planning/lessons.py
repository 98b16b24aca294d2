"""What the search has learnt from the AC flow: a value, passed from one round to the next."""

import logging
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.base.arrays import Floats
from cosim.linear.corrections import Corrections
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route
from cosim.linear.states import Choice
from cosim.opendss.frames import Frame
from cosim.optimize.topology import Shortfall
from cosim.planning.rounds import Cut

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lessons:
    corrections: Corrections = field(default_factory=Corrections)
    excluded: tuple[frozenset[Route], ...] = ()  # the no-good cuts
    shortfalls: tuple[Shortfall, ...] = ()
    failed_ties: tuple[frozenset[tuple[str, ...]], ...] = ()  # of each round that gained nothing
    tried: frozenset[frozenset[Route]] = frozenset()
    fruitless: frozenset[Hashable] = frozenset()  # questions to which stage 1 had no answer
    overloaded: tuple[Choice, ...] = ()  # solutions that broke limits, whose rows a new model gets
    cuts: tuple[Cut, ...] = ()  # for the record
    any_order: bool = False  # the usual order of pick-up has nothing more to give
    effort_spent: float = 0

    def exhausted_ties(self, rounds: int) -> list[frozenset[tuple[str, ...]]]:
        """The sets of ties with which so many rounds have gained nothing."""
        return [ties for ties, count in Counter(self.failed_ties).items() if count >= rounds]

    def after_spending(self, effort: float) -> "Lessons":
        return replace(self, effort_spent=self.effort_spent + effort)

    def with_state(self, flow: LinearFlow, levels: Floats, frame: Frame, stage: int) -> "Lessons":
        """Corrects the linear model by an AC solution. A broken limit that it missed is a cut."""
        assert frame.values is not None
        corrections = self.corrections.learn(flow, levels, frame.values)
        bounds, before = flow.map.bounds, flow.excess(levels, self.corrections.errors(flow))
        after = flow.excess(levels, corrections.errors(flow))
        is_live = (levels[flow.live_column] > 0) & np.isfinite(frame.values[flow.gauge])
        missed = np.flatnonzero((after > 1) & (after > before + 0.5) & is_live)
        if not len(missed):
            return replace(self, corrections=corrections)
        row = missed[after[missed].argmax()]
        broken = bounds.violation(
            frame.minute, flow.gauge[row], frame.values[flow.gauge[row]], flow.sign[row]
        )
        linear = (broken.limit or 0) + flow.sign[row] * before[row] * bounds.tolerance[
            flow.gauge[row]
        ]
        minute = None if frame.moment == "settled" else frame.minute
        figures = round(float(linear), 5), broken.value, broken.limit
        cut = Cut(
            minute,
            broken.kind,
            broken.element,
            *figures,
            stage,
            "the limit is corrected by the difference",
        )
        log.debug(
            "cut for stage %d: %s, where the linear model had %.5g", stage, broken.message, linear
        )
        return replace(self, corrections=corrections, cuts=(*self.cuts, cut))

    def without(self, routes: frozenset[Route], kind: str) -> "Lessons":
        """A no-good cut."""
        lessons = self._recording(routes, kind, "these routes together are excluded")
        return replace(lessons, excluded=(*self.excluded, routes))

    def with_shortfall(self, shortfall: Shortfall) -> "Lessons":
        remedy = "these routes are held to less load"
        lessons = self._recording(shortfall.asked.routes, "sequence", remedy)
        return replace(lessons, shortfalls=(*self.shortfalls, shortfall))

    def _recording(self, routes: frozenset[Route], kind: str, remedy: str) -> "Lessons":
        """A cut on routes goes by the name of the last tie or generator among them."""
        ordered = sorted(routes, key=lambda route: route.number)
        name = ["", *(name for route in ordered for name in route.closes)][-1]
        log.debug("cut for stage 1 (%s), through %s: %s", kind, name, remedy)
        return replace(self, cuts=(*self.cuts, Cut(None, kind, name, None, None, None, 1, remedy)))
