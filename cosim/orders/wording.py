"""The words of a control room: for its columns, its actions and its step numbers."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal

from cosim.inputs.steps import Action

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
    "done": (
        r"(time )?(done|completed?|executed|finished|actual)( (at|time|on))?"
        r"( (hh mm|min|minutes?))?",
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
    "crew": (r"(repair )?(crew|team|gang)( (no|nr|number|id))?",),
    "purpose": ("purpose", "reason"),
    "position": ("position", "tap( position)?"),
}

_WORDED = re.compile(
    rf"{HEADINGS['action'][1]}|what to do"
    r"|.*\b(description|instruction|detail|remark|note|comment)s?"
    r"|(new|to|target|final|required|desired) (state|status|position)|"
)

# On cosim's own sheets: the purpose of a row around a permit, and the title of a crew's sheet.
PERMIT, CREW_COPY = "permit", "A copy of the jobs of repair crew"
SWITCHING = "open", "close", "tap"
_VERBS: dict[str, Action] = {
    **dict.fromkeys(("open", "opened", "trip", "tripped"), "open"),
    **dict.fromkeys(("close", "closed", "reclose"), "close"),
    "tap": "tap",
}
# Steps that switch nothing themselves. Each must be the whole of its cell.
_EVENTS: dict[Action, str] = {
    "fault": r"((a )?(new|later|second|further) )?fault(ed| on| at)?",
    "start": r"start(ed)?( (the )?(repair|work|job))?|(repair|work|job) start(ed|s)?",
    "finish": r"finish(ed)?( (the )?(repair|work|job))?|repaired"
    r"|(repair|work|job) (finish(ed)?|completed?|done)",
    "auto": r"((set|put|back|return) )*((to|on|in) )?auto(matic)?",
}
# These mean an action only where they stand alone.
_SHORT: dict[str, Action] = {
    **dict.fromkeys(("o", "op", "opn", "off"), "open"),
    **dict.fromkeys(("c", "cl", "cls", "on"), "close"),
}
_LOOKS = (
    r"(re)?(check|verif|confirm|prove|test|inspect|observ|measur)\w*|visual\w*|note|record|report"
)
_HOLDS = r"(tag|lock|padlock|ensure|secure)\w*|hold|loto"  # "Lock open" states a position
_NOT_SWITCHING = re.compile(
    rf"{_LOOKS}|{_HOLDS}|(un|de)(tag|lock)\w*|(un)?(earth|ground)\w*|rack\w*|withdraw|notify"
    r"|inform|advise|call|contact|wait|caution|danger|patrol|permit|clearance|sign|issue"
)
# "Remove tag" switches nothing, but "Remove fuses" does.
_NEEDS_AN_OBJECT = re.compile(
    r"apply|remove|attach|affix|hang|place|install|fit|cancel|release|(un)?block|disable|enable"
)
_HARMLESS_OBJECT = re.compile(
    r"\b(tag|(pad)?lock|earth|ground|permit|clearance|notice|sign|barrier|card|label|caution|danger"
    r"|loto|hold|protection|relay|scada|remote|alarm)"
)
# These have a verb of switching in them, and order none.
_RECLOSING = re.compile(
    r"\b((auto(matic)?|non) ?reclos\w+|reclosing|(?<=block )reclose|(?<=able )reclose"
    r"|(earth|ground) trip)\b"
)
_DESCRIPTIONS = re.compile(
    r"\b(normally (open|closed)|open (point|already)s?|(is|are|remains?|stays?|was|left) open"
    r"|close out|do not (operate|close|open)(?= (tag|notice|sign|card|label)))\b"
)
_CHANGES = (
    r"(re ?)?(clos(e|ing)|open(ing)?|shut|connect|start)|trip|(de ?|re ?)?energi[sz](e|ing)|isolate"
    r"|restore|disconnect|operate|pull|stop|(back ?)?feed|pick up|shed|parallel|transfer|liven"
    r"|(switch|turn|put)( \w+){0,3} (on|off|in|out)$|(switch|turn) (on|off|in|out)"
    r"|(remove|replace|install|insert|fit|lift|cut)( \w+){0,2} (fuse|link|jumper)s?"
)
_LEAD_IN = r"(?:(?:please|now|also|next|finally|first|manually|remotely|set|to|re) )*"
_DOUBT = re.compile(r"\b(not|never|no longer|don t|if|unless|cancel+ed|void|omit|skip|deleted)\b")
_CANCELS = re.compile(
    r"(step )?(cancel+ed|void|omit\w*|skip\w*|deleted|not (required|needed|used|done))\b|cancel$"
)
_CLAUSE_END = re.compile(r"[,;&+/\n]|[.!](?:\s|$)|\b(?:and|then)\b", re.IGNORECASE)
_NEARBY = r"^close (to (the|a)|by)\b"
_EARTH_SWITCH = re.compile(r"\b(earth|ground)(ing)? (switch|blade|knife)")
_ROMAN = {"i": 1, "v": 5, "x": 10, "l": 50}


def words_of(text: str) -> str:
    """Lower-case words alone, so that "Time (s)" and "time_s" are one."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall("[a-z]+", spaced.lower())) or text.strip()


