"""The scenario, and how a file and overrides become one."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)

from cosim.base.errors import InputError
from cosim.base.files import locate, read_bytes, read_text, real_path
from cosim.base.names import did_you_mean
from cosim.inputs.examples import resolve_example
from cosim.inputs.key_errors import Key, describe, dotted
from cosim.inputs.overrides import assign
from cosim.inputs.schema import (
    MOST_CHECKS,
    AnyCase,
    Candidate,
    ColdLoad,
    Control,
    Generator,
    Indicator,
    Limits,
    Measured,
    Name,
    Names,
    Number,
    Protection,
    Reliability,
    Repair,
    Solver,
    Storm,
    Switching,
    SwitchState,
    Table,
    Time,
    Trip,
    Weather,
    Weights,
    as_list,
    as_minute_or_clock,
)


class Scenario(Table):
    """A model, its faults and the rules of the study. docs/scenario.md describes every key."""

    network: Path
    faults: Names = ()
    work: Names = ()
    switched_off: Names = ()
    relieve: Names = ()
    done: Path | None = None
    now: Annotated[float | str | None, BeforeValidator(as_minute_or_clock)] = None
    commands: Names = ()
    encoding: Name = ""
    load_scale: Number = Field(default=1.0, gt=0)
    outage_minutes: Number = Field(default=60, ge=0)
    objective: Annotated[Literal["load", "customers", "energy", "customer_minutes"], AnyCase] = (
        "load"
    )
    state: SwitchState = SwitchState()
    trip: tuple[Trip, ...] = ()
    indicator: tuple[Indicator, ...] = ()
    measured: tuple[Measured, ...] = ()
    limits: Limits = Limits()
    weather: Weather = Weather()
    cold_load: ColdLoad = ColdLoad()
    time: Time = Time()
    switching: Switching = Switching()
    protection: Protection = Protection()
    repair: Repair = Repair()
    storm: Storm = Storm()
    control: Control = Control()
    priority: Weights = Field(default_factory=dict)
    generator: tuple[Generator, ...] = ()
    candidate: tuple[Candidate, ...] = ()
    reliability: Reliability = Reliability()
    solver: Solver = Solver()

    _file: Path | None = PrivateAttr(None)
    _faults_are_overridden: bool = PrivateAttr(False)
    _has_the_models_hour: bool = PrivateAttr(False)
    _carried: dict[str, bytes] = PrivateAttr({})  # the contents of `tables`, for another machine

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str) -> str:
        if name and not _is_text_encoding(name):
            raise ValueError("should be an encoding, such as cp1251, gbk, big5 or cp932")
        return name

    @field_validator("candidate")
    @classmethod
    def _with_names_of_their_own(cls, given: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
        for name, count in Counter(each.name for each in given).most_common(1):
            if count > 1:
                raise ValueError(f'the name "{name}" is used twice')
        return given

    @model_validator(mode="after")
    def _with_few_enough_checks(self) -> Self:
        if cause := self._too_many_checks():
            raise ValueError(f"time.check_minutes: {cause}")
        return self

    @model_validator(mode="after")
    def _with_weather_for_its_homes(self) -> Self:
        has_homes = any(each.homes for each in (self.cold_load, *self.cold_load.group))
        if has_homes and self.weather.celsius is None:
            raise ValueError("weather.celsius: cold_load.homes needs the temperature outside")
        if self.weather.model_celsius is not None and not has_homes:
            raise ValueError("weather.model_celsius: it needs cold_load.homes, to scale the demand")
        return self

    def _too_many_checks(self) -> str:
        every = self.time.check_minutes
        if not self.is_timed or self.switching.horizon_minutes / every <= MOST_CHECKS:
            return ""
        return f"{every:g} makes more than {MOST_CHECKS:,} checks up to the horizon. Raise it"

    @property
    def has_stored_energy(self) -> bool:
        return any(unit.kwh for unit in self.generator)

    @property
    def has_jobs(self) -> bool:
        """Whether a plan sends crews: to planned work, or to repairs that have a time."""
        return bool(self.work or self.repair.minutes or self.repair.file)

    @property
    def rating(self) -> str:
        """The ratings that bind. Planned work is no emergency, unless there is a fault as well."""
        is_planned = self.work and not (self.faults or self.trip or self.repair.file)
        return "normal" if is_planned and not self.states("limits.rating") else self.limits.rating

    @property
    def is_timed(self) -> bool:
        """Whether a state that holds now may fail later with no step taken."""
        return self.time.shapes != "none" or self.has_stored_energy

    @property
    def puts_energy_first(self) -> bool:
        """By default with jobs or stored energy, or all could be picked up in the last minute."""
        if "objective" in self.model_fields_set:
            return self.objective in ("energy", "customer_minutes")
        return self.has_stored_energy or self.has_jobs

    @property
    def counts_customers(self) -> bool:
        """Whether the objective weighs a load by its customers, and not by its kW."""
        return self.objective in ("customers", "customer_minutes")

    @property
    def file(self) -> Path:
        """The file that this came from: the model itself, where there is no scenario file."""
        return self._file or self.network

    @property
    def tables(self) -> list[Path]:
        """The files that it reads beside the model, such as the log."""
        return [path for key, path in self._paths().items() if key != ("network",)]

    def _paths(self) -> dict[Key, Path]:
        found: dict[Key, Path | None] = {
            ("network",): self.network,
            ("done",): self.done,
            ("state", "file"): self.state.file,
            ("repair", "file"): self.repair.file,
            ("storm", "file"): self.storm.file,
        }
        for number, table in enumerate((self.cold_load, *self.cold_load.group)):
            place: Key = ("cold_load", "group", number - 1) if number else ("cold_load",)
            found |= {(*place, key): getattr(table, key) for key in ("file", "record")}
        return {key: path for key, path in found.items() if path}

    @property
    def faults_are_overridden(self) -> bool:
        """Whether the faults were given for this run, and so beat those that an order names."""
        return self._faults_are_overridden

    @property
    def has_the_models_hour(self) -> bool:
        """Whether its start hour is the one at which the model's script ends, for want of a key."""
        return self._has_the_models_hour

    def _repr_html_(self) -> str:
        """For a notebook: the outage as it stands, for which the model has to be loaded."""
        from cosim import simulate

        with simulate(self) as simulation:
            return simulation._repr_html_()

    def read_table(self, path: Path) -> bytes:
        return self._carried.get(path.as_posix()) or read_bytes(path)

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.file.name}: {key}: {cause}")

    def on_the_clock_of(self, own: Time) -> "Scenario":
        """Unless it states `time.shapes`, it goes on in the mode and at the hour of the model."""
        if self.states("time.shapes") or own.shapes == "none":
            return self
        scenario = self.unless_stated({"time.shapes": own.shapes})
        if not self.states("time.start_hour"):
            scenario = scenario.unless_stated({"time.start_hour": own.start_hour})
            scenario._has_the_models_hour = True
        if cause := scenario._too_many_checks():
            raise self.error("time.check_minutes", f"{cause}.")
        return scenario

    def unless_stated(self, defaults: Mapping[str, Any]) -> "Scenario":
        """A copy with these values for the keys that it leaves out, as "time.shapes"."""
        scenario = self
        for key, value in defaults.items():
            if not self.states(key):
                table, _, field = key.rpartition(".")
                if table:
                    field, value = table, getattr(scenario, table).model_copy(update={field: value})
                scenario = scenario.model_copy(update={field: value})
        return scenario

    def states(self, key: str) -> bool:
        """Whether a key is given, and not left to its default."""
        table, _, field = key.rpartition(".")
        return field in (getattr(self, table) if table else self).model_fields_set

    def __reduce__(self) -> tuple[Any, ...]:
        """Paths travel as text: a worker on Linux cannot unpickle a path from Windows."""
        keys = self.model_dump(mode="json", exclude_unset=True)
        for key, path in self._paths().items():
            _put(keys, key, path.as_posix())
        carried = {path.as_posix(): self.read_table(path) for path in self.tables}
        file = self._file and self._file.as_posix()
        return _unpickled, (keys, file, self._faults_are_overridden, carried)

    def changed(self, overrides: Mapping[str, Any], without: str = "") -> "Scenario":
        """A copy with other keys, as in `changed({"cold_load.peak": 1.5})`. None leaves one out."""
        copy = _build(self.model_dump(exclude_unset=True, exclude={without}), overrides, self.file)
        copy._faults_are_overridden |= self._faults_are_overridden
        return copy


