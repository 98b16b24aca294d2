"""What a remark or a status says about its step. Free text is not parsed, but screened."""

import re
from collections.abc import Iterator
from typing import Literal

from cosim.inputs.steps import Action
from cosim.orders.grammar import (
    CHANGES,
    action_of,
    clauses,
    event_of,
    without_descriptions,
    words_of,
)

Status = Literal["done", "pending", "failed"]

_FAILS = (
    r"(did|does|would|will|could) ?(not|n t) (open|close|operate|work|latch|respond)|won t|unable"
    r"|fail(ed|s|ure)? to|unsuccessful|aborted|abandoned|jammed|stuck|no response|refused"
    r"|not (operated|executed|carried out|successful|performed)|failed$|tripped (again|on clos\w+)"
)
_STATUSES: dict[Status, str] = {
    "done": r"x|y|yes|true|done|ok|complete(d)?|executed|operated|confirmed|finished|performed"
    r"|success(ful)?|succeeded|carried out|[\N{CHECK MARK}\N{HEAVY CHECK MARK}]",
    "pending": r"[\s\N{EN DASH}\N{EM DASH}-]*|no?|false|n a|pending|planned|proposed|scheduled|new"
    r"|draft|approved|issued|instructed|ordered|waiting|outstanding|to do|in progress"
    r"|not (yet )?(done|started|completed?)",
    "failed": rf"(fail(ed|ure)?|error|time ?out|timed out|rejected|({_FAILS}).*)",
}
_CANCELS = re.compile(
    r"(step )?(cancel+ed|void|omit\w*|skip\w*|deleted|not (required|needed|used|done))\b|cancel$"
)
_NEARBY = r"^close (to (the|a)|by)\b"


def status_of(text: str) -> Status | None:
    words = words_of(text) if not re.search(r"\d", text) else text
    return next((status for status, form in _STATUSES.items() if re.fullmatch(form, words)), None)


def says_it_failed(text: str) -> bool:
    return bool(re.search(rf"\b({_FAILS})", words_of(text)))


def cancels(text: str) -> bool:
    return bool(_CANCELS.match(words_of(text)))


def instructions_in(text: str) -> Iterator[tuple[Action, str]]:
    """Each clause of a remark that plainly says to open or to close, with which of them."""
    for words, clause in _clauses(re.sub(r"[:(]|\s[-\u2013\u2014]\s", ",", text)):
        turns = re.fullmatch(r"(?:switch|turn) (?!its control)(?:.* )?(on|in|off|out)", words)
        verb = turns[1] if turns else re.sub(_NEARBY, "", words).partition(" ")[0]
        if verb in ("on", "in", "off", "out") and not turns:
            continue
        if verb in ("open", "off", "out") or words.startswith("stop the gen"):
            yield "open", clause
        elif verb in ("close", "reclose", "on", "in") or words.startswith("start the gen"):
            yield "close", clause


def changes_in(text: str) -> list[str]:
    """The clauses that start with any verb that may mean switching, such as "Energise"."""
    return [
        clause
        for words, clause in _clauses(text)
        if re.match(rf"({CHANGES})\b", words) and not re.match(_NEARBY, words)
    ]


def _clauses(text: str) -> Iterator[tuple[str, str]]:
    """Those that are not known to change no switch."""
    for words, clause in clauses(text):
        if action_of(clause) != "other" and event_of(clause) != "auto":
            yield re.sub(r"^(set )?to (?=open|close)", "", without_descriptions(words)), clause
