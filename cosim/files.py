"""Reading text as people save it, and writing results without spoiling earlier ones."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path, PureWindowsPath

from cosim.errors import InputError

LARGEST_FILE_MB = 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > LARGEST_FILE_MB * 1e6:
            raise InputError(f"{path}: larger than the limit of {LARGEST_FILE_MB} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding, with plain line ends and spaces."""
    data = read_bytes(path)
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not re.search("[\1-\6]", text):
            # Files joined with `copy` keep their byte-order marks and end with Ctrl-Z.
            text = re.sub("[\ufeff\x1a\0]", "", text).replace("\xa0", " ")
            return re.sub(r"\r\r\n|\r\n?", "\n", text)
    raise InputError(f"{path}: not a text file.")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:400]
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def locate(written: str, folder: Path) -> Path | None:
    """The path that Windows would open for `written`: either slash, any letter case.

    A path with a drive letter comes from another machine, so its tail is looked for in `folder`.
    """
    if (folder / written).exists():
        return folder / written
    path = PureWindowsPath(written)
    if path.drive:
        tails = (_descend(folder, path.parts[start:]) for start in range(1, len(path.parts)))
        return next(filter(None, tails), None)
    return _descend(Path("/"), path.parts[1:]) if path.root else _descend(folder, path.parts)


def _descend(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if (folder / part).exists():
            folder /= part
            continue
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
        alike = [entry for entry in entries if entry.name.casefold() == part.casefold()]
        if len(alike) > 1:
            choices = " or ".join(entry.name for entry in alike)
            raise InputError(f'{folder}: "{part}" could be {choices}. Rename one of them.')
        if not alike:
            return None
        folder = alike[0]
    return folder


def require_parquet() -> None:
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs another package: pip install pyarrow")


@contextmanager
def writing_into(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are complete."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from None
