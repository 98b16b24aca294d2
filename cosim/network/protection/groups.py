"""The other settings that a plan may put a relay or a recloser on."""

import math
from collections.abc import Mapping
from dataclasses import replace

from cosim.base.names import did_you_mean, listing, select
from cosim.inputs.scenario import Scenario
from cosim.inputs.schema import SettingsGroup
from cosim.inputs.steps import NORMAL_GROUP
from cosim.network.elements import Network, Protector

Groups = Mapping[str, Mapping[str, Protector]]  # by device and name; the most sensitive first


def resolve_groups(network: Network, scenario: Scenario) -> Groups:
    found: dict[str, dict[str, Protector]] = {}
    for number, group in enumerate(scenario.protection.group, start=1):
        key = f"protection.group[{number}]"
        for device in _devices(network, scenario, group.device, f"{key}.device"):
            own = found.setdefault(device.name, {})
            if group.name.lower() in (NORMAL_GROUP, *map(str.lower, own)):
                cause = f'{device.name} has a group "{group.name}" already. Give it another name.'
                raise scenario.error(f"{key}.name", cause)
            own[group.name] = _on_group(device, group)
    return {
        device: dict(sorted(own.items(), key=lambda group: _pickups(group[1])))
        for device, own in found.items()
    }


def _pickups(device: Protector) -> list[float]:
    settings = device.pickup_amps, device.ground_pickup_amps, device.instantaneous_amps
    return [amps or math.inf for amps in settings]


def _devices(network: Network, scenario: Scenario, written: str, key: str) -> list[Protector]:
    """By their own names, or by that of the switch which they open."""
    known = {d.name: d for d in network.protectors if not d.name.startswith("Fuse.")}
    patterns = [written, f"*.{written}"]
    found = [known[name] for name in select(known, patterns)]
    found = found or [device for device in known.values() if select([device.opens], patterns)]
    if not found:
        cause = f'no relay or recloser "{written}" in {scenario.network.name}.'
        raise scenario.error(key, cause + did_you_mean(written, known))
    if not (usable := [device for device in found if device.has_setting]):
        names = listing(device.name for device in found)
        raise scenario.error(key, f"{names} has no normal pickup. Give it one in the model.")
    return usable


def _on_group(device: Protector, group: SettingsGroup) -> Protector:
    """What the group leaves out stays as it is normally."""
    instantaneous = group.instantaneous_amps
    if instantaneous is None:
        instantaneous = device.instantaneous_amps
    return replace(
        device,
        group=group.name,
        timed_amps=group.pickup_amps or device.timed_amps,
        instantaneous_amps=instantaneous or None,
        ground_pickup_amps=group.ground_amps or device.ground_pickup_amps,
    )
