"""Step numbers, as people write them."""

import re
import unicodedata

_ROMAN = {"i": 1, "v": 5, "x": 10, "l": 50}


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
