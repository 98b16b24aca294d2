"""`sweep`: a batch of cases, saved as they finish, and summed up."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.base.errors import InputError
from cosim.base.output import SWEEP_FILES, check_folder, replacing_results
from cosim.inputs.scenario import Scenario
from cosim.report.summary import causes_in_brief, limiting_element
from cosim.report.tables import write_csv
from cosim.studies.backup import BACKUP_COLUMNS, backup_rows
from cosim.studies.batch import Batch
from cosim.studies.cases import Case, Contingencies, Variant, build_cases
from cosim.studies.reliability import (
    LOAD_POINT_COLUMNS,
    Failures,
    failures_by_fault,
    load_points,
    yearly_indices,
)
from cosim.studies.worker import Outcome

_FIGURES = (
    *("lost_kw", "restored_kw", "operations", "switching_minutes", "unserved_kwh"),
    *("customers_off", "v_min", "max_loading", "time_limited"),
)
_INDICES = ("saifi", "saidi_minutes", "caidi_minutes", "maifi", "ens_kwh")
Source = str | Path | Scenario


@dataclass(frozen=True, eq=False)
class Sweep:
    """`table` has a row for each case, and `reliability` two for each N-1 study with rates."""

    table: pd.DataFrame
    reliability: pd.DataFrame
    load_points: pd.DataFrame = field(default_factory=pd.DataFrame)
    backup: pd.DataFrame = field(default_factory=pd.DataFrame)  # with N-1: a row for each feeder

    @property
    def failed(self) -> int:
        return int((self.table.status != "verified").sum())

    def summary(self) -> dict[str, Any]:
        tables = {"results": self.table, "reliability": self.reliability, "backup": self.backup}
        rows = {key: json.loads(table.to_json(orient="records")) for key, table in tables.items()}
        return {"cases": len(self.table), "failed": self.failed, **rows}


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
) -> Sweep:
    """Plan every case. With `out`, results are saved there, and those found there are kept.

    `progress` is called with the number of cases done and the number of all.
    """
    folder = None if out is None else Path(out)
    batch = Batch(folder, workers, scheduler, progress)
    sources = [scenarios] if isinstance(scenarios, Source) else list(scenarios)
    contingencies = Contingencies(n_minus_1, n_minus_k, samples, seed)
    cases = build_cases(sources, contingencies, vary or {}, overrides or {})
    variants = list(dict.fromkeys(case.variant for case in cases))
    if not any(variant.scenario for variant in variants):
        raise InputError(variants[0].error)
    failures = {}
    if folder:  # bad input is found before the work, not after it
        models = {path for variant in variants if variant.files for path in variant.files.paths}
        inputs = {path for v in variants if (s := v.scenario) for path in (s.file, *s.tables)}
        check_folder(folder, SWEEP_FILES, models, inputs)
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
    table = pd.DataFrame([_row(case, outcomes[case]) for case in cases])
    table = table.astype(dict.fromkeys(("operations", "customers_off"), "Int64"))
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
    result = Sweep(table, reliability, by_load, backup)
    if folder:
        _write(folder, result, {case: outcomes[case].plan for case in cases}, list(vary or {}))
    return result


def _row(case: Case, outcome: Outcome) -> dict[str, Any]:
    plan, varied = outcome.plan or {}, case.variant.varied
    return (
        {
            "case": case.name,
            "status": outcome.status,
            **{key: plan.get(key) for key in _FIGURES},
            "limited_by": limiting_element(plan) if plan else "",
            "seconds": round(outcome.seconds, 2),
            "scenario": case.variant.stem,
            "faults": " ".join(plan.get("faults", case.faults)),
            "reason": outcome.reason,
            "causes": causes_in_brief(plan) if plan else "",
        }
        | _of_the_jobs(plan)
        | {
            key: json.dumps(value) if isinstance(value, list | dict) else value
            for key, value in varied.items()
        }
    )


def _of_the_jobs(plan: Mapping[str, Any]) -> dict[str, Any]:
    if "jobs" not in plan:
        return {}
    return {
        "customers_affected": plan["off_customers"],
        "customer_minutes": plan["customer_minutes"],
        "all_back_minute": plan["restored_by"]["100"],
        "normal": plan["normal"],
    }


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
        tables = result.table, result.reliability, result.load_points
        page = sweep_page(*tables, plans, varied, result.backup)
        (scratch / "report.html").write_text(page, "utf-8")
