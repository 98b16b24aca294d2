"""Why not more? A reason for each zone in which load is still off when the plan ends.

A limit is given as the reason only if it was seen to fail in AC, on the zone's own best route.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags
from cosim.base.clock import Clock
from cosim.inputs.steps import Step, Violation
from cosim.network.demand import SETTLED
from cosim.network.elements import GRID
from cosim.network.protection.checks import tripped_by
from cosim.network.protection.choosing_groups import groups_needed, with_room_for_groups
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.opendss.judging.replay import Replay

_LEAST_PROBES, _PROBED_NODES = 16, 100_000  # a small network gets as many as solve so many nodes
_BARRING_RULES = "rotation", "ungrounded"
_Reason = tuple[str, str | None, str]  # reason, element, message


@dataclass(frozen=True)
class DarkZone:
    """`reason` is faulted, no_tie, locked, no_load, limit, rule, or else unproven."""

    zone: str
    kw: float  # still off
    reason: str
    element: str | None
    message: str


@dataclass(frozen=True, eq=False)
class Probe:
    """One more pick-up, solved at the end of the plan with the other loads cooled."""

    steps: list[Step]  # its operations, not yet timed
    arriving: Flags  # by load
    broken: list[Violation]
    excess: float  # over the worst limit, in tolerances
    runaway: str = ""  # a regulator that is fed from behind, and is at the end of its taps


def explain(replay: Replay, clock: Clock) -> tuple[list[DarkZone], list[Probe]]:
    """The replay must have been finished."""
    network, state = replay.problem.network, replay.state
    off = replay.problem.outage.served_before & ~state.on
    was_live = replay.problem.outage.before.live
    off_kw = np.bincount(network.load_zones, network.load_kw * off, len(network.zone_buses))
    explainer = _Explainer(replay, clock)
    zones = [
        DarkZone(network.zone_name(zone), round(float(off_kw[zone]), 2), *reason)
        for zone, reason in explainer.reasons()
        if was_live[zone]
    ]
    return zones, explainer.probes


class _Explainer:
    def __init__(self, replay: Replay, clock: Clock) -> None:
        self.replay, self.clock, self.state = replay, clock, replay.state
        self.outage, self.network = replay.problem.outage, replay.problem.network
        self.problem = replay.problem
        if self.problem.jobs_left:  # then it is the faults at the end that count
            self.problem = self.problem.continued_from(self.state)
        self.ways, self.probes = self.problem.ways, list[Probe]()
        self._many_probes = max(_LEAST_PROBES, _PROBED_NODES // len(self.network.node_names))
        self._by_route: dict[tuple[int, ...], Probe | None] = {}
        self.dark = np.flatnonzero(self.outage.usable & ~self.state.supply.live).tolist()

    def reasons(self) -> Iterator[tuple[int, _Reason]]:
        ways = self.ways
        for zone in (zone for zone in self.dark if zone not in ways):
            if zone in self.problem.keep_dead.zones:
                suspects = (each.zone for each in self.outage.location.suspects)
                is_a_suspect = self.network.zone_name(zone) in suspects
                yield zone, ("faulted", None, f"it {'may be' if is_a_suspect else 'is'} faulted")
            else:
                yield zone, ("locked", None, self._why_locked(zone))
        areas = nx.connected_components(ways.subgraph(self.dark))
        for area in sorted(map(sorted, areas), key=lambda a: (-self.network.zone_kw[a].sum(), a)):
            yield from self._area(area)
        shed = self.network.load_zones[self.state.shed]
        for zone in sorted(set(shed.tolist()).difference(self.dark)):
            probe = self._probe([], [zone]) if self.clock.left > 0 else None
            yield zone, _reason(probe, "its other loads")

    def _why_locked(self, zone: int) -> str:
        if self.problem.cannot_be_isolated_for[self.network.in_zones([zone])].any():
            return "the fault has to be isolated first, and one of its switches is locked"
        return "a locked switch joins it to the fault"

    def _area(self, area: list[int]) -> Iterator[tuple[int, _Reason]]:
        """The zones nearest to a way in come first, since what fails there fails beyond as well."""
        inside = self.ways.subgraph(area)
        routes: dict[int, list[tuple[int, ...]]] = {zone: [] for zone in area}
        for gate in area:
            ways_in = [near for near in self.ways[gate] if near not in inside]
            for zone, path in (
                nx.single_source_shortest_path(inside, gate).items() if ways_in else ()
            ):
                routes[zone] += [(near, *path) for near in reversed(ways_in)]
        if not routes[area[0]]:
            yield from zip(area, [self._why_cut_off(area)] * len(area), strict=True)
            return
        for zone in sorted(area, key=lambda zone: min(map(len, routes[zone]))):
            has_load = self.network.zone_kw[zone] > 0
            yield zone, self._why_no_route_fits(routes[zone]) if has_load else _NO_LOAD

    def _why_cut_off(self, area: list[int]) -> _Reason:
        live, zones = self.state.supply.live, set(area)
        for name in sorted(self.outage.rules.locked.intersection(self.network.switches)):
            ends = set(self.network.switches[name].zones) - {GRID}
            if ends & zones and any(live[end] for end in ends):
                return "locked", name, f"only {name} reaches it, and that is locked"
        return "no_tie", None, "no tie reaches it"

    def _why_no_route_fits(self, routes: list[tuple[int, ...]]) -> _Reason:
        """A route is a live zone, and the dark ones from there to the zone in question."""
        tried = [(probe, route) for route in routes if (probe := self._along(route))]
        if not tried or (len(tried) < len(routes) and all(probe.broken for probe, _ in tried)):
            return _reason(None, "")
        probe, route = min(tried, key=lambda each: each[0].excess)
        what = f"a pick-up through {self.ways.edges[route[:2]]['switches'][0]}"
        if probe is not self._by_route[route]:
            what += " of even the load on the way to it"
        return _reason(probe, what)

    def _along(self, route: tuple[int, ...]) -> Probe | None:
        """Once many probes are solved, a first part of the route that failed stands for it."""
        banks = (self.ways.edges[pair]["switches"] for pair in pairwise(route))
        used, zones = [name for bank in banks for name in bank], list(route[1:])
        shorter = (self._by_route.get(route[:end]) for end in range(len(route) - 1, 1, -1))
        failed = next((each for each in shorter if each and each.broken), None)
        self._by_route[route] = None
        if self.clock.left > 0 and not (failed and len(self.probes) >= self._many_probes):
            self._by_route[route] = self._probe(self._steps_through(used, zones), zones)
        return self._by_route[route] or failed

    def _steps_through(self, used: list[str], zones: list[int]) -> list[Step]:
        """The switch that joins the zones to their supply closes last."""
        closed = self.state.closed
        opening = dict.fromkeys(self.state.to_isolate_for(self.network.in_zones(zones)), "isolate")
        for name, switch in self.network.switches.items():
            if name in closed and name not in used and set(switch.zones).intersection(zones):
                is_at_a_fault = self.problem.keep_dead.zones.intersection(switch.zones)
                opening.setdefault(name, "isolate" if is_at_a_fault else "sectionalise")
        steps = [Step(0, "open", name, purpose) for name, purpose in opening.items()]
        return steps + [Step(0, "close", n, "restore") for n in reversed(used) if n not in closed]

    def _probe(self, steps: list[Step], zones: list[int]) -> Probe:
        """Solve the settled state with these zones' waiting loads cold."""
        state, simulator, ranges = self.state.copy(), self.replay.simulator, self.replay.ranges
        if self.outage.rules.groups:
            ranges = with_room_for_groups(ranges, self.outage.rules)
        barred = [
            each for each in take_steps(state, state.minute, steps) if each.kind in _BARRING_RULES
        ]
        barred = barred or self._against_the_relays(state, zones[-1])
        arriving = self.network.in_zones(zones) & ~self.state.on
        cold = self.outage.demand.curves.factor(
            0, (state.minute - self.state.off_since).clip(0, 1e6)
        )
        demand = np.where(arriving, cold, self.state.demand(SETTLED))
        self.replay.simulator.restore(self.replay.frames[-1].positions)
        values = None if barred else simulator.solve(state, SETTLED, demand)
        if ranges.under(demand).violations(0, values) or not ranges.while_cold:
            ranges = ranges.under(demand)
        else:  # it fits the limits for cold load, so the question is whether it fits once warm
            values = simulator.solve(state, SETTLED, np.where(arriving, 1, demand))
        excess = 1e9 if values is None else float(ranges.excess(values).max())
        broken = barred or ranges.violations(state.minute, values)
        is_of_voltage = values is not None and broken and broken[0].kind == "voltage"
        runaway = self._runaway(state.supply.upstream(zones[-1])) if is_of_voltage else ""
        self.probes.append(Probe(steps, arriving, broken, excess, runaway))
        return self.probes[-1]

    def _against_the_relays(self, state: State, zone: int) -> list[Violation]:
        """Rule 16. The inrush is that of this zone alone, since the others could come first."""
        protection, before = self.replay.protection, state.copy()
        if not protection.upstream.devices or self.state.supply.live[zone]:
            return []
        before.closed.difference_update(state.supply.feeds.get(zone, ()))
        before.settle()
        inrush = protection.inrush_between(before, state, self.replay.frames[-1].values)
        rules, ranges = self.outage.rules, self.replay.ranges
        groups = groups_needed(rules, ranges, self.replay.frames[-1].values, inrush)
        tripped = tripped_by(inrush, state.minute, groups)
        return protection.out_of_reach(state.minute, state, groups) or tripped

    def _runaway(self, zones: set[int]) -> str:
        simulator = self.replay.simulator
        for name, tap in simulator.positions().taps.items():
            regulator = self.network.regulators[name]
            if (
                self.network.zone_at(name) in zones
                and tap in (regulator.lowest, regulator.highest)
                and not regulator.is_reversible
                and simulator.engine.kw_into(name, regulator.winding) > 0
            ):
                return name
        return ""


def _reason(probe: Probe | None, what: str) -> _Reason:
    if not probe:
        return "unproven", None, "the time limit left no time to check a reason"
    if not probe.broken:
        return "unproven", None, f"{what} may fit once settled, but no plan was found for it"
    broken, cause = probe.broken[0], ""
    if probe.runaway:
        cause = (
            f", since the regulator {probe.runaway} is fed from behind and runs to its last tap "
            '(with control.regulators = "planned", the plan may hold it)'
        )
    return "limit", broken.element or None, f"with {what}, {broken.message}{cause}"


_NO_LOAD: _Reason = "no_load", None, "it has no load"
