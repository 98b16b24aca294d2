"""A topology for several dark areas, by simulated annealing in the linear model.

Such areas compete for the same feeders, so a gain may take many transfers at once,
which branch and bound is slow to find. The annealing makes one small change at a time, and takes a
change for the worse by a chance that falls with the temperature. A feeder may be overloaded on the
way, at a price. Only a topology with no overload is kept.
"""

import logging
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosim.base.settings import (
    ANNEALING_SHARE,
    COOLINGS,
    DRAWS_PER_ENTRY,
    OVERLOAD_PRICE,
    ROUTES,
    Cooling,
)
from cosim.linear.flow import flow_between
from cosim.linear.one_feeder import FeederLoading, FeederSweep
from cosim.linear.routes import Route, Topology
from cosim.network.links import Link
from cosim.planning.proposing.exchanges import Exchange, LiveRoutes
from cosim.planning.proposing.parts import dark_areas, has_more_routes_than
from cosim.planning.search import Search

log = logging.getLogger(__name__)
_WORK_OF_A_DRAW = 1.5e-5
_DRAWS_BETWEEN_CHECKS = 100  # of the clock, the temperature and the price of an overload


def annealed_topologies(search: Search) -> Iterator[Topology]:
    """One topology; and if AC gives less than that, a second, from the colder runs alone."""
    if not _suits_annealing(search):
        return
    annealing, start = Annealing(search), search.best.topology
    for coolings in (COOLINGS, COOLINGS[-2:]):
        with search.clock.timing("stage 1"):
            topology = annealing.cool_down(start, coolings)
        if topology is None or topology.routes in {*search.tried, search.best.topology.routes}:
            return
        yield (start := topology)
        if search.best.reaches(topology, search.prices) or search.budget.is_spent:
            return


def _suits_annealing(search: Search) -> bool:
    """It chooses whole sections, and knows neither relief nor planned taps.

    Unless there are many times more routes than one part holds, stage 1 is better and quicker.
    """
    problem, areas = search.problem, dark_areas(search.map)
    values = problem.values * problem.within_reach
    is_unswitched = values[~problem.rules.switchable].sum() > values.sum() / 2
    competing = [area for area in areas if any(section.dark for section in area)]
    is_plain = not (search.overloaded_zones or search.map.planned)
    falls_short = not search.best.restores_all(search.prices)
    is_suited = len(competing) > 1 and falls_short and is_unswitched and is_plain
    return bool(is_suited and has_more_routes_than(15 * ROUTES, search.map))


