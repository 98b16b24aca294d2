"""Stage 1: the most load, then the least effort, in ever wider sets of routes.

The MILP over all routes is slow to prove anything, while most answers lie a short detour away.
So each wider set is asked only to beat the best so far, within a budget of work. Work is counted
in the size of the models, not in seconds, so that the same input gives the same plan.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import inf

from cosim.clock import Clock
from cosim.linear.limit import Limit
from cosim.linear.pickups import SETTLED, PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import LimitRows
from cosim.optimize.topology import GENERATOR_EFFORT, Cuts, Topology, TopologyModel

SMALL = 60  # routes; so few are searched all at once, and to the end
WORK = {"load": 2200, "effort": 1800}  # for each minute of the time limit; about 4 s each
_RELAXED_PASSES, _PROBES, _MISSES = 8, 5, 4
_OPERATION_PRICE = 0.2  # as a share of the gap
_ANY_EFFORT = 1e5
_CLOSE_CALL = 3  # tolerances

Goal = Callable[[TopologyModel], None]
# Solves a topology in AC and corrects the rows. If it fails: which limit, and in which state.
Probe = Callable[[Topology], tuple[Limit | None, int] | None]


def most_kw(rows: LimitRows, pickups: PickUps, clock: Clock) -> float | None:
    """A bound on the settled kW: the relaxation, with no cut and nothing of cold load."""
    model = TopologyModel(rows, pickups, Cuts(), rows.flow.routes, clock)
    model.pursue_kw()
    for _ in range(_RELAXED_PASSES):
        found = model.solve(relaxed=True, sure=True)
        if not (found and model.learn_from(found, [SETTLED])):
            break
    return float(pickups.kw @ found.levels) if found else None


class TopologySearch:
    """`reaches` are the sets of routes, narrowest first."""

    def __init__(self, rows: LimitRows, pickups: PickUps, probe: Probe, clock: Clock) -> None:
        self.rows, self.pickups, self.probe, self.clock = rows, pickups, probe, clock
        self.flow, self.cuts = rows.flow, Cuts()
        solver, every = self.flow.outage.scenario.solver, self.flow.routes
        groups = dict.fromkeys(group for route in every for _, group in self.flow.groups(route))
        self.reachable_value = sum(group.value for group in groups)
        self.gap = solver.gap * self.flow.outage.evenness
        detours = sorted({route.detour for route in every} - {0})
        sets = [[route for route in every if route.detour <= most] for most in detours]
        nearer = [own for own, wider in pairwise(sets) if len(wider) > SMALL]
        self.reaches = nearer[:3] + sets[-1:]
        self._allowance = {aim: work * max(1, solver.time_limit / 60) for aim, work in WORK.items()}
        self._spent = dict.fromkeys(WORK, 0.0)
        self._misses = 0
        # Where it is cheap, the AC flow and not the linear model decides the close calls.
        self._slack = 0 if pickups.singles or len(every) > 2 * SMALL else _CLOSE_CALL

    def require(self, limit: Limit) -> None:
        self.cuts.limits.setdefault((limit, SETTLED))

    def reach_of(self, topology: Topology) -> int:
        return next(
            n for n, routes in enumerate(self.reaches) if set(topology.routes) <= set(routes)
        )

    def best(
        self, above: float, below: float = inf, reaches: slice = slice(None)
    ) -> Topology | None:
        """The best topology whose value lies between the two, if one is found."""
        for aim, allowance in self._allowance.items():  # a later round can always do a little
            self._spent[aim] = min(self._spent[aim], 0.75 * allowance)
        found: list[Topology] = []
        with self.clock.at_most(0.5):
            for better in self._more_load(above, below, self.reaches[reaches]):
                found.append(better)
        if not found and self.clock.ran_short:
            found += filter(
                None, [next(self._more_load(above, below, self.reaches[reaches]), None)]
            )
        with self.clock.at_most(0.3):
            for better in self._less_effort(found[-1]) if found else ():
                found.append(better)
        return found[-1] if found else None

    def _more_load(
        self, value: float, below: float, reaches: list[list[Route]]
    ) -> Iterator[Topology]:
        before = inf
        for routes in reaches:
            if value == before > 0 and routes is self.reaches[-1] and len(routes) > 4 * SMALL:
                return  # the widest set is the dearest, and seldom helps where the last did not
            before = value
            small, ceiling, self._misses = len(routes) <= SMALL, inf, 0
            price = _OPERATION_PRICE * self.gap * self.reachable_value / (100 if small else 1)
            while (wanted := self._more_than(value)) <= min(below, self.reachable_value):
                if not self._afford("load", routes, patience=1 if value else 3):
                    return
                goal = partial(TopologyModel.pursue_load, at_least=wanted, per_operation=price)
                capped = partial(goal, at_most=min(ceiling, below))
                claimed = self._propose(routes, capped, gap=self.gap * (0.2 if small else 2))
                found = claimed and self._settle(claimed, goal, gap=self.gap / 5)
                if found:
                    value = found.value
                    yield found
                if claimed and not found:
                    # Where the linear model keeps erring, first secure something modest.
                    step = min(0.5, 0.04 * (self._misses - _MISSES + 2)) * (claimed.value - value)
                    ceiling = claimed.value - step if self._misses >= _MISSES else inf
                elif ceiling < inf and (small or not found):
                    ceiling, self._misses = inf, 0
                elif not claimed or self._more_than(value) > claimed.value:
                    break

    def _more_than(self, value: float) -> float:
        """The next value that is worth a search: clearly more, or everything."""
        step = 1e-5 * self.flow.outage.evenness**0.5 * self.reachable_value + 1e-9
        return max(value + step, min(value * (1 + self.gap), self.reachable_value - step / 2))

    def _less_effort(self, best: Topology) -> Iterator[Topology]:
        shed = best.value < self.reachable_value * (1 - 1e-5) and self.pickups.singles
        value = best.value * (1 - (self.gap / 2 if shed else 1e-5))
        ease = partial(TopologyModel.pursue_ease, at_least=value)
        if found := self._settle(best, partial(ease, most_effort=_ANY_EFFORT), abs_gap=0.01):
            yield found
        effort, first = found.effort if found else _ANY_EFFORT, self.reach_of(best)
        for routes in [self.reaches[first], *self.reaches[first + 1 :][-2:]]:
            # Further out, only a plan with fewer generators is worth the search.
            close = 1e-5 if len(routes) <= SMALL else 0.02
            saving = close if routes is self.reaches[first] else GENERATOR_EFFORT / 2
            while effort > saving and self._afford("effort", routes):
                goal = partial(ease, most_effort=effort - saving)
                if (claimed := self._propose(routes, goal, abs_gap=1.5 * close)) is None:
                    break
                if found := self._settle(claimed, goal, abs_gap=close / 2):
                    effort = found.effort
                    yield found
                    if effort < claimed.effort + 2.5 * close:
                        break

    def _afford(self, aim: str, routes: list[Route], patience: float = 1) -> bool:
        work = max(len(routes), SMALL / 2) * (1 + len(self.cuts.limits) / 100)
        allowed = self._allowance[aim] * (patience + 2 * (len(routes) <= SMALL))
        if self._spent[aim] and self._spent[aim] + work > allowed:
            return False
        self._spent[aim] += work
        return True

    def _propose(self, routes: list[Route], goal: Goal, **gaps: float) -> Topology | None:
        """One MILP solve. Most rows are found beforehand, at the price of an LP."""
        self.rows.corrections.forget_rises()
        goal(model := self._model(routes))
        for _ in range(_RELAXED_PASSES):
            if not (found := model.solve(relaxed=True)):
                return None
            if not model.learn_from(found):
                break
        return model.solve(sure=len(routes) <= SMALL, **gaps)

    def _settle(self, proposed: Topology, goal: Goal, **gaps: float) -> Topology | None:
        """The best that one topology can do within every limit, in AC too, if it meets the goal."""
        limit, cut_off = None, False
        self.rows.corrections.forget_rises()
        for _ in range(_PROBES):
            goal(model := self._model(proposed.routes))
            model.require_all_routes()
            learnt = model.learn_from(proposed)
            while (found := model.solve(**gaps)) and model.learn_from(found):
                learnt = True
            if not found and (cut_off if limit else learnt):
                return None  # the rows now keep it out
            if not found:
                break
            if not (broken := self.probe(found)):
                return found
            again, (limit, state) = self._slack and limit == broken[0], broken
            self._misses += 1
            if limit is None:  # nothing was learnt, and each such solve is slow
                self._misses = max(self._misses, _MISSES)
            if limit is None or again:
                break
            cut_off = self.rows.corrections.keep(limit)
            self.cuts.limits.update({(limit, state): None, (limit, SETTLED): None})
        self.cuts.rule_out(proposed.routes, limit)
        return None

    def _model(self, routes: Sequence[Route]) -> TopologyModel:
        return TopologyModel(self.rows, self.pickups, self.cuts, routes, self.clock, self._slack)
