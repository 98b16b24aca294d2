"""The tables of a scenario, and the kinds of value that its keys take."""

import datetime
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

LONGEST_HORIZON_MINUTES = 7 * 24 * 60
LATEST_MINUTE = 52 * LONGEST_HORIZON_MINUTES  # at which a plan may start
HIGHEST_PEAK = 20.0
MOST_CHECKS = 2000
WORK_MINUTES = 120.0  # of planned work that `repair.minutes` does not name
SOURCE_KEYS = "file", "record", "homes"  # of cold load
TYPED_KEYS = "peak", "hold_minutes", "decay_per_minute", "hold_per_minute_off", "max_hold_minutes"
_BESIDE_A_STATED_HOLD = {
    "hold_per_minute_off": 0,
    "max_hold_minutes": None,
    "decay_per_minute": 0.1,
}


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_numbers(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_minute_or_clock(value: Any) -> Any:
    """TOML reads 14:20:00 as a time, and the command line gives a minute as text."""
    if isinstance(value, datetime.time | datetime.datetime):
        return value.strftime("%H:%M:%S")
    is_minute = isinstance(value, str) and re.fullmatch(r"\s*(0|[1-9]\d*)(\.\d+)?\s*", value)
    value = float(value) if is_minute else _not_a_flag(value)
    if isinstance(value, int | float) and not 0 <= value <= LATEST_MINUTE:
        raise ValueError("should be a minute from 0 to a year, or a time of day such as 14:20")
    return value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _as_phases(value: Any) -> Any:
    """From [1, 2], or as a relay writes them: "AB", "a-g" or "1,2"."""
    text = " ".join(map(str, _as_numbers(value))).lower()
    if re.search(r"[^abc123gn\s,.+/-]|\d\d(?<!12)(?<!13)(?<!23)", text):
        raise ValueError("should be some of 1, 2 and 3, or of A, B and C")
    return [phase for phase, letter in enumerate("abc", 1) if letter in text or str(phase) in text]


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def for_every_element(value: Any) -> Any:
    return value if isinstance(value, dict) else {"*": value}


Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Name = Annotated[str, BeforeValidator(_as_text)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, BeforeValidator(_not_a_flag)]
AnyCase = BeforeValidator(_lower_case)
Weights = dict[str, Annotated[Number, Field(ge=0)]]
ByPattern = Annotated[Weights, BeforeValidator(for_every_element)]


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,
        validate_default=True,
    )


class WhileCold(Table):
    v_min: Number | None = Field(default=None, gt=0, le=1.5)
    v_max: Number | None = Field(default=None, gt=0, le=2)
    max_loading: Number | None = Field(default=None, gt=0, le=1000)


class Limits(Table):
    v_min: Number = Field(default=0.95, gt=0, le=1.5)
    v_max: Number = Field(default=1.05, gt=0, le=2)
    rating: Annotated[Literal["emergency", "normal"], AnyCase] = "emergency"
    min_kv: Number = Field(default=1.0, ge=0)
    ignore: Names = ()
    max_loading: Number = Field(default=100, gt=0, le=1000)
    max_pickup: Number = Field(default=100, gt=0, le=1000)
    while_cold: WhileCold | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for where, each in (("", self), ("while_cold: ", self.with_cold_load() or self)):
            if each.v_min >= each.v_max:
                cause = f"v_min ({each.v_min}) should be below v_max ({each.v_max})"
                raise ValueError(where + cause)
        return self

    def with_cold_load(self) -> "Limits | None":
        """Those that bind while load is cold, if the scenario has any of its own for that."""
        keys = self.while_cold.model_dump(exclude_none=True) if self.while_cold else {}
        return self.model_copy(update=keys | {"while_cold": None}) if keys else None


class Weather(Table):
    celsius: Number | None = Field(default=None, ge=-60, le=55)
    model_celsius: Number | None = Field(default=None, ge=-60, le=55)

    model_config = ConfigDict(protected_namespaces=())


class Homes(Table):
    """The share of the homes that has each."""

    resistance_heat: Share = 0
    heat_pump: Share = 0
    air_conditioning: Share = 0
    water_heater: Share = 0
    ev: Share = 0

    @model_validator(mode="after")
    def _with_one_heating_each(self) -> Self:
        if (heated := self.resistance_heat + self.heat_pump) > 1 + 1e-9:
            raise ValueError(f"resistance_heat and heat_pump add up to {heated:g}; the most is 1")
        return self


class _WithOneSource(Table):
    file: Path | None = None
    record: Path | None = None
    homes: Homes | None = None

    @model_validator(mode="after")
    def _has_one_at_most(self) -> Self:
        if len(given := [key for key in SOURCE_KEYS if getattr(self, key)]) > 1:
            raise ValueError(f"{' and '.join(given)} each give the whole curve. Keep one of them")
        return self


class ColdLoadGroup(_WithOneSource):
    loads: Names = Field(min_length=1)
    peak: Number | None = Field(default=None, ge=1, le=HIGHEST_PEAK)
    hold_minutes: Number | None = Field(default=None, ge=0)
    decay_per_minute: Number | None = Field(default=None, ge=0)
    hold_per_minute_off: Number | None = Field(default=None, ge=0)
    max_hold_minutes: Number | None = Field(default=None, ge=0)