class Annealing:
    def __init__(self, search: Search, seed: int = 0) -> None:
        self.search, self.map, self.prices = search, search.map, search.prices
        self.cuts, self.clock = search.cuts, search.clock
        self.sweep, self.dice = (
            FeederSweep(search.map),
            random.Random(seed),
        )
        values = [value for s in self.map.sections if (value := self.map.value(s)) > 0]
        self._average_value = sum(values) / len(values)
        problem = search.problem
        lost_kw = problem.network.load_kw[problem.within_reach].sum()
        self._least_overload_price = OVERLOAD_PRICE * self.prices.most_value / max(lost_kw, 1e-9)
        self._overload_price = self._least_overload_price
        self._most_minutes = problem.switching_minutes
        # As in stage 1, half of the lost load is taken to wait for each operation.
        self._price_of_a_minute = self.prices.waiting * self.prices.most_value / 2
        cap = problem.operations_left
        self._most_operations = math.inf if cap is None else cap

    def cool_down(self, topology: Topology, coolings: Sequence[Cooling]) -> Topology | None:
        """After each run, AC solves the answer settled, and at each feeder's tightest pick-up.

        An answer with no AC solution is ruled out, and the next run starts from the one before it.
        """
        best = None
        for cooling in coolings:
            if not (found := self._cool(best or topology, cooling)):
                continue
            log.debug("annealing: %.0f kW at a temperature of %g", found.kw, cooling.coldest)
            if math.isfinite(self.search.try_settled(flow := flow_between(self.map, found), found)):
                best, (live, at_peak) = found, self._at_the_tightest(found)
                if at_peak:
                    self.search.try_settled(flow, live, at_peak)
        return best

    def _cool(self, start: Topology, cooling: Cooling) -> Topology | None:
        """The best topology that this run came across, of those that no limit or cut rules out."""
        self._start_from(start)
        best, best_score = self.live.topology() if self._is_allowed() else None, self._score
        budget = self.search.budget.share(ANNEALING_SHARE * cooling.share)
        most_draws, draws = DRAWS_PER_ENTRY * len(self.live.entries) * cooling.share, 0
        while (progress := max(1 - budget.share_left, draws / most_draws)) < 1:
            self.clock.check()
            temperature = cooling.hottest * (cooling.coldest / cooling.hottest) ** progress
            temperature *= self._unit_of_temperature(best)
            for _ in range(_DRAWS_BETWEEN_CHECKS):
                exchange = self.live.random_exchange(self.dice)
                if not (exchange and self._try(exchange, temperature)):
                    continue
                if (not best or self._score > best_score + 1e-6) and self._is_allowed():
                    best, best_score = self.live.topology(), self._score
            draws += _DRAWS_BETWEEN_CHECKS
            self.clock.work += _DRAWS_BETWEEN_CHECKS * _WORK_OF_A_DRAW
            self._adjust_the_overload_price()
        return best

    def _at_the_tightest(self, topology: Topology) -> tuple[Topology, set[Route]]:
        """What is live as each feeder makes its tightest pick-up, and those pick-ups."""
        at_peak, still_off = set[Route](), set[Route]()
        for feeder, routes in LiveRoutes(self.map, topology).feeders.items():
            pick_ups = self.sweep.loading(feeder, routes).from_the_tightest
            at_peak.update(pick_ups[:1])
            still_off.update(pick_ups[1:])
        live = frozenset(route for route in topology.routes if still_off.isdisjoint(route.lineage))
        return Topology(live), at_peak

    def _unit_of_temperature(self, best: Topology | None) -> float:
        """An average dark section; but once all is restored, one transfer's operations."""
        if best and best.value >= self.prices.most_value * (1 - 1e-9):
            return min(self._average_value, 2 * self.prices.operation)
        return self._average_value

    def _start_from(self, start: Topology) -> None:
        self.live = LiveRoutes(self.map, start)
        as_it_stands = LiveRoutes(self.map, self.map.present)
        self.sweep.start_anew(start, self.cuts.corrections)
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
        gain -= self.prices.operation * operations + self._price_of_a_minute * minutes
        feeders = self.live.feeders_after(exchange)
        before = {f: self._loadings[f] for f in feeders if f in self._loadings}
        left = gain - temperature * math.log(1 - self.dice.random())
        left += sum(self._cost(feeder, loading) for feeder, loading in before.items())
        if left < 0 or left < self._likely_cost(exchange):  # a sweep is the costly part
            return False
        after = {}
        for feeder, routes in feeders.items():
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

    def _likely_cost(self, exchange: Exchange) -> float:
        """Estimates the cost of the feeder that takes on load, from its spare capacity alone."""
        old, new = exchange.old_routes, exchange.new_routes
        if not new or (feeder := new[0].feeder) not in self._loadings:
            return 0
        if old and old[0].feeder is feeder:
            return 0
        now = self._loadings[feeder]
        return self._cost(feeder, replace(now, excess_kva=self.sweep.kw(new) - now.spare_kva))

    def _worth(self, subtree: list[Route]) -> float:
        value = sum(route.unswitched_value for route in subtree)
        if subtree and subtree[0].generator:
            return value - self.prices.generator - self.prices.operation
        return value

    def _cost(self, feeder: Route, loading: FeederLoading) -> float:
        excess_kva = max(0, loading.excess_kva - self._excused_kva.get(feeder, 0))
        return self._overload_price * excess_kva + self._staging_cost(loading)

    def _staging_cost(self, loading: FeederLoading) -> float:
        """Each further wave is held back by a switch that opens and closes, and has to wait."""
        waiting = self.prices.waiting * loading.value_minutes_waited
        return 2 * self.prices.operation * (loading.waves - 1) + waiting

    def _is_allowed(self) -> bool:
        feeds = self.live.feeds
        return not self._is_overloaded() and not any(
            all(feeds.get(route.section) is route for route in routes)
            for routes in self.cuts.excluded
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
