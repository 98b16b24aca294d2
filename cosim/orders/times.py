"""A column of times as minutes: counted in any unit, or read off the clock."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

from cosim.base.errors import InputError
from cosim.orders.grammar import words_of

MINUTES_A_DAY = 24 * 60
_UNITS = {"seconds": r"s|secs?|seconds?", "minutes": r"m|mins?|minutes?", "hours": r"h|hrs?|hours?"}
_MINUTES_IN = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
_CLOCK = re.compile(
    r"(?P<day>\d+[-/.]\d+[-/.]\d+)?[ t,]*(?P<h>\d{1,3})(?P<mark>[:h.]?)(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?(half)\.?m?\.?|(?:h|hrs?|hours|z)?)"
)
Cell = tuple[str, str]  # where it stands, and its text


@dataclass(frozen=True)
class Times:
    minutes: list[float | None]
    unit: str  # "clock", or what they were counted in


def read_number(given: object, where: str, field: str) -> float:
    text = _plain(str(given)).replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f'{where}: {field}: should be a number, not "{given}".')


def read_times(heading: str, cells: Sequence[Cell], dates: Sequence[str], horizon: float) -> Times:
    """Clock times count from the first midnight. `dates` go with the cells, and may be empty."""
    words = words_of(heading)
    given = [(where, _plain(text)) for where, text in cells if text]
    unit = next((unit for unit, names in _UNITS.items() if re.search(rf"\b({names})\b", words)), "")
    if re.search(r"(?<!hh )\bmm ss\b", words):
        return Times([on_clock(*cell)[1] / 60 if cell[1] else None for cell in cells], "mm:ss")
    if given and _is_clock(words, unit, given, horizon):
        elapsed = re.search(r"\b(elapsed|after|since|offset)\b", words)
        return Times(list(_along_the_clock(cells, dates)), "h:mm" if elapsed else "clock")
    unit = unit or "minutes"
    return Times([read_minutes(*cell, unit) if cell[1] else None for cell in cells], unit)


def time_of_day(text: str, where: str = "start") -> float:
    """The minutes since midnight."""
    if (minute := on_clock(where, text, field="")[1]) > MINUTES_A_DAY:
        raise InputError(f'{where}: should be a time of day such as 14:05, not "{text}".')
    return minute


def clock_time(minutes: float) -> str:
    """From midnight. Seconds show only where there are some."""
    minute, second = divmod(round(60 * minutes) % 86_400, 60)
    return f"{minute // 60:02}:{minute % 60:02}" + f":{second:02}" * bool(second)


When = Callable[[float], str]  # words a minute for a sentence


def as_a_minute(minute: float) -> str:
    """For a sentence, where there is no time of day."""
    return f"minute {minute:g}"


def reads_as_clock(text: str) -> bool:
    """Whether a cell can only be a time of day, and no count of minutes."""
    return bool(re.search(r"\d[:h]\d\d|\d ?[ap]\.?m\b|^0\d{3}\b|^\d{4} ?h", _plain(text)))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().strip().lstrip("'")


def read_minutes(where: str, text: str, unit: str = "minutes") -> float:
    """A count of `unit`, unless the text names its own."""
    for own, names in _UNITS.items():
        if found := re.fullmatch(rf"(?:t ?\+ ?)?([\d.,+-]+) ?(?:{names})\.?", _plain(text)):
            return round(read_number(found[1], where, "minute") * _MINUTES_IN[own], 6)
    number = read_number(re.sub(r"(?i)^t ?\+ ?", "", text), where, "minute")
    return number if unit == "minutes" else round(number * _MINUTES_IN[unit], 6)


def _is_clock(words: str, unit: str, given: Sequence[Cell], horizon: float) -> bool:
    texts = [text for _, text in given]
    if re.search(r"\b(hh|hhmm|clock)\b", words) or any(
        re.search(r"\d[:h]\d\d|\d ?[ap]\.?m\b", text) for text in texts
    ):
        return True
    if unit in ("minutes", "seconds"):
        return False
    if any(re.fullmatch(r"0\d{3} ?(h|hrs?)?|\d{4} ?(h|hrs?)", text) for text in texts):
        return True
    found = [match for text in texts if (match := _CLOCK.fullmatch(text)) and int(match["h"]) < 25]
    past_midnight = [text for text in texts if re.fullmatch(r"[0-5]?\d", text)]
    if not found or len(found) + len(past_midnight) < len(texts):
        return False
    if any(match["mark"] for match in found):  # 14.05
        if unit or past_midnight or all(match["m"] in ("00", "50") for match in found):
            return False
    elif unit or (found[0].string == texts[0] and int(found[0]["h"] + found[0]["m"]) > horizon):
        return True
    elif past_midnight:
        return False
    raise InputError(
        f'{given[0][0]}: time: "{texts[0]}" could be minutes or a time of day. '
        'Head the column "Time (min)" or "Time (hh:mm)".'
    )


def on_clock(where: str, text: str, field: str = "time: ") -> tuple[str, float]:
    """The date, if it has one, and the minute of the day."""
    plain = re.sub(r"^(\d\d?) ?(?=[ap])", r"\1:00", _plain(text))
    found = _CLOCK.fullmatch(plain.zfill(4) if plain.isdigit() else plain)
    if not found or int(found["h"]) > (12 if found["half"] else 47):
        raise InputError(f'{where}: {field}should be a time of day such as 14:05, not "{text}".')
    hour = int(found["h"]) % 12 + 12 * (found["half"] == "p") if found["half"] else int(found["h"])
    seconds = float((found["s"] or "0").replace(",", "."))
    return found["day"] or "", 60 * hour + int(found["m"]) + seconds / 60


def _along_the_clock(cells: Sequence[Cell], dates: Sequence[str]) -> list[float | None]:
    """Without dates, a step back of more than half a day is one over midnight."""
    minutes: list[float | None] = []
    days, last_day, last = 0, "", -math.inf
    for (where, text), written in zip(cells, dates, strict=True):
        if not text:
            minutes.append(None)
            continue
        day, minute = on_clock(where, text)
        if (day := day or written) and last_day:
            days += days_between(last_day, day)
        elif days * MINUTES_A_DAY + minute < last - MINUTES_A_DAY / 2:
            days += 1
        last_day, last = day or last_day, days * MINUTES_A_DAY + minute
        minutes.append(last)
    return minutes


def days_between(one: str, other: str) -> int:
    """Of day first and month first, the reading that keeps the two nearest."""
    gaps = []
    for order in ((0, 1, 2), (2, 1, 0), (2, 0, 1)):
        try:
            both = [[int(n) for n in re.findall(r"\d+", text)] for text in (one, other)]
            first, second = (date(*(numbers[at] for at in order)) for numbers in both)
            gaps.append((second - first).days)
        except (ValueError, IndexError):
            continue
    return min(gaps, key=abs, default=int(one != other))
