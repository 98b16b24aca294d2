"""When each load is off and back, what it waits for, and what each crew does."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cosim.assessment.indices import Interruption, find_interruptions
from cosim.assessment.record import Record
from cosim.base.arrays import Floats
from cosim.network.faults import taken_out_by
from cosim.network.jobs import Shift
from cosim.network.state import State, is_operation
from cosim.network.supply import Supply

SHARES = 50, 90, 100  # per cent of the lost customers


@dataclass(frozen=True)
class TimeOff:
    """One load's interruption. `minutes_off` includes `outage_minutes`, before the first minute."""

    load: str
    customers: int
    kw: float
    off_minute: float
    back_minute: float | None
    minutes_off: float | None
    waits_for: str


def times_off(record: Record) -> Iterator[TimeOff]:
    outage, network = record.problem.outage, record.model.network
    causes = _Causes(record)
    for each in find_interruptions(outage, (*record.past, *record.frames)):
        off = max(each.start, outage.timeline.fault_minute)
        length = None if each.end is None else round(each.end - each.start, 6)
        for index in map(network.load_index.__getitem__, each.loads):
            figures = int(network.customers[index]), round(float(network.load_kw[index]), 3)
            cause = causes.of(int(network.load_zones[index]), each)
            yield TimeOff(network.loads[index].name, *figures, off, each.end, length, cause)


def shifts(record: Record) -> list[Shift]:
    """By crew. Those of the log are among them."""
    crews = record.frames[-1].state.repair_crews
    return sorted((*crews.finished, *crews.at_work.values()), key=lambda s: (s.crew, s.start))


def states_by_minute(record: Record) -> list[tuple[float, State]]:
    """The state after each minute's steps, from the trip on."""
    return [(f.minute, f.state) for f in (*record.past, *record.frames) if f.moment == "after"]


def restored_by(record: Record) -> dict[str, float | None]:
    """The minute from which each share of the lost customers stays back. Transfers do not count.

    A model that has no customers is counted by kW.
    """
    network, lost = record.model.network, record.frames[-1].state.lost
    weights = network.customers if network.customers[lost].any() else network.load_kw.clip(0)
    minutes, states = zip(*states_by_minute(record), strict=True)
    off = np.array([weights[state.may_stay_off & ~state.on].sum() for state in states])
    found: dict[str, float | None] = {}
    for share in SHARES:
        too_many = np.flatnonzero(off > weights[lost].sum() * (1 - share / 100) + 1e-9)
        place = too_many[-1] + 1 if len(too_many) else 0
        found[str(share)] = minutes[place] if place < len(minutes) else None
    return found


def zone_minutes_back(record: Record) -> Floats:
    """Minus infinity for a zone that was never off but in a transfer; infinity if it stays off."""
    outage = record.problem.outage
    back, off_since = np.full(len(outage.before.live), -np.inf), None
    for minute, state in states_by_minute(record):
        is_off = outage.before.live & ~state.supply.live
        if off_since is None:  # what the first fault took out has been off for long
            off_since = np.where(is_off, -np.inf, np.nan)
        back[~is_off & outage.demand.is_cold(minute - off_since)] = minute
        off_since = np.where(is_off, np.fmin(off_since, minute), np.nan)
    return np.where(is_off, np.inf, back)


class _Causes:
    def __init__(self, record: Record) -> None:
        self.network, self.work = record.model.network, record.problem.outage.work
        self._states, self._last = dict(states_by_minute(record)), record.frames[-1].state
        self._finishes = [step for step in record.steps if step.action == "finish"]
        self._operations = {s.minute: s for s in record.steps if is_operation(s, self.network)}
        self._reasons = {zone.zone: zone.message for zone in record.dark_zones}

    def of(self, zone: int, off: Interruption) -> str:
        """The last job on the way that fed it again; or else the step that did."""
        if off.end is None:
            return self._why_still_off(zone)
        finished = (s.element for s in self._finishes if off.start <= s.minute <= off.end)
        if jobs := self._on_the_way(finished, self._states[off.end].supply, zone):
            return self._job(jobs[-1])
        if not (last := self._operations.get(off.end)):
            return "room for its cold load"
        return f"{'switching' if off.lost else 'a transfer'}: {last.action} {last.element}"

    def _why_still_off(self, zone: int) -> str:
        """The faults on its normal way, since their repair would bring it back."""
        jobs = self._on_the_way(self._last.faults, self._last.outage.before, zone)
        reason = self._reasons.get(self.network.zone_name(zone), "")
        return " and ".join(map(self._job, jobs)) or reason

    def _on_the_way(self, jobs: Iterable[str], supply: Supply, zone: int) -> list[str]:
        """Those of the jobs whose place lies between the source and this zone."""
        zones, switches = supply.upstream(zone), {name for b in supply.path(zone) for name in b}
        places = {job: taken_out_by(self.network, [job]) for job in jobs}
        return [job for job, at in places.items() if at.zones & zones or at.switches & switches]

    def _job(self, job: str) -> str:
        return f"the {'work on' if job in self.work else 'repair of'} {job}"
