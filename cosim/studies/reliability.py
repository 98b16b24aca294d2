"""A year's reliability indices, from the cases of an N-1 study and the rates of failure."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from cosim.assessment.indices import Indices, Interruption, event_indices
from cosim.base.names import listing, values_by_pattern
from cosim.inputs.scenario import Scenario
from cosim.network.elements import KM_PER_UNIT, Network
from cosim.network.faults import zone_of_fault

Failures = dict[str, dict[float, float]]  # by N-1 fault and hours to repair: how many a year
LOAD_POINT_COLUMNS = (
    *("load", "interruptions_per_year", "hours_per_year"),
    *("momentary_per_year", "customers", "ens_kwh"),
)


def failures_by_fault(
    network: Network, scenario: Scenario, among: Collection[str] | None = None
) -> Failures:
    """An element that fails is a fault of its zone. A switch that is in none is its own fault."""
    found: Failures = defaultdict(lambda: defaultdict(float))
    for name, per_year, hours in _failures(network, scenario, among):
        zone = network.zone_at(name) if name in network.sources else zone_of_fault(network, name)
        found[name if zone is None else network.zone_name(zone)][hours] += per_year
    return found


def _failures(
    network: Network, scenario: Scenario, among: Collection[str] | None
) -> Iterator[tuple[str, float, float]]:
    given, names = scenario.reliability, [*network.branches, *network.sources]
    names = [name for name in names if among is None or name in among]
    per_km = values_by_pattern(network.spans, given.failures_per_km_year)
    each, repair = (
        values_by_pattern(names, p) for p in (given.failures_per_year, given.repair_hours)
    )
    no_unit, no_repair = [], []
    for name in names:
        per_year, hours, span = each.get(name, 0.0), repair.get(name), network.spans.get(name)
        if span and name in network.switches and not span.is_section:
            continue
        if span and name in per_km:
            unit = span.unit or given.length_unit
            no_unit += [name] * bool(per_km[name] and not unit)
            per_year += per_km[name] * span.length * KM_PER_UNIT.get(unit, 0)
        elif span and given.use_model_rates and name not in each:
            per_year = span.failures_per_length_year * span.length
        if span and given.use_model_rates and hours is None:
            hours = span.repair_hours
        no_repair += [name] * bool(per_year and hours is None)
        if per_year and hours is not None:
            yield name, per_year, hours
    if no_unit:
        cause = f"the model states no unit of length for {listing(no_unit)}. Say which it means."
        raise scenario.error("reliability.length_unit", cause)
    if no_repair:
        raise scenario.error("reliability.repair_hours", f"none is given for {listing(no_repair)}.")


def yearly_indices(
    failures: Failures, plans: Mapping[str, Mapping[str, Any]], restoring: bool
) -> Indices:
    """`plans` has the contents of plan.json for each N-1 fault."""
    year = Indices()
    for fault, plan in plans.items():
        event = plan["reliability"]
        interruptions = [Interruption(**each) for each in event["interruptions"]]
        for hours, per_year in failures.get(fault, {}).items():
            once = event_indices(interruptions, event["customers"], 60 * hours, restoring)
            year = year.plus(once, per_year)
    return year


def load_points(
    network: Network, failures: Failures, plans: Mapping[str, Mapping[str, Any]]
) -> Iterator[dict[str, Any]]:
    """Each load's year, as the indices of a system that has one customer."""
    years = dict.fromkeys(network.load_index, Indices())
    for fault, plan in plans.items():
        for each in (Interruption(**given) for given in plan["reliability"]["interruptions"]):
            own = Indices()
            for hours, per_year in failures.get(fault, {}).items():
                own = own.plus(
                    event_indices([replace(each, customers=1, kw=1)], 1, 60 * hours), per_year
                )
            years |= {name: years[name].plus(own, 1) for name in each.loads}
    for load, year in zip(network.loads, years.values(), strict=True):
        figures = year.saifi, year.saidi_minutes / 60, year.maifi
        row = (
            *(round(x, 8) for x in figures),
            load.customers,
            round(year.ens_kwh * load.kva.real, 3),
        )
        yield dict(zip(LOAD_POINT_COLUMNS, (load.name, *row), strict=True))
