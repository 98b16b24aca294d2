"""Stage 1: the most load, then the least effort, in ever wider sets of routes.

The MILP over all routes is slow to prove anything, while most answers lie a short detour away.
So each wider set is asked only to beat the best so far, within a budget of work.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import inf

from cosim.clock import Clock
from cosim.linear.limits import Limit, LimitRows
from cosim.linear.pickups import SETTLED, PickUps
from cosim.linear.routes import Route
from cosim.optimize.topology import GENERATOR_EFFORT, Cuts, Topology, TopologyModel

SMALL = 60  # routes; so few are searched all at once, and to the end
WORK = 2500  # routes times MILP solves, for one objective
_RELAXED_PASSES, _PROBES, _MISSES = 8, 5, 4
_OPERATION_PRICE = 0.001  # as a share of all that could be restored
_UNLIMITED = 1e5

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
    def __init__(self, rows: LimitRows, pickups: PickUps, probe: Probe, clock: Clock) -> None:
        self.probe = probe
        self.rows, self.pickups, self.clock, self.cuts = rows, pickups, clock, Cuts()
        self.flow, self.gap = rows.flow, rows.flow.outage.scenario.solver.gap
        groups = {group for route in self.flow.routes for _, group in self.flow.groups(route)}
        self.reachable_value = sum(group.value for group in groups)
        self._work = self._misses = 0

    def require(self, limit: Limit) -> None:
        self.cuts.limits.setdefault((limit, SETTLED))

    def best(self, above: float = 0.0) -> Topology | None:
        """The best topology that restores more than `above`, if there is one."""
        best = None
        with self.clock.at_most(0.35):
            for best in self._more_load(above):  # noqa: B007
                pass
        best = best or next(self._more_load(above), None) if self.clock.ran_short else best
        if best is not None:
            with self.clock.at_most(0.3):
                for best in self._less_effort(best):  # noqa: B007, B020
                    pass
        return best

    def _more_load(self, value: float) -> Iterator[Topology]:
        price, self._work = _OPERATION_PRICE * self.reachable_value, 0
        for routes in self._widening():
            small, ceiling, self._misses = len(routes) <= SMALL, inf, 0
            while (wanted := self._more_than(value)) <= self.reachable_value:
                goal = partial(
                    TopologyModel.pursue_load,
                    at_least=wanted,
                    per_operation=price / 100 if small else price,
                )
                capped = partial(goal, at_most=ceiling)
                claimed = self._propose(routes, capped, gap=self.gap * (0.2 if small else 2))
                found = claimed and self._settle(claimed, goal, gap=self.gap / 5)
                if found:
                    value = found.value
                    yield found
                if claimed and not found:
                    # Where the linear model keeps erring, first secure something modest.
                    ceiling = (value + claimed.value) / 2 if self._misses >= _MISSES else inf
                elif ceiling < inf:
                    ceiling, self._misses = inf, 0
                elif not claimed or self._more_than(value) > claimed.value:
                    break

    def _more_than(self, value: float) -> float:
        """The next value that is worth a search: clearly more, or everything."""
        step = 1e-5 * self.reachable_value + 1e-9
        return max(value + step, min(value * (1 + self.gap), self.reachable_value - step / 2))

    def _less_effort(self, best: Topology) -> Iterator[Topology]:
        shed = best.value < self.reachable_value * (1 - 1e-5) and self.pickups.singles
        value, self._work = best.value * (1 - (self.gap / 2 if shed else 1e-5)), 0
        goal = partial(TopologyModel.pursue_ease, at_least=value, most_effort=_UNLIMITED)
        if found := self._settle(best, goal, abs_gap=0.01):
            yield (best := found)
        effort = found.effort if found else _UNLIMITED
        needed = max(route.detour for route in best.routes)
        for routes in self._widening():
            widest = max(route.detour for route in routes)
            if widest < needed and len(routes) < len(self.flow.routes):
                continue
            # Further out, only a plan with fewer generators is worth the search.
            saving = 0.02 if widest == needed or len(routes) <= SMALL else GENERATOR_EFFORT / 2
            while effort > saving:
                goal = partial(
                    TopologyModel.pursue_ease, at_least=value, most_effort=effort - saving
                )
                claimed = self._propose(routes, goal, abs_gap=0.03)
                if claimed is None:
                    break
                if found := self._settle(claimed, goal, abs_gap=0.01):
                    effort = found.effort
                    yield found
                    if effort < claimed.effort + 0.05:
                        break

    def _widening(self) -> Iterator[list[Route]]:
        every = self.flow.routes
        detours = sorted({route.detour for route in every} - {0})
        sets = [[route for route in every if route.detour <= most] for most in detours]
        yield from (s for s, wider in pairwise(sets) if len(wider) > SMALL)
        yield from sets[-1:]

    def _propose(self, routes: list[Route], goal: Goal, **gaps: float) -> Topology | None:
        """One MILP solve. Most rows are found beforehand, at the price of an LP."""
        self._work += len(routes)
        if self._work > WORK and len(routes) > SMALL:
            return None
        self.rows.forget_rises()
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
        self.rows.forget_rises()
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
            limit, state = broken
            self._misses += 1
            if limit is None:
                break
            cut_off = self.rows.keep(limit)
            self.cuts.limits.update({(limit, state): None, (limit, SETTLED): None})
        self.cuts.rule_out(proposed.routes, limit)
        return None

    def _model(self, routes: Sequence[Route]) -> TopologyModel:
        return TopologyModel(self.rows, self.pickups, self.cuts, routes, self.clock)
