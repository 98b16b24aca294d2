"""A topology for a storm, by simulated annealing in the linear model.

The dark areas of a storm compete for the same feeders, so a gain may take many transfers at once,
which branch and bound is slow to find. The annealing makes one small change at a time, and takes a
change for the worse by a chance that falls with the temperature. A feeder may be overloaded on the
way, at a price. Only a topology with no overload is kept.
"""

import math
import random

from cosim.base.effort import OPERATIONS_TO_A_DEGREE, OVERLOAD_PRICE, Cooling
from cosim.linear.corrections import Corrections
from cosim.linear.one_feeder import FeederLoading, FeederSweep
from cosim.linear.routes import Route, Topology
from cosim.network.links import Link
from cosim.planning.exchanges import Exchange, LiveRoutes
from cosim.planning.lessons import Lessons
from cosim.planning.search import Search

# In units of effort, which are about a second each.
_PER_SECTION_SWEPT, _PER_DRAW = 2.5e-5, 1e-5
_DRAWS_BETWEEN_CHECKS = 100  # of the clock, the temperature and the price of an overload


def suits_annealing(search: Search) -> bool:
    """It chooses whole sections, so most lost load must have no switch of its own."""
    problem, effort = search.problem, search.effort
    values = problem.values * problem.within_reach
    is_unswitched = values[~problem.rules.switchable].sum() > values.sum() / 2
    sections = search.map.sections
    is_small = len(sections) <= effort.annealed_sections and any(each.dark for each in sections)
    is_wanted = effort.annealing and effort.stage_1 and not search.overloaded_zones
    return bool(is_wanted and is_unswitched and is_small and not search.map.planned)


