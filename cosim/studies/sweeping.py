"""`sweep`: a batch of cases, saved as they finish, and summed up."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.output import SWEEP_FILES, check_folder, replacing_results
from cosim.report.summary import limiting_element
from cosim.report.tables import write_csv
from cosim.scenario import Scenario
from cosim.studies.cases import Case, Contingencies, Variant, build_cases
from cosim.studies.dispatch import run_locally, run_on_cluster
from cosim.studies.reliability import Failures, failures_by_fault, yearly_indices
from cosim.studies.store import check_case, load_case, save_case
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

    @property
    def failed(self) -> int:
        return int((self.table.status != "verified").sum())

    def summary(self) -> dict[str, Any]:
        tables = {"results": self.table, "reliability": self.reliability}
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
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError("--workers: should be from 1 to 1024.")
    sources = [scenarios] if isinstance(scenarios, Source) else list(scenarios)
    contingencies = Contingencies(n_minus_1, n_minus_k, samples, seed)
    cases = build_cases(sources, contingencies, vary or {}, overrides or {})
    folder = None if out is None else Path(out)
    variants = list(dict.fromkeys(case.variant for case in cases))
    if not any(variant.scenario for variant in variants):
        raise InputError(variants[0].error)
    failures = {}
    for variant in variants:  # bad input is found before the work, not after it
        if variant.files and folder:
            check_folder(folder, SWEEP_FILES, variant.files.paths)
        if (
            n_minus_1
            and variant.network
            and variant.scenario
            and variant.scenario.reliability.has_rates
        ):
            failures[variant] = failures_by_fault(variant.network, variant.scenario)
    outcomes = _run(cases, folder, workers, scheduler, progress or (lambda *_: None))
    table = pd.DataFrame([_row(case, outcomes[case]) for case in cases])
    table = table.astype(dict.fromkeys(("operations", "customers_off"), "Int64"))
    years = pd.DataFrame(_years(failures, outcomes), columns=["study", "restoration", *_INDICES])
    if folder:
        _write(
            folder,
            Sweep(table, years),
            {case: outcomes[case].plan for case in cases},
            list(vary or {}),
        )
    return Sweep(table, years)


def _run(
    cases: list[Case],
    folder: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], object],
) -> dict[Case, Outcome]:
    outcomes = {}
    for case in cases:
        if case.variant.error:
            outcomes[case] = Outcome("invalid", case.variant.error)
            if folder:
                save_case(folder, case, outcomes[case])
        elif folder and (saved := load_case(folder, case)):
            outcomes[case] = saved
        elif folder:
            check_case(folder, case)
    progress(len(outcomes), len(cases))
    if pending := [case for case in cases if case not in outcomes]:
        running = run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, workers)
        with closing(running):
            for case, outcome in running:
                outcomes[case] = outcome
                if folder:
                    save_case(folder, case, outcome)
                progress(len(outcomes), len(cases))
    return outcomes


def _row(case: Case, outcome: Outcome) -> dict[str, Any]:
    plan, varied = outcome.plan or {}, case.variant.varied
    return {
        "case": case.name,
        "status": outcome.status,
        **{key: plan.get(key) for key in _FIGURES},
        "limited_by": limiting_element(plan) if plan else "",
        "seconds": round(outcome.seconds, 2),
        "scenario": case.variant.stem,
        "faults": " ".join(plan.get("faults", case.faults)),
        "reason": outcome.reason,
    } | {
        key: json.dumps(value) if isinstance(value, list | dict) else value
        for key, value in varied.items()
    }


def _years(
    failures: dict[Variant, Failures], outcomes: dict[Case, Outcome]
) -> Iterator[dict[str, Any]]:
    """A study with a failed case gets no indices: leaving the case out would flatter them."""
    for variant, rates in failures.items():
        own = {c.faults[0]: o for c, o in outcomes.items() if c.variant is variant and c.single}
        plans = {
            fault: o.plan for fault, o in sorted(own.items()) if o.plan and o.status == "verified"
        }
        if all(fault in plans for fault in own if fault in rates):
            for word, restoring in (("with", True), ("without", False)):
                indices = yearly_indices(rates, plans, restoring).as_dict()
                yield {"study": variant.name, "restoration": word, **indices}


def _write(folder: Path, result: Sweep, plans: dict[Case, Any], varied: list[str]) -> None:
    from cosim.studies.overview import sweep_page  # it draws, and matplotlib is slow to load

    with replacing_results(folder) as scratch:
        write_csv(result.table, scratch / "summary.csv")
        if len(result.reliability):
            write_csv(result.reliability, scratch / "reliability.csv")
        page = sweep_page(result.table, result.reliability, plans, varied)
        (scratch / "report.html").write_text(page, "utf-8")
