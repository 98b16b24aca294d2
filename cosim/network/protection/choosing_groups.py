"""Which settings groups a state needs, for a search that leaves the steps for them until later."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.base.arrays import Floats
from cosim.network.elements import Protector
from cosim.network.gauges import Ranges
from cosim.network.protection.inrush import Inrush
from cosim.network.rules import Rules


def with_room_for_groups(ranges: Ranges, rules: Rules) -> Ranges:
    """While load is cold, each device may carry what the widest of its groups allows."""
    cold, max_pickup = ranges.while_cold or ranges, rules.scenario.limits.max_pickup
    groups = (settings for own in rules.groups.values() for settings in own.values())
    highs = [cold.on_groups([settings], max_pickup).high for settings in groups]
    # Where a group blocks a device's only element, the linear model still needs a number.
    high = np.max([cold.high, *highs], axis=0).clip(max=np.where(cold.binding, 1e6, np.inf))
    return replace(ranges, while_cold=replace(cold, high=np.maximum(high, cold.high)))


def groups_needed(
    rules: Rules, ranges: Ranges, readings: Floats | None, inrush: Sequence[Inrush]
) -> dict[str, Protector]:
    """For each device that would trip on its normal settings, the first group on which it holds."""
    if readings is None:
        return {}

    def holds(settings: Protector) -> bool:
        own = ranges.on_groups([settings], rules.scenario.limits.max_pickup)
        excess = own.excess(readings)[ranges.gauges.of_device[settings.name]].max()
        at_the_close = (each for each in inrush if each.device.name == settings.name)
        return excess <= ranges.allowed and not any(
            each.trips(settings, ranges.allowed) for each in at_the_close
        )

    found = {}
    for name, groups in rules.groups.items():
        normal = ranges.gauges.sensors[ranges.gauges.of_device[name][0]].device
        if (first := next(filter(holds, (normal, *groups.values())), normal)) is not normal:
            found[name] = first
    return found
