"""The words of a control room: for its columns, its actions and its step numbers."""

import re
import unicodedata
from typing import Literal

from cosim.steps import Action

# For each field, its headings from the most to the least likely. Each must match a whole heading.
_ID = r"( (id|name|no|number|nr|ref|reference|tag|label|code|designation|operated|to operate))*"
_DEVICES = (
    "switch|device|equipment|apparatus|asset|plant( item)?|breaker|circuit breaker|cb|switchgear"
    "|isolator|disconnector|recloser|object|component|facility|switching device|line"
)
HEADINGS = {
    "element": (
        "element",
        rf"(element|{_DEVICES})( (or )?({_DEVICES}))*{_ID}",
        "name|id|tag|item|point|unit|location|designation",
    ),
    "action": (
        "action",
        r"(switching )?(action|operation|instruction|command|op|task|activity)s?"
        r"( (type|required|to be (done|performed|taken)))?|open close|o c",
        r"((new|to|target|final|required|desired) )?(state|status|position)|order|description",
    ),
    "minute": (
        "minutes?",
        r"(?!.*\b(duration|taken|takes|operating|travel|delay|wait|switching|pu|kv|kw|v|voltage)\b)"
        r"(.*\b(min|time|clock|hh|when\b).*|(t|at|elapsed)( \w+)*|s|secs?|seconds?|h|hrs?|hours?)",
    ),
    "date": (r"(\w+ )?(date|day)",),
    "step": (
        r"(step|seq|sequence)( (no|nr|number|id|n))?",
        r"((item|op|operation|order|sr|sl|s) )?(no|nr|num|number|n)|order|item|#",
    ),
    "purpose": ("purpose", "reason"),
    "position": ("position", "tap( position)?"),
}

_VERBS: dict[str, Action] = {
    **dict.fromkeys(("open", "opened", "o", "op", "opn", "trip", "tripped", "off"), "open"),
    **dict.fromkeys(("close", "closed", "c", "cl", "cls", "reclose", "on"), "close"),
    "tap": "tap",
}
_NOT_SWITCHING = re.compile(
    r"(re)?(check|verif|confirm|ensure|prove|test|inspect|observ|measur)\w*|(un|de)?(tag|lock)\w*"
    r"|(un)?(earth|ground)\w*|rack\w*|withdraw|apply|remove|attach|affix|hang|place|install|fit"
    r"|issue|cancel|release|notify|inform|advise|call|contact|report|record|wait|note|hold|loto"
    r"|caution|danger|padlock\w*|secure|block|unblock|disable|enable|patrol|permit|clearance"
    r"|visual\w*|sign"
)
_EARTH_SWITCH = re.compile(r"\b(earth|ground)(ing)? (switch|blade|knife)")
_ROMAN = {"i": 1, "v": 5, "x": 10, "l": 50}


def words_of(text: str) -> str:
    """Lower-case words alone, so that "Time (s)" and "time_s" are one."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall("[a-z]+", spaced.lower())) or text.strip()


def action_of(text: str) -> Action | Literal["other"] | None:
    """ "other" for what changes no switch, such as "Check open"; None if it is not understood."""
    clauses = [words_of(part) for part in re.split(r"(?i)[,;&+/]|\band\b|\bthen\b", text)]
    found: set[Action] = set()
    for clause in filter(None, clauses):
        verb = re.sub(r"^(switch|turn|set|to|manually|remotely|re) ", "", clause).split()[0]
        if verb in _VERBS and not _EARTH_SWITCH.search(clause):
            found.add(_VERBS[verb])
        elif not (verb in _VERBS or _NOT_SWITCHING.fullmatch(verb)):
            return None
    if len(found) > 1 or not any(clauses):
        return None
    return found.pop() if found else "other"


def expects_closed(text: str) -> bool | None:
    """The state that a row which changes no switch takes its device to be in, if any."""
    words = words_of(text).split()
    if "closed" in words and not _EARTH_SWITCH.search(" ".join(words)):
        return True
    return False if {"open", "opened", "rack", "racked", "withdraw"}.intersection(words) else None


def step_number(text: str) -> tuple[int, ...] | None:
    """A key to sort by: from "3", "3.", "Step 3", "#03", "3b", "3.1" or "iii"."""
    text = re.sub(r"(?<=\d)[.,]0+$", "", unicodedata.normalize("NFKC", text).lower().strip())
    if found := re.fullmatch(
        r"\D{0,12}?((?:\d{1,9}[.,-])*\d{1,9})\W{0,2}([a-z]?)(?:st|nd|rd|th)?\W*", text
    ):
        ordinal = re.search(r"\d(st|nd|rd|th)\W*$", text)
        letter = [ord(found[2])] if found[2] and not ordinal else []
        return (*map(int, re.findall(r"\d+", found[1])), *letter)
    if found := re.fullmatch(r"(?:step)?\W*([ivxl]+)\W*", text):
        values = [_ROMAN[letter] for letter in found[1]]
        return (sum(-v if v < max(values[at:]) else v for at, v in enumerate(values)),)
    if found := re.fullmatch(r"(?:step)?\W*([a-z])\W*", text):
        return (ord(found[1]),)
    return None
