"""Reads a plan from anywhere: plan.json, or a CSV file as a spreadsheet saved it."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.files import read_text
from cosim.names import did_you_mean, listing
from cosim.network.outage import Outage
from cosim.steps import Action, Step

FORMAT = 1
MOST_STEPS = 200_000
_HEADINGS = {
    "minute": ("minute", "minutes", "min", "time", "time min", "time minutes"),
    "action": ("action", "operation"),
    "element": ("element", "switch", "device", "name"),
    "purpose": ("purpose",),
    "position": ("position", "tap"),
}
_COLUMNS = {heading: key for key, headings in _HEADINGS.items() for heading in headings}
_ACTIONS: dict[str, Action] = {
    "open": "open",
    "opened": "open",
    "trip": "open",
    "close": "close",
    "closed": "close",
    "tap": "tap",
}
Row = tuple[str, Mapping[str, Any]]  # where it stands, and its fields


def read_plan(plan: str | Path | Iterable[Step | Mapping[str, Any]], outage: Outage) -> list[Step]:
    """The steps that an operator carries out, under the model's own names."""
    if isinstance(plan, str | Path):
        path = Path(plan)
        text = read_text(path)
        is_json = path.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[{\]])", text)
        rows = (_json_rows if is_json else _csv_rows)(text, path.name)
    else:
        rows = _listed([s.as_dict() if isinstance(s, Step) else s for s in plan], "plan")
    if len(rows) > MOST_STEPS:
        raise InputError(f"{rows[MOST_STEPS][0]}: a plan may have {MOST_STEPS:,} steps at most.")
    reader = _StepReader(outage)
    for where, fields in rows:
        try:
            reader.add(fields)
        except _BadFieldError as error:
            raise InputError(f"{where}: {error}") from None
    return reader.steps


def _json_rows(text: str, name: str) -> list[Row]:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON: {error}.") from None
    if isinstance(data, dict):
        if (version := data.get("format", FORMAT)) != FORMAT:
            cause = f"{version!r} is unknown to this cosim, which reads format {FORMAT}"
            raise InputError(f"{name}: format: {cause}.")
        data = data.get("steps")
    if not isinstance(data, list):
        raise InputError(f"{name}: steps: should be a list of steps.")
    return _listed(data, name)


def _listed(steps: list[Any], name: str) -> list[Row]:
    rows = [(f"{name}, step {number}", step) for number, step in enumerate(steps, start=1)]
    for where, step in rows:
        if not isinstance(step, Mapping):
            raise InputError(f"{where}: should have a minute, an action and an element.")
    return rows


def _csv_rows(text: str, name: str) -> list[Row]:
    for delimiter in ",;\t|":
        lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            header = next(filter(None, map(_header, lines)), None)
            table = [(lines.line_num, [cell.strip() for cell in cells]) for cells in lines]
        except csv.Error as error:
            raise InputError(f"{name}, line {lines.line_num}: not valid CSV: {error}.") from None
        if header:
            rows = (
                (
                    f"{name}, line {line}",
                    {key: cells[at] for key, at in header.items() if at < len(cells)},
                )
                for line, cells in table
                if not _header(cells) and not "".join(cells[:1]).startswith("# ")
            )
            return [(where, row) for where, row in rows if row.get("action") or row.get("element")]
    raise InputError(f'{name}: no header row. It needs the columns "action" and "element".')


def _header(cells: list[str]) -> dict[str, int] | None:
    """Where each field stands. A field's own name beats another word for it."""
    words = [" ".join(re.findall("[a-z]+", cell.lower())) for cell in cells]
    found = {_COLUMNS[word]: at for at, word in enumerate(words) if word in _COLUMNS}
    found |= {key: words.index(key) for key in _HEADINGS if key in words}
    if "minute" not in found:  # an unknown heading must not make the plan run back to back
        timed = (at for at, word in enumerate(words) if re.search(r"\b(min|time)", word))
        if (at := next(timed, None)) is not None:
            found["minute"] = at
    return found if {"action", "element"} <= set(found) else None


class _BadFieldError(Exception):
    """What is wrong with a step; the caller knows which step."""


class _StepReader:
    def __init__(self, outage: Outage) -> None:
        self.outage, self.network = outage, outage.network
        network = outage.network
        operable = [*network.switches, *network.generators, *network.regulators]
        others = [*network.capacitors, *network.load_index]
        # A name without its class means a switch before it means a plain line.
        self._tiers = [operable + others, [*network.branches, *network.disabled_lines]]
        self._spelt = {name.lower(): name for tier in self._tiers for name in tier}
        self.steps: list[Step] = []
        self._minute = self._last_operation = 0.0

    def add(self, fields: Mapping[str, Any]) -> None:
        word, purpose = (str(fields.get(key) or "").strip() for key in ("action", "purpose"))
        if purpose.lower() == "trip":
            return
        if (action := _ACTIONS.get(word.lower())) is None:
            raise _BadFieldError(f'action: should be open, close or tap, not "{word}".')
        element = self._element(str(fields.get("element") or ""), action)
        minute = _number(fields, "minute")
        at_once = not (minute or self._last_operation) or word.lower() == "trip"
        if action == "open" and element in self.outage.tripped and at_once:
            return
        operation = element in self.network.switches or element in self.network.generators
        if minute is None:
            ready = self._last_operation + operation * self.outage.rules.minutes(element)
            minute = round(max(self._minute, ready), 6)
        self._minute = minute
        self._last_operation = minute if operation else self._last_operation
        position = self._position(element, fields) if action == "tap" else None
        self.steps.append(Step(minute, action, element, purpose, position))

    def _element(self, written: str, action: Action) -> str:
        word = written.strip().strip("'\"").lower()
        name = self._spelt.get(word)
        for tier in self._tiers if name is None else ():
            fits = [name for name in tier if name.partition(".")[2] == word]
            fits = [n for n in fits if n.startswith("Transformer.") == (action == "tap")] or fits
            if len(fits) > 1:
                raise _BadFieldError(
                    f'element: "{written}" could be {listing(fits)}. Name its class.'
                )
            if name := next(iter(fits), None):
                break
        if name is None:
            model, hint = (
                self.outage.scenario.network.name,
                did_you_mean(word, self._spelt.values()),
            )
            raise _BadFieldError(f'element: no element "{written}" in {model}.{hint}')
        if (action == "tap") != (name in self.network.regulators):
            cause = "is not a regulator" if action == "tap" else 'takes only the action "tap"'
            raise _BadFieldError(f"action: {name} {cause}.")
        return name

    def _position(self, element: str, fields: Mapping[str, Any]) -> int:
        position, regulator = _number(fields, "position"), self.network.regulators[element]
        if position not in range(regulator.lowest, regulator.highest + 1):
            allowed = f"a whole number from {regulator.lowest} to {regulator.highest}"
            raise _BadFieldError(f"position: {element} needs {allowed}.")
        return int(position or 0)


def _number(fields: Mapping[str, Any], key: str) -> float | None:
    given = fields.get(key)
    if given is None or given == "":
        return None
    text = (
        unicodedata.normalize("NFKC", str(given))
        .replace(",", ".")
        .replace("\N{MINUS SIGN}", "-")
        .lstrip("'")
    )
    try:
        number = float(text.lower().removesuffix("min"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise _BadFieldError(f'{key}: should be a number, not "{given}".')
    return number
