"""Text as people save it: any usual encoding and line end. A guess is never a silent one."""

import codecs
import re

from cosim.base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"^[ \t]*/\*.*?\*/[^\n]*|(?:!|//)[^\n]*", re.MULTILINE | re.DOTALL)
_WESTERN_SIGNS = "°ºª²µ·\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}"


def decode(data: bytes, name: str, encoding: str = "") -> str:
    """With plain line ends and spaces. `encoding` is for what is not Unicode."""
    return _decode(data, name, encoding)[0]


def decode_model(data: bytes, name: str, encoding: str, names: bool) -> tuple[str, bool]:
    """The text, and whether `names` in it were taken for Windows-1252.

    In the wrong code page two names can become one, so what does not look Western is refused.
    """
    text, legacy = _decode(data, name, encoding)
    if encoding or not (names and legacy):
        return text, False
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text).split("\n")
    spellings: dict[str, str] = {}
    for number in (number for number in legacy if not code[number].isascii()):
        for word in (w for w in re.split(r"[\s=,.\"'\[\]()]", code[number]) if not w.isascii()):
            twin = spellings.setdefault(word.lower(), word)
            if not _is_western(word) or (twin != word and re.search(r"[^\0-\x7f]{2}", word)):
                raise InputError(
                    f'{name}, line {number + 1}: "{word}" is not UTF-8, and does not look like '
                    "Windows-1252. Name the model's encoding, as in --set encoding=gbk "
                    "(or big5, cp932, cp1251, cp1250, ...), or save it as UTF-8."
                )
    return text, bool(spellings)


def _is_western(word: str) -> bool:
    foreign = [letter for letter in word if not letter.isascii()]
    if not all(letter.isalpha() or letter in _WESTERN_SIGNS for letter in foreign):
        return False
    longest = max(map(len, re.findall(r"[^\0-\x7f]+", word)))
    return longest == 1 or (longest == 2 and bool(re.search("[a-zA-Z]", word)))


def _decode(data: bytes, name: str, encoding: str) -> tuple[str, list[int]]:
    """The text, and which of its lines are not Unicode."""
    legacy: list[int] = []
    try:
        text = data.decode(_unicode_form(data))
    except UnicodeDecodeError:
        lines = []
        for number, line in enumerate(re.split(rb"\r\r\n|\r\n?|\n", data)):
            try:  # a file that several programs have edited can be of two encodings
                lines.append(line.decode(encoding or "utf-8"))
            except UnicodeDecodeError:
                if encoding:
                    cause = f'not text in the encoding "{encoding}"'
                    raise InputError(f"{name}, line {number + 1}: {cause}.") from None
                lines.append(line.decode("latin-1").translate(_WINDOWS_1252))
                legacy.append(number)
        text = "\n".join(lines)
    if any(control in text for control in "\1\2\3\4\5\6"):
        raise InputError(f"{name}: not a text file.")
    # Files joined with `copy` keep their byte-order marks and end with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x1a", "").replace("\0", "").replace("\xa0", " ")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text, legacy


def _unicode_form(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


_WINDOWS_1252 = {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}
