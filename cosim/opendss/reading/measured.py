"""The scenario's `[[measured]]`: scales the loads until the model agrees with each measurement."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags, Floats, Ints
from cosim.base.names import did_you_mean, select
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import Measured
from cosim.network.elements import GRID, Network
from cosim.network.outage import Outage
from cosim.network.rules import resolve_rules
from cosim.network.state import State
from cosim.network.timeline import Timeline
from cosim.opendss.engine import set_demand
from cosim.opendss.reading.model import Match, Model
from cosim.opendss.solving.simulator import Simulator

PLAUSIBLE_FACTORS = 0.5, 2.0
_FACTORS = 0.01, 20.0  # the range that is searched
_CLOSE_ENOUGH, _DISAGREES, _FALLS_SHORT = 2e-4, 0.01, 0.05  # as a share of the measurement
_TRIAL_STEP, _MOST_SOLVES = 0.05, 30


@dataclass(frozen=True, eq=False)
class _Meter:
    key: str  # in the scenario, for messages
    given: Measured
    element: str
    terminal: int  # the one that faces the source
    feeds: Flags  # by load
    paths: dict[str, list[str]]  # for each bus that it feeds, the buses down to it

    @property
    def target(self) -> list[float]:
        return list(self.given.amps) if self.given.kw is None else [self.given.kw]

    @property
    def unit(self) -> str:
        return "A" if self.given.kw is None else "kW"

    def read(self, simulator: Simulator) -> list[float]:
        if self.given.kw is not None:
            kw = simulator.engine.kw_into(self.element, self.terminal)
            return [-kw if self.element in simulator.network.sources else kw]
        amps = simulator.amps_at(self.element, self.terminal)
        if len(self.given.amps) == 1:
            return [float(amps.max())]
        return amps[np.argsort(self.phases(simulator.network), kind="stable")].tolist()

    def phases(self, network: Network) -> Ints:
        """In the order in which the model writes them. The readings are in that of 1, 2, 3."""
        branch = network.branches.get(self.element)
        nodes = (
            branch.nodes[branch.terminal(self.terminal)]
            if branch
            else network.sources[self.element].nodes
        )
        return network.node_phases[nodes[: len(self.target)]]


def match_measurements(model: Model, timeline: Timeline) -> Model:
    """Each load follows the nearest measurement that feeds it."""
    network, scenario = model.network, timeline.scenario
    graph = _supply_graph(network)
    meters = [
        _place(f"measured[{number}]", given, network, graph, scenario)
        for number, given in enumerate(scenario.measured, start=1)
    ]
    own_loads = [_own_loads(meter, meters, network, scenario) for meter in meters]
    shares = np.hstack(
        [_shares(m, own, network, graph) for m, own in zip(meters, own_loads, strict=True)]
    )
    simulator = Simulator(model, scenario)
    try:
        fit = _Fit(simulator, timeline, meters, shares)
        before = fit.readings(np.ones(shares.shape[1]))
        if before is None:
            raise scenario.error("measured", "the power flow has no solution before the fault.")
        factors, after = fit.solve(before)
    finally:
        simulator.close()
    by_load, kw = 1 + shares @ (factors - 1), network.load_kw
    ends = np.cumsum([len(meter.target) for meter in meters])[:-1]
    readings = (np.split(each.round(2), ends) for each in (before, after))
    matches = [
        Match(
            meter.element,
            meter.unit,
            meter.target,
            unscaled.tolist(),
            scaled.tolist(),
            factor=round(float(np.average(by_load[own], weights=kw[own] + 1e-9)), 4),
            loads=int(own.sum()),
        )
        for meter, own, unscaled, scaled in zip(meters, own_loads, *readings, strict=True)
    ]
    for meter, match in zip(meters, matches, strict=True):
        if (np.abs(match.matched) < (1 - _FALLS_SHORT) * np.abs(match.measured) - 1).any():
            advice = "A plan would count on room that is not there. Check the reading and [state]"
            raise scenario.error(meter.key, f"{_shortfall(match)} {advice}.")
    return _scaled(model, by_load, matches)


class _Fit:
    """Broyden's method. A factor belongs to the loads of one measurement, or of one phase of it."""

    def __init__(
        self, simulator: Simulator, timeline: Timeline, meters: list[_Meter], shares: Floats
    ) -> None:
        network = simulator.network
        outage = Outage(network, resolve_rules(network, timeline.scenario), timeline, faults=())
        self.simulator, self.meters, self.shares = simulator, meters, shares
        self.state, self.taps = State(outage, before_fault=True), simulator.positions()
        self.target = np.concatenate([meter.target for meter in meters])

    def readings(self, factors: Floats) -> Floats | None:
        self.simulator.restore(self.taps)  # as in every later replay
        demand = self.state.on * (1 + self.shares @ (factors - 1))
        if self.simulator.solve(self.state, self.state.minute, demand) is None:
            return None
        return np.concatenate([meter.read(self.simulator) for meter in self.meters])

    def solve(self, unscaled: Floats) -> tuple[Floats, Floats]:
        """The factors that come nearest, and the readings with them."""
        size = np.maximum(np.abs(self.target), 1.0)
        factors, readings = np.ones(len(size)), unscaled
        trials = (self.readings(factors - _TRIAL_STEP * each) for each in np.eye(len(size)))
        changes = [0 * readings if trial is None else readings - trial for trial in trials]
        slopes = np.column_stack(changes) / _TRIAL_STEP / size[:, None]
        best, reach = (np.abs(readings - self.target) / size, factors, readings), 1.0
        for _ in range(_MOST_SOLVES):
            if best[0].max() <= _CLOSE_ENOUGH:
                break
            wanted = np.linalg.lstsq(slopes, (self.target - readings) / size, rcond=1e-4)[0]
            step = np.clip(factors + reach * wanted, *_FACTORS) - factors
            if np.abs(step).max() < 1e-6:
                break
            if (trial := self.readings(factors + step)) is None:
                reach /= 2
                continue
            slopes += np.outer((trial - readings) / size - slopes @ step, step) / (step @ step)
            factors, readings = factors + step, trial
            miss = np.abs(readings - self.target) / size
            best = (miss, factors, readings) if miss @ miss < best[0] @ best[0] else best
        return best[1], best[2]


