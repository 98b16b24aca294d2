"""A model's files as one clean, self-contained script, which the engine runs in their place.

It opens anywhere, though it was saved on Windows, and it can neither write nor run anything. Each
line knows where it came from, so that the engine's errors point into the owner's files.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from pathlib import Path, PureWindowsPath

from cosim.base.encoding import WESTERN, decode
from cosim.base.errors import InputError
from cosim.base.files import locate, read_bytes, real_path
from cosim.base.names import counted, did_you_mean, listing
from cosim.opendss.files import allowed, points
from cosim.opendss.files.cleaner import Cleaner
from cosim.opendss.files.language import BadLineError, items, quoted
from cosim.opendss.files.spellings import Spellings, with_its_utf_8
from cosim.opendss.files.spool import Spool

DEEPEST_REDIRECT = 50
MOST_FILES = 100_000
MOST_BUSES = 250_000
_MOST_BYTES_TWICE = 50_000_000
_UP_TO_A_LINE_FEED = re.compile(r"^.*", re.MULTILINE)
_LONGEST_LINE = 10_000  # that stays in memory; a longer one is a year of numbers
_SPOOLED = re.compile(r"^redirect (cosim_line_\d+\.dss)$", re.MULTILINE)
_METER = re.compile(rf"\S+ \W?({'|'.join(sorted(allowed.METER_CLASSES))})\.", re.IGNORECASE)
# The usual ways to name a bus. Any other is counted once the model is loaded.
_BUSES = re.compile(
    r"""\bbus[12]?\s*=\s*["']?([^\s,"']+)|\bbuses\s*=\s*\W([^\])}"']+)"""
    r"""|^new "line\.[^"]*" ([^\s=]+[\s,]+[^\s=]+)(?:\s|$)""",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"(!|//).*")
_JSON = re.compile(r"""\s*\{\s*["}]""")
_POINTS = re.compile(r"\{dblfile=(cosim_points_\w+\.dat)\}")
_STAGED = re.compile(r"cosim_data_\d+\.dat")


@dataclass
class Passage:
    """Clean lines from one file. One that solves the circuit stands alone."""

    origin: str
    solves: bool
    optional: bool = False  # the model loads though these lines fail
    lines: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)


@dataclass
class ModelFiles:
    """Everything that a model needs. It can travel to another machine, so paths are text."""

    passages: list[Passage] = field(default_factory=list)
    data: Spool = field(default_factory=Spool)  # by staged name
    data_paths: dict[str, str] = field(default_factory=dict)
    paths: set[str] = field(default_factory=set)  # of every file that was read
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for line in (line for passage in self.passages for line in passage.lines):
            digest.update(f"{line}\n".encode())
        for name, content in self.data.items():
            digest.update(f"{name}:{len(content)}:".encode() + content)
        return digest.hexdigest()

    @property
    def fits_twice(self) -> bool:
        """Whether two engines at once are worth their memory."""
        return self.data.size < _MOST_BYTES_TWICE

    def with_own_paths(self, script: str) -> str:
        """A script that reads the owner's data files where they are."""
        script = _SPOOLED.sub(lambda line: self.data[line[1]].decode(), script)
        script = _STAGED.sub(lambda name: quoted(self.data_paths.get(name[0], name[0])), script)
        return _POINTS.sub(lambda found: self._as_text(found[1]), script)

    def _as_text(self, staged: str) -> str:
        if staged in self.data_paths:
            return f"{{file={quoted(self.data_paths[staged])}}}"
        return f"[{points.as_a_list(self.data[staged])}]"


def stage_model(
    master: Path, commands: Sequence[str], commands_origin: str, encoding: str = ""
) -> ModelFiles:
    stager = _Stager(master.parent, encoding)
    stager.read_script(master)
    stager.finish()
    stager.folder = master.parent
    stager.read_lines("\n".join(commands), commands_origin)
    stager.finish()
    stager.keep_or_drop_meters()
    for refusal in stager.cleaner.refusals():
        raise InputError(f"{master.name}: {refusal}")
    files = stager.files
    files.warnings += [*stager.stand_ins(), *stager.cleaner.warnings()]
    if names := listing(stager.guessed):
        files.warnings.append(
            f"Read as Windows-1252: {names}. If names look wrong, set the scenario's encoding."
        )
    return files


