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

MOST_ROWS = 12
_ALWAYS_SAID = "Start", "Obstacle", "Suspects", "Dead load", "Cold load", "Notify", "Near miss"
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


def show_result(record: Record, summary: Summary, start: str | None, verbose: bool) -> None:
    """The steps, the verdict and what stays off. The rest is for the report, or if `verbose`."""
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
        console.show("", table(SUSPECT_HEADINGS, suspects[:MOST_ROWS]))
        _say_rest(console, len(suspects))
    if verbose and (checks := summary["go_no_go"]):
        amps = ((c["step"], c["device"], c["expected_amps"], c["highest_amps"]) for c in checks)
        console.show("", table((">before step", "read", ">expect A", ">go up to A"), amps))
    if lost := sheet.when_supply_was_lost():
        console.show(f"\n{lost}")
    violations = summary["violations"]
    console.show(Text(f"\n{describe(summary, sheet.when)}", f"bold {_COLOURS[mood(summary)]}"))
    said = remarks(summary, sheet.when)
    console.show(labelled(each for each in said if verbose or _qualifies(each[0], summary)))
    if summary.get("alternatives"):
        figures = (f">{heading}" for heading, _ in COMPARED.values())
        console.show("", table(("plan", *figures), compared(summary)))
    if violations:
        first = record.violations[:MOST_ROWS]
        shown = ((sheet.number_of(v) or "", sheet.time(v.minute), v.message) for v in first)
        console.show("", table((">step", time, "violation"), shown))
        _say_rest(console, len(violations))
    elif reasons := why_not_more(summary):
        causes = ((f"{kw:,.0f}", zones, reason) for kw, zones, reason in reasons[:MOST_ROWS])
        console.show("", table((">kW off", "zones", "why not more"), causes))
        _say_rest(console, len(reasons))


def _qualifies(remark: str, summary: Summary) -> bool:
    """Whether the verdict would mislead without the remark of this label."""
    if remark == "Protection":
        return not summary["protection"] or any(d["concerns"] for d in summary["protection"])
    if remark == "Outlook":
        return bool(summary["outlook"]["message"])
    return remark in _ALWAYS_SAID or (remark == "Stopped" and summary["time_limited"])


def _say_rest(console: PlainConsole, count: int) -> None:
    if count > MOST_ROWS:
        console.show(f"and {count - MOST_ROWS} more, in plan.json")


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
        rows = ((tie["element"], tie["why"]) for tie in ties[:MOST_ROWS])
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
