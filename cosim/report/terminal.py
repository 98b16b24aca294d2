"""Results as text for the terminal. Names from a model are never read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from cosim.assessment.record import Record
from cosim.base.names import listing
from cosim.network.kinds import KINDS
from cosim.report.cold_load import PICKUP_HEADINGS, how_long_it_may_be_off, pickup_cells
from cosim.report.job_summary import compared_jobs
from cosim.report.sheet import Sheet
from cosim.report.summary import (
    COMPARED,
    Summary,
    compared,
    describe,
    mood,
    remarks,
    why_not_more,
)
from cosim.report.suspects import SUSPECT_HEADINGS, suspect_rows

_MOST_ROWS = 12
_COLOURS = {"holds": "green", "caution": "yellow", "fails": "red"}


class PlainConsole(Console):
    """Output to a file or a pipe is folded late, and carries no padding."""

    def __init__(self, stderr: bool = False) -> None:
        piped = not (sys.stderr if stderr else sys.stdout).isatty()
        plain = {"markup": False, "highlight": False, "emoji": False}
        super().__init__(stderr=stderr, width=110 if piped else None, **plain)  # type: ignore[arg-type]

    def show(self, *items: Any) -> None:
        with self.capture() as captured:
            self.print(*items)
        print("\n".join(map(str.rstrip, captured.get().splitlines())), file=self.file, flush=True)


@contextmanager
def status_line(plain: bool = False) -> Iterator[Callable[[str], object]]:
    console = PlainConsole(stderr=True)
    if plain or not console.is_terminal:
        yield console.show
        return
    with console.status("Starting") as status:
        yield lambda text: status.update(Text(text))


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """A heading that starts with ">" is for numbers."""
    found = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in headings:
        side: Any = "right" if heading.startswith(">") else "left"
        found.add_column(heading.lstrip(">"), justify=side, overflow="fold")
    for row in rows:
        found.add_row(*(Text(str(cell)) for cell in row))
    return found


def labelled(pairs: Iterable[tuple[str, str]]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text in pairs:
        grid.add_row(Text(label), Text(text))
    return grid


def show_result(record: Record, summary: Summary, start: str | None) -> None:
    console, sheet = PlainConsole(), Sheet(record, start)
    time = ">minute" if sheet.start is None else ">time"
    headings = ">step", time, "action", "element", "purpose", ">prepares"
    rows = (
        (
            "T" if line.steps[0].purpose == "trip" else line.number,
            sheet.time(line.minute),
            line.action,
            line.label,
            "done" if line.is_done and line.steps[0].purpose != "trip" else line.steps[0].purpose,
            line.prepares or "",
            *line.readings,
        )
        for line in sheet.lines
    )
    console.show(table((*headings, ">kW back", ">min pu", ">max %"), rows))
    if suspects := list(suspect_rows(summary)) * ("starts_at" not in summary):
        console.show("", table(SUSPECT_HEADINGS, suspects[:_MOST_ROWS]))
        _say_rest(console, len(suspects))
    if checks := summary["go_no_go"]:
        amps = ((c["step"], c["device"], c["expected_amps"], c["highest_amps"]) for c in checks)
        console.show("", table((">before step", "read", ">expect A", ">go up to A"), amps))
    if lost := sheet.when_supply_was_lost():
        console.show(f"\n{lost}")
    violations = summary["violations"]
    console.show(Text(f"\n{describe(summary, sheet.when)}", f"bold {_COLOURS[mood(summary)]}"))
    console.show(labelled(remarks(summary, sheet.when)))
    if summary.get("alternatives"):
        figures = (f">{heading}" for heading, _ in COMPARED.values())
        console.show("", table(("plan", *figures), compared(summary)))
    if violations:
        first = record.violations[:_MOST_ROWS]
        shown = ((sheet.number_of(v) or "", sheet.time(v.minute), v.message) for v in first)
        console.show("", table((">step", time, "violation"), shown))
        _say_rest(console, len(violations))
    elif reasons := why_not_more(summary):
        causes = ((f"{kw:,.0f}", zones, reason) for kw, zones, reason in reasons[:_MOST_ROWS])
        console.show("", table((">kW off", "zones", "why not more"), causes))
        _say_rest(console, len(reasons))


def _say_rest(console: PlainConsole, count: int) -> None:
    if count > _MOST_ROWS:
        console.show(f"and {count - _MOST_ROWS} more, in plan.json")


def show_pickups(found: Summary) -> None:
    console = PlainConsole()
    console.show(table(PICKUP_HEADINGS, map(pickup_cells, found["pickups"])), "")
    for feeder in found["feeders"]:
        console.show(Text(how_long_it_may_be_off(feeder), "bold"))
    console.show(labelled([("Cold load", found["cold_load"]["sentence"])]))


def show_inspection(found: Summary) -> None:
    console = PlainConsole()

    def names(key: str) -> str:
        return f"{len(found[key]):,}: {listing(found[key], 8)}" if found[key] else "none"

    load = (
        f"{found['load_kw']:,.1f} kW in {found['loads']:,} loads, {found['customers']:,} customers"
    )
    facts = [("Buses", f"{found['buses']:,} in {found['zones']:,} zones"), ("Load", load)]
    for key in [
        "sources",
        "switches",
        "ties",
        "protective",
        "regulators",
        "capacitors",
        "ders",
        "dead_zones",
    ]:
        facts.append(
            (key.replace("_", " ").capitalize().replace("Ders", "PV, storage"), names(key))
        )
    for kind in KINDS:
        if own := [name for name, its in found["kinds"].items() if its == kind]:
            label = "Plain switches" if kind == "switch" else f"{kind.capitalize()}s"
            facts.append((label, f"{len(own):,}: {listing(own, 8)}"))
    for kind, own in found["shapes"].items():
        peak = f"{own['peak_kw']:,.0f} kW at hour {own['peak_hour']:g}"
        text = f"{listing(own['names'])}, for {own['loads']:,} loads. The peak is {peak}"
        facts.append((f"{kind.capitalize()} shapes", text))
    facts += [("Loops", str(found["loops"])), ("Default ratings", names("default_ratings"))]
    for key, label in (("open", "Open, normally closed"), ("closed", "Closed, normally open")):
        if abnormal := found["abnormal"][key]:
            facts.append((label, f"{len(abnormal):,}: {listing(abnormal, 20)}"))
    console.show(labelled(facts))
    if found["measured"]:
        headings = "measurement", ">measured", ">in the model", ">factor", ">loads"
        console.show("", table(headings, map(_measurement, found["measured"])))
    feeders = ((head, f"{kw:,.0f}") for head, kw in list(found["feeders"].items())[:40])
    console.show("", table(("feeder, by its head", ">kW"), feeders))
    if broken := found["broken_limits"]:
        heading = f"{len(broken):,} limits are broken before any fault; the worst"
        console.show("", table((heading,), ([each["message"]] for each in broken[:5])))
    if ties := found["likely_ties"]:
        rows = ((tie["element"], tie["why"]) for tie in ties[:_MOST_ROWS])
        console.show("", table(("likely tie, not connected", "why"), rows))
        console.show('"cosim init" writes what would connect them.')


def _measurement(match: Summary) -> tuple[str, ...]:
    measured, model = (
        f"{', '.join(f'{value:,.0f}' for value in match[key])} {match['unit']}"
        for key in ("measured", "model")
    )
    return match["element"], measured, model, f"{match['factor']:.3f}", f"{match['loads']:,}"


@contextmanager
def case_counter(things: str = "cases") -> Iterator[Callable[[int, int], None]]:
    """A bar with the time left; in a log, a line for each call."""
    console = PlainConsole(stderr=True)
    if not console.is_terminal:
        yield lambda done, total: console.show(f"{done} of {total} {things} done")
        return
    columns = BarColumn(), MofNCompleteColumn(), f"{things}, time left", TimeRemainingColumn()
    with Progress(*columns, console=console, speed_estimate_period=3600) as bar:
        tasks: list[TaskID] = []

        def update(done: int, total: int) -> None:
            if not tasks:  # cases that were done before say nothing of the speed
                tasks.append(bar.add_task("", total=total, completed=done))
            bar.update(tasks[0], completed=done, total=total)

        yield update


def show_jobs_compared(cases: Any, varied: Sequence[str]) -> None:
    """A reason is too long for the last column of a terminal, so the reasons come below."""
    console = PlainConsole()
    console.show(table(*compared_jobs(cases.assign(reason=cases.status), varied)))
    headings, failed = compared_jobs(cases[cases.status != "verified"], varied)
    if failed:
        named = len(varied) or 1
        reasons = ([*row[:named], row[-1]] for row in failed[:_MOST_ROWS])
        console.show("", table([*headings[:named], "why it is not verified"], reasons))


def show_sweep(cases: Any, reliability: Any, backup: Any) -> None:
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
        for row in worst.head(_MOST_ROWS).itertuples()
    )
    console.show(table(("worst cases", ">lost kW", ">restored", ">ops", "left off"), rows))
    if len(failed):
        problems = failed[["case", "status", "reason"]].head(_MOST_ROWS).to_numpy()
        console.show("", table(("failed", "status", "reason"), problems))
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