def _lines_of(text: str) -> Iterator[str]:
    """With any system's line ends. One at a time, since a file of shapes can be very large."""
    for found in _UP_TO_A_LINE_FEED.finditer(text):
        yield from found[0].removesuffix("\r").split("\r")


class _Stager:
    def __init__(self, root: Path, encoding: str) -> None:
        self.files, self.cleaner = ModelFiles(), Cleaner(self)
        self.root, self.folder, self.encoding = root, root, encoding
        self.guessed: dict[str, None] = {}
        self._spellings = Spellings()
        self._reading: list[Path] = []
        self._staged: dict[tuple[Path, bool], str] = {}
        self._files_read, self._place = 0, ("", 0)
        self._buses: set[str] = set()
        self._meter_errors: list[InputError] = []
        self._stand_ins: dict[tuple[str, Path], dict[str, str]] = {}  # by the two folders

    def stand_ins(self) -> Iterator[str]:
        """One warning for each folder that is read in place of another."""
        for found in self._stand_ins.values():
            first, *others = found.values()
            yield first + f" So it is with {counted(len(others), 'more file')} there." * bool(
                others
            )

    def read_script(self, path: Path) -> None:
        self._reading.append(real_path(path))
        self.folder = path.parent
        text, encoding = decode(self._bytes(path), self._label(path), self.encoding)
        if _JSON.match(text):
            raise InputError(
                f"{self._label(path)}: this is JSON, and cosim reads a model only as OpenDSS "
                'commands. If it is a model in DSS\'s JSON form, load it and run "Save Circuit".'
            )
        self.read_lines(text, self._label(path), encoding in WESTERN and not self.encoding)
        self._reading.pop()

    def read_lines(self, text: str, origin: str, is_guessed: bool = False) -> None:
        """`is_guessed` says that the text was not Unicode, and was taken to be Western."""
        in_comment = False
        for number, line in enumerate(_lines_of(text.replace("\0", "")), start=1):
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
                continue
            self._place = origin, number
            try:
                meant = with_its_utf_8(line) if is_guessed else line
                if is_guessed and meant == line and self._spellings.add(_COMMENT.sub("", line)):
                    self.guessed[origin] = None
                for clean in self.cleaner.clean(meant):
                    self._add(clean, origin, number)
            except BadLineError as error:
                raise InputError(f"{origin}, line {number}: {error}") from None

    def finish(self) -> None:
        for clean in self.cleaner.finish():
            self._add(clean, *self._place)

    def defer_meter_error(self, error: BadLineError) -> None:
        """The error counts only if a later command needs the meters."""
        origin, number = self._place
        self._meter_errors.append(InputError(f"{origin}, line {number}: {error}"))

    def keep_or_drop_meters(self) -> None:
        """Meters and sensors stay only in a model that has a command which works from them."""
        passages = self.files.passages
        commands = {line.partition(" ")[0] for passage in passages for line in passage.lines}
        if not commands.isdisjoint(allowed.METERED_COMMANDS):
            if self._meter_errors:
                raise self._meter_errors[0]
            return
        for passage in passages:
            kept = [not _METER.match(line) for line in passage.lines]
            passage.lines = list(compress(passage.lines, kept))
            passage.numbers = list(compress(passage.numbers, kept))
        passages[:] = [passage for passage in passages if passage.lines]

    def include(self, name: str, whole: str, and_stay: bool) -> None:
        path, folder = self._find(name, whole), self.folder
        if real_path(path) in self._reading:
            chain = " -> ".join(file.name for file in [*self._reading, path])
            raise BadLineError(f"the files redirect in a loop: {chain}.")
        if len(self._reading) > DEEPEST_REDIRECT:
            raise BadLineError(f"the Redirects are too deep: the limit is {DEEPEST_REDIRECT}.")
        self.read_script(path)
        self.folder = path.parent if and_stay else folder

    def data(self, name: str, binary: bool, whole: str = "") -> str:
        path = self._find(name, whole)
        if (path, binary) not in self._staged:
            staged = self._staged[path, binary] = f"cosim_data_{len(self._staged)}.dat"
            content = self._bytes(path) if binary else self._text(path).encode()
            self.files.data.add(staged, content)
            self.files.data_paths[staged] = real_path(path).as_posix()
        return self._staged[path, binary]

    def points(self, source: str, count: int, is_a_file: bool) -> str | None:
        """The staged name of these numbers, or of those in this file; None if they are unusual."""
        if is_a_file:
            path = self._find(source, "")
            doubles = points.from_a_column(self._text(path), count)
        else:
            doubles = points.from_a_list(source, count)
        if doubles is None:
            return None
        staged = f"cosim_points_{hashlib.sha1(doubles).hexdigest()}.dat"  # shapes share files
        if staged not in self.files.data:
            self.files.data.add(staged, doubles)
        if is_a_file:
            self.files.data_paths[staged] = real_path(path).as_posix()
        return staged

    def coordinates(self, name: str, whole: str) -> str | None:
        try:
            return self.data(name, False, whole)
        except BadLineError as error:
            self.files.warnings.append(f"No coordinates: {error}")
            return None

    def change_folder(self, name: str) -> None:
        self.folder = locate(name, self.folder) or self.folder

    def _add(self, line: str, origin: str, number: int) -> None:
        passages, command = self.files.passages, line.partition(" ")[0]
        solves, optional = command in allowed.SOLVING_COMMANDS, command in allowed.OPTIONAL_COMMANDS
        last = passages[-1] if passages else None
        if solves or not last or last.solves or (last.origin, last.optional) != (origin, optional):
            passages.append(Passage(origin, solves, optional))
        self._count_buses(line)
        if len(line) > _LONGEST_LINE:
            name = f"cosim_line_{len(self.files.data)}.dss"
            self.files.data.add(name, line.encode())
            line = f"redirect {name}"
        passages[-1].lines.append(line)
        passages[-1].numbers.append(number)

    def _count_buses(self, line: str) -> None:
        """The engine would take many minutes to say that there are too many."""
        if line == "clear":
            self._buses.clear()
        for found in _BUSES.findall(line if len(line) <= _LONGEST_LINE else ""):
            self._buses.update(bus.partition(".")[0] for bus in items("".join(found).lower()))
        if len(self._buses) > MOST_BUSES:
            raise BadLineError(
                f"by here, the model has more than the limit of {MOST_BUSES:,} buses."
            )

    def _find(self, name: str, whole: str) -> Path:
        for tried in filter(None, (name, f"{name}.dss", whole)):
            if (path := locate(tried, self.folder)) and path.is_file():
                elsewhere = PureWindowsPath(tried).drive and not Path(tried).exists()
                if elsewhere or tried not in (name, f"{name}.dss"):
                    origin, number = self._place
                    folders = str(PureWindowsPath(name).parent), path.parent
                    self._stand_ins.setdefault(folders, {}).setdefault(
                        name,
                        f'{origin}, line {number}: there is no file "{name}", '
                        f"so {self._label(path)} is read in its place.",
                    )
                return path
        siblings = [file.name for file in self.folder.glob("*")]
        raise BadLineError(f'no file "{name}".{did_you_mean(name, siblings)}')

    def _bytes(self, path: Path) -> bytes:
        self._files_read += 1
        if self._files_read > MOST_FILES:
            raise InputError(
                f"{self._label(path)}: the model reads more than {MOST_FILES:,} files."
            )
        self.files.paths.add(str(real_path(path)))
        return read_bytes(path)

    def _text(self, path: Path) -> str:
        return decode(self._bytes(path), self._label(path), self.encoding)[0]

    def _label(self, path: Path) -> str:
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)
