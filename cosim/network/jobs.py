"""Rule 11: how long each job takes, what it needs open, and how long a crew travels to it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import networkx as nx

from cosim.base.names import has_wildcard, values_by_pattern
from cosim.inputs.schema import WORK_MINUTES, Repair
from cosim.network.elements import KM_PER_UNIT, Network
from cosim.network.faults import find_clearance, taken_out_by

_TRAVEL_TOLERANCE = 0.01  # minutes


class Jobs:
    """A job is the repair of a fault, or a piece of planned work. It goes by its element."""

    def __init__(
        self, network: Network, repair: Repair, work: tuple[str, ...], surveyed: Mapping[str, float]
    ) -> None:
        """`surveyed` are the repair times of `repair.file`."""
        self.network, self.repair, self.work, self._surveyed = network, repair, work, surveyed
        self._clearances: dict[str, tuple[str, ...]] = {}
        self._km_from: dict[str, dict[str, float]] = {}
        self._minutes: dict[str, float | None] = {}

    def stated_minutes(self, job: str) -> float | None:
        """A name in the scenario beats the survey, and the survey beats a pattern."""
        if job not in self._minutes:
            stated = self.repair.minutes
            names = {name: stated[name] for name in stated if not has_wildcard(name)}
            found = values_by_pattern([job], stated) | {**self._surveyed}
            self._minutes[job] = (found | values_by_pattern([job], names)).get(job)
        return self._minutes[job]

    def minutes(self, job: str) -> float:
        stated = self.stated_minutes(job)
        return WORK_MINUTES * (job in self.work) if stated is None else stated

    def clearance(self, job: str) -> tuple[str, ...]:
        if job not in self._clearances:
            self._clearances[job] = find_clearance(self.network, taken_out_by(self.network, [job]))
        return self._clearances[job]

    def site(self, job: str) -> str:
        """The bus at which its crew works."""
        bus = job[4:] if job.startswith("Bus.") else self.network.buses_of(job)[0]
        return bus.partition(".")[0]

    def travel_minutes(self, last_job: str | None, job: str) -> float:
        """From the depot, if the crew has had no job yet."""
        if not self.repair.travel_kmh:
            return self.repair.travel_minutes
        start = self.site(last_job) if last_job else self.depot
        if start not in self._km_from:
            self._km_from[start] = nx.single_source_dijkstra_path_length(self._roads, start)
        km = self._km_from[start].get(self.site(job), 0.0)
        return self.repair.travel_minutes + 60 * km / self.repair.travel_kmh

    @cached_property
    def depot(self) -> str:
        named = self.repair.depot.lower().removeprefix("bus.")
        return named or next(iter(self.network.sources.values())).bus.partition(".")[0]

    @cached_property
    def _roads(self) -> nx.MultiGraph:
        """Crews drive along the lines, open or closed. A length with no unit counts as none."""
        roads = nx.MultiGraph()
        roads.add_nodes_from(bus.partition(".")[0] for bus in self.network.buses)
        for name, branch in self.network.branches.items():
            span = self.network.spans.get(name)
            km = span.length * KM_PER_UNIT.get(span.unit, 0) if span else 0
            nx.add_path(roads, [bus.partition(".")[0] for bus in branch.buses], weight=km)
        return roads


@dataclass(frozen=True)
class Shift:
    """One crew's time at one job. It has no `finish` while the crew is at work."""

    crew: int
    job: str
    start: float
    finish: float | None = None


@dataclass(frozen=True)
class Crews:
    """What the repair crews have done so far, and are doing. They count from 1."""

    jobs: Jobs
    not_before: float  # no crew sets out earlier
    at_work: Mapping[str, Shift] = field(default_factory=dict)  # by job
    finished: tuple[Shift, ...] = ()

    @property
    def highest_number(self) -> int:
        """Of the crews that have had a job."""
        return max((shift.crew for shift in (*self.finished, *self.at_work.values())), default=0)

    def latest(self, crew: int) -> Shift | None:
        shifts = (*self.finished, *self.at_work.values())
        return next((shift for shift in reversed(shifts) if shift.crew == crew), None)

    def arrival(self, crew: int, job: str) -> float:
        """The first minute at which this crew can be at a job; infinite while it is at work."""
        if (last := self.latest(crew)) is None:
            return self.not_before + self.jobs.travel_minutes(None, job)
        if last.finish is None:
            return math.inf
        return max(last.finish, self.not_before) + self.jobs.travel_minutes(last.job, job)

    def why_not_start(self, minute: float, crew: int, job: str) -> Iterator[str]:
        count, last = self.jobs.repair.crews, self.latest(crew)
        if job in self.at_work:
            yield f"crew {self.at_work[job].crew} is at work on {job} already"
        elif not 1 <= crew <= count:
            yield f"there is no crew {crew} for {job}, since repair.crews is {count}"
        elif last and last.finish is None:
            yield f"crew {crew} cannot start at {job}, since it is still at work on {last.job}"
        elif minute < (arrival := self.arrival(crew, job)) - _TRAVEL_TOLERANCE:
            yield f"crew {crew} cannot be at {job} before minute {arrival:.6g}"

    def why_not_finish(self, minute: float, job: str) -> Iterator[str]:
        if job not in self.at_work:
            yield f"{job} is finished, but no crew has started on it"
        elif minute < (due := self.due(job)) - 1e-6:
            takes = f"takes {self.jobs.minutes(job):g} min"
            yield f"{job} {takes}, and cannot be finished before minute {due:g}"

    def due(self, job: str) -> float:
        """The first minute at which a job that has begun can be finished."""
        return self.at_work[job].start + self.jobs.minutes(job)

    def after_start(self, minute: float, crew: int, job: str) -> "Crews":
        return replace(self, at_work={**self.at_work, job: Shift(crew, job, minute)})

    def after_finish(self, minute: float, job: str) -> "Crews":
        if job not in self.at_work:
            return self
        at_work = dict(self.at_work)
        shift = replace(at_work.pop(job), finish=minute)
        return replace(self, at_work=at_work, finished=(*self.finished, shift))
