"""Turns scenario files, contingencies and varied keys into the cases of a sweep."""

import hashlib
import json
import math
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from glob import glob
from itertools import combinations, product
from pathlib import Path
from typing import Any

from cosim import __version__
from cosim.base.errors import InputError, ScratchError
from cosim.base.names import did_you_mean, has_wildcard
from cosim.inputs.scenario import Scenario, load_scenario, scenario_keys
from cosim.network.elements import Network
from cosim.network.supply import trace
from cosim.opendss.files.staging import ModelFiles
from cosim.opendss.reading.loading import ModelCache, stage
from cosim.studies.chance import Intervals, draw_keys, draw_storms

MOST_CASES = 100_000
# To state one of these at its usual value is not the same as to leave it out.
_WITH_NO_FIXED_DEFAULT = (
    *("objective", "outage_minutes", "limits.rating", "limits.min_kv", "cold_load.hold_minutes"),
    *("time.shapes", "time.start_hour", "time.check_minutes", "switching.protective"),
    "cold_load.peak",  # which a plan otherwise calls assumed
)
_OWN_FILES = (  # of a sweep, whose names no case may take
    *("summary.csv", "report.html", "reliability.csv", "load_points.csv", "backup.csv"),
    *("storms.csv", "resilience.csv", "costliest.csv", "differences.csv"),
)
_ZONING_KEYS = "network", "commands", "state", "switching.extra", "switching.protective"


@dataclass(frozen=True, eq=False)
class Variant:
    """One scenario file with one value for each varied key; or why it cannot be used."""

    name: str
    stem: str
    varied: dict[str, Any] = field(default_factory=dict)
    scenario: Scenario | None = None
    files: ModelFiles | None = None
    network: Network | None = None  # read only where contingencies need it
    error: str = ""

    @cached_property
    def tables_digest(self) -> bytes:
        """Of the log and the other tables, if the scenario has any."""
        scenario = self.scenario
        tables = map(scenario.read_table, scenario.tables) if scenario else ()
        return b"".join(hashlib.sha256(table).digest() for table in tables)


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    variant: Variant
    faults: tuple[str, ...] = ()  # in place of the scenario's
    single: bool = False  # part of an N-1 study
    drawn: dict[str, Any] = field(default_factory=dict)  # keys, in place of the scenario's

    @cached_property
    def scenario(self) -> Scenario:
        scenario = self.variant.scenario
        assert scenario
        update = {"faults": self.faults, "trip": (), "indicator": ()} if self.faults else {}
        return (scenario.changed(self.drawn) if self.drawn else scenario).model_copy(update=update)

    @cached_property
    def key(self) -> str:
        """Changes with the scenario, the files that it reads and cosim's version, and no more."""
        assert self.variant.files
        settings = self.scenario.model_dump_json(exclude={"network", "candidate", "storm"})
        settings += str(list(map(self.scenario.states, _WITH_NO_FIXED_DEFAULT)))
        text = f"{__version__} {self.variant.files.fingerprint} {settings}"
        return hashlib.sha256(text.encode() + self.variant.tables_digest).hexdigest()


@dataclass(frozen=True)
class Contingencies:
    each: bool = False
    at_once: int | None = None
    samples: int = 20
    seed: int = 0
    storms: int | None = None
    draw: Intervals = field(default_factory=dict)

    @property
    def wanted(self) -> bool:
        return self.each or self.at_once is not None or self.storms is not None

    @property
    def flags(self) -> str:
        return "--storms" if self.storms else "--n-1 or --n-k"

    def of(self, network: Network) -> Iterator[tuple[tuple[str, ...], bool]]:
        """Sets of faults, and whether each is part of the N-1 study."""
        singles = single_faults(network)
        if self.each:
            yield from (((fault,), True) for fault in singles)
        if self.at_once is None:
            return
        if math.comb(len(singles), self.at_once) <= self.samples:
            yield from ((faults, False) for faults in combinations(singles, self.at_once))
            return
        generator, drawn = random.Random(self.seed), dict[tuple[str, ...], None]()
        while len(drawn) < self.samples:
            drawn[tuple(sorted(generator.sample(singles, self.at_once)))] = None
        yield from ((faults, False) for faults in drawn)


