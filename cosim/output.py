"""Writes results without spoiling anything: only over cosim's own files, and all or none."""

import hashlib
import json
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cosim.errors import InputError

RECORD = ".cosim-files.json"  # the name and the SHA-256 of each file that cosim wrote here
_TABLES = "voltages", "loadings", "sources"
_FIGURES = "one_line", "feeder_load", "voltage_range", "customers_off"
_FIRST_FILES = "plan.json", "plan.csv", "replay.dss", "report.html", *(f"{t}.csv" for t in _TABLES)
PLAN_FILES = *_FIRST_FILES, "order.xlsx"
CASE_FILES = "case.json", "scenario.toml", "plan.json"
SWEEP_FILES = "summary.csv", "report.html"
INVESTMENT_FILES = "invest.json", "chosen.toml", "report.html"
# Version 0.1 kept no record. Its folders are known by a file that starts so, and had these files.
_UNRECORDED = {
    ("plan.json", b'{\n "format": 1,\n "verified": '): (
        *_FIRST_FILES,
        *(f"{table}.parquet" for table in _TABLES),
        *(f"{figure}.{form}" for figure in _FIGURES for form in ("svg", "png")),
    ),
    ("case.json", b'{\n "format": 1,\n "key": '): CASE_FILES,
    ("summary.csv", b"case,status,lost_kw,restored_kw,"): (*SWEEP_FILES, "reliability.csv"),
}


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[str | Path] = ()) -> None:
    """Refuses to write these files where they would lie among the inputs, or replace a user's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: a file, not a folder.")
    here = folder.resolve()
    for path in sorted(Path(path) for path in inputs if Path(path).parent == here):
        cause = f"this is the model's folder: it reads {path.name} there"
        raise InputError(f"{folder}: {cause}. Write the results elsewhere.")
    own = _own_files(folder)
    for path in (folder / name for name in names if name not in own):
        if path.exists() or path.is_symlink():
            raise InputError(
                f"{path}: cosim did not write this file, or it was changed since. "
                "Move it, or write the results elsewhere."
            )


def is_result(file: Path, folder: Path) -> bool:
    """Whether new results in `folder` would replace or remove this file."""
    return any((folder / name).resolve() == file.resolve() for name in _own_files(folder))


@contextmanager
def replacing_results(folder: Path, keep: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files replace all that cosim wrote here before, but for `keep`."""
    with writing_into(folder) as scratch:
        yield scratch
        new = {file.relative_to(scratch).as_posix(): _digest(file) for file in _files(scratch)}
        check_folder(folder, new)
        own = _own_files(folder)
        # Both versions are on record while the files move, so that a stop there blocks nothing.
        _record(folder, scratch, [*own.items(), *new.items()])
        for name in own.keys() - new.keys() - set(keep):
            (folder / name).unlink()
            with suppress(OSError):
                (folder / name).parent.rmdir()
        _move(scratch, folder)
        _record(folder, scratch, [*((n, own[n]) for n in keep if n in own), *new.items()])


@contextmanager
def writing_into(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are complete."""
    # A folder from tempfile is private, and on Windows its files stay so when they are moved out.
    scratch = folder / f".writing-{secrets.token_hex(6)}"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        _move(scratch, folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _files(folder: Path) -> list[Path]:
    """A case is done once its case.json is there, so that comes last."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return sorted(files, key=lambda path: (path.name == "case.json", path))


def _move(scratch: Path, folder: Path) -> None:
    for file in _files(scratch):
        target = folder / file.relative_to(scratch)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)


def _record(folder: Path, scratch: Path, files: list[tuple[str, str]]) -> None:
    (scratch / RECORD).write_text(json.dumps(files), "utf-8")
    (scratch / RECORD).replace(folder / RECORD)


def _own_files(folder: Path) -> dict[str, str]:
    """Those that are still as cosim wrote them, with their digests."""
    try:
        recorded = [(str(name), str(sha)) for name, sha in json.loads(_read(folder / RECORD))]
    except (ValueError, TypeError):
        return {
            name: _digest(folder / name)
            for (sign, start), names in _UNRECORDED.items()
            if _read(folder / sign).replace(b"\r\n", b"\n").startswith(start)
            for name in names
            if (folder / name).is_file()
        }
    inside = (
        each for each in recorded if (folder / each[0]).resolve().is_relative_to(folder.resolve())
    )
    return {name: sha for name, sha in inside if _digest(folder / name) == sha}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
