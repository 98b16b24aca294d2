"""The plans that an operator sees at once: isolate the fault, reclose, and close a tie.

They owe nothing to the linear model, so they are found where that model misleads the search.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags
from cosim.inputs.steps import Step
from cosim.network.elements import GRID
from cosim.network.problem import Problem
from cosim.network.state import State
from cosim.opendss.replay import Replay
from cosim.planning.candidate import candidate_of
from cosim.planning.findings import Findings
from cosim.planning.moves import timed

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Close:
    """One switch that brings a whole dark area back."""

    switch: str
    isolating: list[str]  # the switches that have to open first
    loads: Flags

    @property
    def steps(self) -> list[Step]:
        opening = [Step(0, "open", name, "isolate") for name in self.isolating]
        return [*opening, Step(0, "close", self.switch, "restore")]


def add_simple_plans(start: Replay, findings: Findings) -> None:
    """Each close that holds is kept, for as long as the rest could still beat the best plan."""
    problem, price, best = start.problem, findings.prices.operation, findings.best_first()[0].totals
    replay, failed = start.fork(), set[str]()
    while closes := [c for c in _closes(problem, replay.state) if c.switch not in failed]:
        close, state = closes[0], replay.state
        on_at_best = np.any([state.on, *(each.loads for each in closes)], axis=0)
        operations = state.operations - problem.start.operations
        operations += min(len(each.steps) for each in closes)
        if problem.values[on_at_best].sum() - best.value <= price * (operations - best.operations):
            return
        (trial := replay.fork()).carry_out(timed(close.steps, state), stop_at_a_violation=True)
        if not (finished := trial.fork()).violations:
            finished.finish()
        if finished.violations:
            log.debug("simple plan: closing %s fails at %s", close.switch, finished.violations[0])
            failed.add(close.switch)
        else:
            findings.add(candidate_of(finished))
            replay = trial


def _closes(problem: Problem, state: State) -> list[_Close]:
    """What is normally closed comes before the ties, and the larger pick-up first."""
    normal = problem.network.normally_closed
    worth = {close: problem.values[close.loads].sum() for close in _ways_in(problem, state)}
    useful = (close for close in worth if worth[close] > 0)
    return sorted(useful, key=lambda c: (c.switch not in normal, -worth[c], len(c.isolating)))


def _ways_in(problem: Problem, state: State) -> Iterator[_Close]:
    network, ways = problem.network, problem.ways
    live = {GRID, *np.flatnonzero(state.supply.live).tolist()}
    dark = nx.Graph(edge[:2] for edge in ways.edges(data="switches") if edge[2][0] in state.closed)
    dark.add_nodes_from(ways)
    dark.remove_nodes_from(live)
    for area in nx.connected_components(dark):
        loads = network.in_zones(area) & ~state.shed
        at_a_fault = [
            name
            for name, switch in network.switches.items()
            if name in state.closed and len(area.intersection(switch.zones)) < len({*switch.zones})
            if not area.isdisjoint(switch.zones)
        ]
        isolating = list(dict.fromkeys([*at_a_fault, *state.to_isolate_for(loads)]))
        for _, near, (switch, *other_poles) in ways.edges(sorted(area), data="switches"):
            if near in live and not other_poles and switch not in network.generators:
                yield _Close(switch, isolating, loads)
