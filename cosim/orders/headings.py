"""The columns of an order: those that are read, those that hold remarks, and the harmless ones."""

import re

from cosim.orders.grammar import words_of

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
        r"((date|time) )*(done|complet(ed?|ion)|execut(ed|ion)|finished|actual|operated)"
        r"( (at|time|on|date))*"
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
    "status": (r"((step|operation|execution|switching) )?(status|result|outcome|progress)",),
    "phases": (
        r"(phases?|ph|phs|poles?)( (operated|id|s))?|(no|number) of (phases|poles)|phasing",
    ),
    "outage_minutes": ("outage minutes",),
    "group": (r"(settings? )?group",),
    "purpose": ("purpose", "reason"),
    "position": ("position", "tap( position)?"),
}

_WORDED = re.compile(
    rf"{HEADINGS['action'][1]}|what to do"
    r"|.*\b(description|instruction|detail|remark|note|comment)s?\b.*"
    r"|(new|to|target|final|required|desired) (state|status|position)|"
)
# A heading with one of these words says who, where, what kind or how much, and not what is done.
_HARMLESS = re.compile(
    r"\b(by|who|name|operator|switcher|switchman|lineman|person|initials?|sign\w*|engineer"
    r"|dispatcher|controller|crew|team|worked|witness\w*|author\w*|approv\w*|issued|given|checked"
    r"|contact|phone|location|place|site|(sub)?station|sub|feeder|circuit|address|street|road|area"
    r"|district|region|zone|bay|panel|bus|buses|map|grid|from|to|pole (no|number|id)|type|kind"
    r"|class|owner|id|no|nr|number|ref|reference|tags?|locks?|keys?|permit|ticket|job|order|item"
    r"|step|seq|normal|present|current|initial|state|position|kv|volt\w*|v|pu|amps?|a|kw|kva|mw"
    r"|load|loading|rating|customers?|duration|time|date|day|min|minutes?|hours?|purpose|reason"
    rf"|objective|method|mode|control|read first|element|action|{_DEVICES})\b"
)
_FIGURE = re.compile(r"(?![01]$)[\w .,:/#%+-]*")
# On cosim's own sheets: the purpose of a row around a permit, and the title of a crew's sheet.
PERMIT, CREW_COPY = "permit", "A copy of the jobs of repair crew"


def heads_instructions(heading: str) -> bool:
    """Whether a column with this heading, or with none, may say what to do."""
    return bool(_WORDED.fullmatch(words_of(heading)))


def heads_times(heading: str) -> bool:
    return heads("minute", heading)


def heads(field: str, heading: str) -> bool:
    return any(re.fullmatch(pattern, words_of(heading)) for pattern in HEADINGS[field])


def is_accounted_for(heading: str, cell: str) -> bool:
    """Of a cell that is read for no field. Under an unknown heading, only a figure or a code is.

    0 and 1 are no figures, since they may say whether the step counts.
    """
    if heads_instructions(heading) or _HARMLESS.search(words_of(heading)):
        return True
    is_a_figure = all(re.search(r"\d", word) for word in cell.split())
    return (is_a_figure and bool(_FIGURE.fullmatch(cell))) or not re.search(r"\w", cell)
