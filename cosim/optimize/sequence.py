"""Stage 2's MILP: the order and timing of a topology's moves under cold load, eq. (20) to (23).

Time is a short, uneven grid of slots, and single loads are picked up as shares. The rehearsal
in AC then finds the exact minutes and the loads.
"""

from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, VarList, quicksum

from cosim.arrays import Floats
from cosim.clock import Clock
from cosim.linear.holds import promising_holds
from cosim.linear.limit import Limit
from cosim.linear.moves import Changes, Move, concerns
from cosim.linear.pickups import PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import VIOLATED_ABOVE, LimitRows
from cosim.linear.sections import Link
from cosim.optimize.solver import dot, open_solver, values_of
from cosim.optimize.topology import Topology

_WAITS = 9  # slots
_LOAD_REWARD, _MOVE_REWARD = 1000, 10  # in operations: for all of the load; for any one move


def sequence(
    topology: Topology, rows: LimitRows, pickups: PickUps, clock: Clock, rises: bool
) -> tuple[list[Move], list[Route]]:
    """The moves in order, and the entries that no order reaches.

    Swaps and holds cost customers and operations, so they are tried only where they are needed.
    High voltage on the way counts only with `rises`, since the controls often remove it.
    """
    changes = Changes(rows.flow, topology.routes)
    build = partial(_SequenceModel, topology, changes, rows, pickups, clock)
    moves, missing = build([]).solve(rises) or ([], changes.entries())
    transfers = [entry for entry in missing if not entry.section.dark]
    found = build([], swaps=True).solve(rises, finish=True) if len(transfers) > 1 else None
    if (
        missing
        and not found
        and (holds := promising_holds(changes, topology.levels, rows, pickups))
    ):
        staged = partial(build, holds, swaps=len(transfers) > 1)
        found = staged().solve(rises, finish=True) or staged().solve(rises)
    return found or (moves, missing)