class ColdLoad(_WithOneSource):
    peak: Number = Field(default=2.0, ge=1, le=HIGHEST_PEAK)
    hold_minutes: Number = Field(default=10, ge=0)
    decay_per_minute: Number = Field(default=0.04, ge=0)
    after_minutes: Number = Field(default=5, ge=0)
    hold_per_minute_off: Number = Field(default=0.5, ge=0)
    max_hold_minutes: Number | None = Field(default=180, ge=0)
    group: tuple[ColdLoadGroup, ...] = ()

    @model_validator(mode="after")
    def _with_a_stated_hold_as_it_is(self) -> Self:
        if "hold_minutes" in self.model_fields_set:
            for key in _BESIDE_A_STATED_HOLD.keys() - self.model_fields_set:
                vars(self)[key] = _BESIDE_A_STATED_HOLD[key]  # and so still counts as not stated
        return self

    def with_its_groups(self) -> list["ColdLoad"]:
        """These keys; and then each group's, on top of those stated here but for a source."""
        general = self.model_dump(exclude_unset=True, exclude={"group", *SOURCE_KEYS})
        own = (group.model_dump(exclude={"loads"}, exclude_none=True) for group in self.group)
        return [self, *(ColdLoad(**general | keys) for keys in own)]


class Time(Table):
    shapes: Annotated[Literal["none", "daily", "yearly", "duty"], AnyCase] = "none"
    start_hour: Number = Field(default=0, ge=0, le=100 * 8760)
    check_minutes: Number = Field(default=15, gt=0)
    pv_reconnect_minutes: Number = Field(default=5, ge=0)


class Switching(Table):
    remote_minutes: Number = Field(default=1, ge=0.001)
    manual_minutes: Number = Field(default=30, ge=0.001)
    horizon_minutes: Number = Field(default=240, gt=0, le=LONGEST_HORIZON_MINUTES)
    transfer: Annotated[Literal["open", "closed"], AnyCase] = "open"
    manual: Names = ()
    extra: Names = ()
    locked: Names = ()
    protective: Names = ()
    switchable_loads: Names = ()
    interrupt_healthy: bool = True
    max_operations: Count | None = Field(default=None, ge=0)
    crews: Count | None = Field(default=None, ge=1, le=1000)
    load_break_amps: ByPattern = {}
    isolate_first: bool = True
    min_gain: Number | None = Field(default=None, ge=0)

    @property
    def names_protection(self) -> bool:
        """Whether `protective` is given, even as an empty list. If not, the model's own trips."""
        return "protective" in self.model_fields_set


class Repair(Table):
    minutes: ByPattern = {}
    crews: Count = Field(default=1, ge=1, le=1000)
    travel_minutes: Number = Field(default=0, ge=0)
    travel_kmh: Number | None = Field(default=None, gt=0)
    depot: Name = ""
    file: Path | None = None


class Storm(Table):
    damage: Annotated[dict[str, Share], BeforeValidator(for_every_element)] = {}
    damage_per_km: ByPattern = {}
    file: Path | None = None


class Trip(Table):
    element: Name = Field(min_length=1)
    amps: Positive | None = None
    phases: Annotated[tuple[int, ...], BeforeValidator(_as_phases)] = ()
    ohms: Number | None = Field(default=None, ge=0)


class Indicator(Table):
    element: Name = Field(min_length=1)
    seen: bool


class SettingsGroup(Table):
    device: Name = Field(min_length=1)
    name: Name = Field(min_length=1)
    pickup_amps: Positive | None = None
    ground_amps: Positive | None = None
    instantaneous_amps: Number | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.pickup_amps or self.ground_amps) and self.instantaneous_amps is None:
            raise ValueError("needs one of pickup_amps, ground_amps and instantaneous_amps")
        return self


class Protection(Table):
    inrush: Number = Field(default=12, ge=0)
    starting: Number = Field(default=6, ge=0)
    group: tuple[SettingsGroup, ...] = ()


class Control(Table):
    regulators: Annotated[Literal["auto", "planned"], AnyCase] = "auto"
    capacitors: Annotated[Literal["auto", "planned"], AnyCase] = "auto"

    @property
    def has_planned_devices(self) -> bool:
        return "planned" in (self.regulators, self.capacitors)


class Generator(Table):
    name: Name = Field(min_length=1)
    bus: Name = Field(min_length=1)
    kw: Number = Field(gt=0)
    kvar: Number = Field(ge=0)
    voltage: Number = Field(default=1.0, ge=0.5, le=1.5)
    kwh: Number | None = Field(default=None, gt=0)


class Candidate(Table):
    name: Name = Field(min_length=1)
    cost: Number = Field(ge=0)
    switch: Names = ()
    remote: Names = ()
    protective: Names = ()
    commands: Names = ()
    generator: Generator | None = None

    @model_validator(mode="after")
    def _builds_something(self) -> Self:
        if not (self.switch or self.remote or self.protective or self.commands or self.generator):
            raise ValueError("needs one of switch, remote, protective, commands and generator")
        return self


class Reliability(Table):
    failures_per_km_year: ByPattern = {}
    failures_per_year: ByPattern = {}
    repair_hours: ByPattern = {}
    length_unit: Annotated[Literal["", "km", "m", "mi", "kft", "ft"], AnyCase] = ""
    use_model_rates: bool = False

    @property
    def has_rates(self) -> bool:
        return bool(self.failures_per_km_year or self.failures_per_year or self.use_model_rates)


class Solver(Table):
    name: str = "highs"
    time_limit: Number = Field(default=60, gt=0)
    gap: Number = Field(default=0.005, ge=0, lt=1)


class SwitchState(Table):
    open: Names = ()
    closed: Names = ()
    file: Path | None = None

    @property
    def is_given(self) -> bool:
        return bool(self.open or self.closed or self.file)


class Measured(Table):
    element: Name = Field(min_length=1)
    kw: Number | None = None
    amps: Annotated[tuple[Positive, ...], BeforeValidator(_as_numbers)] = Field((), max_length=3)

    @model_validator(mode="after")
    def _has_one_figure(self) -> Self:
        if (self.kw is None) != bool(self.amps):
            raise ValueError("needs either kw or amps")
        return self
