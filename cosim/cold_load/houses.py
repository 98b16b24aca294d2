"""Houses with a thermostat: a thermal model of the air and of the structure, minute by minute.

    air_capacity dTa/dt = loss (To - Ta) + coupling (Tm - Ta) + heat
    mass_capacity dTm/dt = coupling (Ta - Tm)

The model, the rules of sizing and each figure are those of GridLAB-D's house (Pacific Northwest
National Laboratory, residential/house_e.cpp), unless a comment says otherwise. So are the units:
Btu, hours, degrees Fahrenheit and feet.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.base.arrays import Flags, Floats
from cosim.inputs.schema import Homes

BTU_PER_KWH = 3412
OTHER_KW = 1.0  # assumed: the load that has no thermostat
_GAIN = 0.9 * BTU_PER_KWH  # assumed: from people, sun and appliances. It goes on in an outage
_INSULATION = np.array(
    [  # R of the roof, walls, floor and doors; U of the windows; air changes an hour
        [19, 11, 11, 3, 0.81, 1.0],
        [30, 11, 11, 3, 0.60, 1.0],
        [30, 19, 19, 3, 0.60, 1.0],
        [30, 19, 22, 5, 0.47, 0.5],
    ]
)
_AIR_PER_AREA = 0.0735 * 0.2402 * 8  # its density, its specific heat, and the ceiling's height
_DOORS, _WINDOW_SHARE = 78, 0.15
_DESIGN_HEATING, _DESIGN_COOLING = 70 - 0, 95 - 75  # degrees between inside and outside
_DESIGN_SUN = 195 * 0.67 * 0.6  # through a square foot of window
_LATENT = 0.3  # the heat taken from the moisture, over that taken from the air
_HEATING_COP, _COOLING_COP = 3.0, 3.5


@dataclass(frozen=True, eq=False)
class Equipment:
    """While it runs. Both are 0 in a house that has none."""

    heat: Floats
    kw: Floats


@dataclass(frozen=True, eq=False)
class Houses:
    """Each array is by house."""

    outdoor: float
    loss: Floats
    coupling: Floats
    air_capacity: Floats
    mass_capacity: Floats
    heating_point: Floats
    cooling_point: Floats
    dead_band: Floats
    heater: Equipment
    strips: Equipment  # of a heat pump. They take over a further dead band below its start
    cooler: Equipment
    other_kw: float = OTHER_KW
    gain: float = _GAIN


class Indoors:
    """The temperatures and thermostats of the houses. Each row is a run of its own."""

    def __init__(self, houses: Houses, within_the_band: Floats) -> None:
        """`within_the_band` is from -0.5 to 0.5, and keeps the houses from cycling in step."""
        self.houses, half = houses, houses.dead_band / 2
        floating, shift = houses.outdoor + houses.gain / houses.loss, within_the_band * 2 * half
        highest = np.where(houses.cooler.kw > 0, houses.cooling_point, np.inf)
        mean = np.atleast_2d(np.clip(floating, houses.heating_point, highest))
        self.air, self.mass = mean + shift, mean
        self.heating = self.on_strips = self.cooling = np.zeros(mean.shape, dtype=bool)
        self._heat_below, self._heat_up_to = (
            houses.heating_point - half,
            houses.heating_point + half,
        )
        self._cool_down_to, self._cool_above = highest - half, highest + half
        self._strips_below = np.where(houses.strips.kw > 0, self._heat_below - 2 * half, -np.inf)

    def pass_a_minute(self, has_supply: Flags) -> Floats:
        """Returns the mean kW of a house, for each run."""
        houses, air, on = self.houses, self.air, has_supply[:, None]
        self.heating = on & ((air < self._heat_below) | (self.heating & (air < self._heat_up_to)))
        self.on_strips = self.heating & (self.on_strips | (air < self._strips_below))
        self.cooling = on & ((air > self._cool_above) | (self.cooling & (air > self._cool_down_to)))
        heat, kw = np.full(air.shape, houses.gain), houses.other_kw * has_supply
        for unit, runs in (
            (houses.heater, self.heating & ~self.on_strips),
            (houses.strips, self.on_strips),
            (houses.cooler, self.cooling),
        ):
            if runs.any():
                heat, kw = heat + unit.heat * runs, kw + runs @ unit.kw / len(unit.kw)
        to_the_mass = houses.coupling * (air - self.mass)
        heat = heat - to_the_mass - houses.loss * (air - houses.outdoor)
        self.air = air + heat / (60 * houses.air_capacity)
        self.mass = self.mass + to_the_mass / (60 * houses.mass_capacity)
        return np.asarray(kw, dtype=float)


def build_houses(homes: Homes, celsius: float, spread: Callable[[float, float], Floats]) -> Houses:
    """`spread` gives each house a value between two figures. Those ranges are assumed."""
    area, oversize, outdoor = spread(1200, 2600), spread(1.1, 1.4), 32 + 1.8 * celsius
    roof, walls, floor, doors, windows, changes = _INSULATION[spread(0, 4).astype(int)].T
    wall_area, air = 40 * np.sqrt(area / 1.5), _AIR_PER_AREA * area
    glass = _WINDOW_SHARE * wall_area
    net_wall = wall_area - glass - _DOORS
    loss = area / roof + area / floor + net_wall / walls + _DOORS / doors
    loss += glass * windows + changes * air

    place = (np.arange(len(area)) + 0.5) / len(area)
    has_resistance = place < homes.resistance_heat
    has_a_pump = ~has_resistance & (place < homes.resistance_heat + homes.heat_pump)
    is_cooled = has_a_pump | (place > 1 - homes.air_conditioning)

    heating = _next_size(oversize * loss * _DESIGN_HEATING, 10_000)
    gains = loss * _DESIGN_COOLING + 167.09 * area**0.442 + _DESIGN_SUN * glass
    cooling = _next_size(oversize * (1 + _LATENT) * gains, 6000) * is_cooled
    fan_kw = _fan_kw(heating, cooling)
    pump, cooler = _heat_pump(cooling, outdoor), _air_conditioner(cooling, outdoor)

    def with_the_fan(heat: Floats, kw: Floats, is_there: Flags | bool) -> Equipment:
        return Equipment((heat + fan_kw * BTU_PER_KWH) * is_there, (kw + fan_kw) * is_there)

    heater_kw = np.where(has_a_pump, pump.kw, heating / BTU_PER_KWH * has_resistance)
    return Houses(
        outdoor,
        loss,
        coupling=1.46 * (net_wall + 1.5 * wall_area + area),
        air_capacity=3 * air,
        mass_capacity=2 * area - 2 * air,
        heating_point=spread(68, 71),
        cooling_point=spread(74, 78),
        dead_band=spread(1, 2.5),
        heater=with_the_fan(np.where(has_a_pump, pump.heat, heating), heater_kw, True),
        strips=with_the_fan(heating, heating / BTU_PER_KWH, has_a_pump),
        cooler=with_the_fan(cooler.heat, cooler.kw, is_cooled),
    )


def _next_size(capacity: Floats, step: float) -> Floats:
    return np.ceil(capacity / step) * step


def _fan_kw(heating: Floats, cooling: Floats) -> Floats:
    """For air that is supplied at 150 or 50 degrees, against half an inch of water."""
    feet_a_minute = np.maximum(heating / 80, cooling / (1 + _LATENT) / 25) / 0.018 / 60
    return 0.117e-3 * 0.5 * feet_a_minute / 0.42 / 0.88


def _heat_pump(rating: Floats, outdoor: float) -> Equipment:
    degrees = np.clip(outdoor, -20, 80)  # the curves are fits, and turn round beyond that
    heat = rating * np.polyval([0.00010787, 0.00894102, 0.34148808], degrees)
    cop = _HEATING_COP / np.polyval([-0.00000203, 0.00045617, -0.03906753, 2.03914613], degrees)
    return Equipment(heat, heat / cop / BTU_PER_KWH)


def _air_conditioner(rating: Floats, outdoor: float) -> Equipment:
    removed = rating * (1.48924533 - 0.00514995 * outdoor)
    cop = _COOLING_COP / (0.01066989 * max(outdoor, 40) - 0.01363961)
    return Equipment(-removed / (1 + _LATENT), removed / cop / BTU_PER_KWH)
