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
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import timed
from cosim.planning.draft import draft_of
from cosim.planning.findings import Findings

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


def add_simple_plans(start: SearchReplay, findings: Findings) -> None:
    """Each dark area gets the first close that holds, and the next area is tried from there."""
    replay, tried = start, set[str]()
    while closes := [c for c in _closes(start.problem, replay.state) if c.switch not in tried]:
        into_one_area = [close for close in closes if close.loads is closes[0].loads]
        tried.update(close.switch for close in into_one_area)
        for trial in _those_that_hold_at_once(into_one_area, replay):
            (finished := trial.fork()).finish()
            if not finished.violations:
                findings.add(draft_of(finished))
                replay = trial
                break


def _those_that_hold_at_once(closes: list[_Close], start: SearchReplay) -> Iterator[SearchReplay]:
    """A close that turns a regulator round comes last: its taps may run away on the way back."""
    turning = []
    for close in closes:
        (trial := start.fork()).carry_out(timed(close.steps, start.state), stop_at_a_violation=True)
        if trial.violations:
            log.debug("simple plan: closing %s fails at %s", close.switch, trial.violations[0])
        elif trial.regulators_turned > start.regulators_turned:
            turning.append(trial)
        else:
            yield trial
    yield from turning


def _closes(problem: Problem, state: State) -> list[_Close]:
    """What is normally closed comes before the ties; then the larger pick-up, and the quicker."""
    normal = problem.network.normally_closed
    worth = {close: problem.values[close.loads].sum() for close in _ways_in(problem, state)}
    useful = (close for close in worth if worth[close] > 0)
    minutes = problem.rules.minutes
    return sorted(useful, key=lambda c: (c.switch not in normal, -worth[c], minutes(c.switch)))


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
