"""A scenario's lists of names and patterns, resolved against its model."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.names import did_you_mean, has_wildcard, matches, select, values_by_pattern
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import SOURCE_KEYS, TYPED_KEYS, Table
from cosim.network.elements import Network
from cosim.network.protection.evidence import resolve_evidence
from cosim.network.protection.groups import Groups, resolve_groups
from cosim.network.protection.suspects import Evidence

NO_CURRENT_AMPS = 1.0  # rule 13: what a duty of 0 allows


@dataclass(frozen=True, eq=False)
class Rules:
    scenario: Scenario
    manual: frozenset[str]
    locked: frozenset[str]
    protective: frozenset[str]  # with any that is known to have tripped
    evidence: Evidence  # rule 17
    groups: Groups  # rule 16
    duties: Mapping[str, float]  # rule 13: the amps that a switch can make and break
    unrated: frozenset[str]
    load_switches: Mapping[str, tuple[int, ...]]  # by bus: the loads that switch together
    switchable: Flags  # by load: whether it has a switch of its own
    weights: Floats  # by load
    relieve: frozenset[str]  # lines, transformers and buses
    warnings: tuple[str, ...]

    def minutes(self, element: str) -> float:
        """How long an operation of this switch or generator takes."""
        switching = self.scenario.switching
        return switching.manual_minutes if element in self.manual else switching.remote_minutes

    def duty(self, element: str) -> float:
        """The most amps that it can make or break; infinite where the scenario sets no limit."""
        return max(self.duties.get(element, math.inf), NO_CURRENT_AMPS)

    def allow_a_transfer_by(self, closing: str, island: bool) -> bool:
        """Rule 5: whether healthy customers may be off for as long as this takes to close.

        In a closed transfer they are not off at all, but an `island` never runs in parallel.
        """
        is_closed = self.scenario.switching.transfer == "closed" and not island
        return is_closed or self.allow_an_interruption_for([closing])

    def allow_an_interruption_for(self, operations: Iterable[str], more: int = 0) -> bool:
        """Rule 5: while these are operated, and so many `more` switches by remote control."""
        switching = self.scenario.switching
        minutes = more * switching.remote_minutes + sum(
            switching.remote_minutes if switching.crews else self.minutes(n) for n in operations
        )
        return switching.interrupt_healthy and minutes <= self.scenario.cold_load.after_minutes


def is_all_below(network: Network, kv: float) -> bool:
    """Whether the model has lines, and none of them at this voltage or above."""
    levels = [network.buses[network.branches[name].buses[0]].kv for name in network.spans]
    return bool(levels) and max(levels) < kv


def _unused_keys(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Those of cold load, each with the cause."""
    cold = scenario.cold_load
    if scenario.weather.celsius is not None and not any(k.homes for k in (cold, *cold.group)):
        yield "weather.celsius", "it has no effect without cold_load.homes."
    groups: dict[str, Table] = {
        f"cold_load.group[{n}]": group for n, group in enumerate(cold.group, start=1)
    }
    for table, keys in (groups or {"cold_load": cold}).items():  # a group inherits typed keys
        for source in (key for key in SOURCE_KEYS if getattr(keys, key)):
            for key in sorted(keys.model_fields_set.intersection(TYPED_KEYS)):
                yield f"{table}.{key}", f"it has no effect, since {source} gives the curve."


def resolve_rules(network: Network, scenario: Scenario) -> Rules:
    warnings: list[str] = []

    def find(key: str, patterns: Iterable[str], names: Collection[str], kind: str) -> list[str]:
        for pattern in (p for p, fitting in matches(names, patterns).items() if not fitting):
            cause = f'no {kind} "{pattern}" in {scenario.network.name}.'
            if has_wildcard(pattern):
                warnings.append(str(scenario.error(key, cause)))
            elif kind == "switch" and select(network.branches, [pattern]):
                hint = "If it can be switched, list it under switching.extra."
                raise scenario.error(key, f'"{pattern}" is not a switch. {hint}')
            else:
                raise scenario.error(key, cause + did_you_mean(pattern, names))
        return select(names, patterns)

    limits, switching, loads = scenario.limits, scenario.switching, network.load_index
    operable = [*network.switches, *network.generators]
    lines = [name for name in network.branches if name.startswith("Line.")]
    find("switching.extra", switching.extra, lines, "line")
    find("switching.load_break_amps", switching.load_break_amps, network.switches, "switch")
    load_switches = defaultdict(list)
    for name in find("switching.switchable_loads", switching.switchable_loads, loads, "load"):
        load_switches[network.loads[loads[name]].bus].append(loads[name])
    for number, group in enumerate(scenario.cold_load.group, start=1):
        if not find(key := f"cold_load.group[{number}].loads", group.loads, loads, "load"):
            raise scenario.error(key, f"matches no load in {scenario.network.name}.")
    warnings += (str(scenario.error(*each)) for each in _unused_keys(scenario))
    find("priority", scenario.priority, loads, "load")
    weights = values_by_pattern(loads, scenario.priority)
    rated = [*network.branches, *network.disabled_lines]
    if is_all_below(network, limits.min_kv) and scenario.states("limits.min_kv"):
        cause = f"every line is below {limits.min_kv:g} kV, so no limit binds on any. Lower it."
        warnings.append(str(scenario.error("limits.min_kv", cause)))
    for key in ("failures_per_km_year", "failures_per_year", "repair_hours"):
        patterns = getattr(scenario.reliability, key)
        find(f"reliability.{key}", patterns, [*rated, *network.sources], "element")
    limited = [*network.branches, *(f"Bus.{bus}" for bus in network.buses)]
    places = [*limited, *network.sources, *network.capacitors]
    find("repair.minutes", scenario.repair.minutes, places, "element")
    if (depot := scenario.repair.depot.lower().removeprefix("bus.")) and depot not in network.buses:
        cause = f'no bus "{scenario.repair.depot}" in {scenario.network.name}.'
        raise scenario.error("repair.depot", cause + did_you_mean(depot, network.buses))
    relieve = find("relieve", scenario.relieve, limited, "line, transformer or bus")
    if scenario.relieve and not relieve:
        raise scenario.error("relieve", f"matches nothing in {scenario.network.name}.")
    fused = {device.opens for device in network.protectors if device.name.startswith("Fuse.")}
    evidence = resolve_evidence(network, scenario)
    return Rules(
        scenario=scenario,
        manual=frozenset(find("switching.manual", switching.manual, operable, "switch")).union(
            fused.intersection(network.switches)
        ),
        locked=frozenset(find("switching.locked", switching.locked, operable, "switch")),
        protective=frozenset(
            find("switching.protective", switching.protective, operable, "switch")
            if switching.names_protection
            else network.protected.intersection(network.switches)
        ).union(network.terminal_switches, (trip.element for trip in evidence.trips)),
        evidence=evidence,
        groups=resolve_groups(network, scenario),
        duties=values_by_pattern(network.switches, switching.load_break_amps),
        unrated=frozenset(find("limits.ignore", scenario.limits.ignore, rated, "element")),
        load_switches={bus: tuple(indices) for bus, indices in load_switches.items()},
        switchable=np.isin(np.arange(len(loads)), [i for at in load_switches.values() for i in at]),
        relieve=frozenset(relieve),
        weights=np.array([weights.get(name, 1.0) for name in loads]),
        warnings=tuple(warnings),
    )
