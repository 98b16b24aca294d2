"""The network before the fault, as frozen data. Element names are spelt `Class.lowercase`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cosim.base.arrays import Complexes, Flags, Floats, Ints
from cosim.inputs.schema import Time
from cosim.network.shapes import Shapes, Store

GROUND = -1  # as a node; arrays over nodes have one spare entry at the end for it
KM_PER_UNIT = {"mi": 1.609344, "kft": 0.3048, "km": 1, "m": 1e-3, "ft": 3.048e-4}
KM_PER_UNIT |= {"in": 2.54e-5, "cm": 1e-5, "mm": 1e-6}  # in the order of OpenDSS's numbers
GRID = -1  # as a zone: the far side of every source
TimeCurve = tuple[tuple[float, float], ...]  # multiples of the timed pickup, and seconds to trip


@dataclass(frozen=True, slots=True)
class Bus:
    kv: float  # line to line
    nodes: Mapping[int, int]  # node number -> index into the network's arrays
    phases: Mapping[int, int]  # those of them that are phase conductors
    neutral: int  # a node, or GROUND where none is modelled
    position: tuple[float, float] | None
    grounded: bool


@dataclass(frozen=True, slots=True)
class Winding:
    kv: float  # as OpenDSS has it: across a single-phase winding, else line to line
    kva: float
    delta: bool


@dataclass(frozen=True, slots=True, eq=False)
class Branch:
    """A line, transformer, reactor or capacitor, whose currents are `admittance @ volts[nodes]`."""

    name: str
    buses: tuple[str, ...]
    nodes: Ints  # terminal by terminal
    phases: int
    admittance: Complexes
    normal_amps: float  # at the first terminal; 0 where it has no rating
    emergency_amps: float
    windings: tuple[Winding, ...] = ()  # of a transformer
    is_rated: bool = True  # False where its amps are a mere default, which sets no limit
    seasonal_amps: tuple[float, ...] = ()  # by season, if the rating changes as the hours pass

    def terminal(self, index: int) -> slice:
        width = len(self.nodes) // len(self.buses)
        return slice(index * width, (index + 1) * width)


@dataclass(frozen=True, slots=True)
class Span:
    """What can fail of a line, with the model's own rates, which may be OpenDSS's defaults."""

    length: float
    unit: str  # empty where the model states none
    is_section: bool  # a real stretch of line, and not a mere switch
    failures_per_length_year: float  # permanent ones
    repair_hours: float

    @property
    def km_or_length(self) -> float:
        """A length with no unit still says which line is the longer. A mere switch has none."""
        return self.length * KM_PER_UNIT.get(self.unit, 1) * self.is_section


@dataclass(frozen=True, slots=True)
class Switch:
    """A line that can be opened, or a source, which trips like one."""

    name: str
    zones: tuple[int, int]
    phases: frozenset[int]
    closed: bool  # normally, as the model has it
    line_zone: int | None = None  # rule 1: the zone of a line that opens at one end only


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """A voltage behind an impedance: a Vsource, or a generator that runs an island."""

    name: str
    bus: str
    nodes: Ints
    admittance: Complexes
    emf: Complexes


@dataclass(frozen=True, slots=True, eq=False)
class Generator(Source):
    kw: float
    kvar: float
    voltage: float
    kwh: float | None


@dataclass(frozen=True, slots=True, eq=False)
class Device:
    """A load, or the model's own generation or storage."""

    name: str
    bus: str
    nodes: Ints
    amps: Complexes  # at its peak, and at the voltages before the fault
    kva: complex = 0j  # nominal for a load, and the rating of a unit
    customers: int = 0
    kv: float = 0
    exponent: float = 0  # its kW go with the voltage to this power, at most
    shape: int = 0  # its place among the network's shapes
    peak: complex = 0j  # the most kVA that its shape asks up to the horizon; without one, `kva`
    shape_in_kw: bool = False  # a load whose shape takes the place of its kW and kvar
    scale: float = 1  # of a load: `load_scale`, and the factor that a measurement calls for
    phases: int = 3
    kvar_exponent: float = math.inf  # as `exponent`; infinite where its model has no such power
    reconnects: bool = False  # of a unit: by itself, once the grid is back. PV and wind do


@dataclass(frozen=True, eq=False)
class Seasons:
    """The model's SeasonSignal: the number of the season, by the hour on the engine's clock."""

    hours: Floats
    numbers: Floats
    is_daily: bool

    def at(self, hour: float) -> set[int]:
        """Past the first day of daily shapes, that of the time of day counts as well."""
        hours = [int(hour), *[int(hour) % 24] * self.is_daily]
        return set(np.interp(hours, self.hours, self.numbers).astype(int).tolist())


