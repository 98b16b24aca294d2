"""A move brings sections onto their final routes. This module turns one into switching steps."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from cosim.inputs.steps import Step
from cosim.linear.routes import Load, Route
from cosim.linear.sections import Section
from cosim.network.state import State

Schedule = Mapping[Route | Load, float]  # the minute of each, in the order of pick-up
TRANSFERS_FIRST = -1.0  # as a minute


@dataclass(frozen=True, eq=False)
class Move:
    """Routes that go live together, parents first; or else one switched load."""

    routes: tuple[Route, ...]
    minute: float  # as planned, which settles the order on a feeder
    load: Load | None = None
    not_before: float = 0
    failures: int = 0
    in_parallel: bool = True  # where the scenario allows a closed transfer

    @property
    def feeder(self) -> Route:
        return (self.load[0] if self.load else self.routes[0]).feeder

    @property
    def value(self) -> float:
        return sum(block.value for route in self.routes for block in route.blocks)

    @property
    def heads(self) -> list[Route]:
        return [route for route in self.routes if route.parent not in self.routes]


@dataclass(frozen=True)
class Switching:
    """The steps of a move: those that no customer notices, and those that must follow at once."""

    quiet: list[Step]
    live: list[Step]


def moves_of(schedule: Schedule, apart: bool = False) -> list[Move]:
    """Routes of one minute go together where a closed switch joins them, unless kept `apart`."""
    groups: dict[Route, list[Route]] = {}
    moves: list[tuple[list[Route], float, Load | None]] = []
    for unit, minute in schedule.items():
        if not isinstance(unit, Route):
            moves.append(([], minute, unit))
        elif unit.parent in groups and (
            unit.comes_with_parent
            or (not (apart or unit.closes) and schedule[unit.parent] == minute)
        ):
            groups[unit] = groups[unit.parent]
            groups[unit].append(unit)
        else:
            moves.append((groups.setdefault(unit, [unit]), minute, None))
    return [Move(tuple(routes), minute, load) for routes, minute, load in moves]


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


def switching_for(move: Move, current: Mapping[Section, Route], state: State) -> Switching:
    used, heads = {route.link for route in move.routes}, move.heads
    supplying = {current[route.section].link for route in move.routes if route.section in current}
    quiet, cuts, closes = [], [], []
    links = {
        link: link in r.section.fault_links
        for r in move.routes
        for link in (*r.section.fault_links, *r.section.links)
    }
    for link, at_fault in links.items():
        for name in (name for name in link.switches if name in state.closed and link not in used):
            if link in supplying:
                cuts.append(Step(0, "open", name, "transfer"))
            else:
                quiet.append(Step(0, "open", name, "isolate" if at_fault else "sectionalise"))
    for route in move.routes:
        names = route.link.switches if route.link else (route.generator or "",)
        purpose = "transfer" if route.section in current else "restore"
        steps = [Step(0, "close", name, purpose) for name in names if name not in state.closed]
        if route in heads:
            closes += _while_dead(route, steps, state) if len(steps) > 1 else steps
        elif supplying:
            cuts += steps
        else:
            quiet += steps
    closed_transfer = state.outage.scenario.switching.transfer == "closed" and move.in_parallel
    if (
        closed_transfer
        and len(cuts) == len(closes) == 1
        and not move.routes[0].lineage[0].generator
    ):
        return Switching(quiet, closes + cuts)
    return Switching(quiet, cuts + closes)


def _while_dead(route: Route, poles: list[Step], state: State) -> list[Step]:
    """A bank closes one pole at a time, so its supply goes off meanwhile, at the nearest switch."""
    assert route.link and route.parent
    zone = next(zone for zone in route.link.zones if zone in route.parent.section.zones)
    for name, *others in reversed(state.supply.path(zone)):
        if not others and state.outage.may_operate(name):
            return [Step(0, "open", name, "transfer"), *poles, Step(0, "close", name, "restore")]
    return poles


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
