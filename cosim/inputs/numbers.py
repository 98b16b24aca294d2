"""Numbers that could be read in two ways."""

import re
from collections.abc import Sequence

from cosim.base.errors import InputError

_GROUPED = re.compile(r"(?<![\d.,:])[1-9]\d{0,2}([.,])\d{3}(?![\d.,:])")
_WITH_A_MARK = re.compile(r"\d+([.,])\d+")


def refuse_thousands(
    cells: Sequence[tuple[str, str]], has_decimal_points: bool, field: str
) -> None:
    """1.200 and 1,200 are each 1.2 or 1200, unless their column or their file shows which.

    A cell is where it stands, and its text.
    """
    numbers = [found for _, text in cells for found in _WITH_A_MARK.finditer(text)]
    decimal_marks = {found[1] for found in numbers if not _GROUPED.fullmatch(found[0])}
    is_padded = len(numbers) == sum(bool(text) for _, text in cells) > 1
    for where, text in cells:
        if not (found := _GROUPED.search(text)) or found[1] in decimal_marks:
            continue
        if not (found[1] == "." and has_decimal_points and (is_padded or found[0][-1] != "0")):
            advice = f"Write {found[0].replace(found[1], '')}, or {found[0]}0"
            raise InputError(f'{where}: {field}: "{text}" could be two numbers. {advice}.')