class Annealing:
    def __init__(self, search: Search) -> None:
        self.map, self.prices, self.clock = search.map, search.prices, search.clock
        self.effort = search.effort
        self.sweep, self.dice = FeederSweep(search.map), random.Random(self.effort.seed)
        self._draws = 0
        values = [value for s in self.map.sections if (value := self.map.value(s)) > 0]
        self._average_value = sum(values) / len(values)
        problem, switching = search.problem, search.problem.scenario.switching
        lost_kw = problem.network.load_kw[problem.within_reach].sum()
        self._least_overload_price = OVERLOAD_PRICE * self.prices.most_value / max(lost_kw, 1e-9)
        self._overload_price = self._least_overload_price
        self._most_minutes = switching.horizon_minutes * (switching.crews or 1)
        cap = problem.operations_left
        self._most_operations = math.inf if cap is None else cap

    @property
    def effort_spent(self) -> float:
        return self.sweep.sections_swept * _PER_SECTION_SWEPT + self._draws * _PER_DRAW

    def cool(self, start: Topology, lessons: Lessons, cooling: Cooling) -> Topology | None:
        """The best topology that this run came across, of those that no limit or cut rules out."""
        self._start_from(start, lessons.corrections)
        best, best_score = self.live.topology() if self._is_allowed(lessons) else None, self._score
        effort = self.effort.annealing * cooling.share
        draws = self.effort.draws_per_entry * len(self.live.entries) * cooling.share
        effort_before, draws_before, progress = self.effort_spent, self._draws, 0.0
        while progress < 1:
            self.clock.check()
            temperature = cooling.hottest * (cooling.coldest / cooling.hottest) ** progress
            temperature *= self._unit_of_temperature(best)
            for _ in range(_DRAWS_BETWEEN_CHECKS):
                exchange = self.live.random_exchange(self.dice)
                if not (exchange and self._try(exchange, temperature)):
                    continue
                if (not best or self._score > best_score + 1e-6) and self._is_allowed(lessons):
                    best, best_score = self.live.topology(), self._score
            self._draws += _DRAWS_BETWEEN_CHECKS
            self._adjust_the_overload_price()
            progress = max(
                (self.effort_spent - effort_before) / effort, (self._draws - draws_before) / draws
            )
        return best

    def at_the_tightest(self, topology: Topology) -> tuple[Topology, set[Route]]:
        """What is live as each feeder makes its tightest pick-up, and those pick-ups."""
        at_peak, still_off = set[Route](), set[Route]()
        for feeder, routes in LiveRoutes(self.map, topology).feeders.items():
            pick_ups = self.sweep.loading(feeder, routes).from_the_tightest
            at_peak.update(pick_ups[:1])
            still_off.update(pick_ups[1:])
        live = frozenset(route for route in topology.routes if still_off.isdisjoint(route.lineage))
        return Topology(live), at_peak

    def _unit_of_temperature(self, best: Topology | None) -> float:
        """An average dark section; but once all is restored, only operations are left to gain."""
        if best and best.value >= self.prices.most_value * (1 - 1e-9):
            return min(self._average_value, OPERATIONS_TO_A_DEGREE * self.prices.operation)
        return self._average_value

    def _start_from(self, start: Topology, corrections: Corrections) -> None:
        self.live = LiveRoutes(self.map, start)
        as_it_stands = LiveRoutes(self.map, self.map.present)
        self.sweep.start_anew(start, corrections)
        # What the model holds against a feeder as it stands is no fault of a topology.
        self._excused_kva = {
            feeder: self.sweep.loading(feeder, routes).excess_kva
            for feeder, routes in as_it_stands.feeders.items()
        }
        self._loadings = {f: self.sweep.loading(f, own) for f, own in self.live.feeders.items()}
        links = as_it_stands.links_operated(as_it_stands.exchange_to(start))
        self._operations, self._minutes = _operations_and_minutes(links)
        self._score = 0.0  # beside the start's, and without the price of overloads

    def _try(self, exchange: Exchange, temperature: float) -> bool:
        """Makes the exchange, unless it loses more than chance allows. Returns whether it did."""
        operations, minutes = _operations_and_minutes(self.live.links_operated(exchange))
        if (operations > 0 and self._operations + operations > self._most_operations) or (
            minutes > 0 and self._minutes + minutes > self._most_minutes
        ):
            return False
        gain = self._worth(exchange.new_routes) - self._worth(exchange.old_routes)
        gain -= self.prices.operation * operations
        feeders = self.live.feeders_after(exchange)
        before = {f: self._loadings[f] for f in feeders if f in self._loadings}
        left = gain - temperature * math.log(1 - self.dice.random())
        left += sum(self._cost(feeder, loading) for feeder, loading in before.items())
        after = {}
        for feeder, routes in feeders.items():  # a sweep is the costly part, so each comes last
            if left < 0:
                return False
            after[feeder] = self.sweep.loading(feeder, routes)
            left -= self._cost(feeder, after[feeder])
        if left < 0:
            return False
        self.live.apply(exchange)
        self._loadings |= after
        self._operations, self._minutes = self._operations + operations, self._minutes + minutes
        self._score += gain + sum(map(self._staging_cost, before.values()))
        self._score -= sum(map(self._staging_cost, after.values()))
        return True

    def _worth(self, subtree: list[Route]) -> float:
        value = sum(route.unswitched_value for route in subtree)
        if subtree and subtree[0].generator:
            return value - self.prices.generator - self.prices.operation
        return value

    def _cost(self, feeder: Route, loading: FeederLoading) -> float:
        excess_kva = max(0, loading.excess_kva - self._excused_kva.get(feeder, 0))
        return self._overload_price * excess_kva + self._staging_cost(loading)

    def _staging_cost(self, loading: FeederLoading) -> float:
        """Each further wave is held back by a switch that opens and closes."""
        return 2 * self.prices.operation * (loading.waves - 1)

    def _is_allowed(self, lessons: Lessons) -> bool:
        feeds = self.live.feeds
        return not self._is_overloaded() and not any(
            all(feeds.get(route.section) is route for route in routes)
            for routes in lessons.excluded
        )

    def _is_overloaded(self) -> bool:
        return any(
            loading.excess_kva > self._excused_kva.get(feeder, 0) + 1e-6
            for feeder, loading in self._loadings.items()
        )

    def _adjust_the_overload_price(self) -> None:
        """A load of high priority could pay for any overload, so the price rises as one lasts."""
        change = 1.02 if self._is_overloaded() else 0.9
        self._overload_price = max(self._least_overload_price, self._overload_price * change)


def _operations_and_minutes(links: dict[Link, int]) -> tuple[int, float]:
    operations, minutes = 0, 0.0
    for link, change in links.items():
        operations += change * len(link.switches)
        minutes += change * link.minutes
    return operations, minutes
