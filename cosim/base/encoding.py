"""Text as people save it: in Unicode or a code page, and with any line end."""

import json
import re

from cosim.base.errors import InputError

WESTERN = "cp1252", "latin-1"  # the second has a letter for every byte


def decode(data: bytes, name: str, encoding: str = "") -> tuple[str, str]:
    """The text, with plain line ends and spaces; and the encoding that it was read in.

    That is the first that fits: Unicode, and then `encoding` or else a Western one. Libraries that
    guess by statistics take some sound UTF-8 for something else.
    """
    from bs4 import UnicodeDammit  # only once `startup` has put off what it would import

    in_turn = [json.detect_encoding(data), *([encoding.lower()] if encoding else WESTERN)]
    found = UnicodeDammit(data, known_definite_encodings=in_turn)
    text, used = found.unicode_markup or "", found.original_encoding or ""
    if encoding and data and used not in in_turn:
        raise InputError(f'{name}: not text in the encoding "{encoding}".')
    if any(control in text for control in "\1\2\3\4\5\6"):
        raise InputError(f"{name}: not a text file.")
    for stray in "\ufeff\x1a\0":  # as in files that were joined with `copy`
        text = text.replace(stray, "")
    text = text.replace("\xa0", " ")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text, used
