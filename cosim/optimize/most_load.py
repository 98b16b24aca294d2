"""A MILP whose optimum no plan can beat: whole zones, fed radially, with no losses.

Each flow in it is the least that the loads behind it can draw, so the true flow is no less. The
true drop in the squared voltage is then no less than 2 (r P + x Q) either, as in LinDistFlow.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, Var, maximize

from cosim.base.clock import Clock
from cosim.optimize.solver import Solver

SUPPLY = ""  # as a bus: the far side of every source and generator
_KW = 1000  # in the model's unit of power, which keeps its numbers near 1
_TANGENTS = 0, 20, 35, 50  # degrees of lag, at which straight lines stand in for a rating's circle


@dataclass
class Node:
    """A bus. Powers are the least that can be drawn, in kW and kvar."""

    zone: int
    low: float = 0  # per unit
    high: float = 1
    must_be_live: bool = False
    kva: complex = 0j  # whenever it is live
    restored_kw: float = 0  # by that
    switched: list[tuple[complex, float]] = field(default_factory=list)  # the same, for each load


@dataclass(frozen=True)
class Way:
    """All the branches between two buses, or a source with its impedance."""

    ends: tuple[str, str]
    most_kva: float
    may_be_open: bool
    drop: complex | None = None  # per unit squared, for a kW and for a kvar; None if it is unknown
    emf: float = 0  # of a source, in per unit
    most: complex = complex(math.inf, math.inf)  # the kW and the kvar of a generator


def most_restored_kw(nodes: Mapping[str, Node], ways: Sequence[Way], branchings: int) -> float:
    """Infinite if nothing could be proven."""
    model = _MostLoad(nodes, ways).model
    return Solver(model, Clock(math.inf), branchings).most_possible() * _KW


class _MostLoad:
    def __init__(self, nodes: Mapping[str, Node], ways: Sequence[Way]) -> None:
        self.nodes, self.model = nodes, ConcreteModel()
        self.arcs = [(w, *ends) for w in ways for ends in (w.ends, w.ends[::-1]) if ends[1]]
        model, arcs = self.model, range(len(self.arcs))
        loads = [(bus, n) for bus, node in nodes.items() for n in range(len(node.switched))]
        model.rows = ConstraintList()
        model.live = Var(sorted({node.zone for node in nodes.values()}), domain=Binary)
        model.feeds = Var(arcs, domain=Binary)
        model.p, model.q = Var(arcs), Var(arcs)
        model.leaving = Var(arcs, bounds=(0, None))  # the squared voltage at its start, or 0
        model.squared = Var(list(nodes), bounds=(0, None))
        model.on = Var(loads, bounds=(0, 1))
        self.into, self.out_of = (
            defaultdict[str, list[int]](list),
            defaultdict[str, list[int]](list),
        )
        for arc, (_, start, end) in enumerate(self.arcs):
            self.out_of[start].append(arc)
            self.into[end].append(arc)
        self._add_radial_supply()
        self._add_balances()
        self._add_ratings()
        if any(way.drop is not None for way in ways):
            self._add_voltages()
        restored = sum(node.restored_kw * self._live(bus) for bus, node in nodes.items())
        restored += sum(nodes[bus].switched[n][1] * model.on[bus, n] for bus, n in loads)
        model.restored = Objective(expr=restored / _KW, sense=maximize)

    def _live(self, bus: str) -> Any:
        return self.model.live[self.nodes[bus].zone]

    def _add_radial_supply(self) -> None:
        """A live bus is fed by one arc, from a live bus. A way that cannot open is in use."""
        model, by_way = self.model, defaultdict[int, list[int]](list)
        for bus, node in self.nodes.items():
            model.rows.add(sum(model.feeds[arc] for arc in self.into[bus]) == self._live(bus))
            if node.must_be_live:
                self._live(bus).setlb(1)
        for arc, (way, _, _) in enumerate(self.arcs):
            by_way[id(way)].append(arc)
        for arcs in by_way.values():
            way, used = self.arcs[arcs[0]][0], sum(model.feeds[arc] for arc in arcs)
            for live in map(self._live, filter(None, way.ends)):
                model.rows.add(used <= live if way.may_be_open else used == live)

    def _add_balances(self) -> None:
        model = self.model
        for bus, node in self.nodes.items():
            for flow, part in ((model.p, "real"), (model.q, "imag")):
                drawn = getattr(node.kva, part) * self._live(bus)
                for number, (kva, _) in enumerate(node.switched):
                    drawn += getattr(kva, part) * model.on[bus, number]
                passed_on = sum(flow[arc] for arc in self.out_of[bus])
                model.rows.add(sum(flow[arc] for arc in self.into[bus]) == drawn / _KW + passed_on)
            for number in range(len(node.switched)):
                model.rows.add(model.on[bus, number] <= self._live(bus))

    def _add_ratings(self) -> None:
        """An arc that is not in use carries nothing."""
        model, nodes = self.model, self.nodes.values()
        every = [kva for node in nodes for kva in (node.kva, *(each for each, _ in node.switched))]
        least = complex(sum(min(0, s.real) for s in every), sum(min(0, s.imag) for s in every))
        most = complex(sum(max(0, s.real) for s in every), sum(max(0, s.imag) for s in every))
        for arc, (way, _, _) in enumerate(self.arcs):
            p, q, feeds = model.p[arc] * _KW, model.q[arc] * _KW, model.feeds[arc]
            for flow, part in ((p, "real"), (q, "imag")):
                highest = min(getattr(most, part), getattr(way.most, part), way.most_kva)
                model.rows.add((flow - highest * feeds) / _KW <= 0)
                model.rows.add((flow - getattr(least, part) * feeds) / _KW >= 0)
            for lag in map(
                math.radians, _TANGENTS if way.most_kva < abs(most) and most.imag else ()
            ):
                along = math.cos(lag) * p + math.sin(lag) * q
                model.rows.add((along - way.most_kva * feeds) / _KW <= 0)

    def _add_voltages(self) -> None:
        """Each arc has its own copy of the voltage, which keeps the relaxation tight."""
        model, nodes = self.model, self.nodes
        for bus, node in nodes.items():
            arriving = []
            for arc in self.into[bus]:
                (way, start, _), feeds, leaving = (
                    self.arcs[arc],
                    model.feeds[arc],
                    model.leaving[arc],
                )
                if way.drop is None:
                    arriving.append(node.high**2 * feeds)
                    continue
                drop = _KW * (way.drop.real * model.p[arc] + way.drop.imag * model.q[arc])
                arriving.append(leaving - drop)
                model.rows.add(leaving - drop >= node.low**2 * feeds)
                model.rows.add(leaving <= (nodes[start].high if start else way.emf) ** 2 * feeds)
                if start:
                    otherwise = nodes[start].low ** 2 * (self._live(start) - feeds)
                    model.rows.add(leaving <= model.squared[start] - otherwise)
            model.rows.add(model.squared[bus] <= sum(arriving))