def _put(keys: dict[str, Any], key: Key, value: object) -> None:
    reduce(getitem, key[:-1], keys)[key[-1]] = value  # type: ignore[index,arg-type]


def _unpickled(
    keys: dict[str, Any], file: str | None, faults_are_overridden: bool, carried: dict[str, bytes]
) -> Scenario:
    scenario = Scenario.model_validate(keys)
    scenario._file = Path(file) if file else None
    scenario._faults_are_overridden, scenario._carried = faults_are_overridden, carried
    return scenario


def load_scenario(
    path: str | Path,
    *,
    faults: Iterable[str] | str = (),
    overrides: Mapping[str, Any] | None = None,
    work: Iterable[str] | str = (),
) -> Scenario:
    """Read a scenario (.toml), or take an OpenDSS master file with every key at its default.

    `faults` and `work` replace the file's. `overrides` maps dotted keys, such as "limits.v_min", to
    values.
    """
    path = resolve_example(path).absolute()
    overrides = dict(overrides or {})
    if faults := list(as_list(faults)):
        overrides["faults"] = faults
    if work := list(as_list(work)):
        overrides["work"] = work
    _require_file(path)
    if ".toml" not in [suffix.lower() for suffix in path.suffixes[-2:]]:  # Notepad adds ".txt"
        return _build({"network": path}, overrides, path)
    return _build(_read_toml(path), overrides, path)


