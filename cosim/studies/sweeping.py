"""`sweep`: a batch of cases, saved as they finish, and summed up."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.base.output import SWEEP_FILES, check_folder, replacing_results
from cosim.inputs.scenario import Scenario
from cosim.report.tables import write_csv
from cosim.storms.season import Season
from cosim.storms.sentences import answers
from cosim.studies.backup import BACKUP_COLUMNS, backup_rows
from cosim.studies.batch import Batch
from cosim.studies.best_hours import StartHours
from cosim.studies.case_rows import row_of, table_of
from cosim.studies.cases import Case, Contingencies, Variant, build_cases
from cosim.studies.reliability import (
    LOAD_POINT_COLUMNS,
    Failures,
    failures_by_fault,
    load_points,
    yearly_indices,
)
from cosim.studies.storm_sweep import run_storms
from cosim.studies.weak_points import n_minus_1_answers
from cosim.studies.worker import Outcome

_INDICES = ("saifi", "saidi_minutes", "caidi_minutes", "maifi", "ens_kwh")
Source = str | Path | Scenario


@dataclass(frozen=True, eq=False)
class Sweep:
    """`table` has a row for each case, and `reliability` two for each N-1 study with rates."""

    table: pd.DataFrame
    reliability: pd.DataFrame
    load_points: pd.DataFrame = field(default_factory=pd.DataFrame)
    backup: pd.DataFrame = field(default_factory=pd.DataFrame)  # with N-1: a row for each feeder
    season: Season | None = None  # with storms
    start_hours: StartHours | None = None  # with planned work at each hour
    answers: tuple[str, ...] = ()  # the sentences with which its page opens

    @property
    def failed(self) -> int:
        return int((self.table.status != "verified").sum())

    def summary(self) -> dict[str, Any]:
        tables = {"results": self.table, "reliability": self.reliability, "backup": self.backup}
        rows = {key: json.loads(table.to_json(orient="records")) for key, table in tables.items()}
        storms = {"storms": self.season.summary()} if self.season else {}
        counts = {"cases": len(self.table), "failed": self.failed}
        return counts | {"answers": list(self.answers)} | storms | rows


def sweep(
    scenarios: Source | Iterable[Source],
    out: str | Path | None = None,
    *,
    n_minus_1: bool = False,
    n_minus_k: int | None = None,
    samples: int = 20,
    seed: int = 0,
    vary: Mapping[str, Sequence[Any]] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
    storms: int | None = None,
    draw: Mapping[str, tuple[float, float]] | None = None,
) -> Sweep:
    """Plan every case. With `out`, results are saved there, and those found there are kept.

    `progress` is called with the number of cases done and the number of all.
    """
    folder = None if out is None else Path(out)
    batch = Batch(folder, workers, scheduler, progress)
    sources = [scenarios] if isinstance(scenarios, Source) else list(scenarios)
    contingencies = Contingencies(n_minus_1, n_minus_k, samples, seed, storms, draw or {})
    cases = build_cases(sources, contingencies, vary or {}, overrides or {})
    variants = list(dict.fromkeys(case.variant for case in cases))
    errors = [variant.error for variant in variants if not variant.scenario]
    if len(errors) == len(variants) or (errors and storms):
        raise InputError(errors[0])
    if folder:  # bad input is found before the work, not after it
        models = {path for variant in variants if variant.files for path in variant.files.paths}
        inputs = {path for v in variants if (s := v.scenario) for path in (s.file, *s.tables)}
        check_folder(folder, SWEEP_FILES, models, inputs)
    if storms:
        return _sweep_storms(batch, cases)
    return _sweep_cases(batch, cases, n_minus_1, list(vary or {}))


def _sweep_storms(batch: Batch, storms: list[Case]) -> Sweep:
    with batch:
        rows, season = run_storms(batch, storms)
    table = table_of(rows)
    if batch.folder:
        from cosim.storms.page import write_season  # it draws, and matplotlib is slow to load

        title = listing(dict.fromkeys(case.variant.stem for case in storms), 3)
        with replacing_results(batch.folder) as scratch:
            write_csv(table, scratch / "summary.csv")
            write_season(scratch, season, table, title)
    return Sweep(table, pd.DataFrame(), season=season, answers=tuple(answers(season.summary())))


def _sweep_cases(batch: Batch, cases: list[Case], n_minus_1: bool, varied: list[str]) -> Sweep:
    variants, failures = list(dict.fromkeys(case.variant for case in cases)), {}
    for variant in variants:
        if (
            n_minus_1
            and variant.network
            and variant.scenario
            and variant.scenario.reliability.has_rates
        ):
            failures[variant] = failures_by_fault(variant.network, variant.scenario)
    with batch:
        outcomes = batch.run(cases)
    table = table_of([row_of(case, outcomes[case]) for case in cases])
    studies = list(_complete_studies(failures, outcomes))
    years = [
        {"study": variant.name, "restoration": word}
        | yearly_indices(failures[variant], plans, restoring).as_dict()
        for variant, plans in studies
        for word, restoring in (("with", True), ("without", False))
    ]
    points = [
        row | {"study": variant.name}
        for variant, plans in studies
        if variant.network
        for row in load_points(variant.network, failures[variant], plans)
    ]
    reliability = pd.DataFrame(years, columns=["study", "restoration", *_INDICES])
    by_load = pd.DataFrame(points, columns=[*LOAD_POINT_COLUMNS, "study"])
    feeders = (row for v in variants if n_minus_1 and v.network for row in backup_rows(v, outcomes))
    backup = pd.DataFrame(feeders, columns=list(BACKUP_COLUMNS)).astype({"customers_off": "Int64"})
    plans = {case: outcomes[case].plan for case in cases}
    hours = StartHours.of(table, cases, varied)
    said = hours.answers() if hours else n_minus_1_answers(plans, backup)
    result = Sweep(table, reliability, by_load, backup, answers=tuple(said), start_hours=hours)
    if batch.folder:
        _write(batch.folder, result, plans, varied)
    return result


def _complete_studies(
    failures: dict[Variant, Failures], outcomes: dict[Case, Outcome]
) -> Iterator[tuple[Variant, dict[str, Any]]]:
    """Each with its plans. A study with a failed case gets no indices, which would flatter it."""
    for variant, rates in failures.items():
        own = {c.faults[0]: o for c, o in outcomes.items() if c.variant is variant and c.single}
        plans = {
            fault: o.plan for fault, o in sorted(own.items()) if o.plan and o.status == "verified"
        }
        if all(fault in plans for fault in own if fault in rates):
            yield variant, plans


def _write(folder: Path, result: Sweep, plans: dict[Case, Any], varied: list[str]) -> None:
    from cosim.studies.overview import sweep_page  # it draws, and matplotlib is slow to load

    with replacing_results(folder) as scratch:
        write_csv(result.table, scratch / "summary.csv")
        if len(result.reliability):
            write_csv(result.reliability, scratch / "reliability.csv")
            write_csv(result.load_points, scratch / "load_points.csv")
        if len(result.backup):
            write_csv(result.backup, scratch / "backup.csv")
        tables = result.table, result.reliability, result.load_points, result.backup
        page = sweep_page(*tables, plans, varied, result.answers, result.start_hours)
        (scratch / "report.html").write_text(page, "utf-8")
