"""Reading text as people save it, and finding it as Windows would."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path, PureWindowsPath

from cosim.base.encoding import decode
from cosim.base.errors import InputError, ScratchError

LARGEST_FILE_MB = 500


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > LARGEST_FILE_MB * 1e6:
            raise InputError(f"{path}: larger than the limit of {LARGEST_FILE_MB} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


@contextmanager
def using_scratch() -> Iterator[None]:
    """Around whatever writes a temporary file."""
    try:
        yield
    except OSError as error:
        raise ScratchError(
            f"{tempfile.tempdir or 'the scratch folder'}: cannot write a temporary file: "
            f"{error.strerror}. Make room there, or set TMPDIR to another folder."
        ) from None


def read_text(path: Path, encoding: str = "") -> str:
    return decode(read_bytes(path), str(path), encoding)[0]


def real_path(path: Path) -> Path:
    """With its links followed, where the system can: under Wine it cannot on a long path."""
    try:
        return path.resolve()
    except OSError:
        return Path(os.path.normpath(path.absolute()))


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
