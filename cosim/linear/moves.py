"""A topology as moves: each closes a switch or generator, after opening what is in its way.

Two feeders may have to swap customers at once, because neither can take its share first. Such a
move opens several switches and then closes several.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from cosim.linear.flow import LinearFlow
from cosim.linear.routes import Route
from cosim.linear.sections import Link
from cosim.steps import Action, Step


@dataclass(frozen=True, eq=False)
class Move:
    """The minutes of its steps are yet to be set."""

    minute: float  # as stage 2 foresees it
    routes: tuple[Route, ...]  # that go live
    replaced: tuple[Route, ...]  # that go dead
    preparations: tuple[Step, ...]  # which no customer notices
    interruptions: tuple[Step, ...]  # which take the old supply from healthy customers
    closes: tuple[Step, ...]

    @property
    def steps(self) -> list[Step]:
        return [*self.preparations, *self.interruptions, *self.closes]

    @property
    def restores(self) -> bool:
        return any(route.section.dark and route.section.has_load for route in self.routes)


class Changes:
    """What differs between minute 0 and a topology. An entry is the first route of a move."""

    def __init__(self, flow: LinearFlow, routes: Collection[Route]) -> None:
        self.flow = flow
        self.new = [route for route in routes if not route.is_present]
        self.old = {route.section: route for route in flow.routes if route.is_present}
        self.kept = {route.section for route in routes}
        self._used = {route.link for route in routes}

    def entries(self) -> list[Route]:
        """A bank is closed beforehand, while it is dead, and so starts no move."""
        return [r for r in self.new if not (r.link and (r.link.closed or r.link.is_bank))]

    def possible_holds(self) -> list[Route]:
        """Dark sections that could be held back behind an open switch, and picked up later."""
        contents, firm = self.flow.finder.contents, set[Route]()
        for route in self.new:
            if route.section.dark and contents[route.section].firm_kw > 0:
                firm.update(route.lineage)
        return [
            route
            for route in self.new
            if route in firm and route.section.dark
            if route.link and route.link.closed and not route.link.is_bank
        ]

    def blocks(self, entries: Collection[Route]) -> dict[Route, list[Route]]:
        """The routes that go live with each entry."""
        blocks: dict[Route, list[Route]] = {entry: [] for entry in entries}
        for route in self.new:
            blocks[next(r for r in reversed(route.lineage) if r in blocks)].append(route)
        return blocks

    def replaced(self, routes: Collection[Route]) -> Iterator[Route]:
        """The old routes of these sections, and the empty dead ends that hang on them."""
        queue = [self.old[route.section] for route in routes if route.section in self.old]
        for route in queue:
            yield route
            queue += [c for c in route.children if c.is_present and c.section not in self.kept]

    def unused_links(self, route: Route) -> list[Link]:
        links = (*route.section.fault_links, *route.section.links)
        return [link for link in links if link.closed and link not in self._used]

    def moves(self, order: Sequence[tuple[Route, float]], entries: Collection[Route]) -> list[Move]:
        """`order` gives entries with their minutes. The other `entries` are never made."""
        blocks, moves = self.blocks(entries), []
        opened: set[Link] = set()
        for minute, together in groupby(order, key=lambda pair: pair[1]):
            starts = [entry for entry, _ in together]
            routes = [route for entry in starts for route in blocks[entry]]
            held = [e.link for e in entries if e.parent in routes and e.link and e.link.closed]
            links = [link for route in routes for link in self.unused_links(route)] + held
            links = [link for link in dict.fromkeys(links) if link not in opened]
            opened.update(links)
            moves.append(self._move(minute, starts, routes, links))
        return moves

    def _move(
        self, minute: float, starts: list[Route], routes: list[Route], links: list[Link]
    ) -> Move:
        replaced = tuple(self.replaced(routes))
        isolating = {link for route in routes for link in route.section.fault_links}
        customers = any(route.section.has_load for route in replaced)
        supplying = {route.link for route in replaced if customers}
        opening, closing = ("transfer", "transfer") if replaced else ("sectionalise", "restore")

        def steps(action: Action, chosen: Iterable[Link], purpose: str) -> list[Step]:
            return [Step(0, action, name, purpose) for link in chosen for name in link.switches]

        banks = [r.link for r in routes if r.link and r.link.is_bank and not r.link.closed]
        others = [link for link in links if link not in isolating and link not in supplying]
        preparations = [
            *steps("open", filter(isolating.__contains__, links), "isolate"),
            *steps("open", others, opening),
            *steps("close", banks, closing),
        ]
        interruptions = steps("open", filter(supplying.__contains__, links), opening)
        names = [entry.link.switches[0] if entry.link else str(entry.generator) for entry in starts]
        closes = tuple(Step(0, "close", name, closing) for name in names)
        return Move(
            minute, tuple(routes), replaced, tuple(preparations), tuple(interruptions), closes
        )


def concerns(setting: Route, routes: Collection[Route]) -> bool:
    """Whether a tap or capacitor on one route has to be set by the time that others change."""
    if not setting.is_present:
        return setting in routes
    return any(setting in r.lineage or setting.feeder is r.feeder for r in routes)