@dataclass(frozen=True, slots=True)
class Regulator:
    name: str  # of the transformer
    controls: tuple[str, ...]
    winding: int  # the tapped one, from 0
    position: int
    lowest: int
    highest: int
    step: float  # as a share of the present ratio
    sensed: tuple[int, int]  # the two conductors across which the control measures
    pt_ratio: float
    compensation: complex  # volts of line-drop compensation per amp
    target_volts: float
    band_volts: float
    remote: bool  # it measures at another bus
    reverse_volts: float | None  # its target when fed from behind, if it has one
    neutral_in_reverse: bool
    idle_in_reverse: bool

    @property
    def is_reversible(self) -> bool:
        return bool(self.reverse_volts or self.neutral_in_reverse or self.idle_in_reverse)


@dataclass(frozen=True, slots=True)
class Protector:
    """A relay, recloser or fuse. A pickup that is left at the engine's default is None."""

    name: str
    element: str  # that it watches
    terminal: int  # from 0
    conductors: tuple[int, ...]  # the element's phases at that terminal, among all its conductors
    opens: str  # the element that it switches
    timed_amps: float | None = None  # where its phase curve starts; of a fuse, where it melts
    instantaneous_amps: float | None = None  # of its phases
    ground_pickup_amps: float | None = None
    unbalance_amps: float | None = None  # of negative sequence
    reverse_kw: float | None = None
    group: str = ""  # the settings group that these figures are of, unless they are its normal ones
    curves: tuple[TimeCurve, ...] = field(default=(), compare=False)  # of its phases

    @property
    def pickup_amps(self) -> float | None:
        """The phase current at which it starts to trip."""
        return min(filter(None, (self.timed_amps, self.instantaneous_amps)), default=None)

    @property
    def label(self) -> str:
        return self.name + f' on its group "{self.group}"' * bool(self.group)

    @property
    def has_setting(self) -> bool:
        """Against overcurrent."""
        return bool(self.pickup_amps or self.ground_pickup_amps)


@dataclass(frozen=True, slots=True, eq=False)
class Capacitor:
    name: str
    bus: str
    nodes: Ints
    admittance: Complexes  # with every step on
    share_on: float
    controls: tuple[str, ...]


@dataclass(frozen=True)
class Bank:
    """The position of a capacitor."""

    steps: tuple[int, ...]  # 1 for each that is on
    is_open: bool = False  # at its terminal
    in_dead_time: bool = False  # of its control


@dataclass(frozen=True)
class Positions:
    """A power flow's only memory: where the controls have left the taps and capacitors."""

    taps: dict[str, int]
    capacitors: dict[str, Bank]
    backward: frozenset[str]  # the reversible regulators that have turned


