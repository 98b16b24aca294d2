"""What was understood of a model, before any fault."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cosim.network.elements import Network
from cosim.network.feeders import Feeders
from cosim.network.outage import find_outage
from cosim.opendss.model import read_model
from cosim.opendss.replay import Replay
from cosim.scenario import Scenario

_DEFAULT_AMPS = 400, 600
_OPEN_POINT = re.compile(r"[_-]?open$|^open[_-]?")


@dataclass(frozen=True)
class LikelyTie:
    """`commands` would connect it, and leave it open. A guess is not `certain`."""

    element: str
    why: str
    commands: tuple[str, ...]
    certain: bool


def inspect_model(scenario: Scenario) -> dict[str, Any]:
    model = read_model(scenario)
    network, outage = model.network, find_outage(model.network, scenario)
    with Replay(model, outage) as replay:
        broken = replay.limits.violations(0, replay.normal)
    lines = {name: s for name, s in network.switches.items() if name not in network.sources}
    dead = np.flatnonzero(~outage.before.live).tolist()
    return {
        "network": scenario.network.name,
        "buses": len(network.buses),
        "zones": len(network.zone_buses),
        "loads": len(network.loads),
        "load_kw": round(float(network.load_kw.sum()), 2),
        "customers": int(network.customers.sum()),
        "sources": list(network.sources),
        "feeders": {head: round(kw, 2) for head, kw in Feeders(network).kw().items()},
        "switches": list(lines),
        "ties": [name for name, switch in lines.items() if not switch.closed],
        "protective": sorted(network.protected.intersection(network.branches)),
        "regulators": list(network.regulators),
        "capacitors": list(network.capacitors),
        "ders": [device.name for device in network.ders],
        "loops": outage.loops_before,
        "dead_zones": [network.zone_name(zone) for zone in dead],
        "broken_limits": [
            {key: getattr(each, key) for key in ("kind", "element", "value", "limit", "message")}
            for each in broken
        ],
        "default_ratings": default_ratings(network),
        "likely_ties": [asdict(tie) for tie in likely_ties(network)],
        "warnings": [*network.warnings, *outage.rules.warnings, *replay.warnings],
    }


def default_ratings(network: Network) -> list[str]:
    """The lines whose ratings are those that OpenDSS gives a line that states none."""
    return [
        name
        for name, line in network.branches.items()
        if name in network.spans and (line.normal_amps, line.emergency_amps) == _DEFAULT_AMPS
    ]


def likely_ties(network: Network) -> Iterator[LikelyTie]:
    yield from _dangling(network)
    for name, ends in network.disabled_lines.items():
        zones = {network.zone_of.get(bus) for bus in ends}
        if len(zones) == 2 and None not in zones:
            why = f"a disabled line between {ends[0]} and {ends[1]}, which lie in different zones"
            yield LikelyTie(name, why, (f'Edit "{name}" enabled=yes', f'Open "{name}" 1'), False)


def _dangling(network: Network) -> Iterator[LikelyTie]:
    uses = Counter(bus for branch in network.branches.values() for bus in set(branch.buses))
    shunts: tuple[Any, ...] = (
        *network.loads,
        *network.ders,
        *network.capacitors.values(),
        *network.sources.values(),
    )
    uses.update(shunt.bus for shunt in shunts)
    neighbours = defaultdict(list)
    for bus in network.buses:
        neighbours[network.buses[bus].position].append(bus)
    for name in network.spans:
        line = network.branches[name]
        for end, bus in enumerate(line.buses):
            nodes = [
                network.node_names[n].rpartition(".")[2] for n in line.nodes[line.terminal(end)]
            ]
            nodes, position = nodes[: line.phases], network.buses[bus].position
            spare = name in network.switches and not {"1", "2", "3"}.intersection(nodes)
            loose = uses[bus] == 1 and name in network.switches and position
            twins = [b for b in neighbours[position] if b not in line.buses] if loose else []
            stem, meant, certain = _OPEN_POINT.sub("", bus), None, False
            if spare:
                why, nodes = f"it ends on spare nodes of {bus}", ["1", "2", "3"][: line.phases]
                certain = bus != line.buses[1 - end]
                meant = bus if certain else "FAR_BUS"
            elif (
                uses[bus] == 1 and stem != bus and stem in network.buses and stem not in line.buses
            ):
                why, meant, certain = f"it ends at {bus}, which looks like {stem}", stem, True
            elif (
                len(twins) == 1
                and network.zone_of[twins[0]] != network.zone_of[line.buses[1 - end]]
            ):
                why, meant = f"it ends at {bus}, on the same spot as {twins[0]}", twins[0]
            if meant:
                move = f'Edit "{name}" bus{end + 1}={".".join([meant, *nodes])}'
                yield LikelyTie(name, why, (move, f'Open "{name}" 1'), certain)
