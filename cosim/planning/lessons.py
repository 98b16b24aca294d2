"""What the search has learnt from the AC flow: a value, passed from one round to the next."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.base.arrays import Floats
from cosim.linear.corrections import Corrections
from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route
from cosim.linear.states import Choice
from cosim.opendss.frames import Frame
from cosim.planning.rounds import Cut

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lessons:
    corrections: Corrections = field(default_factory=Corrections)
    excluded: tuple[frozenset[Route], ...] = ()  # the no-good cuts
    tried: frozenset[frozenset[Route]] = frozenset()
    overloaded: tuple[Choice, ...] = ()  # solutions that broke limits, whose rows a new model gets
    cuts: tuple[Cut, ...] = ()  # for the record
    effort_spent: float = 0

    def after_spending(self, effort: float) -> "Lessons":
        return replace(self, effort_spent=self.effort_spent + effort)

    def with_state(self, flow: LinearFlow, levels: Floats, frame: Frame, stage: int) -> "Lessons":
        """Corrects the linear model by an AC solution. A broken limit that it missed is a cut."""
        assert frame.values is not None
        corrections = self.corrections.learn(flow, levels, frame.values)
        bounds, before = flow.map.bounds, flow.excess(levels, self.corrections.errors(flow))
        after = flow.excess(levels, corrections.errors(flow))
        missed = np.flatnonzero((after > 1) & (after > before + 0.5))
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
        """A no-good cut. It goes by the name of the last tie or generator among the routes."""
        ordered = sorted(routes, key=lambda route: route.number)
        name = ["", *(name for route in ordered for name in route.closes)][-1]
        cut = Cut(None, kind, name, None, None, None, 1, "these routes together are excluded")
        log.debug("no-good cut (%s) on the routes through %s", kind, name)
        return replace(self, excluded=(*self.excluded, routes), cuts=(*self.cuts, cut))
