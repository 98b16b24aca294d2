"""What could be done next on the way back, by the rules that need no power flow."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from cosim.base.arrays import Flags
from cosim.inputs.steps import Step, Violation, by_minute
from cosim.network.elements import GRID
from cosim.network.state import State
from cosim.network.supply import Supply
from cosim.planning.moves import timed

Move = list[Step]
Bank = tuple[str, ...]  # the switches between two zones, or a generator


@dataclass(frozen=True)
class _Effect:
    """Less is better."""

    twice: int  # customers that it interrupts, or brings back, and that have to move again
    interrupted: int
    picked_up_kw: float  # negative


def at_the_earliest(move: Move, state: State, wait: float = 0) -> Move:
    """A step that takes no time shares the minute of the operation that follows it."""
    is_operation, start = state.network.is_operation, state.minute + wait
    operations = [step for step in move if is_operation(step.element)]
    if not operations:
        return [replace(step, minute=float(np.floor(start)) + 1) for step in move]
    done = timed(operations, state)
    done = timed(operations, state, done[-1].minute + wait)
    return [replace(s, minute=done[0].minute) for s in move if s not in operations] + done


class Moves:
    """From one state. A zone is at home where it is fed by the same way as before the fault."""

    def __init__(self, state: State) -> None:
        self.state, self.network, self.outage = state, state.network, state.outage
        self.live, self.home = state.supply.live, self._at_home(state.supply)
        self.barred: list[Violation] = []  # why the rules forbid what was considered
        normal = self.network.normally_closed
        self.to_open, self.to_close = map(
            self._banks, (state.closed - normal, normal - state.closed)
        )

    def by_preference(self) -> Iterator[list[Move]]:
        """Of one list, any is worth waiting for before the next list is tried."""
        live = self.live
        harmless = [
            [step] for step in self._releases() if self.home[self.network.zone_at(step.element)]
        ]
        harmless += [_steps("open", b, "sectionalise") for b in self.to_open if not self._is_fed(b)]
        yield harmless
        ranked = sorted(self._judged(), key=lambda each: tuple(vars(each[0]).values()))
        final = [move for effect, move in ranked if not effect.twice]
        waiting = self._waiting_loads(self.home[self.network.load_zones])
        yield final + [self._loads("close", waiting)] * bool(waiting)
        if releases := self._releases():
            yield [releases + move for move in final]
        yield list(self._swaps(final))
        halves = (waiting[: len(waiting) >> n] for n in range(1, len(waiting).bit_length()))
        yield [self._loads("close", half) for half in halves]
        yield [hold for move in final if (hold := self._holding_back(move))][:1]
        yield [move for effect, move in ranked if effect.twice]
        yield [
            _steps("close", bank, "restore")
            for bank in self.to_close
            if not live[self._ends(bank)].any()
        ]

    def _swaps(self, moves: list[Move]) -> Iterator[Move]:
        """Two feeders that are each too full to take their own load back exchange it in one go."""
        transfers = [move for move in moves if [step.action for step in move] == ["open", "close"]]
        for one, other in combinations(transfers, 2):
            if one[0] != other[0] and one[1] != other[1]:
                yield from filter(self._effect, [[one[0], other[0], one[1], other[1]]])

    def _judged(self) -> Iterator[tuple[_Effect, Move]]:
        for ways in self._switchings():
            for move in ways:  # the first that the rules allow
                if effect := self._effect(move):
                    yield effect, move
                    break

    def _switchings(self) -> Iterator[list[Move]]:
        """Each close by itself, and each pair that moves a part from one supply to another."""
        supply, switching = self.state.supply, self.outage.scenario.switching
        for bank in self.to_open:
            if self._is_fed(bank):
                yield [self._operate("open", bank, "sectionalise")]
        for closing in filter(self._is_fed, self.to_close):
            yield [self._operate("close", closing, "restore")]
            paths = [set(map(frozenset, supply.path(zone))) for zone in self._ends(closing)]
            on_the_loop = paths[0] ^ paths[-1] if len(paths) > 1 else paths[0]
            for opening in (bank for bank in self.to_open if frozenset(bank) in on_the_loop):
                opens = self._operate("open", opening, "transfer")
                closes = self._operate("close", closing, "transfer")
                yield [closes + opens] * (switching.transfer == "closed") + [opens + closes]

    def _effect(self, move: Move) -> _Effect | None:
        before, after, blinked = self.state, self.state.copy(), np.zeros_like(self.state.on)
        for minute, steps in by_minute(at_the_earliest(move, before)):
            if broken := after.apply(minute, steps):
                self.barred += [each for each in broken[:1] if each.kind not in _NO_OBSTACLE]
                return None
            blinked |= before.on & ~after.on
        if after.in_parallel or (before.on & ~after.on).any():
            return None
        network, away = self.network, ~self._at_home(after.supply)[self.network.load_zones]
        weight, arrived = np.maximum(network.customers, 1), after.on & ~before.on
        spreads = (after.supply.live & ~self.live & ~self._at_home(after.supply)).any()
        twice = int(weight[(blinked | arrived) & away].sum()) + int(spreads)
        return _Effect(twice, int(weight[blinked].sum()), -float(network.load_kw[arrived].sum()))

    def _operate(self, action: str, bank: Bank, purpose: str) -> Move:
        """The poles of a bank go one at a time, so its supply goes off meanwhile."""
        steps, supply = _steps(action, bank, purpose), self.state.supply
        paths = (supply.path(zone) for zone in self._ends(bank) if self.live[zone])
        for name, *others in reversed(min(paths, key=len, default=[])) if len(bank) > 1 else ():
            if not others and self.outage.may_operate(name):
                return [
                    Step(0, "open", name, "transfer"),
                    *steps,
                    Step(0, "close", name, "restore"),
                ]
        return steps

    def _holding_back(self, move: Move) -> Move:
        """About half of what a pick-up would bring: by the loads' own switches, or else by one."""
        network, after = self.network, self.state.copy()
        after.apply(after.minute, move)
        arriving = after.on & ~self.state.on
        buses = [b for b, own in self.outage.rules.load_switches.items() if arriving[own[0]]]
        if buses:
            return self._loads("open", self._by_priority(buses)[len(buses) // 2 :])
        kw = np.bincount(network.load_zones, network.load_kw * arriving, len(self.live))
        below, whole = after.supply.summed_below(kw.astype(float)), kw.sum()
        halves = [
            (abs(below[zone] - whole / 2), name)
            for zone, (name, *others) in after.supply.feeds.items()
            if not (others or self.live[zone]) and 0 < below[zone] < whole * (1 - 1e-9)
            if name in self.state.closed and self.outage.may_operate(name)
        ]
        return [Step(0, "open", min(halves)[1], "sectionalise")] if halves else []

    def _waiting_loads(self, where: Flags) -> list[str]:
        switches, ready = self.outage.rules.load_switches, self.state.shed & where
        return self._by_priority([bus for bus, own in switches.items() if ready[own[0]]])

    def _by_priority(self, buses: list[str]) -> list[str]:
        """The large go first, since the small can fill what room is left."""
        rules, kw = self.outage.rules, self.network.load_kw
        loads = {bus: list(rules.load_switches[bus]) for bus in buses}
        return sorted(buses, key=lambda b: (-rules.weights[loads[b]].max(), -kw[loads[b]].sum()))

    def _loads(self, action: str, buses: Sequence[str]) -> Move:
        own = (index for bus in buses for index in self.outage.rules.load_switches[bus])
        names = [self.network.loads[index].name for index in own]
        return _steps(action, names, "restore" if action == "close" else "sectionalise")

    def _releases(self) -> Move:
        return [Step(0, "auto", name, "adjust") for name in self.state.settings]

    def _banks(self, names: Iterable[str]) -> list[Bank]:
        banks: dict[object, list[str]] = defaultdict(list)
        for name in sorted(names):
            switch = self.network.switches.get(name)
            banks[frozenset(switch.zones) if switch and len(switch.phases) < 3 else name].append(
                name
            )
        return list(map(tuple, banks.values()))

    def _ends(self, bank: Bank) -> list[int]:
        switch = self.network.switches.get(bank[0])
        return [z for z in switch.zones if z != GRID] if switch else [self.network.zone_at(bank[0])]

    def _is_fed(self, bank: Bank) -> bool:
        return bank[0] in self.network.sources or bool(self.live[self._ends(bank)].any())

    def _at_home(self, supply: Supply) -> Flags:
        home, normal = np.zeros(len(supply.live), dtype=bool), self.network.normally_closed
        for zone, parent in supply.parent.items():
            home[zone] = (parent == GRID or home[parent]) and normal.issuperset(supply.feeds[zone])
        return home


_NO_OBSTACLE = "loop", "island_tied"  # a close by itself is often no more than a guess


def _steps(action: str, names: Sequence[str], purpose: str) -> Move:
    return [Step(0, "open" if action == "open" else "close", name, purpose) for name in names]
