"""The words of the OpenDSS language, split and spelt out as the engine does it."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from cosim.opendss.context import new_context

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_BARE = re.compile(r"(?:[^ \t,=!/]+|/(?!/))*")
_BLANK = re.compile(r"[ \t]*")


class BadLineError(Exception):
    """What is wrong with a line; the caller knows which line."""


class Parameter(NamedTuple):
    name: str  # empty for a value that is given by position
    value: str
    written: str  # the value with its quotes


def parameters(text: str) -> Iterator[Parameter]:
    """As in the engine, a comment or an empty value ends the line."""
    at = _end_of(_BLANK, text, 0)
    while at < len(text):
        name = ""
        value, written, delimiter, at = _token(text, at, " ")
        if delimiter == "=":
            name = value
            value, written, delimiter, at = _token(text, at, "=")
        if not value:
            return
        yield Parameter(name, value, written)


def _token(text: str, start: int, delimiter: str) -> tuple[str, str, str, int]:
    """Its value, how it is written, what ends it, and where the next one starts."""
    if closing := _QUOTES.get(text[start : start + 1]):
        value = text[start + 1 :].partition(closing)[0]
        written, at = text[start] + value + closing, start + len(value) + 2
    else:
        at = _end_of(_BARE, text, start)
        value = written = text[start:at]
        if text.startswith(("!", "//"), at):
            return value, written, "!", len(text)
        delimiter = " "
    if delimiter == " ":
        at = _end_of(_BLANK, text, at)
    if text.startswith((",", "="), at):
        delimiter, at = text[at], at + 1
    return value, written, delimiter, _end_of(_BLANK, text, at)


def _end_of(pattern: re.Pattern[str], text: str, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start


def quoted(text: str) -> str:
    """`text` as one value, whatever it contains."""
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return opening + text + closing
    raise BadLineError(f"{text} has every kind of quote in it. Rename it.")


def named(name: str, value: str) -> Parameter:
    return Parameter(name, value, quoted(value))


def items(array: str) -> list[str]:
    """Of an array whose brackets are off."""
    return re.findall(r"""[^\s,"']+""", array)


def is_yes(value: str) -> bool:
    """The engine reads only the first letter of "yes" or "true"."""
    return value.lower().startswith(("y", "t"))


def spelt_out(word: str, known: Sequence[str]) -> str:
    """What the engine takes `word` for: itself, else the first that starts with it; or nothing."""
    word = word.lower() if word.isascii() else ""
    if not word or word in known:
        return word
    return next((full for full in known if full.startswith(word)), "")


def by_name(given: Iterable[Parameter], known: Sequence[str], kind: str) -> Iterator[Parameter]:
    """Each with its full name. One that has none takes the name after that of the one before."""
    place = -1
    for each in given:
        if not each.name:
            if (place := place + 1) >= len(known):
                raise BadLineError(f'"{each.value}" is one value too many.')
            yield each._replace(name=known[place])
        elif name := spelt_out(each.name, known):
            place = known.index(name)
            yield each._replace(name=name)
        elif re.fullmatch(r"[\w%-]+", each.name, re.ASCII):
            place = -1
            yield each  # the engine knows what to say of it
        else:
            raise BadLineError(f'no {kind} "{each.name}".')


@dataclass(frozen=True)
class Vocabulary:
    """In lower case, and in the order in which the engine tries abbreviations."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: Mapping[str, tuple[str, ...]]  # by class


@cache
def vocabulary() -> Vocabulary:
    with new_context() as engine:
        executive, bridge = engine.Executive, engine._api_util
        schema = bridge.get_string(bridge.lib_unpatched.DSS_ExtractSchema(bridge.ctx, False))
        return Vocabulary(
            tuple(executive.Command(n + 1).lower() for n in range(executive.NumCommands())),
            tuple(executive.Option(n + 1).lower() for n in range(executive.NumOptions())),
            {
                kind["name"].lower(): tuple(each["name"].lower() for each in kind["properties"])
                for kind in json.loads(schema)["classes"]
            },
        )
