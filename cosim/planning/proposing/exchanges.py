"""Small random changes to a topology that keep it radial, and every healthy customer fed."""

import random
from dataclasses import dataclass

from cosim.base.settings import CHANCE_TO_DROP, CHANCE_TO_GO_FURTHER
from cosim.linear.routes import Route, RouteMap, Topology, parents_first
from cosim.linear.sections import Section
from cosim.network.links import Link


@dataclass(frozen=True)
class Exchange:
    """Each list is one subtree, from its head down. Either may be empty."""

    old_routes: list[Route]
    new_routes: list[Route]
    feeds: dict[Section, Route | None]  # afterwards, for each section that it touches


class LiveRoutes:
    """A topology that changes in place."""

    def __init__(self, route_map: RouteMap, topology: Topology) -> None:
        self.map = route_map
        self.feeds = {route.section: route for route in parents_first(topology.routes)}
        self.feeders = {f: own for f, own in topology.by_feeder.items() if not f.section.is_trunk}
        movable = [s for s in route_map.sections if not (s.is_trunk or s.sources)]
        # The sides from which a section could be fed, and the generators that could feed it.
        self.entries: list[tuple[Section, Link] | Route] = [
            *((section, link) for section in movable for link in section.links),
            *(root for root in route_map.roots if root.generator and root.section in movable),
        ]
        self._dark = [section for section in route_map.sections if section.dark]
        self._present_feeder = {route.section: route.feeder for route in route_map.present.routes}
        self._onward: dict[Route, dict[Link | None, Route]] = {}

    def random_exchange(self, dice: random.Random) -> Exchange | None:
        """None if the one that was drawn is not possible."""
        if dice.random() < CHANCE_TO_DROP:
            dropped = self.feeds.get(dice.choice(self._dark))
            return self._exchange(self._subtree(dropped), []) if dropped else None
        if (head := self._new_feed(dice.choice(self.entries))) is None:
            return None
        if (old_feed := self.feeds.get(head.section)) is None:
            return self._exchange([], self._into_the_dark(head, dice))
        old_routes = self._subtree(_to_open(old_feed, head, dice))
        return self._exchange(old_routes, self._fed_from(head, old_routes))

    def feeders_after(self, exchange: Exchange) -> dict[Route, frozenset[Route]]:
        """The routes of each feeder that changes. The one that gains comes first."""
        old, new, after = exchange.old_routes, exchange.new_routes, dict[Route, frozenset[Route]]()
        if new:
            after[new[0].feeder] = self.feeders.get(new[0].feeder, frozenset()).union(new)
        if old:
            feeder = old[0].feeder
            after[feeder] = after.get(feeder, self.feeders[feeder]).difference(old)
        return after

    def links_operated(self, exchange: Exchange) -> dict[Link, int]:
        """1 for each link that has to be operated afterwards only, and -1 for before only."""
        changes = dict[Link, int]()
        for section, now in exchange.feeds.items():
            was = self.feeds.get(section)
            if was and now and was.link is now.link:
                continue
            for link in section.fault_links if not (was and now) else ():
                changes[link] = 1 if now else -1
            for link, far in section.links.items():
                far_was = self.feeds.get(far)
                far_now = exchange.feeds.get(far, far_was)
                if change := _is_operated(link, now, far_now) - _is_operated(link, was, far_was):
                    changes[link] = change
        return changes

    def exchange_to(self, topology: Topology) -> Exchange:
        """A change of any size, which serves only to count its operations."""
        feeds = dict.fromkeys(self.feeds) | {r.section: r for r in parents_first(topology.routes)}
        return Exchange([], [], feeds)

    def apply(self, exchange: Exchange) -> None:
        self.feeders |= self.feeders_after(exchange)
        for section, route in exchange.feeds.items():
            if route:
                self.feeds[section] = route
            else:
                del self.feeds[section]

    def topology(self) -> Topology:
        return Topology(frozenset(self.feeds.values()))

    def _exchange(self, old_routes: list[Route], new_routes: list[Route]) -> Exchange | None:
        feeds: dict[Section, Route | None] = {route.section: None for route in old_routes}
        feeds |= {route.section: route for route in new_routes}
        if any(not route and section.must_stay_live for section, route in feeds.items()):
            return None
        return Exchange(old_routes, new_routes, feeds)

    def _new_feed(self, entry: tuple[Section, Link] | Route) -> Route | None:
        if isinstance(entry, Route):
            route: Route | None = entry
        else:
            section, link = entry
            above = self.feeds.get(section.links[link])
            route = self._children(above).get(link) if above else None
        return None if route and self.feeds.get(route.section) is route else route

    def _into_the_dark(self, head: Route, dice: random.Random) -> list[Route]:
        """On to the first section with load, and perhaps beyond it."""
        chain = [head]
        while not chain[-1].unswitched_value or dice.random() < CHANCE_TO_GO_FURTHER:
            onward = [r for r in self._children(chain[-1]).values() if r.section not in self.feeds]
            if not onward:
                break
            chain.append(dice.choice(onward))
        return chain

    def _fed_from(self, head: Route, subtree: list[Route]) -> list[Route]:
        """The same sections through the same links, as far as the rules allow that."""
        links, routes = {route.link for route in subtree[1:]}, [head]
        for route in routes:
            routes += (child for link, child in self._children(route).items() if link in links)
        return routes

    def _subtree(self, head: Route) -> list[Route]:
        routes = [head]
        for route in routes:
            for far in route.section.links.values():
                if (below := self.feeds.get(far)) and below.parent is route and below not in routes:
                    routes.append(below)
        return routes

    def _waits_for_itself(self, route: Route) -> bool:
        """Healthy load that is fed across the dark area moves only after that area is back.

        If it stays on its feeder, the area would have to fit with that load still in its old place.
        """
        is_across = route.section.must_stay_live and not (route.is_present or route.is_transfer)
        return is_across and self._present_feeder[route.section] is route.feeder

    def _children(self, route: Route) -> dict[Link | None, Route]:
        if route not in self._onward:
            children = self.map.onward(route)
            self._onward[route] = {c.link: c for c in children if not self._waits_for_itself(c)}
        return self._onward[route]


def _to_open(old_feed: Route, new_feed: Route, dice: random.Random) -> Route:
    """The route whose switch opens, between the new feed and the section's old source.

    A tie that was closed before is preferred, since opening it again saves operations.
    """
    common = new_feed.lineage
    way = [r for r in reversed(old_feed.lineage) if not (r.section.is_trunk or r in common)]
    if (ties := [route for route in way if route.closes]) and dice.random() > CHANCE_TO_GO_FURTHER:
        return dice.choice(ties)
    return next((route for route in way if dice.random() > CHANCE_TO_GO_FURTHER), way[-1])


def _is_operated(link: Link, one_side: Route | None, other_side: Route | None) -> bool:
    """An open link closes if it is used. A closed one opens if it is unused and has a live side."""
    is_used = bool(one_side and one_side.link is link) or bool(
        other_side and other_side.link is link
    )
    return not is_used and bool(one_side or other_side) if link.closed else is_used
