"""From the scenario's keys to a curve, and a sentence that says where the curve came from."""

import hashlib
import math
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cachetools import LRUCache, cached

from cosim.base.errors import InputError
from cosim.base.names import counted, select
from cosim.cold_load.curves import Curve, TypedCurve
from cosim.cold_load.homes import simulate_homes
from cosim.cold_load.table_file import read_table_file
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import TYPED_KEYS, ColdLoad, Homes

if TYPE_CHECKING:
    from cosim.cold_load.fit import Fit

_EQUIPMENT = {
    "resistance_heat": "resistance heat",
    "heat_pump": "heat pumps",
    "air_conditioning": "air conditioning",
    "water_heater": "water heaters",
    "ev": "vehicles",
}


@dataclass(frozen=True, eq=False)
class Source:
    kind: str  # "assumed", "typed", "file", "record" or "homes"
    origin: str  # for a sentence
    curve: Curve
    fit: "Fit | None" = None  # of a record


def sources_of(scenario: Scenario) -> list[Source]:
    """That of the loads in no group, and then that of each group."""
    return [_source(scenario, keys) for keys in scenario.cold_load.with_its_groups()]


def source_number(scenario: Scenario, load: str) -> int:
    """Its place among `sources_of`. A later group wins whole, and not key by key."""
    groups = enumerate(scenario.cold_load.group, start=1)
    return max((number for number, group in groups if select([load], group.loads)), default=0)


def load_scale_of(scenario: Scenario, load: str) -> float:
    """`load_scale`; and for homes, their demand in this weather over that in the model's."""
    weather = scenario.weather
    if weather.celsius is None or weather.model_celsius is None:
        return scenario.load_scale
    number, cold = source_number(scenario, load), scenario.cold_load
    if not (homes := (cold.group[number - 1] if number else cold).homes):
        return scenario.load_scale
    now, modelled = (simulate_homes(homes, c) for c in (weather.celsius, weather.model_celsius))
    return scenario.load_scale * now.normal_kw / modelled.normal_kw


def _source(scenario: Scenario, keys: ColdLoad) -> Source:
    if keys.file:
        return _from_a_table(scenario, keys.file)
    if keys.record:
        return _from_a_record(scenario, keys.record)
    if keys.homes:
        return _from_homes(scenario, keys.homes)
    figures = (getattr(keys, name) for name in TYPED_KEYS)
    curve = TypedCurve(*(math.inf if each is None else each for each in figures))
    if keys.model_fields_set.isdisjoint(TYPED_KEYS):
        return Source("assumed", "assumed, since the scenario gives none", curve)
    peak = "" if "peak" in keys.model_fields_set else ", with the peak assumed"
    return Source("typed", f"from the scenario's curve{peak}", curve)


def _from_homes(scenario: Scenario, homes: Homes) -> Source:
    celsius, modelled = scenario.weather.celsius, scenario.weather.model_celsius
    assert celsius is not None
    population = simulate_homes(homes, celsius)
    shares = (f"{100 * share:g} % {_EQUIPMENT[key]}" for key, share in homes if share)
    origin = f"from simulated homes at {celsius:g} °C ({', '.join(shares) or 'no such equipment'})"
    if modelled is not None:
        scale = population.normal_kw / simulate_homes(homes, modelled).normal_kw
        origin += f", which normally draw {scale:.2f} times what they do at {modelled:g} °C"
    return Source("homes", origin, population.curve)


def _by_contents(scenario: Scenario, path: Path) -> tuple[str, str, bytes]:
    return path.name, scenario.encoding, hashlib.sha256(scenario.read_table(path)).digest()


@cached(LRUCache(16), key=_by_contents, lock=threading.Lock())
def _from_a_table(scenario: Scenario, path: Path) -> Source:
    return Source("file", f"from the table {path.name}", read_table_file(scenario, path))


@cached(LRUCache(16), key=_by_contents, lock=threading.Lock())
def _from_a_record(scenario: Scenario, path: Path) -> Source:
    # pandas and scipy's optimisers are slow to load.
    from cosim.cold_load.fit import fit_outages
    from cosim.cold_load.past_outages import find_outages
    from cosim.cold_load.record_file import read_record

    record = read_record(scenario, path)
    if not (fit := fit_outages(record.name, record.heading, find_outages(record))):
        raise InputError(
            f"{record.name}: {record.heading}: the load does not rise after any outage, so its "
            "zeros may be failures of the telemetry. For no cold load, set cold_load.peak = 1."
        )
    longest = max(each.minutes_off for each in fit.outages)
    outages = f"{counted(len(fit.outages), 'outage')} of up to {longest:.0f} minutes"
    return Source("record", f"fitted to {outages} in {path.name}", fit.curve, fit)
