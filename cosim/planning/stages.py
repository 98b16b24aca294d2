"""The steps of the loop, each from one value to the next."""

import copy
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cosim.base.clock import Clock
from cosim.base.effort import Effort
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import PickUp, Route, RouteMap, Topology, route_of
from cosim.network.demand import SETTLED
from cosim.opendss.frames import Frame
from cosim.opendss.replay import Replay
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.topology import Incumbent, Shortfall, TopologyModel
from cosim.planning.candidate import Candidate
from cosim.planning.findings import Findings
from cosim.planning.first import grow
from cosim.planning.lessons import Lessons
from cosim.planning.moves import Phase, Schedule, Turn, moves_of
from cosim.planning.parts import Part, dark_areas, one_more_section, ties_into
from cosim.planning.rehearsal import Rehearsal

log = logging.getLogger(__name__)


class Stages:
    def __init__(
        self,
        replay: Replay,
        idle: Candidate,
        planned: bool,
        relieving: bool,
        effort: Effort,
        clock: Clock,
        findings: Findings,
    ) -> None:
        """With `planned`, the plan may set the taps and capacitors that the scenario hands to it.

        Without `relieving`, a limit that is to be relieved is taken as one that may stay broken.
        """
        self.replay, self.problem, self.effort, self.clock = replay, replay.problem, effort, clock
        self.findings, self.prices, self.relieving = findings, findings.prices, relieving
        bounds = replay.final_planning_bounds if relieving else replay.planning_bounds
        self.overloaded_zones = idle.overloaded_zones if relieving else frozenset[int]()
        assert replay.frames[0].values is not None
        with clock.timing("linearise"):
            self.map = RouteMap(self.problem, bounds, replay.frames[0].values, planned)
        self.idle = replace(idle, topology=self.map.present)

    def priced(self, operation: float, effort: Effort) -> "Stages":
        """With another price of an operation. Its plans are kept, but not its rounds."""
        other = copy.copy(self)
        other.prices, other.effort = replace(self.prices, operation=operation), effort
        other.findings = Findings(other.prices, lambda _: None, self.findings.plans)
        return other

    def first_plan(self) -> tuple[Candidate, Lessons]:
        """It takes no notice of the time limit, so that a busy machine still gets a plan."""
        lessons, topology = Lessons(), self.map.present
        if not self.effort.first_plan:
            return self.idle, lessons
        with self.clock.timing("linearise"):
            for area in dark_areas(self.map):
                flow = ties_into(self.map, area, topology, 2 * self.effort.routes)
                lessons = self._seen_at_the_start(flow, lessons)
                errors = lessons.corrections.errors(flow)
                topology = grow(flow, topology, errors, self.prices, self.effort)
        pick_ups = self._pick_ups(flow_between(self.map, topology), topology)
        at_once = dict.fromkeys(pick_ups, Turn(Phase.PICK_UP, self.problem.start.minute))
        extra = one_more_section(self.map, topology, self._worth_a_try, ties=True)
        plan, lessons = self._carry_out(at_once, extra, None, lessons)
        self.findings.add_round(topology, plan)
        untimed = replace(plan, schedule={})  # so that stage 2 may time it
        return self.findings.better_of(self.idle, untimed), lessons

    def plan_for_normal(self) -> Candidate:
        """As far towards the normal routes as holds."""
        topology = self.map.normal()
        lessons = self._seen_at_the_start(flow_between(self.map, topology), Lessons())
        schedule, lessons = self.schedule_switching(topology, self.idle, lessons)
        plan, _ = self._carry_out(schedule, topology.routes, self.idle, lessons)
        self.findings.add_round(topology, plan)
        self.findings.better_of(self.idle, plan)
        return plan

    def choose_topology(
        self, batch: Sequence[Part], best: Candidate, lessons: Lessons
    ) -> tuple[Topology | None, Lessons]:
        """Stage 1, for parts that share no feeder. Their effort counts as if spent side by side."""
        before, spent, answers = lessons.effort_spent, lessons.effort_spent, list[Topology]()
        for part in batch:
            answer, lessons = self._choose_within(part, best, replace(lessons, effort_spent=before))
            spent = max(spent, lessons.effort_spent)
            answers += [answer] if answer else []
        topology = best.topology.with_changes(answers) if answers else None
        return topology, replace(lessons, effort_spent=spent)

    def _choose_within(
        self, part: Part, best: Candidate, lessons: Lessons
    ) -> tuple[Topology | None, Lessons]:
        """An answer is at once solved in AC, settled, and sent back if that fails."""
        flow, effort = part.flow, self.effort
        if not flow.routes:
            return None, lessons
        lessons = self._seen_at_the_start(flow, lessons)
        with self.clock.timing("stage 1"):
            model = self._topology_model(flow, self._incumbent(best, part), effort, lessons)
            model.recall(lessons.overloaded, lessons.corrections.errors(flow))
            for _ in range(effort.proposals * (1 if model.incumbent.holds else 2)):
                self.findings.add_cuts(lessons.cuts)
                model.add_exclusions(lessons.excluded)
                model.add_shortfalls(lessons.shortfalls)
                model.add_other_ties(lessons.exhausted_ties(effort.rounds_on_the_same_ties))
                topology = model.solve(lessons.corrections.errors(flow))
                if topology is None or topology.routes in lessons.tried:
                    topology = None
                    break
                lessons, excess = self._try_settled(flow, topology, best, lessons)
                log.debug("stage 1: %.0f kW, %.1f tolerances over in AC", topology.kw, excess)
                if excess <= (
                    effort.sheddable if topology.loads else 1 if model.incumbent.holds else 0.2
                ):
                    break
                if model.effort_spent > effort.per_part:
                    topology = topology if math.isfinite(excess) else None
                    break
            lessons = replace(lessons, overloaded=model.overloaded).after_spending(
                model.effort_spent
            )
            if topology is None:
                log.debug("stage 1: nothing better among %d routes", len(flow.routes))
                return None, lessons
            if flow.columns.is_switched.any():
                topology = self._with_whole_loads(topology, flow, lessons)
        return topology, replace(lessons, tried=lessons.tried | {topology.routes})

    def _incumbent(self, best: Candidate, part: Part) -> Incumbent:
        prices = self.prices
        keeps_all = best.restores_all(prices) and not prices.energy_first
        zones = (zone for route in part.flow.routes for zone in route.section.zones)
        if self.relieving and not best.overloaded_zones.isdisjoint(zones):
            return Incumbent(best.topology, keeps_all=not prices.most_value, holds=False)
        to_beat = best.score(prices) + (0 if keeps_all else prices.operation / 2)
        return Incumbent(best.topology, to_beat, keeps_all)

    def _topology_model(
        self, flow: LinearFlow, incumbent: Incumbent, effort: Effort, lessons: Lessons
    ) -> TopologyModel:
        stores = self.replay.frames[0].stores()
        return TopologyModel(
            flow, incumbent, stores, self.prices, effort, self.clock, lessons.any_order
        )

    def schedule_switching(
        self,
        topology: Topology,
        best: Candidate,
        lessons: Lessons,
        extra_margin: float = 0,
        polishing: bool = False,
    ) -> tuple[Schedule, Lessons]:
        """Stage 2, for each feeder that has changed. Transfers come first.

        `extra_margin` loosens every limit by this many tolerances, so that AC decides a narrow miss.
        """
        further = one_more_section(self.map, topology, self._worth_a_try, ties=False)
        flow, optional = flow_between(self.map, topology, further), set[PickUp](further)
        if self.problem.demand.is_timed:  # other loads than those of stage 1 may serve for longer
            large = flow.columns.is_switched & flow.columns.is_large(self.effort.divisible)
            loads = flow.columns.loads(np.flatnonzero(large))
            optional |= {load for load in loads if load[0] in topology.routes} - topology.loads
        pick_ups = self._pick_ups(flow, topology, optional)
        errors = lessons.corrections.errors(flow) - extra_margin
        transfers = [each for each in pick_ups if isinstance(each, Route) and each.is_transfer]
        ties = [route.closes[0] for route in transfers if route.closes]
        # Each transfer takes two operations, and so does the first pick-up.
        start = self.problem.start.minute + 2 * sum(map(self.problem.rules.minutes, ties)) + 2
        operations_left = self.problem.operations_left
        operations_left = operations_left and operations_left - 2 * len(ties)
        for_energy = polishing or not self._is_timed_later(topology)
        schedule: dict[PickUp, Turn] = dict.fromkeys(transfers, Turn(Phase.TRANSFER))
        for feeder, routes in topology.by_feeder.items():
            own = [p for p in pick_ups if route_of(p).feeder is feeder and p not in schedule]
            wanted = [each for each in own if each not in optional]
            if routes == best.topology.by_feeder.get(feeder) and best.schedule.keys() >= set(
                wanted
            ):
                schedule |= {each: best.schedule[each] for each in wanted}
                continue
            minutes = None
            if own and self.effort.stage_2:
                with self.clock.timing("stage 2"):
                    stores = self.replay.frames[0].stores()
                    model = ScheduleModel(
                        flow, topology, own, errors, start, stores, self.effort, lessons.any_order
                    )
                    if not model.all_at_once():
                        minutes = model.solve(self.prices, self.clock, operations_left, for_energy)
                        operations_left = operations_left and operations_left - model.operations
                        lessons = lessons.after_spending(model.solver.effort_spent)
            for each, minute in (minutes or dict.fromkeys(wanted, start)).items():
                schedule[each] = Turn(Phase.PICK_UP, minute)
        return {each: schedule[each] for each in pick_ups if each in schedule}, lessons

    def rehearse(
        self, topology: Topology, schedule: Schedule, best: Candidate, lessons: Lessons
    ) -> tuple[Candidate, Lessons]:
        """The AC replay. What the schedule left out is tried last. A feeder that fails is a cut."""
        extra = one_more_section(self.map, topology, self._worth_a_try, ties=True)
        plan, lessons = self._carry_out(schedule, [*topology.routes, *extra], best, lessons)
        for feeder, routes in topology.by_feeder.items() if self.effort.cuts else ():
            asked, reached = topology.on(feeder), plan.topology.on(feeder).value
            missed = routes - plan.topology.routes
            if any(route.is_transfer for route in missed):
                lessons = lessons.without(routes, "sequence")
            elif missed and (short := asked.value - reached) > self.prices.gap:
                most_value = asked.value - self.effort.shortfall_share * short
                lessons = lessons.with_shortfall(Shortfall(asked, most_value))
        if self.effort.cuts and plan.rank(self.prices) <= best.rank(self.prices):
            lessons = replace(lessons, failed_ties=(*lessons.failed_ties, topology.ties))
        self.findings.add_round(topology, plan)
        return plan, lessons

    def polish(self, best: Candidate, lessons: Lessons) -> Candidate:
        """Times the best topology anew, in case a section was held back for nothing.

        That happens where the rehearsal left its schedule, or the linear model missed by a hair.
        """
        had_no_schedule = (
            best.left_its_schedule or not best.schedule or self._is_timed_later(best.topology)
        )
        for extra_margin in (0, self.effort.sheddable)[not had_no_schedule :]:
            if not (self.effort.polish and best.recloses):
                break
            untimed = replace(best, schedule={})
            schedule, _ = self.schedule_switching(
                best.topology, untimed, lessons, extra_margin, polishing=True
            )
            reached = _up_to(best.topology, schedule)
            is_shorter = _count_moves(reached) < _count_moves(best.schedule)
            if is_shorter or not (extra_margin and best.schedule):
                plan, _ = self._carry_out(reached, best.topology.routes, best, lessons)
                best = self.findings.better_of(best, plan)
        return best

    def _is_timed_later(self, topology: Topology) -> bool:
        """In a storm, timing for the least energy is slow, and most topologies are soon beaten."""
        picked_up = sum(bool(route.unswitched_value) for route in topology.routes)
        is_complete = topology.value >= self.prices.most_value * (1 - 1e-9)
        return picked_up > self.effort.holdable and not is_complete

    @property
    def _worth_a_try(self) -> float:
        return 2 * self.prices.operation if self.effort.polish else math.inf

    def _carry_out(
        self, schedule: Schedule, others: Iterable[Route], best: Candidate | None, lessons: Lessons
    ) -> tuple[Candidate, Lessons]:
        """The `others` come last, if there is room. There is no `best` yet for the first plan."""
        routes = {*others, *map(route_of, schedule)}
        with self.clock.timing("rehearsal"):
            flow = flow_between(self.map, Topology(frozenset(routes)))
            staying = (r for r in flow.routes if r.is_present and (r in routes or not best))
            chosen = {*staying, *(route for route in flow.routes if not route.is_present)}
            in_order = flow.columns.in_order(r for r in flow.routes if r in chosen)
            last = {
                each: Turn(Phase.IF_ROOM_IS_LEFT)
                for each in (in_order if self.effort.polish else ())
                if each not in schedule and _is_left_to_try(each, is_first_plan=not best)
            }
            clock = self.clock if best else Clock(math.inf)
            rehearsal = Rehearsal(self.replay, flow, lessons, self.effort, clock)
            started, to_beat = self.clock.elapsed, 0.0
            if best and not (self.prices.energy_first or (best.excess_left and self.relieving)):
                to_beat = best.totals.value - 2 * self.prices.gap
            plan = rehearsal.run({**schedule, **last}, to_beat)
        self.clock.verifying_seconds = max(
            self.clock.verifying_seconds, self.clock.elapsed - started
        )
        lasting = rehearsal.lessons.corrections.lasting(flow, lessons.corrections)
        wasted = rehearsal.failures * len(self.problem.network.node_names) / self.effort.ac_nodes
        return plan, replace(rehearsal.lessons, corrections=lasting).after_spending(wasted)

    def _with_whole_loads(self, topology: Topology, part: LinearFlow, lessons: Lessons) -> Topology:
        feeders = {route.feeder for route in part.routes} & topology.routes
        flow = LinearFlow(self.map, topology.routes, feeders)
        elsewhere = replace(topology, loads=topology.loads.difference(flow.columns.items))
        effort = replace(self.effort, nodes=10 * self.effort.nodes)  # of a far smaller model
        model = self._topology_model(
            flow, Incumbent(elsewhere, routes_are_settled=True), effort, lessons
        )
        return model.choose_loads(lessons.corrections.errors(flow)) or topology

    def _pick_ups(
        self, flow: LinearFlow, end: Topology, extra: Iterable[PickUp] = ()
    ) -> list[PickUp]:
        wanted = {*(end.routes - self.map.present.routes), *end.loads, *extra}
        return [each for each in flow.columns.in_order(flow.routes) if each in wanted]

    def _seen_at_the_start(self, flow: LinearFlow, lessons: Lessons) -> Lessons:
        if not (flow.routes and self.effort.cuts) or any(not r.is_present for r in flow.steady):
            return lessons
        since = np.where(flow.columns.within(self.map.present), -np.inf, np.inf)
        levels = flow.columns.levels(since, self.problem.start.minute)
        seen = lessons.corrections.first_seen(flow, levels, self.map.at_start)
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
        levels = flow.columns.levels(np.where(on, self.problem.start.minute, np.inf), SETTLED)
        frame = Frame(0, "settled", state, values, replay.frames[0].positions)
        wiser = lessons.with_state(flow, levels, frame, stage=1)
        before, after = (flow.excess(levels, e.corrections.errors(flow)) for e in (lessons, wiser))
        return wiser, float(np.minimum(after, after - before)[on[flow.live_column]].max(initial=0))


def _is_left_to_try(pick_up: PickUp, is_first_plan: bool) -> bool:
    """The first plan takes a further section with all of its loads, or not at all."""
    if isinstance(pick_up, Route):
        return not pick_up.is_present
    return not is_first_plan or pick_up[0].is_present


def _up_to(end: Topology, schedule: Schedule) -> Schedule:
    """A section whose loads all have switches needs no hold: it goes live with its parent."""
    reached = {each: turn for each, turn in schedule.items() if route_of(each) in end.routes}
    for route in sorted(end.routes, key=lambda route: route.number):
        if route.parent in reached and not (route.closes or route.unswitched_value):
            reached.setdefault(route, reached[route.parent])
    return reached


def _count_moves(schedule: Schedule) -> int:
    return sum(not move.load for move in moves_of(schedule))
