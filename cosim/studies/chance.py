"""What a sweep draws from its seed: the damage of each storm, and the keys of `--draw`."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.base.arrays import Floats
from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, has_wildcard, listing, matches, select, values_by_pattern
from cosim.inputs.fragility import read_fragility
from cosim.inputs.scenario import Scenario
from cosim.network.elements import KM_PER_UNIT, Network
from cosim.network.faults import UnknownFaultError, resolve_fault

Intervals = Mapping[str, tuple[float, float]]  # by key: its lowest and highest value


def draw_storms(
    network: Network, scenario: Scenario, count: int, seed: int
) -> list[tuple[str, ...]]:
    """The faults of each storm."""
    storms: list[list[str]] = [[] for _ in range(count)]
    for element, chance in sorted(chances_of_damage(network, scenario).items()):
        for storm in np.flatnonzero(_uniform(seed, element, count) < chance).tolist():
            storms[storm].append(element)
    return list(map(tuple, storms))


def draw_keys(
    scenario: Scenario, intervals: Intervals, count: int, seed: int
) -> list[dict[str, Any]]:
    """For each of `count` cases, a value for each key. All of an interval is equally likely."""
    columns = {}
    for key, (low, high) in intervals.items():
        shares = _uniform(seed, key, count)
        if _takes_fractions(scenario, key, low, high):
            decimals = 4 - math.floor(math.log10(high - low or 1))  # so that people can read them
            columns[key] = (low + shares * (high - low)).round(decimals).clip(low, high).tolist()
        else:
            columns[key] = np.floor(low + shares * (high - low + 1)).astype(int).tolist()
    return [{key: values[case] for key, values in columns.items()} for case in range(count)]


def _uniform(seed: int, name: str, count: int) -> Floats:
    """Each name has numbers of its own. So a variant with one more line meets the same storms,
    and a longer sweep begins with the storms of a shorter one."""
    digest = hashlib.sha256(f"{seed} {name}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest)).random(count)


def _takes_fractions(scenario: Scenario, key: str, low: float, high: float) -> bool:
    for end in (low, high):
        scenario.changed({key: end})  # a key that cannot take it is refused here
    try:
        scenario.changed({key: low + min(0.5, (high - low) / 2)})
    except InputError:
        return False
    return True


def chances_of_damage(network: Network, scenario: Scenario) -> dict[str, float]:
    """A line with both a chance and a rate fails by either. The table overrules the two."""
    storm = scenario.storm
    if not (storm.damage or storm.damage_per_km or storm.file):
        raise scenario.error("storm", "--storms needs one of damage, damage_per_km and file.")
    # A bare "*" means lines and transformers. Other elements have to be named by their class.
    others = *network.sources, *network.capacitors, *(f"Bus.{bus}" for bus in network.buses)
    elements = [*network.branches, *select(others, (p for p in storm.damage if p[:1] not in "*?"))]
    chances = _by_pattern(scenario, "damage", elements, "element")
    for line, faults in _faults_expected(network, scenario).items():
        chances[line] = 1 - (1 - chances.get(line, 0)) * math.exp(-faults)
    return chances | _from_the_table(network, scenario)


def _by_pattern(scenario: Scenario, key: str, names: list[str], kind: str) -> dict[str, float]:
    patterns = getattr(scenario.storm, key)
    for pattern in (p for p, fitting in matches(names, patterns).items() if not fitting):
        cause = f'no {kind} "{pattern}" in {scenario.network.name}.{did_you_mean(pattern, names)}'
        raise scenario.error(f"storm.{key}", cause)
    return values_by_pattern(names, patterns)


def _faults_expected(network: Network, scenario: Scenario) -> dict[str, float]:
    """On each line. A mere switch has no length."""
    expected, no_unit = {}, []
    for line, rate in _by_pattern(scenario, "damage_per_km", list(network.spans), "line").items():
        if (span := network.spans[line]).is_section or line not in network.switches:
            unit = span.unit or scenario.reliability.length_unit
            no_unit += [line] * bool(rate and not unit)
            expected[line] = rate * span.length * KM_PER_UNIT.get(unit, 0)
    if no_unit:
        cause = f"the model states no unit of length for {listing(no_unit)}."
        raise scenario.error("storm.damage_per_km", f"{cause} Set reliability.length_unit.")
    return expected


def _from_the_table(network: Network, scenario: Scenario) -> dict[str, float]:
    written: dict[str, float] = {}
    rows = read_fragility(scenario, scenario.storm.file) if scenario.storm.file else []
    found = matches(network.branches, (row.element for row in rows))
    for row in rows:
        if written.setdefault(row.element.lower(), row.chance) != row.chance:
            raise InputError(f'{row.where}: element: "{row.element}" has another chance above.')
        try:
            found[row.element] = found[row.element] or resolve_fault(
                network, row.element, scenario.network.name
            )
        except UnknownFaultError as error:
            raise InputError(f"{row.where}: element: {error}") from None
    patterns_first = sorted(rows, key=lambda row: not has_wildcard(row.element))
    return {name: row.chance for row in patterns_first for name in found[row.element]}