class _SequenceModel:
    """Each track is a variable for each slot that never falls: a block, its loads, or settings.

    The levels in slot t are `start + at_once @ tracks[:, t] + cold @ (tracks @ decay[t])`.
    """

    def __init__(
        self,
        topology: Topology,
        changes: Changes,
        rows: LimitRows,
        pickups: PickUps,
        clock: Clock,
        holds: list[Route],
        swaps: bool = False,
    ) -> None:
        self.swaps = swaps
        self.target, self.changes, self.holds = topology.levels, changes, holds
        self.rows, self.flow, self.pickups = rows, rows.flow, pickups
        self.scenario = self.flow.outage.scenario
        self.blocks = changes.blocks([*changes.entries(), *holds])
        self.entry_of = {route: entry for entry, block in self.blocks.items() for route in block}
        self.minutes = self._slots()
        self.slots = range(len(self.minutes))
        self.model = ConcreteModel()
        self.model.tracks, self.model.rules = VarList(bounds=(0, 1)), ConstraintList()
        self.solver = open_solver(self.model, self.scenario, clock)
        self._rules = self.model.rules
        self._variables: list[Any] = []
        self._effects: list[Floats] = []
        self.live = {entry: self._add_block(entry) for entry in self.blocks}
        self._add_settings()
        self._add_precedence()
        self._opened: dict[Link, list[Any]] = {}
        self._closed = self.live.copy()
        holds_made, swaps = self._add_holds(), self._add_one_tie_a_slot()
        self._add_operating_times()
        self._add_objective(2 * holds_made + 0.2 * swaps)

    def solve(self, rises: bool, finish: bool = False) -> tuple[list[Move], list[Route]] | None:
        """With `finish`, every move must be made."""
        for track in self.live.values():
            track[-1].setlb(int(finish))
        effects, decay = np.array(self._effects).T, self._decay()
        cold = effects * self.pickups.is_load[:, None]
        start = self.flow.levels(self.changes.old.values())
        tracks = np.ones((len(self._effects), len(self.minutes)))  # all at once finds most rows
        gap = 1e-6 if len(self._effects) <= 4 else 0.1 if self.holds else 0.003
        written: set[Limit] = set()
        solved = False
        while True:
            levels = start[:, None] + (effects - cold) @ tracks + cold @ tracks @ decay.T
            found = self.rows.violated(levels, 2 * VIOLATED_ABOVE, rises=rises)
            limits = [limit for limit, _ in found if limit not in written]
            if solved and not limits:
                return self._moves()
            written.update(limits)
            for row, bound in zip(*self.rows.matrix(limits), strict=True):
                at_once, later = row @ (effects - cold), row @ cold
                for slot in self.slots:
                    coefficients = np.outer(later, decay[slot])
                    coefficients[:, slot] += at_once
                    if (left := dot(coefficients.ravel(), self._variables)).nargs():
                        self._rules.add(left <= max(0, bound - row @ start) + VIOLATED_ABOVE)
            if not (solved := self.solver.solve(abs_gap=gap)):
                return None
            tracks = values_of(self._variables).reshape(tracks.shape)

    def _moves(self) -> tuple[list[Move], list[Route]]:
        slot = {entry: int((values_of(track) < 0.5).sum()) for entry, track in self.live.items()}
        entries = [
            entry
            for entry in self.blocks
            if entry not in self.holds or slot[entry] > slot[self.entry_of[entry.lineage[-2]]]
        ]
        made = [entry for entry in entries if slot[entry] in self.slots]
        made.sort(key=lambda entry: (slot[entry], entry in self.holds))
        # Holds may share a slot, and are still moves of their own.
        apart = {hold: 1e-6 * number for number, hold in enumerate(made, 1) if hold in self.holds}
        order = [(entry, float(self.minutes[slot[entry]]) + apart.get(entry, 0)) for entry in made]
        return self.changes.moves(order, entries), [e for e in entries if e not in made]

    def _slots(self) -> Floats:
        """When moves could end back to back, and then ever longer waits."""
        changes, cold = self.changes, self.scenario.cold_load
        entries, minutes = changes.entries(), self.flow.outage.rules.minutes
        moves = changes.moves([(entry, n) for n, entry in enumerate(entries)], entries)
        lengths = sorted(sum(minutes(step.element) for step in move.steps) for move in moves)
        busy, horizon = sum(lengths), self.scenario.switching.horizon_minutes
        cooling = cold.hold_minutes + 3 / max(cold.decay_per_minute, 1e-6)
        span = min(
            horizon - busy, 5 * cooling + sum(2 * r.link.minutes for r in self.holds if r.link)
        )
        waits = np.ceil(busy + span * np.linspace(0, 1, _WAITS + 1)[1:] ** 1.6)
        slots = np.concatenate([np.cumsum(lengths), np.cumsum(lengths[::-1]), waits, [horizon]])
        return np.unique(np.minimum(slots, horizon).round(6))

    def _decay(self) -> Floats:
        """Eq. (4) and (5), summed by parts: demand in slot t is `decay[t] @ track`."""
        cold, since = self.scenario.cold_load, self.minutes[:, None] - self.minutes
        comes_cold = self.scenario.outage_minutes + self.minutes > cold.after_minutes
        factor = np.tril(np.where(comes_cold, cold.factor(since), 1.0))
        return -np.diff(factor, axis=1, append=0)

    def _track(self, effect: Floats) -> list[Any]:
        track = self._auxiliary()
        self._variables += track
        self._effects.append(effect)
        self._no_later_than(track[1:], track[:-1])
        return track

    def _no_later_than(self, first: list[Any], second: list[Any]) -> None:
        if first is not second:
            for earlier, later in zip(first, second, strict=True):
                self._rules.add(later <= earlier)

    def _add_block(self, entry: Route) -> list[Any]:
        flow, routes, singles = self.flow, self.blocks[entry], self.pickups.is_switchable
        own = flow.levels(routes)
        live = self._track(own * ~singles - flow.levels(self.changes.replaced(routes)))
        for variable in live:
            variable.domain = Binary
        if (shares := own * singles * self.target).any():
            self._no_later_than(live, self._track(shares))
        return live

    def _add_settings(self) -> None:
        """Taps and capacitors change with the first move that concerns them."""
        for route, effect in self.flow.settings(self.target).items():
            track, causes = self._track(effect), []
            for entry, block in self.blocks.items():
                if concerns(route, [*block, *self.changes.replaced(block)]):
                    causes.append(self.live[entry])
                    self._no_later_than(track, self.live[entry])
            for slot in self.slots:
                self._rules.add(track[slot] <= quicksum(cause[slot] for cause in causes))

    def _add_precedence(self) -> None:
        """A block follows its new supply, and leaves its old one before that is itself moved."""
        mover = {old: e for e, block in self.blocks.items() for old in self.changes.replaced(block)}
        for entry in self.blocks:
            if entry.parent in self.entry_of:
                self._no_later_than(self.live[self.entry_of[entry.parent]], self.live[entry])
        for old, entry in mover.items():
            if old.parent in mover:
                self._no_later_than(self.live[entry], self.live[mover[old.parent]])

    def _add_holds(self) -> Any:
        """A hold opens if its block lags behind the one above, and then has to close again."""
        for entry in self.holds:
            assert entry.link
            live, above = self.live[entry], self.live[self.entry_of[entry.lineage[-2]]]
            self._opened[entry.link] = held = self._auxiliary()
            self._closed[entry] = closed = self._auxiliary()
            for slot in self.slots:
                self._rules.add(held[slot] >= above[slot] - live[slot])
                self._rules.add(closed[slot] >= held[slot] + live[slot] - 1)
            self._no_later_than(held[1:], held[:-1])
            self._no_later_than(held, closed)
            self._no_later_than(live, closed)
        return quicksum(self._closed[entry][-1] for entry in self.holds)

    def _add_operating_times(self) -> None:
        """There is time for all that is done by the end of each slot."""
        closing = {}
        for entry, block in self.blocks.items():
            banks = [route.link for route in block[1:] if route.link and not route.link.closed]
            closing[entry] = _closing_minutes(entry) + sum(bank.minutes for bank in banks)
            for link in (link for route in block for link in self.changes.unused_links(route)):
                self._opened[link] = self._opened.get(link) or self._auxiliary()
                self._no_later_than(self._opened[link], self.live[entry])
        for slot in self.slots:
            opens = quicksum(link.minutes * track[slot] for link, track in self._opened.items())
            closes = quicksum(closing[entry] * track[slot] for entry, track in self._closed.items())
            self._rules.add(opens + closes <= self.minutes[slot] + 1e-6)

    def _add_one_tie_a_slot(self) -> Any:
        """But for a swap, which has to be over before anyone's load turns cold."""
        transfers = [e for e in self.blocks if self.swaps and not e.section.dark]
        minutes = {entry: _closing_minutes(entry) for entry in transfers}
        ties = {entry: track for entry, track in self.live.items() if entry not in self.holds}
        self.model.swaps = VarList(domain=Binary)
        for slot in self.slots:
            now = {e: t[slot] - (t[slot - 1] if slot else 0) for e, t in ties.items()}
            swap = self.model.swaps.add() if len(transfers) > 1 else 0
            self._rules.add(quicksum(now.values()) <= 1 + len(transfers) * swap)
            if len(transfers) > 1:
                others = quicksum(now[entry] for entry in now if entry not in minutes)
                off = quicksum(minutes[entry] * now[entry] for entry in transfers)
                allowed = self.scenario.cold_load.after_minutes
                self._rules.add(others + swap <= 1)
                self._rules.add(off <= allowed + max(minutes.values()) * (1 - swap))
        return quicksum(self.model.swaps.values())

    def _auxiliary(self) -> list[Any]:
        return [self.model.tracks.add() for _ in self.slots]

    def _add_objective(self, effort: Any) -> None:
        """Load at the end first, then operations, then energy: worth less than one of them."""
        values = np.array(self._effects) @ self.pickups.value
        horizon = self.scenario.switching.horizon_minutes
        reward = 0.9 * np.diff(self.minutes, append=horizon) / horizon
        reward[-1] += _LOAD_REWARD
        served = dot(np.outer(values / (values.sum() or 1), reward).ravel(), self._variables)
        made = quicksum(track[-1] for track in self.live.values())
        self.model.goal = Objective(expr=effort - served - _MOVE_REWARD * made)


def _closing_minutes(entry: Route) -> float:
    return entry.link.minutes if entry.link else entry.switching_minutes
