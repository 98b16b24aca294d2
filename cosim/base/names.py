"""Matching the names that people type against the names in a model."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache


def has_wildcard(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def select(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that fit any pattern, in any letter case. Only `*` and `?` are special."""
    names = list(names)
    found = set[str]().union(*matches(names, patterns).values())
    return [name for name in names if name in found]


def matches(names: Collection[str], patterns: Iterable[str]) -> dict[str, list[str]]:
    """For each pattern, the names that fit it."""

    @cache
    def by_spelling(fold: Callable[[str], str]) -> dict[str, list[str]]:
        spelt: dict[str, list[str]] = {}
        for name in names:
            spelt.setdefault(fold(name), []).append(name)
        return spelt

    def fitting(pattern: str, fold: Callable[[str], str]) -> list[str]:
        if not has_wildcard(pattern):
            twins = by_spelling(fold).get(fold(pattern), [])
            return [pattern] if pattern in twins else twins
        parts = re.escape(fold(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
        fits = re.compile(parts).fullmatch
        return [name for name in names if fits(fold(name))]

    # Of two names that only a language's rules tell apart, the nearer spelling is meant.
    return {p: fitting(p.strip(), str.lower) or fitting(p.strip(), folded) for p in patterns}


def folded(name: str) -> str:
    """Without letter case in any alphabet, and with the Turkish i's as one."""
    name = unicodedata.normalize("NFC", name).replace(
        "\N{LATIN CAPITAL LETTER I WITH DOT ABOVE}", "i"
    )
    return name.replace("\N{LATIN SMALL LETTER DOTLESS I}", "i").casefold()


def values_by_pattern(names: Collection[str], patterns: Mapping[str, float]) -> dict[str, float]:
    """The value of each name that fits. A name beats a pattern; of two patterns the later wins."""
    ordered = sorted(patterns, key=lambda pattern: not has_wildcard(pattern))
    return {name: patterns[p] for p, fitting in matches(names, ordered).items() for name in fitting}


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest name; empty if none is near."""
    spelt = {name.lower(): name for name in known}
    word = word.lower()
    nearest = [name for name in spelt if name.partition(".")[2] == word]
    nearest = nearest or difflib.get_close_matches(word, spelt, n=1)
    return f' Did you mean "{spelt[nearest[0]]}"?' if nearest else ""


def listing(names: Iterable[str], most: int = 4) -> str:
    """A list short enough for one line: "a, b and 7 more"."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
