"""Rule 17: from a trip, its current and the fault indicators, to the zones that may be faulted."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.base.names import listing
from cosim.inputs.schema import Indicator, Trip
from cosim.network.elements import KM_PER_UNIT, Network
from cosim.network.faults import find_trips, zones_beside
from cosim.network.protection.places import RELAY_ERROR, Places, Wires
from cosim.network.supply import trace

_LENGTH_OF_A_BUS = 1e-6  # so that a zone with no line has a chance too


class ConflictError(Exception):
    """The key of the evidence, and what is wrong with it. The caller knows its file."""


@dataclass(frozen=True)
class Suspect:
    zone: str
    trip: str
    likelihood: float  # among the suspects of that trip
    kw: float
    customers: int
    patrol: tuple[str, ...]  # its lines on which the fault would fit, the likeliest first
    patrol_km: float


@dataclass(frozen=True)
class Location:
    """All that is known of where the faults are that have not been found."""

    suspects: tuple[Suspect, ...] = ()  # the likeliest first
    km_behind: float = 0  # of line behind the trips, which a crew would patrol with no evidence
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Evidence:
    """The scenario's own, under the model's names."""

    trips: tuple[Trip, ...] = ()
    indicators: tuple[Indicator, ...] = ()


@lru_cache(maxsize=1)  # reading a log poses the same outage several times
def locate(
    network: Network,
    evidence: Evidence,
    protective: frozenset[str],
    closed: frozenset[str],
    found: tuple[str, ...],
) -> Location:
    """`found` are the faults that are known. One that would have tripped a device explains it."""
    locator = _Locator(network, evidence, protective, closed, found)
    locator.check_indicators_elsewhere()
    suspects = [suspect for trip in evidence.trips for suspect in locator.suspects_of(trip)]
    suspects.sort(key=lambda suspect: -suspect.likelihood)
    return Location(tuple(suspects), round(locator.km_behind, 3), tuple(locator.warnings))


class _Locator:
    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        protective: frozenset[str],
        closed: frozenset[str],
        found: tuple[str, ...],
    ) -> None:
        self.network, self.evidence, self.protective = network, evidence, protective
        self.closed, self.supply = closed, trace(network, closed)
        self.wires, self.km_behind = Wires(network, closed), 0.0
        self.tripped_by = {f: find_trips(network, protective, closed, [f]) for f in found}
        in_loops = [each for each in evidence.indicators if self.wires.is_in_a_loop(each.element)]
        self.indicators = [each for each in evidence.indicators if each not in in_loops]
        self.warnings = [
            f"The indicator on {each.element} is not used: it is in a closed loop, so it does not "
            "say on which side the fault lies."
            for each in in_loops
        ]

    def check_indicators_elsewhere(self) -> None:
        """One that lies behind no trip has to agree with the trips and the faults beyond it."""
        trips = [trip.element for trip in self.evidence.trips]
        for indicator in self.indicators:
            name, beyond = indicator.element, self._events_beyond(indicator.element)
            key = f"indicator[{self.evidence.indicators.index(indicator) + 1}]"
            if not indicator.seen and beyond:
                cause = f"did not see the fault, yet the current of {listing(beyond)} passed it"
                raise ConflictError(key, f"{name} {cause}. Check which of the two is wrong.")
            if indicator.seen and not (beyond or self._trip_above(name)):
                events = listing([*trips, *self.tripped_by]) or "any trip or fault"
                cause = f"saw a fault, but it carried no current for {events}"
                raise ConflictError(key, f"{name} {cause}. Check it, or add the trip that it saw.")

    def suspects_of(self, trip: Trip) -> Iterator[Suspect]:
        key = f"trip[{self.evidence.trips.index(trip) + 1}]"
        explaining = [fault for fault, names in self.tripped_by.items() if trip.element in names]
        if not (zones := self._zones_that_trip(trip.element)):
            if explaining:
                return
            raise ConflictError(
                key, f"{trip.element} fed nothing, so no fault can have tripped it."
            )
        places = Places(self.wires, trip.element, zones)
        pieces = self._pieces_of_evidence(trip, places)
        fit = np.prod([np.ones(len(places.names)), *pieces.values()], axis=0)
        if explaining:
            self._compare_with_what_was_found(trip, explaining, set(places.zone[fit > 0].tolist()))
        elif fit.any():
            self.km_behind += self._km(self._lines(places, np.ones(len(fit))))
            yield from self._ranked(trip, places, fit)
        else:
            raise ConflictError(key, _conflict(trip, places, pieces))

    def _events_beyond(self, element: str) -> list[str]:
        """The trips and the known faults whose current passed through it."""
        behind, number = self.wires.behind(element), self.wires.number

        def buses(name: str) -> Collection[str]:
            return [name[4:]] if name.startswith("Bus.") else self.network.buses_of(name)

        trips = (t.element for t in self.evidence.trips)
        passed = [t for t in trips if t == element or all(behind[number[b]] for b in buses(t))]
        return passed + [f for f in self.tripped_by if behind[number[list(buses(f))[-1]]]]

    def _trip_above(self, element: str) -> Trip | None:
        """The nearest."""
        own = self.wires.behind(element)
        behind = {trip: self._dark_after(trip) for trip in self.evidence.trips}
        above = (trip for trip, buses in behind.items() if own.any() and buses[own].all())
        return min(above, key=lambda trip: behind[trip].sum(), default=None)

    def _dark_after(self, trip: Trip) -> Flags:
        """By bus. In a loop, it takes the trips on all sides."""
        if (behind := self.wires.behind(trip.element)).any():
            return behind
        live = trace(self.network, self.closed - {t.element for t in self.evidence.trips}).live
        return ~live[[self.network.zone_of[bus] for bus in self.wires.number]]

    def _zones_that_trip(self, switch: str) -> set[int]:
        """Rule 2: those for which it is the nearest protective switch, on some side."""
        network, supply, zones = self.network, self.supply, set[int]()
        if self.wires.is_in_a_loop(switch):
            faults = {zone: [network.zone_name(zone)] for zone in supply.feeds}
            trips = (find_trips(network, self.protective, self.closed, f) for f in faults.values())
            return {zone for zone, own in zip(faults, trips, strict=True) if switch in own}
        for zone, bank in supply.feeds.items():
            if switch in bank or (
                supply.parent[zone] in zones and self.protective.isdisjoint(bank)
            ):
                zones.add(zone)
        return zones

    def _pieces_of_evidence(self, trip: Trip, places: Places) -> dict[str, Floats]:
        """Each in words, with how well each place fits it."""
        pieces: dict[str, Floats] = {}
        phases = f"phase{'s' * (len(trip.phases) > 1)} {listing(map(str, trip.phases))}"
        if trip.amps:
            pieces[f"{trip.amps:,.0f} A" + f" on {phases}" * bool(trip.phases)] = places.fit(trip)
        elif trip.phases:
            pieces[f"a fault on {phases}"] = places.with_phases(trip.phases).astype(float)
        for indicator in self.indicators:
            name = indicator.element
            if self._trip_above(name) is trip and not self._events_beyond(name):
                said = f"{name}, which {'saw' if indicator.seen else 'did not see'} the fault"
                pieces[said] = (places.behind(name) == indicator.seen).astype(float)
        return pieces

    def _compare_with_what_was_found(
        self, trip: Trip, faults: list[str], fitting: set[int]
    ) -> None:
        if fitting.isdisjoint(z for fault in faults for z in zones_beside(self.network, fault)):
            self.warnings.append(
                f"The fault on {listing(faults)} is taken as the cause of the trip of "
                f"{trip.element}, though it does not fit the current or the indicators. "
                "There may be a second fault."
            )

    def _ranked(self, trip: Trip, places: Places, fit: Floats) -> Iterator[Suspect]:
        """Any km of line is as likely to fail as any other."""
        network, chance = self.network, fit * (places.length + _LENGTH_OF_A_BUS)
        for zone in np.unique(places.zone[fit > 0]).tolist():
            own = places.zone == zone
            lines = self._lines(places, chance * own)
            yield Suspect(
                zone=network.zone_name(zone),
                trip=trip.element,
                likelihood=round(float(chance[own].sum() / chance.sum()), 4),
                kw=round(float(network.zone_kw[zone]), 2),
                customers=int(network.customers[network.load_zones == zone].sum()),
                patrol=tuple(lines),
                patrol_km=round(self._km(lines), 3),
            )

    def _lines(self, places: Places, chance: Floats) -> list[str]:
        order = np.argsort(-chance.round(12), kind="stable")
        return [places.names[n] for n in order[chance[order] * places.length[order] > 0]]

    def _km(self, lines: Collection[str]) -> float:
        spans = map(self.network.spans.__getitem__, lines)
        return sum(span.length * KM_PER_UNIT.get(span.unit, 0) for span in spans)


def _conflict(trip: Trip, places: Places, pieces: Mapping[str, Floats]) -> str:
    """Names the fewest pieces that no place fits together."""
    needed = dict(pieces)
    for words in pieces:
        others = [fit for other, fit in needed.items() if other != words]
        if others and not np.prod(others, axis=0).any():
            del needed[words]
    said = f"no place at which a fault would trip {trip.element} fits {'; and '.join(needed)}."
    if len(needed) > 1:
        return f"{said} Each fits without the others, so check which is wrong."
    if not (trip.amps and next(iter(pieces)) in needed):
        return f"{said} A fault beyond another protective switch would have tripped that one."
    amps = np.array(list(places.relay_amps(trip)))
    if np.isnan(amps).all():
        return f"{said} No such fault is possible there."
    span = f"{np.nanmin(amps):,.0f} to {np.nanmax(amps):,.0f} A"
    advice = f"The current has to be good to {100 * RELAY_ERROR:g} %; or raise the trip's ohms."
    return f"{said} Such faults give {span}. {advice}"