def single_faults(network: Network) -> list[str]:
    """Every live zone, and every switch that is a real section of line and in no zone."""
    live = trace(network, network.closed_before).live
    sections = [
        name
        for name, switch in network.switches.items()
        if name in network.spans
        and network.spans[name].is_section
        and switch.line_zone is None
        and live[list(switch.zones)].any()
    ]
    return sorted([*(network.zone_name(zone) for zone, on in enumerate(live) if on), *sections])


def build_cases(
    sources: Sequence[str | Path | Scenario],
    contingencies: Contingencies,
    vary: Mapping[str, Sequence[Any]],
    overrides: Mapping[str, Any],
) -> list[Case]:
    _check(contingencies, vary, overrides)
    cases, taken, reader = list[Case](), set(_OWN_FILES), _Reader(contingencies)
    expanded, variants = list(_expand(sources)), math.prod(map(len, vary.values()))
    _check_count(len(expanded) * variants)
    # Unless the varied keys make other zones, the first variant says how many cases each has.
    are_alike = not any(key.startswith(_ZONING_KEYS) for key in vary)
    for source in expanded:
        for done, values in enumerate(product(*vary.values()), start=1):
            variant = reader.variant(source, dict(zip(vary, values, strict=True)), overrides)
            own = list(_cases_of(variant, contingencies, taken))
            cases += own
            _check_count(len(cases) + (variants - done) * len(own) * are_alike)
    return cases


def _cases_of(variant: Variant, contingencies: Contingencies, taken: set[str]) -> Iterator[Case]:
    if contingencies.storms and variant.network:
        yield from _storms_of(variant, contingencies, taken)
        return
    chosen = list(contingencies.of(variant.network)) if variant.network else [((), False)]
    if not chosen:
        variant = replace(variant, error="--n-k: the model has too few zones for so many faults.")
        chosen = [((), False)]
    keys = _drawn_keys(variant, contingencies, len(chosen))
    for (faults, single), drawn in zip(chosen, keys, strict=True):
        yield Case(folder_name([variant.name, *faults], taken), variant, faults, single, drawn)


def _storms_of(variant: Variant, contingencies: Contingencies, taken: set[str]) -> Iterator[Case]:
    """Equal storms are one case, named after the first. One that does no damage has no name."""
    assert variant.network and variant.scenario and contingencies.storms
    damage = draw_storms(
        variant.network, variant.scenario, contingencies.storms, contingencies.seed
    )
    keys, cases = _drawn_keys(variant, contingencies, len(damage)), dict[object, Case]()
    for number, (faults, drawn) in enumerate(zip(damage, keys, strict=True), start=1):
        if (storm := (faults, *drawn.values())) not in cases:
            name = folder_name([variant.name, f"storm_{number}"], taken) if faults else ""
            cases[storm] = Case(name, variant, faults, drawn=drawn)
        yield cases[storm]


def _drawn_keys(variant: Variant, contingencies: Contingencies, count: int) -> list[dict[str, Any]]:
    if not variant.scenario:
        return [{}] * count
    return draw_keys(variant.scenario, contingencies.draw, count, contingencies.seed)


def _check_count(cases: int) -> None:
    if cases > MOST_CASES:
        raise InputError(
            f"this sweep has {cases:,} cases or more, and the limit is {MOST_CASES:,}. "
            "Vary fewer keys or values."
        )


