"""The results of `sweep`, `when` and `invest`, for the terminal. Each ends with its answer."""

from collections.abc import Sequence

import pandas as pd
from rich.text import Text

from cosim.report.job_summary import compared_jobs
from cosim.report.summary import Summary
from cosim.report.terminal import MOST_ROWS, PlainConsole, table
from cosim.storms import sentences
from cosim.studies.sweeping import Sweep


def show_sweep(result: Sweep, varied: Sequence[str], by_fault: bool) -> None:
    if result.season:
        _show_season(result.season.summary(), result.table)
    elif result.start_hours:
        _show_jobs_compared(result.start_hours.cases, ["start"])
    elif "normal" in result.table and not by_fault:
        _show_jobs_compared(result.table, varied)
    else:
        _show_faults(result.table, result.reliability, result.backup)
    if result.answers:
        PlainConsole().show(Text("\n" + "\n".join(result.answers), "bold"))


def _show_season(season: Summary, cases: pd.DataFrame) -> None:
    console = PlainConsole()
    for number, study in enumerate(season["studies"]):
        headings = sentences.label(study, season), *sentences.HEADINGS[1:]
        console.show(*[""] * bool(number), table(headings, sentences.figure_rows(study)))
    _show_failed(console, cases)


def _show_failed(console: PlainConsole, cases: pd.DataFrame) -> None:
    if len(failed := cases[cases.status != "verified"]):
        problems = failed[["case", "status", "reason"]].head(MOST_ROWS).to_numpy()
        console.show("", table(("failed", "status", "reason"), problems))


def _show_jobs_compared(cases: pd.DataFrame, varied: Sequence[str]) -> None:
    """A reason is too long for the last column of a terminal, so the reasons come below."""
    console = PlainConsole()
    console.show(table(*compared_jobs(cases.assign(reason=cases.status), varied)))
    headings, failed = compared_jobs(cases[cases.status != "verified"], varied)
    if failed:
        named = len(varied) or 1
        reasons = ([*row[:named], row[-1]] for row in failed[:MOST_ROWS])
        console.show("", table([*headings[:named], "why it is not verified"], reasons))


def _show_faults(cases: pd.DataFrame, reliability: pd.DataFrame, backup: pd.DataFrame) -> None:
    console = PlainConsole()
    if backup.study.nunique() == 1:
        columns = ["feeder", "load_kw", "worst_fault", "unrestored_kw", "headroom_kw", "helped_by"]
        cells = backup[columns].head(40).fillna("").to_numpy()
        texts = ([f"{c:,.0f}" if isinstance(c, float) else c for c in row] for row in cells)
        headings = "feeder", ">kW", "worst fault", ">kW left off", ">headroom kW", "helped by"
        console.show(table(headings, texts), "")
    done, failed = cases[cases.status == "verified"], cases[cases.status != "verified"]
    worst = done.assign(off=done.lost_kw - done.restored_kw).sort_values(
        "off", ascending=False, kind="stable"
    )
    rows = (
        (row.case, f"{row.lost_kw:,.0f}", f"{row.restored_kw:,.0f}", row.operations, row.causes)
        for row in worst.head(MOST_ROWS).itertuples()
    )
    console.show(table(("worst cases", ">lost kW", ">restored", ">ops", "left off"), rows))
    _show_failed(console, cases)
    if len(reliability):
        numbers = [f">{name}" for name in reliability.columns[2:]]
        figures = ((*row[:2], *map(_figure, row[2:])) for row in reliability.to_numpy())
        console.show("", table(("a year of", "restoration", *numbers), figures))
    verdict = f"\n{len(done):,} of {len(cases):,} cases have a verified plan."
    console.show(Text(verdict, "bold red" if len(failed) else "bold green"))
    console.show("The cases are independent of each other.")


def show_investment(found: Summary) -> None:
    console, keys = PlainConsole(), ("cost", "alone", "with_the_chosen")
    rows = (
        (row["name"], "chosen" * row["chosen"], *(_figure(row[key]) for key in keys))
        for row in found["candidates"]
    )
    console.show(table(("candidate", "", ">cost", ">saves alone", ">with the chosen"), rows))
    years = ((when, *map(_figure, found[when].values())) for when in ("before", "after"))
    console.show("", table(("a year", *(f">{name}" for name in found["before"])), years))
    console.show(Text(f"\n{found['verdict']}", "bold green" if found["chosen"] else "bold yellow"))


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
