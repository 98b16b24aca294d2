"""What a plan is asked to do: where it starts, what has to stay dead, and its goal.

The job     start               keep_dead          goal
restore     the trip            the faults         the lost load
re-plan     the end of a log    the faults left    the load that is off
way back    the end of a log    nothing            the load that is off, then the normal state
relieve     as it stands        any faults         the named limits

With jobs, `repairs.day` makes a chain of these: a re-plan at the end of each job.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import Step, by_minute
from cosim.network.demand import Demand
from cosim.network.elements import GRID, Network, label_parts
from cosim.network.faults import OutOfService, taken_out_by
from cosim.network.links import Link, find_links
from cosim.network.outage import Outage
from cosim.network.rules import Rules
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.network.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Goal:
    restore: Flags  # by load: those that are off at the start
    relieve: frozenset[str]  # lines, transformers and buses to bring within their limits
    normal: bool  # to end with everything as the model has it


@dataclass(frozen=True, eq=False)
class Problem:
    start: State
    keep_dead: OutOfService
    goal: Goal
    history: tuple[Step, ...]  # the trips and the log, which led to the start
    work_in_hand: tuple[str, ...] = ()  # planned work whose place has been taken out of service

    def continued_from(self, state: State, work_in_hand: Collection[str] = ()) -> "Problem":
        """What is left after some steps of a plan, which have taken this work in hand as well."""
        in_hand = tuple(job for job in state.work if job in (*self.work_in_hand, *work_in_hand))
        keep_dead = taken_out_by(self.network, [*state.faults, *in_hand])
        return Problem(state, keep_dead, _goal_from(state), self.history, in_hand)

    def once_repaired(self) -> "Problem":
        """As if every fault had been isolated and repaired in no time."""
        start, jobs = self.start.copy(), self.outage.jobs
        start.closed.difference_update(name for job in start.faults for name in jobs.clearance(job))
        start.faults, start.darkened = (), {}
        start.settle()
        return self.continued_from(start)

    def until(self, minute: float) -> "Problem":
        """With an earlier horizon, for a plan that another will follow."""
        if not self.start.minute < minute < self.timeline.horizon:
            return self
        timeline = replace(self.timeline, now=self.start.minute, until=minute)
        (start := self.start.copy()).outage = replace(self.outage, timeline=timeline)
        return replace(self, start=start)

    @property
    def minutes_left(self) -> float:
        """From the start to the horizon."""
        return max(1.0, self.timeline.horizon - self.start.minute)

    @property
    def switching_minutes(self) -> float:
        """Rule 3: how long all operations together may take, with every crew at work."""
        return self.minutes_left * (self.scenario.switching.crews or 1)

    @property
    def outage(self) -> Outage:
        return self.start.outage

    @property
    def network(self) -> Network:
        return self.outage.network

    @property
    def rules(self) -> Rules:
        return self.outage.rules

    @property
    def scenario(self) -> Scenario:
        return self.outage.scenario

    @property
    def demand(self) -> Demand:
        return self.outage.demand

    @property
    def timeline(self) -> Timeline:
        return self.outage.timeline

    @property
    def jobs_left(self) -> tuple[str, ...]:
        """Those that a plan sends crews to."""
        return (*(self.start.faults if self.outage.plans_repairs else ()), *self.start.work)

    @property
    def operations_left(self) -> int | None:
        most = self.scenario.switching.max_operations
        return None if most is None else most - self.start.operations

    @cached_property
    def worth(self) -> Floats:
        """Of each load: its kW or its customers, times its priority."""
        network, by_customers = self.network, self.scenario.counts_customers
        return (network.customers if by_customers else network.load_kw) * self.rules.weights

    @cached_property
    def values(self) -> Floats:
        """The worth of each load that is to be restored, and 0 for the others."""
        return self.worth * self.goal.restore

    @cached_property
    def still_cold(self) -> Flags:
        """The loads that have not yet cooled from their last pick-up, whether on or off since."""
        start = self.start
        factors = self.demand.curves.factor(start.minute - start.cold_since, start.minutes_off)
        return np.isfinite(factors) if self.demand.may_rise else factors > 1.0005

    @cached_property
    def links(self) -> list[Link]:
        def may_operate(name: str) -> bool:
            return self.start.may_operate(name) and name not in self.keep_dead.switches

        return find_links(self.network, self.start.closed, self.rules, may_operate)

    @cached_property
    def restorable(self) -> Flags:
        """By zone: usable, and neither faulted nor joined to a fault by a locked switch."""
        stuck = np.array([k.zones for k in self.links if k.closed and not k.operable], dtype=int)
        usable = self.outage.usable | self.start.supply.live
        part = label_parts(len(usable), *stuck.reshape(-1, 2).T)
        barred = self.network.load_zones[self.cannot_be_isolated_for & ~self.rules.switchable]
        return usable & ~np.isin(part, part[[*self.keep_dead.zones, *barred]])

    @cached_property
    def cannot_be_isolated_for(self) -> Flags:
        """Rule 14, by load: those that are off, and wait for a switch that may not be opened."""
        start, barred = self.start, np.zeros_like(self.start.on)
        for fault, dark in start.darkened.items():
            points = start.closed.intersection(self.outage.jobs.clearance(fault))
            barred |= dark & (not all(map(start.may_operate, points)))
        return barred & ~start.on

    @cached_property
    def supplies(self) -> list[str]:
        """The generators and sources that are in service, or that a plan may close."""
        network, start = self.network, self.start
        return [
            name
            for name in (*network.generators, *sorted(network.sources))
            if (name in start.closed or start.may_operate(name))
            and self.restorable[network.zone_at(name)]
        ]

    @cached_property
    def ways(self) -> nx.Graph:
        """Every way that supply could take from zone to zone, limits aside."""
        graph = nx.Graph()
        graph.add_nodes_from([GRID, *np.flatnonzero(self.restorable).tolist()])
        # Of parallel links the last one is kept, so the best come last.
        for link in sorted(self.links, key=lambda link: (link.closed, link.phases)):
            is_usable = link.phases and (link.closed or link.operable)
            if is_usable and self.restorable[list(link.zones)].all():
                graph.add_edge(*link.zones, switches=link.switches)
        for name in self.supplies:
            graph.add_edge(GRID, self.network.zone_at(name), switches=(name,))
        return graph

    @cached_property
    def within_reach(self) -> Flags:
        """The loads to restore that some switching could join to a source or a generator."""
        reached = self.network.in_zones(nx.node_connected_component(self.ways, GRID))
        may_return = (self.rules.switchable | ~self.start.shed) & ~self.cannot_be_isolated_for
        return self.goal.restore & reached & may_return


def pose_problem(outage: Outage) -> Problem:
    """Follows the log from the trip to `now`, with no power flow."""
    state = State(outage)
    history = [Step(state.minute, "open", name, "trip") for name in outage.tripped]
    for minute, steps in by_minute(outage.log or ()):
        take_steps(state, minute, steps)
        for step in steps:
            tripped = state.trips.get(step.element, ()) if step.action == "fault" else ()
            history += [step, *(Step(minute, "open", name, "trip") for name in tripped)]
    state.start_plan()
    done = tuple(replace(step, done=outage.is_underway) for step in history)
    return Problem(state, state.out_of_service, _goal_from(state), done)


def _goal_from(state: State) -> Goal:
    relieve, off = state.outage.rules.relieve, state.outage.served_before & ~state.on
    return Goal(off, relieve, normal=not (state.faults or state.work or relieve))
