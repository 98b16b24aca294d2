"""Reliability indices by the definitions of IEEE 1366: eq. (24) to (26) of the paper."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.base.names import values_by_pattern
from cosim.network.outage import Outage
from cosim.network.problem import Problem
from cosim.opendss.judging.frames import Frame

SUSTAINED_ABOVE_MINUTES = 5


@dataclass(frozen=True)
class Interruption:
    """Minutes are the plan's, so the fault itself comes before minute 0."""

    start: float
    end: float | None  # None: until the repair
    customers: int
    kw: float
    lost: bool  # by the fault, and not by a transfer
    loads: Sequence[str] = ()


@dataclass(frozen=True)
class Indices:
    """For one event, or summed over the events of a year."""

    saifi: float = 0
    saidi_minutes: float = 0
    maifi: float = 0
    ens_kwh: float = 0

    def plus(self, event: "Indices", times: float) -> "Indices":
        return Indices(*(own + times * vars(event)[key] for key, own in vars(self).items()))

    def as_dict(self) -> dict[str, float]:
        caidi = self.saidi_minutes / self.saifi if self.saifi else 0.0
        figures = {"saifi": 0, "saidi_minutes": 0, "caidi_minutes": caidi} | vars(self)
        return {key: float(f"{value:.8g}") for key, value in figures.items()}


def find_interruptions(outage: Outage, frames: Sequence[Frame]) -> list[Interruption]:
    """Loads that go off and come back together make one interruption, from the trip on."""
    groups: dict[tuple[float, float | None, bool], list[int]] = defaultdict(list)
    since = np.full(len(outage.served_before), np.nan)
    is_lost = np.zeros(len(since), dtype=bool)
    for frame in frames:
        state = frame.state
        for load in np.flatnonzero(state.on & ~np.isnan(since)).tolist():
            if frame.minute >= 0:  # the way back leaves out what ended before it began
                groups[float(since[load]), frame.minute, bool(is_lost[load])].append(load)
        is_off = outage.served_before & ~state.on
        since = np.where(is_off, state.off_since, np.nan)
        is_lost = is_off & (state.may_stay_off | is_lost)
    for load in np.flatnonzero(~np.isnan(since)).tolist():
        groups[float(since[load]), None, bool(is_lost[load])].append(load)
    customers, kw = outage.network.customers, outage.network.load_kw
    return [
        Interruption(
            start,
            end,
            int(customers[loads].sum()),
            round(float(kw[loads].sum()), 3),
            lost,
            [outage.network.loads[n].name for n in loads],
        )
        for (start, end, lost), loads in groups.items()
    ]


def repaired_minute(problem: Problem) -> float:
    """When the faults that are left are repaired. Without a repair time for them, the horizon."""
    if problem.jobs_left:  # the plan's own steps end the interruptions
        return problem.timeline.horizon
    repair_hours, timeline = problem.scenario.reliability.repair_hours, problem.timeline
    hours = values_by_pattern(problem.start.faults, repair_hours).values()
    return max(timeline.now, timeline.fault_minute + 60 * max(hours)) if hours else timeline.horizon


def event_indices(
    interruptions: Iterable[Interruption], customers: int, repaired: float, restoring: bool = True
) -> Indices:
    """The repair ends at the minute `repaired`, and with it every interruption."""
    total = Indices()
    for each in interruptions:
        if each.start <= repaired and (restoring or each.lost):
            end = each.end if restoring and each.end is not None else repaired
            minutes, share = min(end, repaired) - each.start, each.customers / max(1, customers)
            sustained = minutes > SUSTAINED_ABOVE_MINUTES
            counted = Indices(share, share * minutes) if sustained else Indices(maifi=share)
            total = total.plus(counted, 1).plus(Indices(ens_kwh=each.kw), minutes / 60)
    return total
