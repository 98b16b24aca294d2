"""Independent answers from bare OpenDSS and networkx. It shares no code with cosim.

It knows plain models only: one source, lines marked as switches, and no protective devices.
"""

from collections import defaultdict
from functools import cache
from itertools import combinations, groupby, product

import networkx as nx
import numpy as np
from opendssdirect import dss


def solves_of(script):
    """Runs a replay.dss. For each comment in it, the voltages of the last Solve under that."""
    engine, label, found = dss.NewContext(), "", {}
    engine.Basic.AllowChangeDir(False)
    for command in script.read_text().splitlines():
        engine.Text.Command(command)
        label = command if command.startswith("!") else label
        if command == "Solve":
            nodes = engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu()
            found[label] = dict(zip(*nodes, strict=True))
    return found


class Oracle:
    def __init__(self, model, faulted_buses, generators=(), v_min=0.95, v_max=1.05):
        self.dss, self.limits = dss.NewContext(), (v_min, v_max)
        self.dss.Basic.AllowChangeDir(False)
        self.run = self.dss.Text.Command
        for command in model.splitlines():
            self.run(command)
        self.run("BatchEdit Load..* vminpu=0.7")
        self.run("Set MaxIterations=100 MaxControlIter=200")
        self.wires, self.switches, self.closed = nx.Graph(), {}, set()
        for kind in (self.dss.Lines, self.dss.Transformers):
            for _ in kind:
                item = self.dss.CktElement
                name, ends = item.Name(), [bus.split(".")[0] for bus in item.BusNames()]
                if kind is self.dss.Lines and kind.IsSwitch():
                    self.switches[name] = ends
                    self.closed |= set() if item.IsOpen(1, 0) or item.IsOpen(2, 0) else {name}
                else:
                    self.wires.add_edge(*ends)
        self.dss.Circuit.SetActiveElement("Vsource.source")
        self.source = self.dss.CktElement.BusNames()[0]
        self.loads = [
            (self.dss.CktElement.BusNames()[0].split(".")[0], x.kW()) for x in self.dss.Loads
        ]
        self.demand = {x.Name(): (x.kW(), x.kvar()) for x in self.dss.Loads}
        self.pv = {x.Name(): self.dss.CktElement.BusNames()[0] for x in self.dss.PVsystems}
        self.taps = {control.Name(): control.TapNumber() for control in self.dss.RegControls}
        self.generators = {f"Generator.{unit['name']}": unit for unit in generators}
        for unit in generators:
            ohms = "r1=0 x1=0.001 r0=0 x0=0.001"
            self.run(
                f"New Vsource.{unit['name']} bus1={unit['bus']} basekv=12.47 {ohms} enabled=no"
            )
        self.wires.add_nodes_from(bus for ends in self.switches.values() for bus in ends)
        self.faulted = {
            b for f in faulted_buses for b in nx.node_connected_component(self.wires, f)
        }
        paths = nx.shortest_path(self._graph(self.closed), self.source)
        ways = self.ways(self.closed)
        self.tripped = {  # the first switch from the source on the way to each fault
            min(ways[bus], key=lambda name: len(paths[self.switches[name][1]]))
            for bus in self.faulted
        }
        self.healthy = self.live(self.closed - self.tripped)
        self.first_ways = self.ways(self.closed - self.tripped)

    def _edges(self, closed):
        yield from ((*self.switches[n], n) for n in closed if n in self.switches)
        yield from (
            (self.source, self.generators[n]["bus"], n) for n in closed if n in self.generators
        )

    def _graph(self, closed):
        graph = nx.MultiGraph(self.wires)
        graph.add_edges_from(self._edges(closed))
        return graph

    def live(self, closed):
        """The live buses; None if there is a loop, a tied island or a live fault."""
        joined, edges = defaultdict(list), [*self.wires.edges, *self._edges(closed)]
        for one, other, *_ in edges:
            joined[one].append(other)
            joined[other].append(one)
        live, to_visit = {self.source}, [self.source]
        while to_visit:
            to_visit += (new := set(joined[to_visit.pop()]) - live)
            live |= new
        is_a_tree = sum(edge[0] in live for edge in edges) == len(live) - 1
        return live if is_a_tree and not live & self.faulted else None

    def restored_kw(self, live):
        return sum(kw for bus, kw in self.loads if bus in live and bus not in self.healthy)

    def ways(self, closed):
        """For each live bus, the switches between it and its source."""
        graph, ways = self._graph(closed), {self.source: frozenset()}
        for near, far in nx.bfs_edges(graph, self.source):
            ways[far] = ways[near] | (set(graph[near][far]) & set(closed))
        return ways

    def states(self):
        """Every radial state that serves the healthy load: what is closed, and what is live."""
        names, served = (
            [*self.switches, *self.generators],
            {b for b, _ in self.loads} & self.healthy,
        )
        return {
            frozenset().union(*self.ways(closed).values()): live
            for closed in (c for n in range(len(names) + 1) for c in combinations(names, n))
            if (live := self.live(closed)) and served <= live
        }

    def best_kw(self):
        """The most that any settled radial state restores within the limits."""
        states = sorted(self.states().items(), key=lambda state: -self.restored_kw(state[1]))
        return next((self.restored_kw(live) for c, live in states if self.holds(c, live)), 0.0)

    def best_kw_cold(self, peak):
        """The same of the states that can be reached, with time to cool after each pick-up."""
        states, start = self.states(), frozenset().union(*self.first_ways.values())
        ways, reached = {closed: self.ways(closed) for closed in states}, [start]
        for before in reached:
            for after in sorted(states.keys() - set(reached), key=sorted):
                was, now = ways[before], ways[after]
                moved = {bus for bus in was if was[bus] != now.get(bus)}
                new = states[after] - states[before]
                beyond = [now[bus] - before for bus in new]
                one_pick_up = new and not moved and frozenset.intersection(*beyond)
                one_transfer = not new and len(before ^ after) == 2
                one_transfer &= all(was[bus] == self.first_ways.get(bus) for bus in moved)
                if (one_pick_up or one_transfer) and all(
                    self.holds(after, states[after], dict.fromkeys(new, each)) for each in (peak, 1)
                ):
                    reached.append(after)
        return max(self.restored_kw(states[closed]) for closed in reached)

    def has_a_way_back(self, start, peak, slow):
        """By any single operations and open transfers, with time to cool after each.

        No one may wait for a `slow` switch to close. Each state holds with PV and without.
        """
        names, loaded = [*self.switches, *self.generators], {bus for bus, _ in self.loads}
        first_ways = self.first_ways

        @cache
        def holds(closed, cold):
            for ways in ({}, self.ways(closed)):
                self.first_ways = ways
                if not self.holds(closed, self.live(closed), dict.fromkeys(cold, peak)):
                    return False
            return True

        live, reached = cache(self.live), [start]
        for before in reached:
            was = live(before)
            for one, other in product(names, [None, *names]):
                between, after = before ^ {one}, before ^ ({one, other} - {None})
                if other and (one not in before or other in before or other in slow):
                    continue
                if after in reached or live(between) is None or not (now := live(after)):
                    continue
                states = (between, frozenset()), (after, frozenset(now - was)), (after, frozenset())
                if was & loaded <= now and all(holds(*state) for state in states[not other :]):
                    reached.append(after)
        self.first_ways = first_ways
        return frozenset(self.closed) in reached

    def holds(self, closed, live, cold=None):
        """Both before PV that has lost its supply returns, and after. In an island it does not."""
        ways = self.ways(closed)
        never_off = {
            n for n, bus in self.pv.items() if ways.get(bus, 0) == self.first_ways.get(bus)
        }
        on_the_grid = {
            n for n, b in self.pv.items() if b in ways and ways[b].isdisjoint(self.generators)
        }
        running = dict.fromkeys(map(frozenset, (never_off, never_off | on_the_grid)))
        return all(self._holds(closed, live, cold, pv) for pv in running)

    def _holds(self, closed, live, cold, running):
        for name in self.pv:
            self.run(f"Edit PVSystem.{name} enabled={name in running}")
        for (name, (kw, kvar)), (bus, _) in zip(self.demand.items(), self.loads, strict=True):
            factor = (cold or {}).get(bus, 1)
            self.run(f"Edit Load.{name} kw={kw * factor} kvar={kvar * factor}")
        for name in self.switches:
            for end in (1, 2):
                self.run(f"{'Close' if name in closed else 'Open'} {name} {end}")
        for name, unit in self.generators.items():
            self.run(f"Edit Vsource.{unit['name']} enabled={name in closed}")
        for name, tap in self.taps.items():
            self.run(f"Edit RegControl.{name} tapnum={tap}")
        try:
            self.dss.Solution.Solve()
        except dss.DSSException:
            return False
        circuit, (low, high) = self.dss.Circuit, self.limits
        nodes = zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True)
        volts = np.array([pu for node, pu in nodes if node.split(".")[0] in live])
        fine = low <= volts.min() and volts.max() <= high
        loadings = zip(
            self.dss.PDElements.AllNames(), self.dss.PDElements.AllPctEmerg(), strict=True
        )
        fine &= all(percent <= 100 for name, percent in loadings if name not in self.switches)
        for unit in (self.generators[name] for name in closed if name in self.generators):
            circuit.SetActiveElement(f"Vsource.{unit['name']}")
            power = -np.array(self.dss.CktElement.Powers())
            fine &= power[0::2].sum() <= unit["kw"] and abs(power[1::2].sum()) <= unit["kvar"]
        return bool(fine and self.dss.Solution.Converged())

    def check_rules(self, steps, after_minutes=5):
        """Asserts the rules on switching, for one-minute operations and no load switches."""
        closed, last, off_since = self.closed - self.tripped, 0, {}
        buses, was = {bus for bus, _ in self.loads}, self.healthy
        for minute, group in groupby((s for s in steps if s.purpose != "trip"), lambda s: s.minute):
            (step,) = group
            assert last + 1 <= minute <= 240
            assert (step.element in closed) == (step.action == "open")
            closed, last = closed ^ {step.element}, minute
            live = self.live(closed)
            assert live is not None
            assert (was - live) & buses <= self.healthy
            off_since |= dict.fromkeys((was - live) & buses, minute)
            assert all(minute - off_since.pop(bus, minute) <= after_minutes for bus in live - was)
            was = live
        assert not off_since
        return self.restored_kw(was)
