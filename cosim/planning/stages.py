"""The steps of the loop, each from one value to the next."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.totals import add_up
from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import Route, RouteMap, Topology, Unit, route_of
from cosim.network.demand import SETTLED
from cosim.opendss.replay import Frame, Replay
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.topology import Goal, TopologyModel
from cosim.planning.candidate import Candidate
from cosim.planning.first import grow
from cosim.planning.lessons import Lessons
from cosim.planning.log import Log
from cosim.planning.moves import TRANSFERS_FIRST, Schedule, moves_of
from cosim.planning.parts import Part, dark_areas, one_more_section, ties_into
from cosim.planning.rehearsal import Rehearsal


class Stages:
    """With `planned`, the plan may set the taps and capacitors that the scenario hands to it."""

    def __init__(
        self, replay: Replay, planned: bool, effort: Effort, clock: Clock, log: Log
    ) -> None:
        self.replay, self.outage, self.effort, self.clock = replay, replay.outage, effort, clock
        self.log, self.prices = log, log.prices
        assert replay.frames[0].values is not None
        self.after_trip = replay.frames[0].values
        with clock.timing("linearise"):
            self.map = RouteMap(self.outage, replay.aim, self.after_trip, planned)

    def priced(self, operation: float, effort: Effort) -> "Stages":
        """With another price of an operation. Only its plans go into the log."""
        other = copy.copy(self)
        other.prices, other.effort = replace(self.prices, operation=operation), effort
        other.log = Log(other.prices, lambda _: None, self.log.plans)
        return other

    def first_plan(self) -> tuple[Candidate, Lessons]:
        """It takes no notice of the time limit, so that a busy machine still gets a plan."""
        lessons, topology = Lessons(), self.map.present
        idle = Candidate((), add_up(self.outage, self.replay.frames[:1]), topology, {})
        if not self.effort.first_plan:
            return idle, lessons
        with self.clock.timing("linearise"):
            for area in dark_areas(self.map):
                flow = ties_into(self.map, area, topology, 2 * self.effort.routes)
                lessons = self._seen_after_the_trip(flow, lessons)
                errors = lessons.corrections.errors(flow)
                topology = grow(flow, topology, errors, self.prices, self.effort.sheddable)
        at_once = dict.fromkeys(self._units(flow_between(self.map, topology), topology), 0.0)
        extra = one_more_section(self.map, topology, self._worth_a_try, ties=True)
        plan, lessons = self._carry_out(at_once, extra, None, lessons)
        self.log.add_round(topology, plan)
        return self.log.better_of(idle, replace(plan, schedule={})), lessons  # stage 2 may time it

    def choose_topology(
        self, batch: Sequence[Part], best: Candidate, lessons: Lessons
    ) -> tuple[Topology | None, Lessons]:
        """Stage 1, for parts that share no feeder. Their work counts as if done side by side."""
        start, work, answers = lessons.work, lessons.work, list[Topology]()
        for part in batch:
            answer, lessons = self._choose_within(part, best, replace(lessons, work=start))
            work, answers = max(work, lessons.work), [*answers, answer] if answer else answers
        topology = best.topology.with_changes(answers) if answers else None
        return topology, replace(lessons, work=work)

    def _choose_within(
        self, part: Part, best: Candidate, lessons: Lessons
    ) -> tuple[Topology | None, Lessons]:
        """An answer is at once solved in AC, settled, and sent back if that fails."""
        flow, prices, effort = part.flow, self.prices, self.effort
        if not flow.routes:
            return None, lessons
        lessons = self._seen_after_the_trip(flow, lessons)
        keeps_all = best.restores_all(prices) and not prices.energy_first
        to_beat = best.score(prices) + (0 if keeps_all else prices.operation / 2)
        with self.clock.timing("stage 1"):
            model = TopologyModel(
                flow, Goal(best.topology, to_beat, keeps_all), prices, effort, self.clock
            )
            model.recall(lessons.overloaded, lessons.corrections.errors(flow))
            for _ in range(effort.proposals):
                self.log.add_cuts(lessons.cuts)
                model.add_exclusions(lessons.excluded)
                topology = model.solve(lessons.corrections.errors(flow))
                if topology is None or topology.routes in lessons.tried:
                    topology = None
                    break
                lessons, excess = self._try_settled(flow, topology, best, lessons)
                if excess <= (effort.sheddable if topology.loads else 1):
                    break
                if model.work > effort.part_work:
                    topology = topology if math.isfinite(excess) else None
                    break
            lessons = replace(lessons, overloaded=model.overloaded, work=lessons.work + model.work)
            if topology is None:
                return None, lessons
            if flow.columns.is_switched.any():
                topology = self._with_whole_loads(topology, flow, lessons)
        return topology, replace(lessons, tried=lessons.tried | {topology.routes})

    def schedule_switching(
        self, topology: Topology, best: Candidate, lessons: Lessons, benefit: float = 0
    ) -> tuple[Schedule, Lessons]:
        """Stage 2, for each feeder that has changed. Transfers come first.

        `benefit` is that of the doubt, in tolerances.
        """
        switching, rules = self.outage.scenario.switching, self.outage.rules
        further = one_more_section(self.map, topology, self._worth_a_try, ties=False)
        flow, extra = flow_between(self.map, topology, further), set[Unit](further)
        if self.outage.demand.is_timed:  # other loads than those of stage 1 may serve for longer
            large = flow.columns.is_switched & flow.columns.is_large(self.effort.divisible)
            loads = flow.columns.loads(np.flatnonzero(large))
            extra |= {load for load in loads if load[0] in topology.routes} - topology.loads
        units, errors = self._units(flow, topology, extra), lessons.corrections.errors(flow)
        transfers = [unit for unit in units if isinstance(unit, Route) and unit.is_transfer]
        ties = [route.closes[0] for route in transfers if route.closes]
        start = 2 * sum(map(rules.minutes, ties)) + 2
        left = switching.max_operations and switching.max_operations - 2 * len(ties)
        schedule: dict[Unit, float] = dict.fromkeys(transfers, TRANSFERS_FIRST)
        for feeder, routes in topology.by_feeder.items():
            own = [u for u in units if route_of(u).feeder is feeder and u not in schedule]
            wanted, found = [unit for unit in own if unit not in extra], None
            unchanged = routes == best.topology.by_feeder.get(feeder)
            if unchanged and best.schedule.keys() >= set(wanted):
                found = {unit: best.schedule[unit] for unit in wanted}
            elif own and self.effort.stage_2:
                with self.clock.timing("stage 2"):
                    model = ScheduleModel(flow, topology, own, errors - benefit, start)
                    if not model.all_at_once():
                        found = model.solve(self.prices, self.effort, self.clock, left)
                        lessons = replace(lessons, work=lessons.work + model.solver.work)
            schedule |= found or dict.fromkeys(wanted, start)
        return {unit: schedule[unit] for unit in units if unit in schedule}, lessons

    def rehearse(
        self, topology: Topology, schedule: Schedule, best: Candidate, lessons: Lessons
    ) -> tuple[Candidate, Lessons]:
        """The AC replay. What the schedule left out is tried last. A feeder that fails is a cut."""
        extra = one_more_section(self.map, topology, self._worth_a_try, ties=True)
        plan, lessons = self._carry_out(schedule, [*topology.routes, *extra], best, lessons)
        for feeder, routes in topology.by_feeder.items() if self.effort.cuts else ():
            missed = routes - plan.topology.routes
            short = topology.on(feeder).value - plan.topology.on(feeder).value > self.prices.gap
            if any(short or route.is_transfer for route in missed):
                lessons = lessons.without(routes, "sequence")
        self.log.add_round(topology, plan)
        return plan, lessons

    def polish(self, best: Candidate, lessons: Lessons) -> Candidate:
        """Times the end state anew, where a section may have been held back for nothing: because
        the rehearsal felt its way, or because the linear model missed by a hair.
        """
        felt_its_way = best.improvised or not best.schedule
        for benefit in (0, self.effort.sheddable)[not felt_its_way :]:
            if not (self.effort.polish and best.recloses):
                break
            untimed = replace(best, schedule={})
            schedule, _ = self.schedule_switching(best.topology, untimed, lessons, benefit)
            reached = _up_to(best.topology, schedule)
            if not (benefit and best.schedule) or _pick_ups(reached) < _pick_ups(best.schedule):
                plan, _ = self._carry_out(reached, best.topology.routes, best, lessons)
                best = self.log.better_of(best, plan)
        return best

    @property
    def _worth_a_try(self) -> float:
        return 2 * self.prices.operation if self.effort.polish else math.inf

    def _carry_out(
        self, schedule: Schedule, others: Iterable[Route], best: Candidate | None, lessons: Lessons
    ) -> tuple[Candidate, Lessons]:
        """The `others` come last if there is room; but for the first plan, with all their loads."""
        routes = {*others, *map(route_of, schedule)}
        with self.clock.timing("rehearsal"):
            flow = flow_between(self.map, Topology(frozenset(routes)))
            new = [route for route in flow.routes if not route.is_present]
            units = flow.columns.in_order(new) if self.effort.polish else []
            clock = self.clock if best else Clock(math.inf)
            rest = [u for u in units if u not in schedule and (isinstance(u, Route) or best)]
            last = dict.fromkeys(rest, self.outage.scenario.switching.horizon_minutes + 1)
            rehearsal = Rehearsal(self.replay, flow, lessons, self.effort, clock)
            started, can_lose = self.clock.elapsed, best and not self.prices.energy_first
            to_beat = best.totals.value - 2 * self.prices.gap if best and can_lose else 0
            plan = rehearsal.run({**schedule, **last}, to_beat)
        self.clock.verifying_seconds = max(
            self.clock.verifying_seconds, self.clock.elapsed - started
        )
        lasting = rehearsal.lessons.corrections.without_luck(flow, lessons.corrections)
        wasted = rehearsal.failures * len(self.outage.network.node_names) / self.effort.ac_nodes
        return plan, replace(rehearsal.lessons, corrections=lasting, work=lessons.work + wasted)

    def _with_whole_loads(self, topology: Topology, part: LinearFlow, lessons: Lessons) -> Topology:
        feeders = {route.feeder for route in part.routes} & topology.routes
        flow = LinearFlow(self.map, topology.routes, feeders)
        elsewhere = replace(topology, loads=topology.loads.difference(flow.columns.items))
        goal = Goal(elsewhere, routes_are_settled=True)
        effort = replace(self.effort, nodes=10 * self.effort.nodes)  # of a far smaller model
        model = TopologyModel(flow, goal, self.prices, effort, self.clock)
        return model.choose_loads(lessons.corrections.errors(flow)) or topology

    def _units(self, flow: LinearFlow, goal: Topology, extra: Iterable[Unit] = ()) -> list[Unit]:
        wanted = {*(goal.routes - self.map.present.routes), *goal.loads, *extra}
        return [unit for unit in flow.columns.in_order(flow.routes) if unit in wanted]

    def _seen_after_the_trip(self, flow: LinearFlow, lessons: Lessons) -> Lessons:
        if not (flow.routes and self.effort.cuts) or any(not r.is_present for r in flow.steady):
            return lessons
        since = np.where(flow.columns.within(self.map.present), -np.inf, np.inf)
        seen = lessons.corrections.first_seen(flow, flow.columns.levels(since, 0), self.after_trip)
        return replace(lessons, corrections=seen)

    def _try_settled(
        self, flow: LinearFlow, topology: Topology, best: Candidate, lessons: Lessons
    ) -> tuple[Lessons, float]:
        """What the settled state teaches, and by how many tolerances the model had overrated it."""
        if not self.effort.cuts or self.map.planned:
            return lessons, 0
        replay, state = self.replay, self.map.settled_state(topology)
        replay.restart()
        if (values := replay.simulator.solve(state, SETTLED)) is None:
            ties = frozenset(
                route for route in topology.routes - best.topology.routes if route.closes
            )
            return (lessons.without(ties, "no_solution"), math.inf) if ties else (lessons, 0)
        on = flow.columns.within(topology)
        levels = flow.columns.levels(np.where(on, 0, np.inf), SETTLED)
        frame = Frame(0, "settled", state, values, replay.frames[0].positions)
        wiser = lessons.with_state(flow, levels, frame, stage=1)
        before, after = (flow.excess(levels, e.corrections.errors(flow)) for e in (lessons, wiser))
        return wiser, float(np.minimum(after, after - before)[on[flow.live_column]].max(initial=0))


def _up_to(end: Topology, schedule: Schedule) -> Schedule:
    """A section whose loads all have switches needs no hold: it goes live with its parent."""
    reached = {unit: minute for unit, minute in schedule.items() if route_of(unit) in end.routes}
    for route in sorted(end.routes, key=lambda route: route.number):
        if route.parent in reached and not (route.closes or route.firm_value):
            reached.setdefault(route, reached[route.parent])
    return reached


def _pick_ups(schedule: Schedule) -> int:
    return sum(not move.load for move in moves_of(schedule))