def _supply_graph(network: Network) -> nx.MultiGraph:
    """Buses, joined by the branches that are closed before the fault."""
    graph = nx.MultiGraph((GRID, source.bus, name, {}) for name, source in network.sources.items())
    for name, branch in network.branches.items():
        is_closed = name not in network.switches or name in network.closed_before
        if is_closed and network.node_phases[branch.nodes].any():
            graph.add_edges_from((branch.buses[0], bus, name, {}) for bus in branch.buses[1:])
    return graph


def _place(
    key: str, given: Measured, network: Network, graph: nx.MultiGraph, scenario: Scenario
) -> _Meter:
    known, written = [*network.branches, *network.sources], given.element
    found = select(known, [written]) or select(known, [f"*.{written}"])
    if len(found) != 1:
        cause = f'"{written}" should name one line, transformer or source of the model.'
        raise scenario.error(f"{key}.element", cause + did_you_mean(written, known) * (not found))
    (name,) = found
    without = graph.copy()
    without.remove_edges_from([edge for edge in graph.edges(keys=True) if edge[2] == name])
    still_fed, buses = nx.node_connected_component(without, GRID), network.buses_of(name)
    paths = nx.single_source_shortest_path(graph, GRID)
    beyond = {bus: path for bus, path in paths.items() if bus not in still_fed}
    if not beyond:
        cause = "is open, dead or in a loop before the fault, so no load is fed by it alone"
        raise scenario.error(f"{key}.element", f"{name} {cause}.")
    phases = network.branches[name].phases if name in network.branches else 3
    if len(given.amps) not in (0, 1, phases):
        raise scenario.error(
            f"{key}.amps", f"{name} has {phases} phases. Give one value, or one each."
        )
    terminal = next((end for end, bus in enumerate(buses) if bus in still_fed), 0)
    feeds = np.array([load.bus in beyond for load in network.loads], dtype=bool)
    return _Meter(key, given, name, terminal, feeds, beyond)


