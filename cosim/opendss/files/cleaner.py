"""Writes each line of a model anew, from the parts of it that are allowed.

Nothing is left for the engine to resolve: every line that comes out names its command, its class
and, where one could do harm, its property in full.
"""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Protocol

from cosim.base.names import did_you_mean, listing
from cosim.opendss.files import allowed, dialects, switch_states, wind
from cosim.opendss.files.language import (
    BadLineError,
    Parameter,
    by_name,
    is_yes,
    named,
    parameters,
    quoted,
    spelt_out,
    vocabulary,
)
from cosim.opendss.files.points import FEWEST_POINTS

# Nearly every line of a large model is of this form, and needs no closer look.
_USUAL = re.compile(
    r"""[ \t]*(?:(new|edit)[ \t]+(?:object=)?("?)(\w+)\.([^\s,="!/]+)\2|~)[ \t]+([\w%].*)""",
    re.ASCII | re.IGNORECASE,
)
_USUAL_CLASSES = (
    allowed.PLAIN_CLASSES - switch_states.CLASSES - allowed.METER_CLASSES - {"linegeometry"}
)
_SKIPPED_CLASSES = allowed.IGNORED_CLASSES.union(dialects.LEFT_OUT)
_DEFINING = "new ", "edit ", "batchedit "
_NAMING_COMMANDS = "select", "open", "close", "enable", "disable", "?"
_IN_SERVICE = {"open": "no", "disable": "no", "close": "yes", "enable": "yes"}
_BELOW_ONE = re.compile(r"-[\d.]+|0+(\.0*)?")
_FILE_IN_ARRAY = re.compile(r"""[("'\[{][ \t]*[("'\[{]?[fds]\w*[)"'\]}]?[ \t]*=""", re.IGNORECASE)


class Files(Protocol):
    """Finds the files that a line names, and knows which line is being read."""

    def include(self, name: str, whole: str, and_stay: bool) -> None: ...
    def data(self, name: str, binary: bool) -> str: ...
    def points(self, source: str, count: int, is_a_file: bool) -> str | None: ...
    def coordinates(self, name: str, whole: str) -> str | None: ...
    def change_folder(self, name: str) -> None: ...
    def defer_meter_error(self, error: BadLineError) -> None: ...