def _check(
    contingencies: Contingencies, vary: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any]
) -> None:
    if contingencies.at_once is not None and contingencies.at_once < 1:
        raise InputError("--n-k: should be 1 or more.")
    if not 1 <= contingencies.samples <= MOST_CASES:
        raise InputError(f"--samples: should be from 1 to {MOST_CASES:,}.")
    if contingencies.storms is not None and not 1 <= contingencies.storms <= MOST_CASES:
        raise InputError(f"--storms: should be from 1 to {MOST_CASES:,}.")
    if contingencies.storms and (contingencies.each or contingencies.at_once):
        raise InputError("--storms: it cannot go with --n-1 or --n-k. Run them as two sweeps.")
    for key, (low, high) in contingencies.draw.items():
        if not -math.inf < low <= high < math.inf:
            raise InputError(f"--draw {key}: give the lowest value first, as in 1.5:3.")
        if key in vary or key in overrides:
            raise InputError(f"--draw {key}: --vary or --set gives this key too. Choose one.")
    known = scenario_keys()
    for key in (*vary, *overrides, *contingencies.draw):
        if not (
            key.startswith(("generator", "candidate", "measured", "cold_load.group"))
            or any(f"{key}.".startswith(f"{k}.") for k in known)
        ):
            raise InputError(f"{key}: unknown key.{did_you_mean(key, known)}")
    for key in (key for key, values in vary.items() if not len(values)):
        raise InputError(f"--vary {key}: give at least one value.")


def _expand(sources: Sequence[str | Path | Scenario]) -> Iterator[str | Path | Scenario]:
    if not sources:
        raise InputError("name at least one scenario.")
    for source in sources:
        if isinstance(source, str) and has_wildcard(source) and (matching := sorted(glob(source))):  # noqa: PTH207
            yield from matching  # no shell on Windows does this
        elif isinstance(source, Scenario) or not Path(source).is_dir():
            yield source
        elif files := sorted(Path(source).glob("[!.]*.[tT][oO][mM][lL]")):
            yield from files
        else:
            raise InputError(f"{source}: no scenario (.toml) in this folder.")


class _Reader:
    """Stages and reads each model once, however many scenarios share it."""

    def __init__(self, contingencies: Contingencies) -> None:
        self.contingencies, self.models = contingencies, ModelCache()
        self.staged: dict[tuple[Path, tuple[str, ...], str], ModelFiles] = {}

    def variant(
        self, source: str | Path | Scenario, varied: dict[str, Any], overrides: Mapping[str, Any]
    ) -> Variant:
        stem = Path(source.file if isinstance(source, Scenario) else source).stem.removeprefix(
            "example:"
        )
        labels = (
            f"{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in varied.items()
        )
        variant, changes = Variant("+".join([stem, *labels]), stem, varied), {**overrides, **varied}
        try:
            if isinstance(source, Scenario):
                scenario = source.changed(changes)
            else:
                scenario = load_scenario(source, overrides=changes)
            if self.contingencies.wanted and scenario.done:
                cause = f"a log belongs to its own faults, not to {self.contingencies.flags}."
                raise scenario.error("done", cause)
            if self.contingencies.storms and scenario.switched_off:
                raise scenario.error("switched_off", "this belongs to one day, not to --storms.")
            if self.contingencies.wanted:
                refuse_jobs_of_its_own(scenario, self.contingencies.flags)
            if (
                place := (scenario.network, scenario.commands, scenario.encoding)
            ) not in self.staged:
                self.staged[place] = stage(scenario)
            files = self.staged[place]
            network = (
                self.models.read(scenario, files).network if self.contingencies.wanted else None
            )
        except ScratchError:
            raise
        except InputError as error:
            return replace(variant, error=str(error))
        return replace(variant, scenario=scenario, files=files, network=network)


def refuse_jobs_of_its_own(scenario: Scenario, study: str) -> None:
    for key, given in (("work", scenario.work), ("repair.file", scenario.repair.file)):
        if given:
            raise scenario.error(key, f"this belongs to one day, and not to {study}.")


def folder_name(parts: list[str], taken: set[str]) -> str:
    """Safe on any file system, and unique even where letter case does not count."""
    base = re.sub(r"[^\w.=+-]+", "_", "+".join(parts), flags=re.ASCII).strip(".")
    base = re.sub(r"^[=+-]", "_", base) or "case"
    if len(base) > 100:
        base = f"{base[:90]}_{hashlib.sha256(base.encode()).hexdigest()[:8]}"
    name, number = base, 1
    while name.lower() in taken:
        name = f"{base}_{(number := number + 1)}"
    taken.add(name.lower())
    return name
