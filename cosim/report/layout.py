"""Where things go on the one-line diagram: by the model's coordinates, or else zone by zone."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx
import numpy as np

from cosim.network.elements import GRID, Network
from cosim.network.supply import trace

WIDTH, MARGIN = 1000.0, 30.0
_TALLEST, _MOST_ZONES = 700.0, 150
_LANES = 0.4, 0.35, 0.6, 0.65, 0.45  # of the way to the next row or column, for ties in turn
Point = tuple[float, float]


@dataclass
class Layout:
    """Coordinates run right and down. A zone that is too small to show has a place and no dot."""

    height: float
    schematic: bool
    places: dict[int, Point] = field(default_factory=dict)
    dots: dict[int, float] = field(default_factory=dict)  # radius
    wires: dict[int, list[tuple[Point, Point]]] = field(default_factory=dict)
    switches: dict[str, list[Point]] = field(default_factory=dict)
    buses: dict[str, Point] = field(default_factory=dict)

    def mark(self, switch: str) -> Point:
        """In the middle of its last leg; or of the longest, for a tie that takes a detour."""
        legs = list(pairwise(self.switches[switch]))
        (x1, y1), (x2, y2) = max(legs, key=lambda leg: math.dist(*leg)) if legs[2:] else legs[-1]
        return (x1 + x2) / 2, (y1 + y2) / 2

    def at(self, network: Network, bus: str) -> Point | None:
        return self.buses.get(bus) or self.places.get(network.zone_of[bus])

    def place(self, network: Network, name: str) -> Point | None:
        """Of an element, or of "Bus.NAME" with or without a phase."""
        if name in self.switches:
            return self.mark(name)
        if name.startswith("Bus."):
            return self.at(
                network, name[4:] if name[4:] in network.buses else name[4:].partition(".")[0]
            )
        ends = [place for bus in network.buses_of(name)[:2] if (place := self.at(network, bus))]
        if not ends:
            return None
        (x1, y1), (x2, y2) = ends[0], ends[-1]
        return round((x1 + x2) / 2, 2), round((y1 + y2) / 2, 2)


def lay_out(network: Network, important: Collection[int] = ()) -> Layout:
    """`important` zones are shown however small they are."""
    primary = [name for name, bus in network.buses.items() if bus.kv >= 1]
    shown = primary if len(primary) > 5 else list(network.buses)
    known = {name: at for name in shown if (at := network.buses[name].position)}
    if len(set(known.values())) > len(shown) / 3:
        return _geographic(network, set(shown), known, important)
    return _schematic(network, important)


def _radii(kw: dict[int, float], largest: float) -> dict[int, float]:
    most = max([1e-9, *kw.values()])
    return {zone: 2.5 + (largest - 2.5) * (max(0, own) / most) ** 0.5 for zone, own in kw.items()}


def with_unplaced_buses(network: Network, placed: dict[str, Point]) -> dict[str, Point]:
    """A bus without coordinates, as on a secondary, sits on its nearest neighbour that has some."""
    graph = nx.Graph((b.buses[0], bus) for b in network.branches.values() for bus in b.buses[1:])
    places, queue = dict(placed), [bus for bus in placed if bus in graph]
    for bus in queue:
        queue += (new := [other for other in graph[bus] if other not in places])
        places.update(dict.fromkeys(new, places[bus]))
    return places


def _geographic(
    network: Network, shown: set[str], known: dict[str, Point], important: Collection[int]
) -> Layout:
    points = np.array(list(known.values()))
    low, high = np.percentile(points, [10, 90], axis=0)
    sane = (np.abs(points - (low + high) / 2) <= 10 * (high - low).max()).all(axis=1)  # not (0, 0)
    if (
        np.abs(points[sane]).max() <= 180
        and np.ptp(points[sane]).max() > 10 > (high - low).max() * 10
    ):
        points[:, 0] *= np.cos(np.radians(np.median(points[:, 1])))  # degrees of longitude
    low, span = points[sane].min(axis=0), np.maximum(np.ptp(points[sane], axis=0), 1e-12)
    scale = min((WIDTH - 2 * MARGIN) / span[0], _TALLEST / span[1])
    layout = Layout(span[1] * scale + 2 * MARGIN, schematic=False)
    offset = np.array([(WIDTH - span[0] * scale) / 2, layout.height - MARGIN])
    scaled = (offset + (points - low) * [scale, -scale]).round(2).tolist()
    placed = {name: (x, y) for name, (x, y), ok in zip(known, scaled, sane, strict=True) if ok}
    at = layout.buses = with_unplaced_buses(network, placed)
    for name, branch in network.branches.items():
        if shown.issuperset(ends := branch.buses[:2]) and all(end in at for end in ends):
            if name in network.switches:
                layout.switches[name] = [at[ends[0]], at[ends[1]]]
            elif at[ends[0]] != at[ends[1]]:
                layout.wires.setdefault(network.zone_at(name), []).append(
                    (at[ends[0]], at[ends[1]])
                )
    for zone, buses in enumerate(network.zone_buses):
        if len(inside := np.array([at[bus] for bus in buses if bus in at])):
            x, y = inside[np.abs(inside - inside.mean(axis=0)).sum(axis=1).argmin()].tolist()
            layout.places[zone] = x, y
    by_size = sorted(
        layout.places, key=lambda zone: (zone not in important, -network.zone_kw[zone])
    )
    layout.dots = _radii(
        {z: network.zone_kw[z] for z in by_size[:_MOST_ZONES] if network.zone_kw[z]}, 9
    )
    return layout


def _schematic(network: Network, important: Collection[int]) -> Layout:
    """A tree that grows to the right, with each trunk on one row and its laterals below it."""
    supply = trace(network, network.normally_closed)
    below, depth = supply.summed_below(network.zone_kw.clip(min=0)), defaultdict[int, int](int)
    for zone, parent in reversed(supply.parent.items()):
        depth[parent] = max(depth[parent], depth[zone] + 1)
    kept = {GRID}
    for zone in sorted(supply.parent, key=lambda zone: (zone not in important, -below[zone])):
        if len(kept) < _MOST_ZONES or zone in important:
            while zone not in kept:
                kept.add(zone)
                zone = supply.parent[zone]
    children: dict[int, list[int]] = defaultdict(list)
    home, kw = {GRID: GRID}, defaultdict[int, float](float)
    for zone, parent in supply.parent.items():
        home[zone] = zone if zone in kept else home[parent]
        kw[home[zone]] += network.zone_kw[zone]
        children[parent] += [zone] * (zone in kept)
    cells, row, stack = {}, -1, [(GRID, -1, True)]
    while stack:
        zone, column, first = stack.pop()
        row += not first or zone == GRID
        cells[zone] = column, row
        ordered = sorted(children[zone], key=lambda child: (-depth[child], child))
        stack += [(child, column + 1, child == ordered[0]) for child in reversed(ordered)]
    across = (WIDTH - 3.5 * MARGIN) / max(1, *(column for column, _ in cells.values()))
    down = float(np.clip(_TALLEST / (row + 1), 12, 60))
    layout = Layout(row * down + 2 * MARGIN, schematic=True)
    for zone in (zone for zone in supply.parent if home[zone] != GRID):
        column, line = cells[home[zone]]
        layout.places[zone] = round(MARGIN + column * across, 1), round(MARGIN + line * down, 1)
    layout.dots = _radii(
        {z: kw[z] for z in kept - {GRID}}, float(np.clip(min(down, across) / 4, 2.5, 10))
    )
    ties = 0
    for name, switch in network.switches.items():
        near, far = sorted(switch.zones, key=lambda zone: layout.places.get(zone, (0, 0)))
        if near in layout.places and far in layout.places and home[near] != home[far]:
            start, end = layout.places[near], layout.places[far]
            if home[supply.parent[far]] == home[near] and switch.closed:
                layout.switches[name] = [start, (start[0], end[1]), end]
            else:
                lane, ties = _LANES[ties % len(_LANES)], ties + 1
                layout.switches[name] = _between_the_zones(start, end, lane * across, lane * down)
    return layout


def _between_the_zones(start: Point, end: Point, across: float, down: float) -> list[Point]:
    """A tie keeps to the lanes between the rows and the columns, so that it meets no other zone."""
    way = 1 if end[1] >= start[1] else -1
    leaving, arriving = start[1] + way * down, end[1] - way * down
    arriving = leaving if abs(end[1] - start[1]) < 3 * down else arriving
    lane = end[0] + (across if end[0] == start[0] else -across)
    corners = [(start[0] + min(across, down), leaving), (lane, leaving), (lane, arriving)]
    corners.append((end[0] + math.copysign(min(across, down), lane - end[0]), arriving))
    return [start, *((round(x, 1), round(y, 1)) for x, y in corners), end]
