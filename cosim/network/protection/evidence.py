"""The trips and the fault indicators of a scenario, under the model's own names."""

from collections.abc import Collection

from cosim.base.names import did_you_mean, listing, select
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Network
from cosim.network.protection.suspects import Evidence


def resolve_evidence(network: Network, scenario: Scenario) -> Evidence:
    """A relay, recloser or fuse stands for the switch that it opens, or the line it watches."""
    opens = {device.name: device.opens for device in network.protectors}
    opens |= {branch: line for line, branch in network.terminal_switches.items()}
    watches = {device.name: device.element for device in network.protectors}
    branches = [*network.branches, *network.sources]

    def name_of(key: str, written: str, names: Collection[str], aliases: dict[str, str]) -> str:
        known = [*names, *aliases]
        found = select(known, [written]) or select(known, [f"*.{written}"])
        meant = list(dict.fromkeys(aliases.get(name, name) for name in found))
        meant = [name for name in meant if name in network.switches] or meant
        if len(meant) > 1:
            raise scenario.error(key, f'"{written}" could be {listing(meant)}. Name one of them.')
        if not meant:
            cause = f'no line or device "{written}" in {scenario.network.name}.'
            raise scenario.error(key, cause + did_you_mean(written, known))
        return meant[0]

    trips, indicators = {}, {}
    for number, trip in enumerate(scenario.trip, start=1):
        name = name_of(key := f"trip[{number}].element", trip.element, branches, opens)
        if name not in network.switches:
            cause = "is not a switch. If it is one, list it under switching.extra."
            raise scenario.error(key, f"{name} {cause}")
        if name not in network.closed_before:
            raise scenario.error(key, f"{name} is open before minute 0, so it cannot have tripped.")
        if name in trips:
            raise scenario.error(key, f"{name} is listed twice.")
        trips[name] = trip.model_copy(update={"element": name})
    for number, each in enumerate(scenario.indicator, start=1):
        name = name_of(key := f"indicator[{number}].element", each.element, branches, watches)
        if name in indicators:
            raise scenario.error(key, f"{name} is listed twice.")
        indicators[name] = each.model_copy(update={"element": name})
    return Evidence(tuple(trips.values()), tuple(indicators.values()))