def _own_loads(meter: _Meter, meters: list[_Meter], network: Network, scenario: Scenario) -> Flags:
    """The loads that it feeds, and that no nearer measurement does."""
    own = meter.feeds.copy()
    for other in meters:
        if other is not meter and other.paths.keys() <= meter.paths.keys():
            own &= ~other.feeds
    if not np.abs(network.peak_kw[own]).sum():
        cause = "feeds no load, or none but those of another measurement. Leave it out"
        raise scenario.error(f"{meter.key}.element", f"{meter.element} {cause}.")
    return own


def _shares(meter: _Meter, own: Flags, network: Network, graph: nx.MultiGraph) -> Floats:
    """A row for each load, and a column for each of the meter's values: how it follows each."""
    if len(meter.target) == 1:
        return own[:, None].astype(float)
    metered = np.sort(meter.phases(network))
    shares = np.zeros((len(own), len(metered)))
    for index in np.flatnonzero(own).tolist():
        load = network.loads[index]
        on_the_way = _phases_down_to(meter.paths[load.bus], network, graph)
        own_phases = set(network.node_phases[load.nodes].tolist())
        phases = next((each for each in on_the_way if len(each) < len(metered)), own_phases)
        on = np.isin(metered, list(phases))
        shares[index] = on / on.sum() if on.any() else 1 / len(metered)
    return shares


def _phases_down_to(path: list[str], network: Network, graph: nx.MultiGraph) -> Iterator[set[int]]:
    """The phases by which each bus on a path from the source is fed, on the source's side."""
    for near, far in pairwise(path[1:]):
        branches = (network.branches[name] for name in graph[near][far])
        ends = (
            b.nodes[b.terminal(b.buses.index(near) if near in b.buses else 0)] for b in branches
        )
        yield {int(network.node_phases[node]) for nodes in ends for node in nodes if node >= 0} - {
            0
        }


def _scaled(model: Model, by_load: Floats, matches: list[Match]) -> Model:
    network = model.network
    loads = tuple(
        replace(d, kva=d.kva * f, peak=d.peak * f, amps=d.amps * f, scale=d.scale * f)
        for d, f in zip(network.loads, by_load.tolist(), strict=True)
    )
    changed = (loads[index] for index in np.flatnonzero(by_load != 1))
    edits = [set_demand(load.name, load.kva) for load in changed if not load.shape_in_kw]
    warnings = (*network.warnings, *(text for match in matches for text in _doubts(match)))
    return replace(
        model,
        preparation=(*model.preparation, *edits),
        network=replace(network, loads=loads, warnings=warnings),
        measurements=tuple(matches),
    )


def _doubts(match: Match) -> Iterator[str]:
    measured = f"{match.element} is measured at {_written(match.measured, match)}"
    if not PLAUSIBLE_FACTORS[0] <= match.factor <= PLAUSIBLE_FACTORS[1]:
        yield (
            f"{measured}, where the model has {_written(match.model, match)}. That takes an "
            f"implausible factor of {match.factor:.2f} on its loads. "
            "Check the reading, its unit and [state]."
        )
    if not np.allclose(match.matched, match.measured, rtol=_DISAGREES, atol=0.5):
        yield _shortfall(match)


def _shortfall(match: Match) -> str:
    measured = f"{match.element} is measured at {_written(match.measured, match)}"
    nearest = _written(match.matched, match)
    return f"{measured}, but no scaling of its loads comes nearer than {nearest}."


def _written(values: list[float], match: Match) -> str:
    return f"{', '.join(f'{value:,.0f}' for value in values)} {match.unit}"
