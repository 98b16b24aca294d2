"""An order from a file, a DataFrame or a list of steps, as a `Table` of rows."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.base.encoding import decode
from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs import sheets
from cosim.inputs.scenario import Scenario
from cosim.inputs.steps import FORMAT, Step
from cosim.orders.devices import Devices
from cosim.orders.headings import CREW_COPY
from cosim.orders.remarks import status_of
from cosim.orders.table import Row, Table, find_table
from cosim.orders.times import read_minutes, time_of_day

# A mapping is the contents of a plan.json.
Source = str | Path | Mapping[str, Any] | Iterable[Step | Mapping[str, Any]]


def read_table(source: Source, devices: Devices, scenario: Scenario, name: str = "plan") -> Table:
    """`name` stands for an order that is no file, in messages."""
    horizon = scenario.switching.horizon_minutes
    if isinstance(source, str | Path):
        table = _read_file(Path(source), scenario, devices)
    elif hasattr(source, "columns"):
        table = _first_table([sheets.frame_sheet(source, name)], devices, horizon, name)
    elif isinstance(source, Mapping):
        table = _from_summary(source, name)
    else:
        table = _listed([s.as_dict() if isinstance(s, Step) else s for s in source], name)
    if len(table.rows) > sheets.MOST_ROWS:
        raise InputError(f"{table.name}: a plan may have {sheets.MOST_ROWS:,} steps at most.")
    return table


def _read_file(path: Path, scenario: Scenario, devices: Devices) -> Table:
    data, horizon = scenario.read_table(path), scenario.switching.horizon_minutes
    if sheets.is_workbook(data):
        from cosim.inputs.workbooks import workbook_sheets  # openpyxl is slow to load

        found = workbook_sheets(data, path)
        table = _first_table(found, devices, horizon, path.name)
        filled = (s for s in found if s.lines and not s.lines[0].cell(0).startswith(CREW_COPY))
        if others := [sheet.name for sheet in filled if sheet.name != table.name]:
            table.warnings.append(f"Only {table.name} is read, and not {listing(others)}.")
        return table
    text, _ = decode(data, str(path), scenario.encoding)
    if path.suffix.lower() != ".json" and not re.match(r"\s*(\{|\[\s*[{\]])", text):
        return _first_table(sheets.csv_sheets(text, path.name), devices, horizon, path.name)
    try:
        loaded = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name}: not valid JSON: {error}.") from None
    return _from_summary(loaded if isinstance(loaded, dict) else {"steps": loaded}, path.name)


def _first_table(
    found: Iterable[sheets.Worksheet], devices: Devices, horizon: float, name: str
) -> Table:
    empty = None
    for sheet in found:
        if (table := find_table(sheet, devices, horizon)) and table.rows:
            return table
        empty = empty or table
    if empty:
        return empty
    raise InputError(f'{name}: no header row. It needs the columns "action" and "element".')


def _from_summary(data: Mapping[str, Any], name: str) -> Table:
    """A way back lists what came before it under `done`, and counts its minutes from its start."""
    if (version := data.get("format", FORMAT)) != FORMAT:
        cause = f"{version!r} is unknown to this cosim, which reads format {FORMAT}"
        raise InputError(f"{name}: format: {cause}.")
    if not isinstance(steps := data.get("steps"), list):
        raise InputError(f"{name}: steps: should be a list of steps.")

    def names(key: str) -> tuple[str, ...]:
        return tuple(map(str, data[key])) if isinstance(data.get(key), list) else ()

    def minutes(key: str) -> float | None:
        return None if data.get(key) is None else read_minutes(f"{name}: {key}", str(data[key]))

    table = _listed(steps, name)
    if isinstance(data.get("done"), list):
        table.rows[:0] = _listed(data["done"], f"{name}: done").rows
    table.faults, table.clearance = names("faults") or names("repaired"), names("clearance")
    table.now, table.fault_minute = minutes("now"), -(minutes("starts_at") or 0)
    table.outage_minutes = minutes("outage_minutes")
    table.clock = time_of_day(str(data["start"]), f"{name}: start") if data.get("start") else None
    return table


def _listed(steps: list[Any], name: str) -> Table:
    table = Table(name)
    for number, step in enumerate(steps, start=1):
        where = f"{name}, step {number}"
        if not isinstance(step, Mapping):
            raise InputError(f"{where}: should have a minute, an action and an element.")
        action, element, purpose, group = (
            str(step.get(key) or "").strip() for key in ("action", "element", "purpose", "group")
        )
        given, done = step.get("minute"), step.get("done")
        minute = None if given in (None, "") else read_minutes(where, str(given))
        is_done = done if isinstance(done, bool) else None
        row = Row(where, action, element, minute, purpose, step.get("position"), group=group)
        status = status_of(str(step["status"])) if "status" in step else None
        if "status" in step and not status:
            raise InputError(f"{where}: status: should be done, pending or failed.")
        is_done = status == "done" if status else is_done
        row = replace(row, is_done=is_done, crew=step.get("crew"), has_failed=status == "failed")
        table.rows.append(row)
    return table