class Cleaner:
    def __init__(self, files: Files) -> None:
        self.files = files
        self._redefined: dict[str, None] = {}
        self._renamed: list[str] = []
        self._unknown_options: dict[str, None] = {}
        self._translator, self._states = dialects.Translator(), switch_states.SwitchStates()
        self._variables: dict[str, str] = {}
        self._defined: set[tuple[str, bytes]] = set()
        self._duplicates_allowed = False
        self._class, self._name = "", ""  # of the element that "~" goes on with

    def warnings(self) -> Iterator[str]:
        if names := listing(self._redefined):
            yield f"Defined twice, so the second definition edits the first: {names}."
        if names := listing(self._renamed):
            yield f"Duplicates are given names of their own: {names}."
        if names := listing(self._unknown_options):
            yield f"Options that cosim does not know are left out: {names}."
        yield from (*self._translator.warnings(), *self._states.warnings())

    def refusals(self) -> Iterator[str]:
        """What cosim cannot model, as it stands after the last line."""
        yield from (*self._translator.refusals(), *self._states.refusals())

    def clean(self, line: str) -> list[str]:
        lines = list(filter(None, self._clean(line)))
        return lines if all(each.startswith(_DEFINING) for each in lines) else self.finish() + lines

    def finish(self) -> list[str]:
        """What was held back until the definitions so far were complete."""
        return self._states.commands()

    def _clean(self, line: str) -> list[str]:
        usual = _USUAL.match(line)
        if usual:
            verb, _, kind, name, rest = usual.groups()
            kind = kind.lower() if kind else self._class
            is_plain = kind in _USUAL_CLASSES and not _FILE_IN_ARRAY.search(line)
            if is_plain and not dialects.may_need_translation(kind).search(rest):
                return [f"{self._head((verb or 'edit').lower(), kind, name or self._name)} {rest}"]
        given = [each._replace(value=self._value(each.value)) for each in parameters(line)]
        if not given:
            return []
        first, *rest = given
        if first.name:  # as in "Line.x.length=2"
            element, _, name = first.name.rpartition(".")
            return [self._edit("edit", self._value(element), [first._replace(name=name), *rest])]
        if not (command := spelt_out(first.value, (*vocabulary().commands, *dialects.COMMANDS))):
            hint = did_you_mean(first.value, vocabulary().commands)
            raise BadLineError(f'no command "{first.value}".{hint}')
        return list(self._command(allowed.SYNONYMS.get(command, command), rest))

    def _command(self, command: str, given: list[Parameter]) -> Iterator[str]:
        first = given[0].value if given else ""
        unquoted = " ".join(each.value for each in given)  # a file name with spaces in it
        if command in allowed.REFUSED_COMMANDS:
            raise BadLineError(f"{command} is refused: {allowed.REFUSED_COMMANDS[command]}.")
        if command in ("new", "edit", "batchedit"):
            if not given or (given[0].name and not "object".startswith(given[0].name.lower())):
                raise BadLineError(f"{command} needs an element first, as in Line.L55.")
            yield self._edit(command, first, given[1:])
        elif command == "more":
            yield self._edit("edit", "", given)
        elif command in ("redirect", "compile"):
            if given:
                self.files.include(first, unquoted, and_stay=command == "compile")
        elif command == "cd":
            self.files.change_folder(first)
        elif command in ("buscoords", "latlongcoords"):
            if staged := self.files.coordinates(first, unquoted):
                yield f"{command} {staged}"
        elif command in ("set", "solve"):
            yield from (f"set {option}" for option in self._options(given))
            yield from ["solve"] * (command == "solve")
        else:
            self._follow(command, given)
            if command in _NAMING_COMMANDS and self._class in (*_SKIPPED_CLASSES, "windgen"):
                if enabled := _IN_SERVICE.get(command):
                    verb, name = ("batchedit", ".*") if self._name == "*" else ("edit", self._name)
                    yield self._edit(verb, f"{self._class}.{name}", [named("enabled", enabled)])
                return
            if command in allowed.COMMANDS or command in allowed.SOLVING_COMMANDS:
                yield " ".join([command, *map(_as_written, given if command != "clear" else ())])

    def _follow(self, command: str, given: list[Parameter]) -> None:
        """Keep track of what later lines depend on."""
        if command == "clear":
            self._defined.clear()
            self._variables.clear()
            self._states.clear()
            self._class, self._duplicates_allowed = "", False
        elif command == "var":
            self._variables |= {each.name.lower(): each.value for each in given if each.name}
        elif command in _NAMING_COMMANDS and given:
            self._select(given[0].value.rpartition(".")[0] if command == "?" else given[0].value)

    def _value(self, text: str) -> str:
        """With a variable at its start replaced."""
        if not text.startswith("@"):
            return text
        name = text.partition("^" if "^" in text else ".")[0]
        return self._variables.get(name.lower(), name) + text[len(name) :]

    def _select(self, element: str) -> None:
        if element:
            kind, dot, self._name = element.partition(".")
            self._class, self._name = (kind.lower(), self._name) if dot else (self._class, kind)

    def _head(self, verb: str, kind: str, name: str) -> str:
        if verb == "new" and kind not in allowed.LIBRARY_CLASSES:
            verb, name = self._define(kind, name)
        self._class, self._name = kind, name
        return f"{verb} {quoted(f'{kind}.{name}')}"

    def _define(self, kind: str, name: str) -> tuple[str, str]:
        """A second definition changes the first, unless the model asks for duplicates."""
        unique, copy = name, 1
        while (key := (kind, unique.encode().lower())) in self._defined:
            if not self._duplicates_allowed:
                self._redefined[f"{kind.capitalize()}.{name}"] = None
                return "edit", name
            unique = f"{name}#{(copy := copy + 1)}"
        self._defined.add(key)
        if copy > 1:
            self._renamed.append(f"{kind.capitalize()}.{unique}")
        return "new", unique

    def _edit(self, verb: str, element: str, given: list[Parameter]) -> str:
        self._select(element)
        kind = self._class
        if kind in _SKIPPED_CLASSES:
            if kind in dialects.LEFT_OUT:
                enabled = (each.value for each in given if each.name.lower().startswith("en"))
                self._translator.leave_out(kind, self._name, next(enabled, None))
            return ""
        if kind == "windgen":
            name, as_generator = self._name, list(wind.as_a_generator(given))
            line = self._edit(verb, f"generator.{wind.PREFIX}{name}", as_generator)
            self._class, self._name = kind, name
            return line
        if kind not in allowed.PLAIN_CLASSES | allowed.CHECKED_CLASSES | {"circuit"}:
            if not kind:
                raise BadLineError("no element comes before this line, for it to go on with.")
            raise BadLineError(f'no class "{kind}".{did_you_mean(kind, vocabulary().properties)}')
        head = self._head(verb, kind, self._name)
        if kind == "circuit":
            kind = self._class = "vsource"
            self._name = "source"
            self._defined.add((kind, b"source"))
        try:
            return " ".join([head, *filter(None, self._properties(verb, kind, given))])
        except BadLineError as error:
            if kind not in allowed.METER_CLASSES:
                raise
            self.files.defer_meter_error(error)
            return ""

    def _properties(self, verb: str, kind: str, given: list[Parameter]) -> list[str]:
        own = self._translator.translate(kind, self._name, given)
        if kind in switch_states.CLASSES:
            again = f"{'edit' if verb == 'new' else verb} {quoted(f'{kind}.{self._name}')}"
            own = self._states.take(kind, self._name, again, own)
        written, count = [], 0
        for each in own:
            if kind == "loadshape" and each.name == "npts":
                count = int(each.value) if re.fullmatch(r"[0-9]{1,9}", each.value) else 0
            written.append(self._in_binary(each, count) or self._property(kind, each))
        return written

    def _in_binary(self, given: Parameter, count: int) -> str | None:
        if count < FEWEST_POINTS or given.name not in ("mult", "pmult", "qmult"):
            return None
        source = next(more := parameters(given.value), given)
        is_a_file = source.name.lower() == "file" and next(more, None) is None
        text = self._value(source.value) if is_a_file else given.value
        staged = self.files.points(text, count, is_a_file)
        return staged and f"{given.name}={{dblfile={staged}}}"

    def _property(self, kind: str, given: Parameter) -> str:
        name, value = given.name, given.value
        if name in allowed.LIBRARY_PROPERTIES:
            if value.strip().lower() not in ("", "none"):
                raise BadLineError(f"{name}={value} loads a program library, which is refused.")
            return ""
        if name in allowed.COUNTED_FROM_ONE and _BELOW_ONE.fullmatch(value.strip()):
            raise BadLineError(f"{name} should be 1 or more, not {value}.")
        if name in allowed.FILE_PROPERTIES:
            return f"{name}={self.files.data(value, binary='csv' not in name)}"
        if name == "action" and kind in allowed.CHECKED_CLASSES:
            harmless = value.isascii() and value[:1].lower() in tuple(allowed.ACTIONS.get(kind, ""))
            return f"action={quoted(value)}" if harmless else ""
        return "" if name in allowed.DROPPED_PROPERTIES else self._with_its_file(given)

    def _with_its_file(self, given: Parameter) -> str:
        """An array may be read from a file, as in mult=(file=day.csv column=2)."""
        source = next(more := parameters(given.value), given)  # it may hold a year of numbers
        if not (form := spelt_out(source.name, ("file", "dblfile", "sngfile"))):
            return _as_written(given)
        staged = self.files.data(self._value(source.value), binary=form != "file")
        inside = " ".join([f"{form}={staged}", *map(_as_written, more)])
        return f"{given.name}={quoted(inside) if '}' in inside else f'{{{inside}}}'}"

    def _options(self, given: Iterable[Parameter]) -> Iterator[str]:
        known = vocabulary().options
        for option in by_name(given, known, "option"):
            word = option.value.lower()
            if option.name == "datapath":
                self.files.change_folder(option.value)
            elif option.name in ("element", "object"):
                self._select(option.value)
            elif option.name in ("type", "class"):
                self._class = word
            elif option.name == "allowduplicates":
                self._duplicates_allowed = is_yes(word)
            elif option.name == "cktmodel" and word.startswith("p"):
                raise BadLineError(
                    f"cktmodel is refused: {allowed.REFUSED_COMMANDS['makeposseq']}."
                )
            elif option.name == "mode":
                modes = (mode for start, mode in allowed.MODES.items() if word.startswith(start))
                yield f"mode={next(modes, 'snapshot')}"
            elif option.name in allowed.OPTIONS:
                yield self._with_its_file(option)
            elif option.name not in known and not spelt_out(option.name, dialects.OPTIONS):
                self._pass_over(option.name)

    def _pass_over(self, option: str) -> None:
        """OpenDSS gains options with each version. A slip in one that matters is still refused."""
        if meant := difflib.get_close_matches(option.lower(), sorted(allowed.OPTIONS), 1, 0.8):
            raise BadLineError(f'no option "{option}". Did you mean "{meant[0]}"?')
        self._unknown_options[option] = None


def _as_written(given: Parameter) -> str:
    if not given.name:
        return given.written
    name = given.name if re.fullmatch(r"[\w%@-]+", given.name) else quoted(given.name)
    return f"{name}={given.written}"
