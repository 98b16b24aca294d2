"""One solved state of a replay, and the energy that the generators use from one to the next."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.base.arrays import Floats
from cosim.inputs.steps import Violation
from cosim.network.demand import SETTLED, Demand
from cosim.network.elements import Positions
from cosim.network.gauges import Gauges, Kind, Ranges
from cosim.network.rules import NO_CURRENT_AMPS
from cosim.network.state import State

_TOLERANCE = 0.003  # of a store's energy, and of a switch's duty


@dataclass(frozen=True, eq=False)
class Frame:
    """A solved state. `moment` is "before" or "after" a minute's steps, "between" or "settled"."""

    minute: float
    moment: str
    state: State
    values: Floats | None
    positions: Positions
    used_kwh: Mapping[str, float] = field(default_factory=dict)  # by generator, up to this minute
    fresh: bool = True  # False where nothing has changed since the frame before
    switch_amps: Floats | None = None  # by switch, on its worst phase

    @property
    def time(self) -> float:
        """The minute at which its demand is taken."""
        return SETTLED if self.moment == "settled" else self.minute

    @property
    def hour(self) -> float:
        """On the clock of the shapes."""
        return float(self.state.outage.demand.hour(self.time))

    def binding(self, ranges: Ranges) -> Ranges:
        """These ranges, or what takes their place: for cold load, and for a settings group."""
        ranges = ranges.under(self.state.demand(self.time)) if ranges.while_cold else ranges
        return self.on_its_groups(ranges)

    def on_its_groups(self, ranges: Ranges) -> Ranges:
        groups, limits = self.state.groups, self.state.outage.scenario.limits
        return ranges.on_groups(groups.values(), limits.max_pickup) if groups else ranges

    def violations(self, ranges: Ranges) -> list[Violation]:
        return self.binding(ranges).violations(self.minute, self.values)

    def amps_through(self, switch: str) -> float:
        """0 where the power flow had no solution."""
        index = self.state.network.switch_index[switch]
        return 0.0 if self.switch_amps is None else float(self.switch_amps[index])

    def kwh_left(self, source: str) -> float:
        """NaN where it has no store."""
        unit = self.state.network.generators.get(source)
        return unit.kwh - self.used_kwh.get(source, 0) if unit and unit.kwh else np.nan

    def stores(self) -> dict[str, float]:
        """The kWh left, of each generator that has a store."""
        units = self.state.network.generators
        return {name: max(0, self.kwh_left(name)) for name, unit in units.items() if unit.kwh}

    def conditions(self, demand: Demand | None = None) -> Hashable:
        """All that decides its power flow and its limits, but for where the controls start from."""
        state, time, outage = self.state, self.time, self.state.outage
        return (
            state.supply.carrying,
            frozenset(state.settings.items()),
            state.released,
            frozenset(state.groups.values()),
            outage.scenario.time.shapes != "none" and float(outage.demand.hour(time)),
            tuple(outage.demand.charges(time)),
            (state.der_from <= time).tobytes(),
            state.demand(time, demand).tobytes(),
        )

    def as_solved_in(self, earlier: "Frame") -> "Frame":
        """For a frame that repeats the earlier one."""
        return replace(self, values=earlier.values, fresh=False, switch_amps=earlier.switch_amps)

    def repeats(self, earlier: "Frame", demand: Demand | None = None) -> bool:
        """Whether the engine would be given the same as it was then."""
        return self.conditions(demand) == earlier.conditions(demand)


def duty_violations(before: Frame, after: Frame, allowed: float = 1) -> Iterator[Violation]:
    """Rule 13, for the switches that change between two frames of one minute.

    `allowed` is in tolerances.
    """
    rules, was, now = after.state.outage.rules, before.state, after.state
    trips = (names for fault, names in now.trips.items() if was.trips.get(fault) is not names)
    for name in sorted((was.closed ^ now.closed).intersection(rules.duties).difference(*trips)):
        verb, frame = ("makes", after) if name in now.closed else ("breaks", before)
        amps, duty = frame.amps_through(name), rules.duties[name]
        if amps > max(duty * (1 + allowed * _TOLERANCE), NO_CURRENT_AMPS):
            limit = f"against a duty of {duty:g} A" if duty else "and may only be worked dead"
            message = f"{name} {verb} {amps:.1f} A, {limit}"
            yield Violation(after.minute, "duty", name, message, round(amps, 2), duty)


def energy_violations(earlier: Frame, frame: Frame, is_first: bool = False) -> Iterator[Violation]:
    """The stores that run dry between two frames, or that start or go on though they are dry."""
    for name, used in frame.used_kwh.items():
        stored = frame.state.network.generators[name].kwh or np.inf
        most, so_far = stored * (1 + _TOLERANCE), earlier.used_kwh.get(name, 0)
        was_stopped = name not in earlier.state.closed and name in frame.state.closed
        is_news = so_far <= most or was_stopped or (is_first and name in earlier.state.closed)
        if is_news and most < used:
            message = f"{name} has used {used:,.0f} kWh, and has {stored:,.0f} kWh"
            yield Violation(frame.minute, "energy", name, message, round(used, 1), stored)


def used_kwh(frame: Frame, minute: float, gauges: Gauges) -> dict[str, float]:
    """Rule 7: a generator keeps the output of one solve until the next."""
    used, outage = dict(frame.used_kwh), frame.state.outage
    for name in frame.state.closed.intersection(outage.network.generators):
        kw = (
            0.0
            if frame.values is None
            else float(frame.values[gauges.by_element[name, Kind.KW][0]])
        )
        used[name] = used.get(name, 0) + kw * max(0, minute - frame.minute) / 60
    return used
