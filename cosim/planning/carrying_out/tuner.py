"""Sets taps and capacitors, where the scenario hands them to the plan and a step fails without."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cosim.base.settings import TAP_LOOK_AHEAD
from cosim.inputs.steps import Step
from cosim.network.demand import SETTLED
from cosim.network.state import State
from cosim.network.stepping import take_steps
from cosim.opendss.judging.search_replay import SearchReplay


class Tuner:
    """Takes steps as a replay does. It climbs downhill in the AC flow, a device at a time."""

    def __init__(self, replay: SearchReplay, planned: bool) -> None:
        self.replay, self.network = replay, replay.problem.network
        self.ranges = replay.planning_ranges
        control = replay.problem.scenario.control
        self.regulators = list(self.network.regulators) * (
            planned and control.regulators == "planned"
        )
        self.capacitors = list(self.network.capacitors) * (
            planned and control.capacitors == "planned"
        )

    def advance(self, minute: float, steps: Sequence[Step]) -> None:
        replay, self.ranges = self.replay, self.replay.planning_ranges
        self._keep_up_with_cooling(minute)
        mark = replay.checkpoint()
        replay.advance(minute, steps)
        kinds = {violation.kind for violation in replay.violations}
        mendable = (
            kinds
            and kinds <= {"voltage", "loading", "pickup", "no_solution"}
            and not mark.violations
        )
        has_devices = self.regulators or self.capacitors
        if mendable and has_devices and (settings := self._mend(replay.state, [minute])):
            replay.rewind(mark)
            replay.advance(minute, [*steps, *settings])

    def finish(self) -> None:
        if self.replay.problem.goal.relieve and (self.regulators or self.capacitors):
            self._relieve()
        self._keep_up_with_cooling(SETTLED)
        self.replay.finish()

    def _relieve(self) -> None:
        """After the last operation, the settings aim at the limits that are to be relieved."""
        replay, minute = self.replay, np.floor(self.replay.state.minute) + 1
        self.ranges = replay.relieved(replay.planning_ranges)
        if settings := self._mend(replay.state, [minute]):
            replay.advance(minute, settings)

    def _keep_up_with_cooling(self, until: float) -> None:
        """A tap that was right for the cold load has to come down, in time, as the load does."""
        replay, horizon = self.replay, self.replay.problem.timeline.horizon
        start = minute = np.floor(replay.state.minute) + 1
        while replay.state.settings and minute < min(until, horizon) and not replay.violations:
            ahead = min(minute + max(1, int(TAP_LOOK_AHEAD * (minute - start))), until)
            ahead = until if ahead >= horizon else ahead
            if self._excess(replay.state, [ahead]) > 0:
                settings = self._mend(replay.state, [minute, ahead]) or self._mend(
                    replay.state, [minute, minute + 1]
                )
                ahead = (
                    ahead
                    if self._excess(_with(replay.state, settings), [ahead]) == 0
                    else minute + 1
                )
                if settings:
                    replay.advance(minute, settings)
            minute = ahead

    def _mend(self, state: State, minutes: list[float]) -> list[Step]:
        """Steps at the first of these minutes, with which the state holds at all of them."""
        positions = self.replay.frames[-1].positions
        now = positions.taps | {name: int(any(b.steps)) for name, b in positions.capacitors.items()}
        best, excess = dict[str, int](), self._excess(state, minutes)
        while excess > 0:
            trials = [best | change for change in self._changes(now | best, state)]
            found = [self._excess(_with(state, self._steps(trial, 0)), minutes) for trial in trials]
            if min(found, default=np.inf) >= excess:
                return []
            best, excess = trials[int(np.argmin(found))], min(found)
        return self._steps(best, minutes[0])

    def _changes(self, now: Mapping[str, int], state: State) -> Iterator[dict[str, int]]:
        """Of the devices on feeders that took on load. A bank of regulators also moves as one."""
        network, supply = self.network, state.supply
        problem = self.replay.problem
        changed = supply.live & (~problem.start.supply.live | bool(problem.goal.relieve))
        changed[network.load_zones[state.on & ~np.isnan(state.cold_since)]] = True
        heads = {
            tuple(map(tuple, supply.path(zone)[:2])) for zone in np.flatnonzero(changed).tolist()
        }

        def matters(name: str) -> bool:
            path = tuple(map(tuple, supply.path(network.zone_at(name))[:2]))
            return bool(path) and any(head[: len(path)] == path for head in heads)

        yield from ({name: 1 - now[name]} for name in filter(matters, self.capacitors))
        banks: dict[object, list[str]] = {}
        for name in filter(matters, self.regulators):
            banks.setdefault(network.branches[name].buses, []).append(name)
            banks.setdefault(name, [name])
        for names in dict.fromkeys(map(tuple, banks.values())):
            for step in (0, -1, 1, -4, 4):
                limits = ((name, network.regulators[name]) for name in names)
                yield {
                    name: int(np.clip(now[name] + step, r.lowest, r.highest)) for name, r in limits
                }

    def _steps(self, settings: Mapping[str, int], minute: float) -> list[Step]:
        return [
            Step(minute, "tap", name, "adjust", setting)
            if name in self.network.regulators
            else Step(minute, "close" if setting else "open", name, "adjust")
            for name, setting in settings.items()
        ]

    def _excess(self, state: State, minutes: list[float]) -> float:
        replay, total = self.replay, 0.0
        for minute in minutes:
            values = replay.probe(state, minute, after=replay.frames[-1])
            ranges = self.ranges.under(state.demand(minute))
            total += 1e12 if values is None else float((ranges.excess(values).clip(0) ** 2).sum())
        return total


def _with(state: State, settings: Sequence[Step]) -> State:
    changed = state.copy()
    take_steps(changed, state.minute, settings)
    return changed
