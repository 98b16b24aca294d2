"""The scenario's `[state]`: how the switches stood before the fault, from lists or from SCADA."""

import re
from collections.abc import Collection
from pathlib import Path

from cosim.base.errors import InputError
from cosim.base.names import did_you_mean, folded, has_wildcard, listing, select
from cosim.inputs.headed import headed, heading_words, sheets_of
from cosim.inputs.scenario import Scenario
from cosim.inputs.sheets import Line

_SWITCH_HEADINGS = (
    r"(switch|element|device|equipment|breaker|asset)( ?(name|id))?",
    r"name|id|tag|point( name)?",
)
_STATE_HEADINGS = (
    r"((current|present|actual|switch) )?(state|status|position)|open closed?",
    r"(is )?(closed|open)|value",
)
_CLOSED_WORDS = dict.fromkeys(("closed", "close", "c", "cl", "on", "in"), True)
_CLOSED_WORDS |= dict.fromkeys(("open", "opened", "o", "op", "off", "out", "tripped"), False)
_FLAGS = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)


def stated_positions(
    scenario: Scenario, switches: Collection[str], lines: Collection[str], warnings: list[str]
) -> dict[str, bool]:
    """Whether each switch that `[state]` names is closed. The lists overrule the table."""
    state, listed = scenario.state, dict[str, bool]()
    for key, patterns, is_closed in (("open", state.open, False), ("closed", state.closed, True)):
        for pattern in patterns:
            if not (found := select(switches, [pattern]) or select(switches, [f"Line.{pattern}"])):
                raise scenario.error(f"state.{key}", _no_switch(pattern, switches, lines))
            if both := [name for name in found if listed.get(name, is_closed) != is_closed]:
                raise scenario.error("state", f"{listing(both)}: listed as open and as closed.")
            listed |= dict.fromkeys(found, is_closed)
    if not state.file:
        return listed
    table = _Table(scenario, state.file, switches)
    positions = table.positions(lines)
    warnings += table.warnings
    return positions | listed


def _no_switch(written: str, switches: Collection[str], lines: Collection[str]) -> str:
    if not has_wildcard(written) and select(lines, [written, f"Line.{written}"]):
        return f'"{written}" is not a switch. If it can be switched, list it under switching.extra.'
    return f'no switch "{written}" in the model.{did_you_mean(written, switches)}'


class _Table:
    """A CSV file or a workbook with a column of switches and a column of states."""

    def __init__(self, scenario: Scenario, path: Path, switches: Collection[str]) -> None:
        self.switches, self.warnings = switches, list[str]()
        self._by_spelling = {folded(s): n for n in switches for s in (n.partition(".")[2], n)}
        for sheet in sheets_of(scenario, path):
            if found := self._find_columns(sheet.lines):
                self.name, (self.header, self.body, self.columns) = sheet.name, found
                return
        raise InputError(f'{path.name}: no header row. It needs the columns "switch" and "state".')

    def positions(self, lines: Collection[str]) -> dict[str, bool]:
        positions: dict[str, bool] = {}
        for line in self.body:
            written, state = map(line.cell, self.columns)
            is_remark = sum(map(bool, line.cells)) < 2 and not self._switch(written)
            if is_remark or line.cells == self.header.cells:
                continue
            where = f"{self.name}, {line.place}"
            if not (name := self._switch(written)):
                raise InputError(f"{where}: switch: {_no_switch(written, self.switches, lines)}")
            if positions.setdefault(name, closed := self._is_closed(state, where)) != closed:
                raise InputError(f"{where}: {name} is listed as open and as closed.")
        if not positions:
            self.warnings.append(f"{self.name}: no switch is listed, so all are taken as normal.")
        return positions

    def _switch(self, written: str) -> str | None:
        return self._by_spelling.get(folded(written.strip("'\" ")))

    def _is_closed(self, state: str, where: str) -> bool:
        word, heading = re.sub(r"[.,]0+$", "", state.lower()), self.header.cell(self.columns[1])
        if word in _CLOSED_WORDS:
            return _CLOSED_WORDS[word]
        if word not in _FLAGS:
            raise InputError(f'{where}: state: should be open or closed, not "{state}".')
        if meaning := re.fullmatch(r"(?:is )?(closed|open)", heading_words(heading)):
            return _FLAGS[word] == (meaning[1] == "closed")
        if not self.warnings:
            self.warnings.append(
                f"{self.name}: 1 or true is read as closed, and 0 or false as open."
            )
        return _FLAGS[word]

    def _find_columns(self, lines: list[Line]) -> tuple[Line, list[Line], tuple[int, int]] | None:
        """The header, the rows below it, and the columns of the switch and of its state."""
        for at, line in enumerate(lines):
            if self._switch(line.cell(0)) and line.cell(1).lower() in _CLOSED_WORDS | _FLAGS:
                return Line("", []), lines[at:], (0, 1)  # a table with no header
            names, states = (headed(line, each) for each in (_SWITCH_HEADINGS, _STATE_HEADINGS))
            if names and states:
                body = lines[at + 1 :]
                known = {c: sum(bool(self._switch(row.cell(c))) for row in body) for c in names}
                return line, body, (max(names, key=known.__getitem__), states[0])
        return None
