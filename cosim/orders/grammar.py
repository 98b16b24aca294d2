"""What an instruction means. It means nothing unless one of these forms accounts for all of it.

An instruction is one or more clauses. A clause operates a device, or it changes no switch:

    operation   open | close | switch off | ...   THING*   [to isolate the fault | at Mill Road]
    setting     apply | disable | turn off | ...  SUBJECT  [on | off]  [on THING*]
                place | set | return | ...        THING*   to | in | on  SUBJECT
    precaution  check | test | tag | earth | notify | ...  and any words but those of switching

A THING is a device's kind, its number, or how it is worked. A SUBJECT is a tag, an earth, a permit,
reclosing, protection, or the place from which a device is controlled.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal

from cosim.inputs.steps import Action

Meaning = Action | Literal["other"]  # "other" changes no switch
SWITCHING = "open", "close", "tap"

# The kinds of device, as they stand before or after a name.
SWITCH_KINDS = (
    r"(circuit |feeder |main |tie |bus )?(breaker|cb|ocb|vcb|gcb|acb|bkr|brk|brkr)"
    r"|(auto |automatic |line )?(recloser|rec|recl|acr|pmar|pmr)|sectionali[sz]er|interrupter"
    r"|(air break |load break |gang |gang operated |line |tie |ring |disconnect |oil |fuse "
    r"|isolating |sectionali[sz]ing |pole top |padmount )?(switch|sw|isolator)"
    r"|abs|abi|absd|lbs|goab|rmu|ring main unit|switchgear|disconnect(or)?|disc|tie"
    r"|(drop out |hv )?(fuses?|cut ?outs?)|dof|ddo|links?|nop|(normally )?open point|line|device"
)
OTHER_KINDS = {
    "Load": "loads?",
    "Capacitor": "(capacitor|cap)( bank)?|bank",
    "Transformer": "(voltage )?regulator|tap ?changer|transformer",
    "Generator": "generator|gen|genset|dg|battery",
}
_MODE = r"(remote|local|manual|scada|supervisory|telecontrol)( control| operation| mode)?"
_MANNER = (
    rf"remotely|locally|manually|fully|again|back|now|(by|via|from|using) ({_MODE}|hand|control)"
    r"|all( three| ID)? (phases|poles)|three (phases?|poles?)"
)
_THING = (
    r"(the|a|this|it|its|ID|no|number|supply|power|feeder|position|normally (open|closed)"
    rf"|{_MANNER}|{SWITCH_KINDS}|{'|'.join(OTHER_KINDS.values())})"
)
_THINGS = rf"( {_THING})*"
_SUBJECT = (
    r"((auto|automatic|non) ?)?reclos(e|ing|ure)s?|auto recloser|non ?auto(matic)?|ar|dar"
    r"|(one|single) shot|(sensitive )?(earth|ground) (trip|fault)|(instantaneous|inst|fast) trip"
    r"|instantaneous|sef|protection|relays?|settings?|alarms?|(hot|live) line|auto(matic)?"
    rf"|{_MODE}|tags?|(pad)?locks?|earths?|grounds?|permits?|clearances?|notices?|signs?"
    r"|barriers?|cards?|labels?|caution|danger|loto|hold"
)
_SETS = (
    r"apply|remove|attach|affix|hang|place|install|fit|cancel|release|(un)?block|(dis|en)able"
    r"|inhibit|suppress|select|(de)?activate|reinstate|restore|reset|set|put|take|return|change"
    r"|turn|switch|lift|cut"
)
_ON_OFF = (
    r"(back )?(on|off|in|out|(in|into|to|out of|from) service|(to )?normal|(en|dis)abled"
    r"|(un)?blocked|applied|removed)"
)
_LOOKS = (
    r"(re)?(check|verif|confirm|prove|test|inspect|observ|measur)\w*|visual\w*|note|record|report"
)
_HOLDS = r"(tag|lock|padlock|ensure|secure)\w*|hold|loto"  # "Lock open" states a position
_PRECAUTIONS = (
    rf"{_LOOKS}|{_HOLDS}|(un|de)(tag|lock)\w*|(un)?(earth|ground)(ed|ing|s)?|rack\w*|withdraw"
    r"|notify|inform|advise|call|contact|wait|caution|danger|patrol|permit|clearance|sign|issue"
)
CHANGES = (
    r"(re ?)?(clos(e|ing)|open(ing)?|shut|connect|start)|trip|(de ?|re ?)?energi[sz](e|ing)|isolate"
    r"|restore|disconnect|operate|pull|stop|(back ?)?feed|pick up|shed|parallel|transfer|liven"
    r"|(switch|turn|put)( \w+){0,3} (on|off|in|out)$|(switch|turn) (on|off|in|out)|bypass"
    r"|(remove|replace|install|insert|fit|lift|cut)( \w+){0,2} (fuse|link|jumper)s?"
)
# No word of a place or a purpose may be one of these, for each would change what is done.
_QUALIFIERS = (
    r"not|never|longer|don|if|unless|when|once|after|before|until|only|except|but|or|DOUBT|TIME"
    r"|cancel\w*|void|omit|skip|deleted|fail\w*|attempt|try|open|close|reclose|trip|phases?|poles"
    r"|bypass|earth\w*|ground\w*|reclosing|protection|local|remote"
)
_WORD = rf"(?!({_QUALIFIERS})\b)\w+"
_PURPOSES = (
    r"(de ?|re ?)?energi[sz]|isolat|restor|sectionali[sz]|transfer|pick|(back ?)?feed|(re)?supply"
    r"|clear|make|break|move|shed|return|parallel|split|lockout|lock out|work|repair|the|a\b"
)
_PLACES = "at|near|in|on|between|from|towards|feeding|as|per|under|with"
_TAIL = rf"( ((in order )?to|for) ({_PURPOSES})\w*( {_WORD})*| ({_PLACES})( {_WORD})+)?"
_LEAD_IN = r"((please|now|also|next|finally|first|manually|remotely|locally|re) )*"
_TO = r"((set|switch|turn|operate|move) )?(to )?"

_FORMS: tuple[tuple[Meaning, str], ...] = (
    (
        "other",
        rf"(open|close){_THINGS} (earth|ground)(ing)? (switch|blades?|knife){_THINGS}{_TAIL}",
    ),
    ("open", rf"{_TO}(open|opened|trip|tripped)( up)?{_THINGS}( {_MODE})?{_TAIL}"),
    ("close", rf"{_TO}(close|closed|reclosed?)( in)?{_THINGS}( {_MODE})?{_TAIL}"),
    ("tap", rf"{_TO}tap( to)?( position)?( ID)?{_THINGS}"),
    ("open", rf"{_TO}(o|op|opn|off)|(switch|turn){_THINGS} off{_THINGS}{_TAIL}"),
    ("close", rf"{_TO}(c|cl|cls|on)|(switch|turn){_THINGS} on{_THINGS}{_TAIL}"),
)
_MODIFIER = rf"(?!(on|in|to|with|by|via|from|at|{CHANGES})\b){_WORD}"
_SUBJECTS = (
    rf"( {_MODIFIER})* ({_SUBJECT})( ({_SUBJECT}|{_THING}|function|element|mode|group|order))*"
)
_WHERE = rf"( {_ON_OFF})?( (on|at|to|from|for|of)( {_WORD})+)?"
_SETTINGS = (
    rf"({_SETS})( on| off| in| out)?{_THINGS}{_SUBJECTS}{_WHERE}",
    rf"({_SETS}){_THINGS} (to|in|into|on|onto){_SUBJECTS}{_WHERE}",
    rf"({_SUBJECT})( ({_SUBJECT}))*( to)?( {_ON_OFF})?",
)
_SWITCHED_BY_A_MODE = rf"(switch|turn){_THINGS} (on|off) (remote|local|manual)"  # or the mode is

# Steps that switch nothing themselves. Each must be the whole of its cell.
_EVENTS: dict[Action, str] = {
    "fault": r"((a )?(new|later|second|further) )?fault(ed| on| at)?",
    "start": r"start(ed)?( (the )?(repair|work|job))?|(repair|work|job) start(ed|s)?",
    "finish": r"finish(ed)?( (the )?(repair|work|job))?|repaired"
    r"|(repair|work|job) (finish(ed)?|completed?|done)",
    "auto": r"((set|put|back|return) )*((to|on|in) )?auto(matic)?",
    "group": r"(settings? )?group",
}
# These have a verb of switching in them, and order none.
_DESCRIPTIONS = re.compile(
    r"\b(normally (open|closed)|open (point|already)s?|(is|are|remains?|stays?|was|left) open"
    r"|close out|(auto(matic)?|non) ?reclose|(earth|ground) trip)\b"
)
_TAG_WORDING = re.compile(r"\bdo not (operate|close|open)(?= (tag|notice|sign|card|label))")
_CLAUSE_END = re.compile(r"[,;&+/\n]|[.!](?:\s|$)|\b(?:and|then)\b", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\((remote|local|manual|scada)\)", re.IGNORECASE)
_TOKEN = re.compile(r"(\d+:\d\d)|(\?)|([\w.#]*[\d_][\w.#]*|\w+\.\w[\w.]*)|[^\W\d_]+")


def words_of(text: str) -> str:
    """Lower-case words alone, so that "Time (s)" and "time_s" are one."""
    return " ".join(re.findall("[a-z]+", _spaced(text).lower())) or text.strip()


def event_of(text: str) -> Action | None:
    """A later fault, the start or finish of a repair, automatic control, or a settings group."""
    words = words_of(split_off_group(text)[0])
    return next((event for event, form in _EVENTS.items() if re.fullmatch(form, words)), None)


def split_off_group(text: str) -> tuple[str, str]:
    """From "Group cold", the action and the name of the group. Any other text stays whole."""
    found = re.fullmatch(r"(?i)\s*((?:settings? )?group)[\s:=]+(.+)", text)
    return (found[1], found[2].strip("\"' ")) if found else (text, "")


def action_of(text: str) -> Meaning | None:
    """None for an event, and unless all of it is understood and orders one operation at most."""
    if event_of(text):
        return None
    found = {_meaning(words) for words, _ in clauses(text)}
    if len(found) > 1:
        found.discard("other")
    return found.pop() if len(found) == 1 else None


def clauses(text: str) -> Iterator[tuple[str, str]]:
    """The words of each, with ID for a name or a number; and the clause as it is written."""
    for clause in _CLAUSE_END.split(text):
        if any(map(str.isalpha, clause)):
            words = " ".join(
                map(_word, _TOKEN.finditer(_spaced(_IN_BRACKETS.sub(r"by \1", clause))))
            )
            yield re.sub(f"^{_LEAD_IN}", "", _TAG_WORDING.sub("danger", words)), clause


def without_descriptions(words: str) -> str:
    return _DESCRIPTIONS.sub("it", words)


def only_looks(text: str) -> bool:
    """ "Check open" does. "Ensure open" and "Lock open" have a closed switch opened."""
    return bool(re.match(rf"({_LOOKS})\b", words_of(text)))


def expects_closed(text: str) -> bool | None:
    """The state that a row which changes no switch takes its device to be in, if any."""
    words = words_of(_TAG_WORDING.sub("", words_of(text))).split()
    if {"earth", "earthing", "ground", "grounding"}.intersection(words) and "switch" in words:
        return None
    if "closed" in words:
        return True
    return False if {"open", "opened", "rack", "racked", "withdraw"}.intersection(words) else None


def _spaced(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", unicodedata.normalize("NFKC", text))


def _word(token: re.Match[str]) -> str:
    return "TIME" if token[1] else "DOUBT" if token[2] else "ID" if token[3] else token[0].lower()


def _meaning(words: str) -> Meaning | None:
    if re.fullmatch(_SWITCHED_BY_A_MODE, words):
        return None
    for meaning, form in _FORMS:
        if re.fullmatch(form, words):
            return meaning
    return "other" if _is_a_precaution(words) or _is_a_setting(words) else None


def _is_a_setting(words: str) -> bool:
    return any(re.fullmatch(form, words) for form in _SETTINGS)


def _is_a_precaution(words: str) -> bool:
    verb, _, rest = without_descriptions(words).partition(" ")
    if re.fullmatch(f"{_LOOKS}|{_HOLDS}", verb):
        rest = re.sub(r"\bopen\b", "", rest)
    return bool(re.fullmatch(_PRECAUTIONS, verb)) and not re.search(rf"\b({CHANGES})\b", rest)
