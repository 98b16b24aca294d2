"""Why not more? A reason for each zone in which load is still off when the plan ends."""

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np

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


def explain(replay: Replay, clock: Clock) -> list[DarkZone]:
    """The replay must have been finished."""
    network, state = replay.problem.network, replay.state
    off = replay.problem.outage.served_before & ~state.on
    was_live = replay.problem.outage.before.live
    off_kw = np.bincount(network.load_zones, network.load_kw * off, len(network.zone_buses))
    return [
        DarkZone(network.zone_name(zone), round(float(off_kw[zone]), 2), *reason)
        for zone, reason in _Explainer(replay, clock).reasons()
        if was_live[zone]
    ]


class _Explainer:
    def __init__(self, replay: Replay, clock: Clock) -> None:
        self.replay, self.clock, self.state = replay, clock, replay.state
        self.outage, self.network = replay.problem.outage, replay.problem.network
        self.problem = replay.problem
        if self.problem.jobs_left:  # then it is the faults at the end that count
            self.problem = self.problem.continued_from(self.state)
        self.ways, self.probes = self.problem.ways, 0
        self.dark = np.flatnonzero(self.outage.usable & ~self.state.supply.live).tolist()

    def reasons(self) -> Iterator[tuple[int, _Reason]]:
        ways = self.ways
        for zone in (zone for zone in self.dark if zone not in ways):
            if zone in self.problem.keep_dead.zones:
                yield zone, ("faulted", None, "it is faulted")
            else:
                yield zone, ("locked", None, "a locked switch joins it to the fault")
        areas = nx.connected_components(ways.subgraph(self.dark))
        for area in sorted(map(sorted, areas), key=lambda a: (-self.network.zone_kw[a].sum(), a)):
            yield from self._area(area)
        shed = self.network.load_zones[self.state.shed]
        for zone in sorted(set(shed.tolist()).difference(self.dark)):
            yield zone, self._probe([], [zone], "its other loads")

    def _area(self, area: list[int]) -> Iterator[tuple[int, _Reason]]:
        """Each zone has the reason of the nearest way in."""
        inside = self.ways.subgraph(area)
        gates = {z: far for z in area for far in self.ways[z] if far not in inside}
        if not gates:
            yield from zip(area, [self._why_cut_off(area)] * len(area), strict=True)
            return
        found: dict[int, _Reason] = {}
        for zone, path in sorted(nx.multi_source_dijkstra_path(inside, set(gates)).items()):
            gate = path[0]
            if gate not in found:
                paths = nx.single_source_shortest_path(inside, gate).values()
                nearest = next((p for p in paths if self.network.zone_kw[p[-1]] > 0), None)
                found[gate] = self._pick_up([gates[gate], *nearest]) if nearest else _NO_LOAD
            yield zone, found[gate]

    def _why_cut_off(self, area: list[int]) -> _Reason:
        live, zones = self.state.supply.live, set(area)
        for name in sorted(self.outage.rules.locked.intersection(self.network.switches)):
            ends = set(self.network.switches[name].zones) - {GRID}
            if ends & zones and any(live[end] for end in ends):
                return "locked", name, f"only {name} reaches it, and that is locked"
        return "no_tie", None, "no tie reaches it"

    def _pick_up(self, path: list[int]) -> _Reason:
        """The least that could come in this way: the zones up to the first one with load."""
        closed, zones = self.state.closed, path[1:]
        banks = [self.ways.edges[pair]["switches"] for pair in zip(path, zones, strict=False)]
        used = [name for bank in banks for name in bank]
        around = [
            name
            for name, switch in self.network.switches.items()
            if name in closed and name not in used and set(switch.zones).intersection(zones)
        ]
        steps = [Step(0, "open", name) for name in around]
        steps += [Step(0, "close", name) for name in used if name not in closed]
        return self._probe(steps, zones, f"a pick-up through {used[0]}")

    def _probe(self, steps: list[Step], zones: list[int], what: str) -> _Reason:
        """Solve the settled state with these zones' waiting loads cold."""
        self.probes += 1
        if self.probes > _MOST_PROBES * (1 if steps else 3) or self.clock.left <= 0:
            return "unproven", None, "the search found no way; no single limit was looked for"
        state, simulator = self.state.copy(), self.replay.simulator
        state.apply(state.minute, steps)
        arriving = self.network.in_zones(zones) & ~self.state.on
        demand = np.where(arriving, self.outage.demand.curves.peak, self.state.demand(SETTLED))
        simulator.restore(self.replay.frames[-1].positions)
        values = simulator.solve(state, SETTLED, demand)
        broken: list[Violation] = self.replay.bounds.violations(state.minute, values)
        if not broken:
            return "unproven", None, f"{what} may fit once settled, but no plan was found for it"
        return "limit", broken[0].element or None, f"with {what}, {broken[0].message}"


_NO_LOAD: _Reason = "no_load", None, "it has no load"
