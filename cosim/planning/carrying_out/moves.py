"""A move brings sections onto their final routes. This module makes, divides and times moves."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple

from cosim.base.names import listing
from cosim.inputs.steps import Step, by_minute
from cosim.linear.routes import Load, PickUp, Route
from cosim.linear.sections import Section
from cosim.network.state import State, is_operation


class Phase(IntEnum):
    TRANSFER = auto()  # healthy load moves first, to make room
    PICK_UP = auto()
    IF_ROOM_IS_LEFT = auto()  # what no schedule has room for, but AC may


class Turn(NamedTuple):
    """When something is to come on. On one feeder, the earlier turn goes first."""

    phase: Phase
    minute: float = 0
    postponed: int = 0  # how often it was split off a move that went ahead without it


Schedule = Mapping[PickUp, Turn]  # in the order of pick-up


@dataclass(frozen=True, eq=False)
class Move:
    """Routes that go live together, parents first; or else one switched load."""

    routes: tuple[Route, ...]
    turn: Turn
    load: Load | None = None
    not_before: float = 0
    failures: int = 0
    in_parallel: bool = True  # where the scenario allows a closed transfer

    def __str__(self) -> str:
        if self.load:
            return f"the pick-up of {self.load[1].devices[0].name}"
        return f"the move through {listing(name for head in self.heads for name in head.switches)}"

    @property
    def pick_ups(self) -> Sequence[PickUp]:
        return [self.load] if self.load else self.routes

    @property
    def moves_healthy_load(self) -> bool:
        return any(route.section.must_stay_live for route in self.routes)

    def in_pieces(self) -> list["Move"]:
        """The smallest moves that can be made one after the other, parents first."""
        return moves_of(dict.fromkeys(self.routes, self.turn), lambda r: r.comes_with_parent)

    def in_sections(self) -> list["Move"]:
        """As `in_pieces`, but divided at switches that close dead too, which then stay open."""
        return moves_of(dict.fromkeys(self.routes, self.turn), lambda r: not r.can_be_left_off)

    @property
    def feeder(self) -> Route:
        return (self.load[0] if self.load else self.routes[0]).feeder

    @property
    def value(self) -> float:
        return sum(block.value for route in self.routes for block in route.blocks)

    @property
    def heads(self) -> list[Route]:
        return [route for route in self.routes if route.parent not in self.routes]


def moves_of(schedule: Schedule, joins: Callable[[Route], bool] | None = None) -> list[Move]:
    """`joins` says which routes go with their parents.

    By default, those do that have to, and those of one turn that a closed switch joins.
    """

    def joins_in_the_schedule(route: Route) -> bool:
        is_at_once = route.parent and schedule[route.parent] == schedule[route]
        return route.comes_with_parent or bool(is_at_once and not route.closes)

    groups: dict[Route, list[Route]] = {}
    moves: list[tuple[list[Route], Turn, Load | None]] = []
    for pick_up, turn in schedule.items():
        if not isinstance(pick_up, Route):
            moves.append(([], turn, pick_up))
        elif pick_up.parent in groups and (joins or joins_in_the_schedule)(pick_up):
            groups[pick_up] = groups[pick_up.parent]
            groups[pick_up].append(pick_up)
        else:
            moves.append((groups.setdefault(pick_up, [pick_up]), turn, None))
    return [Move(tuple(routes), turn, load) for routes, turn, load in moves]


def with_fewest_holds(
    routes: Sequence[Route], fits: Callable[[tuple[Route, ...]], bool], most_holds: int
) -> tuple[Route, ...]:
    """The most of these routes that fits when only a few switches hold back what lies beyond them.

    It holds back the least that is enough; if no one switch is, the most, and then looks again.
    Parents come first among the routes. The result is empty if nothing fits.
    """
    kept = tuple(routes)
    for _ in range(most_holds):
        beyond = {route: route.unswitched_value for route in kept}
        for route in reversed(kept):
            if route.parent in beyond:
                beyond[route.parent] += beyond[route]
        holdable = (r for r in kept if r.parent in beyond and beyond[r] and r.can_be_left_off)
        rest = kept
        for held in sorted(holdable, key=lambda route: round(beyond[route], 6)):
            if fits(rest := tuple(route for route in kept if held not in route.lineage)):
                return rest
        if rest is kept:
            break
        kept = rest
    return ()


def is_ready(move: Move, current: Mapping[Section, Route]) -> bool:
    """Whether what feeds it is live, and no customer hangs on a section that it takes away."""
    if move.load:
        return current.get(move.load[0].section) is move.load[0]
    if any(h.parent and current.get(h.parent.section) is not h.parent for h in move.heads):
        return False
    sections, feeding = {route.section for route in move.routes}, {h.parent for h in move.heads}
    stranded = [route for route in left_dead(move, current) if route.section not in sections]
    return all(current[s].is_present for s in sections if s in current) and not any(
        route.section.has_load or route in feeding for route in stranded
    )


def left_dead(move: Move, current: Mapping[Section, Route]) -> list[Route]:
    """The routes whose sections a move takes, and all that they feed."""
    if not (taken := {current[r.section] for r in move.routes if r.section in current}):
        return []
    return [route for route in current.values() if not taken.isdisjoint(route.lineage)]


def timed(steps: Sequence[Step], state: State, ending: float = 0) -> list[Step]:
    """As early as rule 3 allows; or as close together as it allows, to end at `ending`."""
    switching, rules = state.outage.scenario.switching, state.outage.rules
    gaps = [
        switching.remote_minutes if switching.crews else rules.minutes(s.element) for s in steps
    ]
    diary, found = copy.copy(state), []
    for number, step in enumerate(steps):
        minute = max(diary.earliest(step.element), ending - sum(gaps[number + 1 :]))
        minute = round(minute if minute > state.minute else state.minute + min(1, gaps[number]), 6)
        diary.book(minute, step.element)
        found.append(replace(step, minute=minute))
    return found


def delayed_as_needed(steps: Sequence[Step], state: State) -> list[Step]:
    """Steps that were timed for an earlier start. Where one is late, all after it are as late."""
    diary, delay, found = copy.copy(state), 0.0, list[Step]()
    for minute, group in by_minute(steps):
        operations = [step.element for step in group if is_operation(step, state.network)]
        earliest = max(map(diary.earliest, operations), default=diary.minute)
        if earliest > minute + delay or diary.minute >= minute + delay:
            delay = max(earliest, diary.minute + (earliest == diary.minute)) - minute
        diary.minute = round(minute + delay, 6)
        for name in operations:
            diary.book(diary.minute, name)
        found += [replace(step, minute=diary.minute) for step in group]
    return found
