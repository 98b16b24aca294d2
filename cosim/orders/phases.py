"""The phases that a row names. A step operates every phase of its device, or it is refused."""

import re
from collections.abc import Collection

_NUMBERS = {"a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3}
_COLOURS = {"r": 1, "red": 1, "y": 2, "w": 2, "yellow": 2, "white": 2, "blue": 3}
_ALL = r"all( three| 3)?|three|gang(ed)?|r[yw]b|uvw|rst|xyz|[-\s]*|n/?a"
_PHASE = r"(?:phases?|poles?|ph|[\N{LATIN SMALL LETTER O WITH STROKE}\N{GREEK SMALL LETTER PHI}])"
_WHICH = r"(?:[abc]{1,3}|[rwy]|l?[123]|red|yellow|white|blue)"
_SOME = rf"{_WHICH}(?:(?: ?[,&+/] ?| and ){_WHICH})*"
_PHRASE = re.compile(
    rf"(?<![\w.])(?:on )?(?:(?:{_SOME}|one|two|single|(?:all )?three|all 3|all)[ -]?{_PHASE}"
    rf"|(?:phases?|ph)[ -]?{_SOME})(?: only)?(?!\.?\w)",
    re.IGNORECASE,
)


def split_off_phases(text: str) -> tuple[str, list[str]]:
    """The text without phrases such as "phase A" and "3-phase", and those phrases."""
    phrases = _PHRASE.findall(text)
    rest = re.sub(r"\(\s*\)", "", _PHRASE.sub(" ", text)).strip(" ,-") if phrases else text
    return rest, phrases


def are_all_of(phases: Collection[int], written: str) -> bool:
    """Whether a phrase, or a cell under "Phases", means all the phases that a device has."""
    text = re.sub(rf"{_PHASE}\b|\bonly\b|^on ", "", written.lower()).strip(" -")
    counts = {"one": 1, "single": 1, "two": 2} | {str(n): n for n in (1, 2, 3)}
    is_a_count = not re.match(rf"(?i)(on )?{_PHASE}", written)
    if re.fullmatch(_ALL, text) or (is_a_count and counts.get(text) == len(phases)):
        return True
    words = re.findall(r"red|yellow|white|blue|\w", re.sub(r"\band\b|l(?=[123])|n$", "", text))
    return {(_NUMBERS | _COLOURS).get(word) for word in words} == set(phases)