@dataclass(frozen=True, eq=False)
class Network:
    buses: Mapping[str, Bus]
    node_names: tuple[str, ...]
    node_buses: list[str]  # a second circuit on a bus is a bus of its own, "name.first_node"
    node_phases: Ints  # 1 to 3; 0 for a neutral
    volts: Complexes  # before the fault; on a dead bus, as they would be
    branches: Mapping[str, Branch]
    spans: Mapping[str, Span]
    switches: Mapping[str, Switch]
    closed_before: frozenset[str]  # the switches as they are operated, before the fault
    sources: Mapping[str, Source]
    generators: Mapping[str, Generator]
    loads: tuple[Device, ...]
    ders: tuple[Device, ...]
    regulators: Mapping[str, Regulator]
    capacitors: Mapping[str, Capacitor]
    shapes: Shapes
    stores: tuple[Store, ...]
    offered_shapes: tuple[str, ...]  # "daily", "yearly" and "duty", where a device has such a shape
    series_shapes: str  # those that a series follows, where the model ends in a snapshot
    own_clock: Time  # the mode and the hour in which the model's script ends
    seasons: Seasons | None  # if ratings change as the shapes' hours pass
    wind: Mapping[str, complex]  # the kVA of each wind turbine in a full wind
    terminal_switches: Mapping[str, str]  # a line added for a transformer's own device -> that one
    protectors: tuple[Protector, ...]
    controls_on: bool
    zone_of: Mapping[str, int]
    protected_by: Mapping[str, str]  # by branch: "Relay", "Recloser" or "Fuse"
    disabled_lines: Mapping[str, tuple[str, ...]]  # that are not switches, with their buses
    rebased: tuple[str, ...]  # buses to which the model gives no voltage base, or a wrong one
    warnings: tuple[str, ...]

    @cached_property
    def zone_buses(self) -> list[list[str]]:
        zones: list[list[str]] = [[] for _ in range(max(self.zone_of.values()) + 1)]
        for bus in sorted(self.zone_of):
            zones[self.zone_of[bus]].append(bus)
        return zones

    @cached_property
    def protected(self) -> frozenset[str]:
        """The branches with a relay, recloser or fuse."""
        return frozenset(self.protected_by)

    @cached_property
    def switch_index(self) -> dict[str, int]:
        """The switches of lines, then the sources, then the generators."""
        return {name: index for index, name in enumerate((*self.switches, *self.generators))}

    def is_operation(self, element: str) -> bool:
        """Whether a step on it takes time and counts, as one on a load, tap or bank does not."""
        return element in self.switches or element in self.generators

    def zone_name(self, zone: int) -> str:
        """A zone goes by its first bus, in a form that can be given as a fault."""
        return f"Bus.{self.zone_buses[zone][0]}"

    def buses_of(self, element: str) -> tuple[str, ...]:
        """Of a branch, load, capacitor, source or generator; none for any other name."""
        if element in self.branches:
            return self.branches[element].buses
        if element in self.load_index:
            return (self.loads[self.load_index[element]].bus,)
        shunt = self.capacitors.get(element) or self.sources.get(element)
        return (found.bus,) if (found := shunt or self.generators.get(element)) else ()

    def zone_at(self, element: str) -> int:
        """The zone of an element's first terminal."""
        return self.zone_of[self.buses_of(element)[0]]

    @cached_property
    def node_zones(self) -> Ints:
        return np.array([self.zone_of[bus] for bus in self.node_buses])

    @cached_property
    def base_volts(self) -> Floats:
        """Each node's nominal voltage to ground."""
        return np.array([self.buses[bus].kv for bus in self.node_buses] + [1.0]) * 1e3 / np.sqrt(3)

    @cached_property
    def is_phase(self) -> Flags:
        """Nodes that had a voltage before the fault: no neutrals, spares or dead parts."""
        live = np.abs(self.volts) > 0.3 * self.base_volts
        for bus in (bus for bus in self.buses.values() if not bus.grounded):
            phases = list(bus.phases.values())
            live[phases] = live[phases].any()  # one corner of a delta may be at ground
        return live

    @cached_property
    def was_live(self) -> Flags:
        """By zone: whether a source fed it before the fault."""
        closed = [self.switches[name].zones for name in self.closed_before]
        count = len(self.zone_buses) + 1  # the grid is the last
        part = label_parts(count, *np.array(closed, dtype=int).reshape(-1, 2).T % count)
        return part[:-1] == part[GRID]

    @cached_property
    def load_kw(self) -> Floats:
        return np.array([load.kva.real for load in self.loads], dtype=float)

    @cached_property
    def peak_kw(self) -> Floats:
        return np.array([load.peak.real for load in self.loads], dtype=float)

    @cached_property
    def customers(self) -> Ints:
        return np.array([load.customers for load in self.loads], dtype=int)

    @cached_property
    def load_zones(self) -> Ints:
        return np.array([self.zone_of[load.bus] for load in self.loads], dtype=int)

    def in_zones(self, zones: Iterable[int]) -> Flags:
        """Which loads lie in these zones."""
        is_among = np.zeros(len(self.zone_buses), dtype=bool)
        is_among[[zone for zone in zones if zone != GRID]] = True
        return is_among[self.load_zones]

    @cached_property
    def load_index(self) -> dict[str, int]:
        return {load.name: index for index, load in enumerate(self.loads)}

    @cached_property
    def zone_kw(self) -> Floats:
        return np.bincount(self.load_zones, self.load_kw, len(self.zone_buses)).astype(float)

    @cached_property
    def der_kw(self) -> Floats:
        """What each gives at its peak."""
        return np.array([-(self.volts[d.nodes] @ d.amps.conj()).real / 1e3 for d in self.ders])

    @cached_property
    def der_zones(self) -> Ints:
        return np.array([self.zone_of[der.bus] for der in self.ders], dtype=int)

    @cached_property
    def normally_closed(self) -> frozenset[str]:
        return frozenset(name for name, switch in self.switches.items() if switch.closed)


def label_parts(count: int, one: Ints, other: Ints) -> Ints:
    """For each of `count` members, the lowest that these pairs connect it to."""
    label = np.arange(count)
    while (apart := label[one] != label[other]).any():
        one, other = one[apart], other[apart]
        ends = label[one], label[other]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label[label] != label).any():
            label = label[label]
    return label


def number_parts(members: list[str], joins: list[tuple[str, ...]]) -> dict[str, int]:
    """Number the connected parts, in the order of their first member's name."""
    index = {member: place for place, member in enumerate(sorted(members))}
    pairs = [(index[join[0]], index[other]) for join in joins for other in join[1:]]
    label = label_parts(len(index), *np.array(pairs, dtype=int).reshape(-1, 2).T)
    return dict(zip(index, np.unique(label, return_inverse=True)[1].tolist(), strict=True))
