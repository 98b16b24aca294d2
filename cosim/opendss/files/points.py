"""Long load shapes in binary, which the engine loads many times faster than text.

Only what is beyond doubt is converted: plain numbers, exactly as many as the shape has points.
"""

import numpy as np

FEWEST_POINTS = 1000
_OF_NUMBERS = str.maketrans("", "", "0123456789.eE+- \t\r\n")


def from_a_list(text: str, count: int) -> bytes | None:
    return _as_doubles(text.replace(",", " "), count) if ",," not in text else None


def from_a_column(text: str, count: int) -> bytes | None:
    """The engine takes one number from each line."""
    text = text.rstrip()
    is_one_column = text.count("\n") == count - 1 and " " not in text and "\t" not in text
    return _as_doubles(text, count) if is_one_column else None


def as_a_list(doubles: bytes) -> str:
    return ", ".join(map(repr, np.frombuffer(doubles).tolist()))


def _as_doubles(text: str, count: int) -> bytes | None:
    if text.translate(_OF_NUMBERS) or not text.strip():
        return None
    try:
        numbers = np.loadtxt([text.replace("\r", " ").replace("\n", " ")], ndmin=1)
    except ValueError:
        return None
    return numbers.tobytes() if len(numbers) == count and np.isfinite(numbers).all() else None
