"""Why not more? A reason for each zone in which load is still off when the plan ends."""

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
from cosim.opendss.replay import Replay

_MOST_PROBES = 16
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
        self.dark = np.flatnonzero(self.outage.usable & ~self.state.supply.live).tolist()

    def reasons(self) -> Iterator[tuple[int, _Reason]]:
        ways = self.ways
        for zone in (zone for zone in self.dark if zone not in ways):
            if zone in self.problem.keep_dead.zones:
                yield zone, ("faulted", None, "it is faulted")
            else:
                yield zone, ("locked", None, self._why_locked(zone))
        areas = nx.connected_components(ways.subgraph(self.dark))
        for area in sorted(map(sorted, areas), key=lambda a: (-self.network.zone_kw[a].sum(), a)):
            yield from self._area(area)
        shed = self.network.load_zones[self.state.shed]
        for zone in sorted(set(shed.tolist()).difference(self.dark)):
            yield zone, _reason(self._probe([], [zone]), "its other loads")

    def _why_locked(self, zone: int) -> str:
        if self.problem.cannot_be_isolated_for[self.network.in_zones([zone])].any():
            return "the fault has to be isolated first, and one of its switches is locked"
        return "a locked switch joins it to the fault"

    def _area(self, area: list[int]) -> Iterator[tuple[int, _Reason]]:
        """Each zone has the reason of the nearest way in."""
        inside = self.ways.subgraph(area)
        ways_in = {z: [far for far in self.ways[z] if far not in inside] for z in area}
        gates = {zone: fars for zone, fars in ways_in.items() if fars}
        if not gates:
            yield from zip(area, [self._why_cut_off(area)] * len(area), strict=True)
            return
        found: dict[int, _Reason] = {}
        for zone, path in sorted(nx.multi_source_dijkstra_path(inside, set(gates)).items()):
            gate = path[0]
            if gate not in found:
                paths = nx.single_source_shortest_path(inside, gate).values()
                nearest = next((p for p in paths if self.network.zone_kw[p[-1]] > 0), None)
                found[gate] = self._best_pick_up(gates[gate], nearest) if nearest else _NO_LOAD
            yield zone, found[gate]

    def _why_cut_off(self, area: list[int]) -> _Reason:
        live, zones = self.state.supply.live, set(area)
        for name in sorted(self.outage.rules.locked.intersection(self.network.switches)):
            ends = set(self.network.switches[name].zones) - {GRID}
            if ends & zones and any(live[end] for end in ends):
                return "locked", name, f"only {name} reaches it, and that is locked"
        return "no_tie", None, "no tie reaches it"

    def _best_pick_up(self, live_zones: list[int], zones: list[int]) -> _Reason:
        """The least that could come in this way: the zones up to the first one with load."""
        probes = []
        for near in reversed(live_zones):
            banks = [self.ways.edges[pair]["switches"] for pair in pairwise([near, *zones])]
            used = [name for bank in banks for name in bank]
            probes.append((self._probe(self._steps_through(used, zones), zones), used[0]))
        probe, way = min(probes, key=lambda each: each[0].excess if each[0] else np.inf)
        return _reason(probe, f"a pick-up through {way}")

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

    def _probe(self, steps: list[Step], zones: list[int]) -> Probe | None:
        """Solve the settled state with these zones' waiting loads cold, if there is time."""
        if len(self.probes) >= _MOST_PROBES * (1 if steps else 3) or self.clock.left <= 0:
            return None
        state, simulator, bounds = self.state.copy(), self.replay.simulator, self.replay.bounds
        state.apply(state.minute, steps)
        arriving = self.network.in_zones(zones) & ~self.state.on
        demand = np.where(arriving, self.outage.demand.curves.peak, self.state.demand(SETTLED))
        simulator.restore(self.replay.frames[-1].positions)
        values = simulator.solve(state, SETTLED, demand)
        excess = 1e9 if values is None else float(bounds.excess(values).max())
        self.probes.append(Probe(steps, arriving, bounds.violations(state.minute, values), excess))
        return self.probes[-1]


def _reason(probe: Probe | None, what: str) -> _Reason:
    if not probe:
        return "unproven", None, "the search found no way; no single limit was looked for"
    if not probe.broken:
        return "unproven", None, f"{what} may fit once settled, but no plan was found for it"
    return "limit", probe.broken[0].element or None, f"with {what}, {probe.broken[0].message}"


_NO_LOAD: _Reason = "no_load", None, "it has no load"