def _require_file(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path}: a folder, not a file.")
        if not path.is_file():
            siblings = [file.name for file in path.parent.glob("*")]
            raise InputError(f"{path}: no such file.{did_you_mean(path.name, siblings)}")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)


def _read_toml(path: Path) -> dict[str, Any]:
    # In a path typed on Windows, "models\new.dss" must not turn into a line break.
    lines = [
        line.replace("\\\\", "/").replace("\\", "/") if _sets_a_path(line) else line
        for line in read_text(path, _own_encoding(path)).split("\n")
    ]
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: not valid TOML: {error}.") from None


def _own_encoding(path: Path) -> str:
    """A scenario is likely to be saved in the encoding that it names for its model."""
    found = re.search(rb"""^\s*encoding\s*=\s*["']([\w-]+)""", read_bytes(path), re.MULTILINE)
    return found[1].decode() if found and _is_text_encoding(found[1].decode()) else ""


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def _sets_a_path(line: str) -> bool:
    key = line.partition("=")[0].strip()
    return key.rpartition(".")[2] in ("network", "done", "file", "record") and "\\u00" not in line


def _build(data: dict[str, Any], overrides: Mapping[str, Any], file: Path) -> Scenario:
    for key, value in overrides.items():
        assign(data, key, value, file, scenario_keys())
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        known = scenario_keys()
        problems = (f"{file.name}: {describe(each, data, known)}" for each in error.errors())
        raise InputError("\n".join(problems)) from None

    keys = scenario.model_dump(exclude_unset=True)
    for place, written in scenario._paths().items():
        if (path := locate(str(written), file.parent)) is None or not path.is_file():
            folder = "" if written.is_absolute() else f" in {file.parent}"
            raise InputError(f'{file.name}: {dotted(place)}: no file "{written}"{folder}.')
        _put(keys, place, real_path(path))
    scenario = Scenario.model_validate(keys)
    scenario._file, scenario._faults_are_overridden = file, "faults" in overrides
    return scenario


def scenario_keys() -> list[str]:
    """Every key of the schema, in dotted form."""
    keys = []
    for name, field in Scenario.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        tables = [kind for kind in kinds if hasattr(kind, "model_fields")]
        keys += [f"{name}.{key}" for key in tables[0].model_fields] if tables else [name]  # type: ignore[union-attr]
    return keys
