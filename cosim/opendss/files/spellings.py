"""OpenDSS ignores letter case. So in the wrong code page two names can become one, or one two."""

import re
from contextlib import suppress

from cosim.opendss.files.language import BadLineError

_WORD = re.compile(r"""[^\s=,."'\[\]()]*[^\0-\x7f][^\s=,."'\[\]()]*""")
_ADVICE = (
    "Name the model's encoding, as in --set encoding=gbk (or big5, cp932, cp1251, cp1250, ...), "
    "or save all of it as UTF-8."
)


class Spellings:
    """The names with other than ASCII letters, in the files whose encoding was only assumed."""

    def __init__(self) -> None:
        self._by_lower_case: dict[str, str] = {}

    def add(self, line: str) -> bool:
        """Returns whether this line, which has no comment, has such a name."""
        words = _WORD.findall(line)
        for word in words:
            twin = self._by_lower_case.setdefault(word.lower(), word)
            if twin != word and not _is_the_same_western_word(word, twin):
                raise BadLineError(f'"{word}" and "{twin}" would become one name. {_ADVICE}')
        return bool(words)


def with_its_utf_8(line: str) -> str:
    """In a file that several programs have edited, one line may be in UTF-8 and others not."""
    with suppress(UnicodeError):
        return line.encode("cp1252").decode("utf-8")
    return line


def _is_the_same_western_word(one: str, other: str) -> bool:
    """In an Asian code page a sign has two bytes, and the second may look like an ASCII letter."""
    pairs = zip(" " + one, one, other, strict=False)
    only_second_bytes = all(not before.isascii() for before, a, b in pairs if a != b)
    return not (only_second_bytes or re.search(r"[^\0-\x7f]{2}", one))
