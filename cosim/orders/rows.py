"""Which rows of a sheet are steps.

A row is a step only if the grammar accounts for its instruction, and each other cell is read or
harmless. It is skipped only if all of it is understood to switch nothing. Any other row is refused.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from cosim.base.errors import InputError
from cosim.inputs.sheets import Line
from cosim.orders import grammar, headings, remarks
from cosim.orders.devices import Devices
from cosim.orders.grammar import action_of, words_of
from cosim.orders.numbering import step_number
from cosim.orders.phases import are_all_of, split_off_phases

# Below the steps of cosim's own sheet, as in "Line.sw_4, at a - b".
_ISOLATION_POINT = re.compile(r"(\w+\..+?), at .+")
_ISOLATION_TITLE = re.compile(r"Isolation points for the repair of \S+|Open already:( none)?")
_OWN_VERDICT = ". VIOLATION: "  # after an instruction on cosim's own sheet
_TAP_IN_WORDS = re.compile(r"\btap to ([+-]?\d+)", re.IGNORECASE)


def isolation_point(text: str) -> str:
    return found[1] if (found := _ISOLATION_POINT.fullmatch(text)) else ""


class RowSorter:
    def __init__(
        self, sheet: str, header: Line, columns: Mapping[str, int], devices: Devices
    ) -> None:
        self.sheet, self.header, self.columns, self.devices = sheet, header, columns, devices

    def field(self, line: Line, key: str) -> str:
        return line.cell(self.columns.get(key))

    def action_and_element(self, line: Line) -> tuple[str, str]:
        """Without the phases, and without the device's name in the action."""
        action, element = (split_off_phases(self.field(line, k))[0] for k in ("action", "element"))
        if self.devices.fitting(self.field(line, "element")):
            element = self.field(line, "element")
        named = self.devices.named_in(action)
        if "element" not in self.columns and len(named) == 1:
            element = named[0]
        if not (own := self.devices.fitting(element)):
            joint = f"{action} {element}"  # as "Turn off" and "Reclosing", or "Apply" and "Earths"
            return (
                (joint, "")
                if action and element and action_of(joint) == "other"
                else (action, element)
            )
        for word in (word for word in named if self.devices.fitting(word) == own):
            action = re.sub(rf"(?<=[\s(]){re.escape(word)}(?!\w)", "it", action)
        return action, element

    def check_title(self, line: Line) -> None:
        """A title block may describe the job, but may not hold a step."""
        action, element = self.action_and_element(line)
        first = next((cell for cell in line.cells if cell and not step_number(cell)), "")
        is_step = action_of(action) in grammar.SWITCHING and self.devices.fitting(element)
        starts_as_one = words_of(first).startswith(("open ", "close ")) and self._named(first)
        if is_step or starts_as_one:
            raise self._refusal(line, "this looks like a step, but it is above the header")

    def is_precaution(self, line: Line) -> bool:
        """A lock, a tag or earths around a permit, as cosim's own sheet has them."""
        action, element = self.action_and_element(line)
        if self.field(line, "purpose") != headings.PERMIT or action_of(action) != "other":
            return False
        self._check_agreement(line, action, element)
        return grammar.expects_closed(action) is None

    def why_skipped(self, line: Line) -> str:
        """Empty for a step, and for a row with any mark of one, whose slip is refused later."""
        if line.struck_out:
            whole = [line.struck_out.get(at, cell) for at, cell in enumerate(line.cells)]
            if self._is_step(original := replace(line, cells=whole)):
                self._check_struck_out(line, original)
                return "struck out"
        if line.cell(0).startswith("# ") and not step_number(line.cell(0)):
            return "a comment"
        if not self._is_step(line):
            self._check_for_a_step_in_words(line)
            return "no step"
        if line.is_hidden:
            cause = "this step is hidden, so it is missing from the sheet as seen and printed"
            raise self._refusal(line, f"{cause}. Show the row, or delete it")
        self._check_agreement(line, *self.action_and_element(line))
        for at, text in self._remarks(line):
            if remarks.cancels(text):
                cause = f"{self._quoted(at, text)} seems to cancel this step. Strike the row out"
                raise self._refusal(line, f"{cause}, or take that away")
        if action_of(self.action_and_element(line)[0]) != "other":
            self._check_phases(line)
            self._check_other_columns(line)
        return ""

    def status(self, line: Line) -> remarks.Status | None:
        """By its column. A position there, such as "Closed", says nothing of the step."""
        text = self.field(line, "status")
        is_a_position = action_of(text) in ("open", "close")
        if "status" not in self.columns or is_a_position:
            return None
        if not (status := remarks.status_of(text)):
            cause = f"{self._quoted(self.columns['status'], text)} does not say what became of it"
            raise self._refusal(line, f"{cause}. Write Done, Pending or Failed")
        return status

    def _check_phases(self, line: Line) -> None:
        _, element = self.action_and_element(line)
        cells = (self.field(line, key) for key in ("action", "element"))
        written = [self.field(line, "phases")]
        written += [p for text in cells if text != element for p in split_off_phases(text)[1]]
        for _, text in self._remarks(line):
            rest, phrases = split_off_phases(text)
            is_about_the_step = not rest or any(remarks.instructions_in(text))
            written += [p for p in phrases if is_about_the_step or "only" in text.lower()]
        for name in self.devices.fitting(element)[:1]:
            for text in (t for t in written if not are_all_of(self.devices.phases_of(name), t)):
                cause = f'"{text}" is not every phase of {name}, and cosim operates all or none'
                raise self._refusal(
                    line, f"{cause}. Give each phase a switch of its own in the model"
                )

    def _check_other_columns(self, line: Line) -> None:
        for at, text in self._remarks(line):
            if at == self.columns.get("done"):
                continue
            if remarks.says_it_failed(text) and at != self.columns.get("purpose"):
                cause = f"{self._quoted(at, text)} seems to say that this step failed"
                raise self._refusal(line, f'{cause}. If so, write Failed under "Status"')
            if not headings.is_accounted_for(heading := self.header.cell(at), text):
                cause = f"cosim does not know what {self._quoted(at, text)} means for this step"
                raise self._refusal(line, f'{cause}. If nothing, head the column "Note: {heading}"')

    def _is_step(self, line: Line) -> bool:
        action, element = self.action_and_element(line)
        return bool(
            (self._is_numbered(line) and (action or element))
            or action_of(action) in grammar.SWITCHING
            or self.devices.fitting(element)
            or (grammar.event_of(action) == "group" and element)
            or (action_of(action) == "other" and self.field(line, "element") and not element)
            or (
                grammar.event_of(action)
                and (element.lower().startswith("bus.") or self.field(line, "done"))
            )
        )

    def _is_numbered(self, line: Line) -> bool:
        number = self.field(line, "step")
        return bool(re.fullmatch(r"(?i)(step)?\W*\d[\d.]*[a-z]?\W*", number))

    def _check_struck_out(self, line: Line, original: Line) -> None:
        if line.struck_out.keys().isdisjoint([self.columns["action"], self.columns.get("element")]):
            cause = "this step is only partly struck out. Strike out its action, or nothing"
            raise self._refusal(line, cause)
        action, element = self.action_and_element(original)
        self._check_agreement(line, action, element)
        for at, text in self._remarks(line):
            if self._is_worded(at) and self._named(text) - set(self.devices.fitting(element)):
                cause = f"the step is struck out, but {self._quoted(at, text)} names another switch"
                raise self._refusal(line, cause)

    def _check_agreement(self, line: Line, action: str, element: str) -> None:
        own = set(self.devices.fitting(element))
        meant = "other" if grammar.event_of(action) else action_of(action)
        if meant is None:
            return  # the action itself is refused
        tap = _TAP_IN_WORDS.search(action) if meant == "tap" else None
        if tap and int(tap[1]) != _whole_number(self.field(line, "position")):
            raise self._refusal(line, f'"{action}" needs {tap[1]} under "Position" too')
        if "element" in self.columns and meant in grammar.SWITCHING:
            for _, clause in remarks.instructions_in(action):
                if own and self._named(clause) - own:
                    raise self._refusal(line, f'"{action}" is not about {element}')
        for at, text in self._remarks(line):
            is_worded = self._is_worded(at)
            said = [
                (verb, self._named(clause))
                for verb, clause in remarks.instructions_in(text)
                if is_worded or self._named(clause)
            ]
            disagrees = any(verb != meant or named - own for verb, named in said)
            if is_worded and (tap := _TAP_IN_WORDS.search(text)):
                disagrees |= int(tap[1]) != _whole_number(self.field(line, "position"))
            for clause in remarks.changes_in(text) if is_worded else ():
                disagrees |= meant == "other" or bool(self._named(clause) - own)
            if disagrees:
                step = " ".join(f"{action} {element}".split())
                cause = f'the step is "{step}", but {self._quoted(at, text)} says otherwise'
                raise self._refusal(line, f"{cause}. Give each operation a row of its own")

    def _check_for_a_step_in_words(self, line: Line) -> None:
        is_numbered = self._is_numbered(line)
        unworded = [self.columns.get(key) for key in ("step", "minute", "date", "done")]
        for at, text in enumerate(line.cells):
            is_own = _ISOLATION_POINT.fullmatch(text) or _ISOLATION_TITLE.fullmatch(text)
            if not text or is_own or action_of(text) == "other":
                continue
            is_instruction = self._is_worded(at) or at == self.columns["action"]
            if (
                any(remarks.instructions_in(text))
                or self._named(text)
                or (is_numbered and at not in unworded and is_instruction)
                or (is_instruction and remarks.changes_in(text) and " " in text)
            ):
                action, element = (
                    self.header.cell(self.columns.get(key, self.columns["action"]))
                    for key in ("action", "element")
                )
                raise self._refusal(
                    line,
                    f'"{text}" may be a step, but cannot be read as one. If it is, put Open or '
                    f'Close under "{action}" and the device under "{element}". '
                    "If not, take it out",
                )

    def _remarks(self, line: Line) -> Iterator[tuple[int, str]]:
        """The cells that are read for no field, the purpose and the time done."""
        is_a_group = grammar.event_of(self.field(line, "action")) == "group"
        unread = "purpose", "done", *(["group"] * (not is_a_group))
        read = {at for key, at in self.columns.items() if key not in unread}
        cells = ((at, text.partition(_OWN_VERDICT)[0]) for at, text in enumerate(line.cells))
        return ((at, text) for at, text in cells if text and at not in read)

    def _is_worded(self, column: int) -> bool:
        return headings.heads_instructions(self.header.cell(column))

    def _named(self, text: str) -> set[str]:
        return self.devices.operable_in(text)

    def _quoted(self, column: int, text: str) -> str:
        heading = self.header.cell(column)
        return f'"{text}"' + f' under "{heading}"' * bool(heading)

    def _refusal(self, line: Line, cause: str) -> InputError:
        return InputError(f"{self.sheet}, {line.place}: {cause}.")


def _whole_number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[+-]?\d+", text) else None
