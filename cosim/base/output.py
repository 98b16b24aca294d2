"""Writes results without spoiling anything: only over cosim's own files, and all or none."""

import hashlib
import json
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from cosim.base.errors import InputError
from cosim.base.files import real_path

RECORD = ".cosim-files.json"  # the name and the SHA-256 of each file that cosim wrote here
_TABLES = "voltages", "loadings", "sources"
_FIGURES = "one_line", "feeder_load", "voltage_range", "customers_off"
_FIRST_FILES = "plan.json", "plan.csv", "replay.dss", "report.html", *(f"{t}.csv" for t in _TABLES)
PLAN_FILES = *_FIRST_FILES, "order.xlsx", "restoration.csv"
CASE_FILES = "case.json", "scenario.toml", "plan.json"
SERIES_FILES = "series.json", "report.html", *(f"{table}.csv" for table in _TABLES)
PICKUP_FILES = "pickup.json", "pickup.csv", "feeders.csv", "cold_load.csv", "report.html"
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


def check_folder(
    folder: Path,
    names: Iterable[str],
    model_files: Iterable[str | Path] = (),
    inputs: Iterable[Path] = (),
) -> None:
    """Refuses to write these files among a model's, or at the cost of an input or a user's file."""
    with _naming_failures(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a file, not a folder.")
        here = real_path(folder)
        for path in sorted(Path(path) for path in model_files if Path(path).parent == here):
            cause = f"this is the model's folder: it reads {path.name} there"
            raise InputError(f"{folder}: {cause}. Write the results elsewhere.")
        own = own_files(folder)
        replaced = {real_path(folder / name) for name in own}
        for path in (path for path in inputs if real_path(path) in replaced):
            raise InputError(f"{path}: the results would overwrite it. Write them elsewhere.")
        for path in (folder / name for name in names if name not in own):
            if path.exists() or path.is_symlink():
                raise InputError(
                    f"{path}: cosim did not write this file, or it was changed since. "
                    "Move it, or write the results elsewhere."
                )


@contextmanager
def replacing_results(
    folder: Path, keep: Collection[str] = (), spoilt: Collection[str] = ()
) -> Iterator[Path]:
    """A scratch folder whose files replace all that cosim wrote here before, but for `keep`.

    The files that are named as `spoilt` go too, whoever changed them.
    """
    with _scratch_in(folder) as scratch:
        yield scratch
        new = {name: _digest(scratch / name) for name in _files(scratch)}
        check_folder(folder, new.keys() - set(spoilt))
        own = own_files(folder)
        outdated = sorted({*own, *spoilt} - new.keys() - set(keep))
        with _Changes(folder, scratch) as changes:
            # Both versions are on record while the files move, so that a crash blocks nothing.
            changes.record([*own.items(), *new.items()])
            for name in (*outdated, *new):
                changes.replace(name)
            changes.record([*((name, own[name]) for name in keep if name in own), *new.items()])


@contextmanager
def writing_into(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are complete."""
    with _scratch_in(folder) as scratch:
        yield scratch
        with _Changes(folder, scratch) as changes:
            for name in _files(scratch):
                changes.replace(name)


@contextmanager
def _naming_failures(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from None


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    # A folder from tempfile is private, and on Windows its files stay so when they are moved out.
    scratch = folder / f".writing-{secrets.token_hex(6)}"
    try:
        with _naming_failures(folder):
            scratch.mkdir(parents=True)
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


class _Changes:
    """Changes to a folder, which are all undone if one of them fails."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.folder, self.scratch = folder, scratch
        self._earlier: dict[str, Path | None] = {}  # a copy of each file that has been changed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for name, copy in reversed(self._earlier.items()) if failure else ():
            with suppress(OSError):
                self._put(copy, self.folder / name)
        for subfolder in {(self.folder / name).parent for name in self._earlier} - {self.folder}:
            with suppress(OSError):
                subfolder.rmdir()

    def record(self, files: list[tuple[str, str]]) -> None:
        (self.scratch / RECORD).write_text(json.dumps(files), "utf-8")
        self.replace(RECORD)

    def replace(self, name: str) -> None:
        """With the scratch folder's file of this name, or with nothing if it has none."""
        new, target = self.scratch / name, self.folder / name
        copy = self.scratch / f".earlier-{len(self._earlier)}" if target.exists() else None
        try:
            if copy:
                shutil.copystat(target, shutil.copyfile(target, copy))  # copy2 fails under Wine
            self._put(new if new.exists() else None, target)
        except OSError as error:
            raise InputError(
                f"{target}: cannot be replaced: {error.strerror}. If another program has it open, "
                "close it. Nothing in the folder was changed."
            ) from None
        self._earlier.setdefault(name, copy)

    def _put(self, file: Path | None, target: Path) -> None:
        if file:
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        else:
            target.unlink(missing_ok=True)


def _files(folder: Path) -> list[str]:
    """A case is done once its case.json is there, so that comes last."""
    files = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(files, key=lambda name: (name == "case.json", name))


def own_files(folder: Path) -> dict[str, str]:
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
        each for each in recorded if real_path(folder / each[0]).is_relative_to(real_path(folder))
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
