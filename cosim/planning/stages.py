"""The steps of the loop, each from one value to the next."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.assessment.totals import add_up
from cosim.clock import Clock, Progress
from cosim.effort import Effort
from cosim.linear.flow import LinearFlow, flow_between
from cosim.linear.routes import Load, Route, RouteMap, Topology
from cosim.network.demand import SETTLED
from cosim.opendss.replay import Frame, Replay
from cosim.optimize.prices import set_prices
from cosim.planning.candidate import Candidate
from cosim.planning.first import grow
from cosim.planning.lessons import Lessons
from cosim.planning.moves import TRANSFERS_FIRST, Schedule
from cosim.planning.parts import Part, dark_areas, part_around
from cosim.planning.rehearsal import Rehearsal
from cosim.planning.rounds import Round


_SHEDDABLE = 5.0  # tolerances of excess that leaving a few single loads off will mend


@dataclass
class Log:
    plans: list[Candidate] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)


class Stages:
    def __init__(
        self,
        replay: Replay,
        planned: bool,
        effort: Effort,
        clock: Clock,
        progress: Progress,
        log: Log,
    ) -> None:
        self.replay, self.outage, self.effort, self.clock = replay, replay.outage, effort, clock
        self.progress, self.log, self.prices = progress, log, set_prices(replay.outage)
        assert replay.frames[0].values is not None
        with clock.timing("linearise"):
            self.map = RouteMap(self.outage, replay.aim, replay.frames[0].values, planned)
        self.idle = Candidate((), add_up(self.outage, replay.frames[:1]), self.map.present, {})
        self._recorded = 0

    def first_plan(self) -> tuple[Candidate, Lessons]:
        """It takes no notice of the time limit, so that a busy machine still gets a plan."""
        lessons, topology = Lessons(), self.map.present
        if not self.effort.first_plan:
            return self.idle, lessons
        with self.clock.timing("linearise"):
            for area in dark_areas(self.map):
                flow = part_around(
                    self.map, area, topology, self.effort.routes, transfers=False
                ).flow
                lessons = self._seen_after_the_trip(flow, lessons)
                topology = grow(flow, topology, lessons.corrections.errors(flow), self.prices)
        flow = flow_between(self.map, topology)
        schedule = dict.fromkeys(self._units(flow, topology), 0.0)
        plan, lessons = self.rehearse(topology, schedule, lessons, Clock(math.inf))
        return self.better_of(self.idle, replace(plan, schedule={})), lessons  # for stage 2 to time

    def cannot_be_beaten(self, plan: Candidate) -> bool:
        """All is back through one tie, with no switch opened but to isolate a fault."""
        purposes = [step.purpose for step in plan.steps]
        simple = purposes.count("isolate") == len(purposes) - 1 and not plan.totals.generators
        return (
            plan.restores_all(self.prices)
            and simple
            and len(purposes) <= 2
            or not self.effort.stage_1
        )

    def choose_topology(
        self, part: Part, best: Candidate, lessons: Lessons
    ) -> tuple[Topology | None, Lessons]:
        """Stage 1. Each answer is at once solved in AC, settled, and sent back if that breaks a limit."""
        with self.clock.timing("import"):
            from cosim.optimize.topology import Goal, TopologyModel

        flow, prices = part.flow, self.prices
        if not flow.routes:
            return None, lessons
        lessons = self._seen_after_the_trip(flow, lessons)
        with self.clock.timing("stage 1"):
            keeps_all = best.restores_all(prices) and not prices.energy_first
            to_beat = best.score(prices) + (0 if keeps_all else prices.operation / 2)
            model = TopologyModel(
                flow, Goal(best.topology, to_beat, keeps_all), prices, self.effort, self.clock
            )
            for routes in lessons.excluded:
                model.exclude(routes)
            for _ in range(self.effort.proposals):
                self._record_cuts(lessons)
                topology = model.solve(lessons.corrections.errors(flow))
                if topology is None or topology.routes in lessons.tried:
                    return None, lessons
                lessons, excess = self._probe(flow, topology, lessons)
                if excess <= (_SHEDDABLE if topology.loads else 1):
                    break
            if flow.columns.is_switched.any():
                settled = LinearFlow(
                    self.map,
                    topology.routes,
                    {route.feeder for route in flow.routes} & topology.routes,
                )
                loads = TopologyModel(
                    settled,
                    Goal(
                        replace(topology, loads=topology.loads.difference(settled.columns.items)),
                        None,
                        False,
                        True,
                    ),
                    prices,
                    self.effort,
                    self.clock,
                )
                topology = loads.solve(lessons.corrections.errors(settled)) or topology
        return topology, replace(lessons, tried=lessons.tried | {topology.routes})

    def schedule_switching(self, topology: Topology, best: Candidate, lessons: Lessons) -> Schedule:
        """Stage 2, for each feeder that has changed. Transfers come first."""
        from cosim.optimize.schedule import ScheduleModel

        with self.clock.timing("stage 2"):
            more = self._one_more_section(topology)
            flow = flow_between(self.map, topology, more)
            units, errors = self._units(flow, topology, more), lessons.corrections.errors(flow)
            schedule = {u: TRANSFERS_FIRST for u in units if isinstance(u, Route) and u.is_transfer}
            start = (
                sum(2 * self.outage.rules.minutes(u.closes[0]) for u in schedule if u.closes) + 2
            )  # type: ignore[union-attr]
            by_feeder: dict[Route, list[Route | Load]] = {}
            for unit in (unit for unit in units if unit not in schedule):
                by_feeder.setdefault(_route_of(unit).feeder, []).append(unit)
            most = self.outage.scenario.switching.max_operations
            for feeder, own in by_feeder.items():
                wanted = [unit for unit in own if unit not in more]
                if topology.by_feeder[feeder] == best.topology.by_feeder.get(feeder) and all(
                    u in best.schedule for u in wanted
                ):
                    schedule |= {unit: best.schedule[unit] for unit in wanted}
                    continue
                model, found = ScheduleModel(flow, topology, own, errors, start), None
                if self.effort.stage_2 and not model.all_at_once():
                    left = (
                        None
                        if most is None
                        else most
                        - 2 * sum(m < 0 and bool(_route_of(u).closes) for u, m in schedule.items())
                    )
                    found = model.solve(self.prices, self.effort, self.clock, left)
                schedule |= found or dict.fromkeys(wanted, start)
        return {unit: schedule[unit] for unit in units if unit in schedule}

    def rehearse(
        self, topology: Topology, schedule: Schedule, lessons: Lessons, clock: Clock | None = None
    ) -> tuple[Candidate, Lessons]:
        """The AC replay. What the schedule left out is tried last. A feeder that falls short is a cut."""
        with self.clock.timing("rehearsal"):
            more = self._one_more_section(topology, ties=clock is not None)
            flow = flow_between(self.map, topology, [*more, *map(_route_of, schedule)])
            rest = [
                u
                for u in flow.columns.in_order(flow.routes)
                if u not in schedule and not _route_of(u).is_present
            ]
            rest = [unit for unit in rest if clock is None or isinstance(unit, Route)]
            last = dict.fromkeys(
                rest if self.effort.polish else (),
                self.outage.scenario.switching.horizon_minutes + 1,
            )
            rehearsal = Rehearsal(self.replay, flow, lessons, self.effort, clock or self.clock)
            plan, lessons = rehearsal.run({**schedule, **last}), rehearsal.lessons
        for feeder, routes in topology.by_feeder.items():
            short = topology.on(feeder).value - plan.topology.on(feeder).value > self.prices.gap
            unreached = not routes <= plan.topology.routes and any(
                r.is_transfer for r in routes - plan.topology.routes
            )
            if (
                self.effort.cuts
                and clock is None
                and (unreached or (short and not routes <= plan.topology.routes))
            ):
                lessons = lessons.without(routes, "sequence")
        closes = tuple(n for r in sorted(topology.routes, key=lambda r: r.number) for n in r.closes)
        kw = round(topology.kw, 2), round(plan.totals.restored_kw, 2)
        self.log.rounds.append(
            Round(len(self.log.rounds) + 1, closes, *kw, self.is_as_promised(topology, plan), ())
        )
        return plan, lessons

    def better_of(self, best: Candidate, plan: Candidate) -> Candidate:
        self.log.plans.append(plan)
        if plan.rank(self.prices) <= best.rank(self.prices):
            return best
        totals = plan.totals
        self.progress(
            f"Best so far: {totals.restored_kw:,.0f} of {totals.lost_kw:,.0f} kW in {totals.operations} operations"
        )
        return plan

    def is_as_promised(self, topology: Topology, plan: Candidate) -> bool:
        return plan.totals.value >= topology.value - 2 * self.prices.gap

    def _units(
        self, flow: LinearFlow, topology: Topology, more: list[Route] | None = None
    ) -> list[Route | Load]:
        units = flow.columns.in_order(flow.routes)
        wanted = (topology.routes - self.map.present.routes) | topology.loads | set(more or ())
        return [unit for unit in units if unit in wanted]

    def _one_more_section(self, topology: Topology, ties: bool = False) -> list[Route]:
        """For the polish: the way on to each nearest section that has load and is still dark."""
        served, found = {route.section for route in topology.routes}, list[Route]()
        stack = (
            sorted(topology.routes, key=lambda route: -route.number) if self.effort.polish else []
        )
        while stack:
            for route in self.map.onward(stack.pop()):
                if (
                    route.section.dark
                    and route.section not in served
                    and (ties or not route.closes)
                ):
                    served.add(route.section)
                    if not route.section.has_load:
                        stack.append(route)
                    elif self.map.value(route.section) > 2 * self.prices.operation:
                        found += [
                            r for r in route.lineage if r not in topology.routes and r not in found
                        ]
        return found

    def _seen_after_the_trip(self, flow: LinearFlow, lessons: Lessons) -> Lessons:
        levels = flow.columns.levels(
            np.where(flow.columns.within(self.map.present), -np.inf, np.inf), 0
        )
        if not (flow.routes and self.effort.cuts) or any(not r.is_present for r in flow.steady):
            return lessons
        assert self.replay.frames[0].values is not None
        return replace(
            lessons,
            corrections=lessons.corrections.first_seen(flow, levels, self.replay.frames[0].values),
        )

    def _probe(
        self, flow: LinearFlow, topology: Topology, lessons: Lessons
    ) -> tuple[Lessons, float]:
        """What the settled state teaches, and by how many tolerances the model had overrated it."""
        if not self.effort.cuts or self.map.planned:
            return lessons, 0
        replay, state = self.replay, self.map.settled_state(topology)
        replay.restart()
        if (values := replay.simulator.solve(state, SETTLED)) is None:
            return lessons, 0
        on = flow.columns.within(topology)
        levels = flow.columns.levels(np.where(on, 0, np.inf), SETTLED)
        frame = Frame(0, "settled", state, values, replay.frames[0].positions)
        wiser = lessons.with_state(flow, levels, frame, stage=1)
        before, after = (
            flow.excess(levels, each.corrections.errors(flow)) for each in (lessons, wiser)
        )
        return wiser, float(np.minimum(after, after - before)[on[flow.live_column]].max(initial=0))

    def _record_cuts(self, lessons: Lessons) -> None:
        """Only now, as they go into a model."""
        if (new := lessons.cuts[self._recorded :]) and self.log.rounds:
            self.log.rounds[-1] = replace(self.log.rounds[-1], cuts=self.log.rounds[-1].cuts + new)
            self._recorded = len(lessons.cuts)


def _route_of(unit: Route | Load) -> Route:
    return unit if isinstance(unit, Route) else unit[0]
