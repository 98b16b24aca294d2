"""network.geojson: each line and load with its state at the end of a plan, for a GIS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.assessment.record import Record
from cosim.assessment.restoration import times_off, zone_minutes_back
from cosim.network.elements import KM_PER_UNIT, Network
from cosim.network.feeders import Feeders
from cosim.report.layout import Point, with_unplaced_buses

NOT_DEGREES = (
    "The model's coordinates are not longitude and latitude, and are written as they are. "
    "Set their reference system in your GIS."
)
_KM_PER_DEGREE, _WIDEST_DEGREES = 111.2, 5


def as_geojson(record: Record) -> dict[str, Any] | None:
    """None if the model has no coordinates."""
    network = record.model.network
    if not (places := _places(network)):
        return None
    in_degrees = are_degrees(network)
    return {
        "type": "FeatureCollection",
        "longitude_and_latitude": in_degrees,
        **({} if in_degrees else {"note": NOT_DEGREES}),
        "features": [*_lines(record, places), *_loads(record, places)],
    }


def coordinates_note(network: Network) -> str:
    """Empty if there are no coordinates, or they are longitude and latitude."""
    has_any = any(bus.position for bus in network.buses.values())
    return f"network.geojson: {NOT_DEGREES}" if has_any and not are_degrees(network) else ""


def are_degrees(network: Network) -> bool:
    """A small drawing is within their range too, so the map has to fit the lines' lengths."""
    at = {name: bus.position for name, bus in network.buses.items() if bus.position}
    points = np.array([point for point in at.values() if any(point)]).reshape(-1, 2)
    if not len(points) or (np.abs(points) > (180, 90)).any():
        return False
    km_per_degree = _KM_PER_DEGREE * np.array([np.cos(np.radians(np.median(points[:, 1]))), 1])
    ratios = []
    for name, span in network.spans.items():
        one, other = (at.get(bus) for bus in network.branches[name].buses)
        if (
            one
            and other
            and span.is_section
            and (km := span.length * KM_PER_UNIT.get(span.unit, 0))
        ):
            ratios.append(np.hypot(*(np.subtract(one, other) * km_per_degree)) / km)
    if ratios:
        return bool(0.2 < np.median(ratios) < 5)
    low, high = np.percentile(points, [5, 95], axis=0)
    return bool((high - low).max() < _WIDEST_DEGREES < np.abs(low).max())


def _places(network: Network) -> dict[str, Point]:
    placed = {name: bus.position for name, bus in network.buses.items() if bus.position}
    return with_unplaced_buses(network, placed)


def _lines(record: Record, places: dict[str, Point]) -> Iterator[dict[str, Any]]:
    network, end = record.model.network, record.frames[-1].state
    heads, back = Feeders(network).of_zones(end.supply), zone_minutes_back(record)
    faulted = end.out_of_service
    for name in network.spans:
        buses = network.branches[name].buses
        if not all(bus in places for bus in buses):
            continue
        is_a_switch, zones = name in network.switches, [network.zone_of[bus] for bus in buses]
        state = "live" if end.supply.live[zones[0]] else "dead"
        state = "open" if is_a_switch and name not in end.closed else state
        is_faulted = name in faulted.switches if is_a_switch else zones[0] in faulted.zones
        minute = back[zones].max()
        yield _feature(
            {"type": "LineString", "coordinates": [places[bus] for bus in buses]},
            element=name,
            kind="switch" if is_a_switch else "line",
            state="faulted" if is_faulted else state,
            feeder=heads.get(zones[-1]) if state == "live" else None,
            back_minute=float(minute) if state == "live" and np.isfinite(minute) else None,
        )


def _loads(record: Record, places: dict[str, Point]) -> Iterator[dict[str, Any]]:
    network, end = record.model.network, record.frames[-1].state
    heads, longest = Feeders(network).of_zones(end.supply), {}
    for off in sorted(
        times_off(record), key=lambda off: np.inf if off.minutes_off is None else off.minutes_off
    ):
        longest[off.load] = off
    for index, load in enumerate(network.loads):
        if load.bus in places:
            time_off = longest.get(load.name)
            state = ("restored" if end.lost[index] else "on") if end.on[index] else "off"
            yield _feature(
                {"type": "Point", "coordinates": places[load.bus]},
                element=load.name,
                kind="load",
                state=state,
                feeder=heads[network.zone_of[load.bus]] if end.on[index] else None,
                back_minute=time_off and time_off.back_minute,
                off_minute=time_off and time_off.off_minute,
                customers=load.customers,
                kw=round(load.kva.real, 3),
            )


def _feature(geometry: dict[str, Any], **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": properties}