def heads_instructions(heading: str) -> bool:
    """Whether a column with this heading, or with none, may say what to do."""
    return bool(_WORDED.fullmatch(words_of(heading)))


def heads_times(heading: str) -> bool:
    return any(re.fullmatch(pattern, words_of(heading)) for pattern in HEADINGS["minute"])


def event_of(text: str) -> Action | None:
    """A later fault, the start or finish of a repair, or a return to automatic control."""
    words = words_of(text)
    return next((event for event, form in _EVENTS.items() if re.fullmatch(form, words)), None)


def action_of(text: str) -> Action | Literal["other"] | None:
    """ "other" for what changes no switch, such as "Check open"; None unless all is understood."""
    found = {_meaning(words) for words, _ in _clauses(text)}
    if len(found) > 1:
        found.discard("other")
    return found.pop() if len(found) == 1 else None


def _clauses(text: str) -> Iterator[tuple[str, str]]:
    """The words of each, and the clause as it is written."""
    for clause in _CLAUSE_END.split(text):
        if any(map(str.isalpha, clause)):
            words = _DESCRIPTIONS.sub("it", _RECLOSING.sub("protection", words_of(clause)))
            yield re.sub(f"^{_LEAD_IN}", "", words), clause


def _meaning(clause: str) -> Action | Literal["other"] | None:
    words, is_turned = re.subn(r"^(switch|turn) (to )?", "", clause)
    verb, _, rest = words.partition(" ")
    if action := _VERBS.get(verb) or (_SHORT.get(verb) if is_turned or not rest else None):
        others = {_VERBS[word] for word in rest.split() if word in ("open", "close", "reclose")}
        if others - {action} or _DOUBT.search(rest):
            return None
        return "other" if _EARTH_SWITCH.search(clause) else action
    if re.fullmatch(f"{_LOOKS}|{_HOLDS}", verb):
        rest = re.sub(r"\bopen\b", "", rest)
    is_known = _NOT_SWITCHING.fullmatch(verb) or (
        _NEEDS_AN_OBJECT.fullmatch(verb) and _HARMLESS_OBJECT.search(rest)
    )
    return "other" if is_known and not re.search(rf"\b({_CHANGES})\b", f"{verb} {rest}") else None


def instructions_in(text: str) -> Iterator[tuple[Action, str]]:
    """Each clause of a remark that plainly says to open or to close, with which of them."""
    for words, clause in _clauses(re.sub(r"[:(]|\s[-\u2013\u2014]\s", ",", text)):
        turns = re.fullmatch(r"(?:switch|turn) (?!its control)(?:.* )?(on|in|off|out)", words)
        verb = turns[1] if turns else re.sub(_NEARBY, "", words).partition(" ")[0]
        if _EARTH_SWITCH.search(words) or (verb in ("on", "in", "off", "out") and not turns):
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
        if re.match(rf"({_CHANGES})\b", words) and not re.match(f"to |{_NEARBY}", words_of(clause))
    ]


def cancels(text: str) -> bool:
    return bool(_CANCELS.match(words_of(text)))


def only_looks(text: str) -> bool:
    """ "Check open" does. "Ensure open" and "Lock open" have a closed switch opened."""
    return bool(re.match(rf"({_LOOKS})\b", words_of(text)))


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
