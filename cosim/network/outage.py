"""The facts of an outage: the network before it, the first faults, and what was done since."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from cosim.base.arrays import Flags
from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, listing, matches, select
from cosim.inputs.damage_survey import read_survey
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import Step
from cosim.network.demand import Demand, resolve_demand
from cosim.network.elements import Network
from cosim.network.faults import UnknownFaultError, find_trips, resolve_fault, taken_out_by
from cosim.network.jobs import Jobs
from cosim.network.protection.suspects import ConflictError, Location, locate
from cosim.network.rules import Rules, resolve_rules
from cosim.network.supply import Supply, trace
from cosim.network.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Outage:
    network: Network
    rules: Rules
    timeline: Timeline
    faults: tuple[str, ...]  # the first ones, with the suspects; the log has any later fault
    log: tuple[Step, ...] | None = None  # what is done, without the trips; None if there is no log
    work: tuple[str, ...] = ()  # the places of planned work
    surveyed: Mapping[str, float] = field(default_factory=dict)  # the times of `repair.file`
    switched_off: tuple[str, ...] = ()  # the switches that are open with nothing wrong behind them
    location: Location = field(default_factory=Location)  # of the faults that are not found yet

    @property
    def known_faults(self) -> tuple[str, ...]:
        suspects = {suspect.zone for suspect in self.location.suspects}
        return tuple(fault for fault in self.faults if fault not in suspects)

    @property
    def scenario(self) -> Scenario:
        return self.rules.scenario

    @cached_property
    def before(self) -> Supply:
        """The supply before the first fault."""
        return trace(self.network, self.network.closed_before)

    @cached_property
    def tripped(self) -> tuple[str, ...]:
        """All that has opened by minute 0: what was switched off, and what the faults tripped."""
        closed = self.network.closed_before.difference(self.switched_off)
        trips = find_trips(self.network, self.rules.protective, closed, self.faults)
        return (*self.switched_off, *trips)

    @cached_property
    def served_before(self) -> Flags:
        return self.before.live[self.network.load_zones]

    @cached_property
    def usable(self) -> Flags:
        """By zone. What was dead before the fault stays so, unless it has no load."""
        loaded = [load.kva != 0 for load in self.network.loads]
        usable = np.ones(len(self.before.live), dtype=bool)
        usable[self.network.load_zones[loaded]] = False
        return usable | self.before.live

    @cached_property
    def jobs(self) -> Jobs:
        return Jobs(self.network, self.scenario.repair, self.work, self.surveyed)

    @cached_property
    def fed_through(self) -> dict[str, Flags]:
        """For each work, the loads that have no other supply after the trip."""
        return {job: self.cut_off_by([job]) for job in self.work}

    def cut_off_by(self, work: Collection[str]) -> Flags:
        """The loads that are on after the trip, and would be dark if these places were cut out."""
        network, places = self.network, taken_out_by(self.network, work)
        closed = network.closed_before.difference(self.tripped)
        around = (n for n, switch in network.switches.items() if places.zones & {*switch.zones})
        left = closed.difference(places.switches, around)
        return (trace(network, closed).live & ~trace(network, left).live)[network.load_zones]

    @cached_property
    def plans_repairs(self) -> bool:
        """Rule 11: not without repair times, nor if those are only for planned work."""
        later = (step.element for step in self.log or () if step.action == "fault")
        stated = (self.jobs.stated_minutes(fault) for fault in (*self.faults, *later))
        only_for_work = self.work and all(minutes is None for minutes in stated)
        return self.scenario.has_jobs and not only_for_work

    @property
    def may_move_restored_load(self) -> bool:
        """Rule 12: over a longer time, a load that is back counts as one that kept its supply."""
        return self.log is not None or self.scenario.has_jobs

    @cached_property
    def demand(self) -> Demand:
        return resolve_demand(self.network, self.timeline)

    @property
    def is_underway(self) -> bool:
        """Whether anything lies between the trip and the start of the plan."""
        return self.log is not None or self.timeline.now > self.timeline.fault_minute


def find_outage(network: Network, scenario: Scenario, timeline: Timeline | None = None) -> Outage:
    """As it is right after the trip."""
    scenario = scenario.on_the_clock_of(network.own_clock)
    rules = resolve_rules(network, scenario)
    timeline = replace(timeline, scenario=scenario) if timeline else Timeline(scenario)

    def places(key: str, written: tuple[str, ...]) -> tuple[str, ...]:
        try:
            found = (resolve_fault(network, each, scenario.network.name) for each in written)
            return tuple(dict.fromkeys(chain.from_iterable(found)))
        except UnknownFaultError as error:
            raise scenario.error(key, str(error)) from None

    faults, work = places("faults", scenario.faults), places("work", scenario.work)
    survey = _surveyed(network, scenario)
    faults = tuple(dict.fromkeys([*faults, *(name for name in survey if name not in work)]))
    if both := [name for name in work if name in faults]:
        raise scenario.error("work", f"{listing(both)} is among the faults too. Name it once.")
    times = {name: minutes for name, minutes in survey.items() if minutes is not None}
    switched_off = _switched_off(network, scenario)
    location = _located(network, rules, faults, switched_off)
    faults = tuple(dict.fromkeys([*faults, *(suspect.zone for suspect in location.suspects)]))
    return Outage(network, rules, timeline, faults, None, work, times, switched_off, location)


def _located(
    network: Network, rules: Rules, faults: tuple[str, ...], switched_off: tuple[str, ...]
) -> Location:
    if not (rules.evidence.trips or rules.evidence.indicators):
        return Location()
    closed = network.closed_before.difference(switched_off)
    try:
        return locate(network, rules.evidence, rules.protective, closed, faults)
    except ConflictError as error:
        raise rules.scenario.error(*error.args) from None


def _switched_off(network: Network, scenario: Scenario) -> tuple[str, ...]:
    """A pattern takes only what is closed."""
    operable, found = [*network.switches, *network.sources], list[str]()
    for pattern, names in matches(operable, scenario.switched_off).items():
        if not (closed := [name for name in names if name in network.closed_before]):
            if names:
                cause = f'"{pattern}" is open already before minute 0.'
            elif select(network.branches, [pattern]):
                cause = f'"{pattern}" is not a switch. If it is one, list it under switching.extra.'
            else:
                cause = f'no switch "{pattern}" in {scenario.network.name}.'
                cause += did_you_mean(pattern, operable)
            raise scenario.error("switched_off", cause)
        found += closed
    return tuple(dict.fromkeys(found))


def _surveyed(network: Network, scenario: Scenario) -> dict[str, float | None]:
    """The faults of `repair.file`, each with its minutes if it has any."""
    found: dict[str, float | None] = {}
    for damage in read_survey(scenario, scenario.repair.file) if scenario.repair.file else ():
        try:
            names = resolve_fault(network, damage.element, scenario.network.name)
        except UnknownFaultError as error:
            raise InputError(f"{damage.where}: element: {error}") from None
        for name in names:
            if found.setdefault(name, damage.minutes) != damage.minutes:
                cause = "is listed twice, with two times. Give it one row, with the whole time"
                raise InputError(f"{damage.where}: {name} {cause}.")
    return found
