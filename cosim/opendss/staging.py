"""A clean, self-contained copy of a model's files, which the engine runs in their place.

OpenDSS reads the language. This module looks only at the first word of each line and at file
names, so that a model saved on Windows opens anywhere and can neither write nor run anything.
Line numbers are kept, so that the engine's errors point into the owner's files.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

from opendssdirect import dss

from cosim.errors import InputError
from cosim.files import locate, read_bytes, read_text
from cosim.names import did_you_mean

DEEPEST_REDIRECT = 50
MOST_FILES = 100_000

# Commands that show, write or run something, and change nothing in the circuit.
_SKIPPED = frozenset(
    [
        "_showcontrolqueue",
        "about",
        "abort",
        "alignfile",
        "clone",
        "closedi",
        "comhelp",
        "comparecases",
        "connect",
        "cvrtloadshapes",
        "di_plot",
        "disconnect",
        "distribute",
        "doscmd",
        "dump",
        "estimate",
        "export",
        "exportoverloads",
        "exportvviolations",
        "fileedit",
        "formedit",
        "giscoords",
        "help",
        "newactor",
        "panel",
        "plot",
        "quit",
        "rephase",
        "save",
        "show",
        "top",
        "uuids",
        "vdiff",
        "visualize",
        "wait",
        "yearlycurves",
    ]
)
_SKIPPED_OPTIONS = frozenset(
    [
        "activeactor",
        "casename",
        "cpu",
        "datapath",
        "demandinterval",
        "diverbose",
        "editor",
        "log",
        "overloadreport",
        "parallel",
        "querylog",
        "recorder",
        "showexport",
        "tracecontrol",
        "voltexceptionreport",
    ]
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}"']+)"""
_FIRST_WORD = re.compile(r"""[\s,]*["'(\[{]?([^\s,="')\]}]*)["')\]}]?\s*(=?)""")
_FILE_ARGUMENT = re.compile(r"""[\s,]*(?:file\s*=\s*)?(?:(["'(\[{])(.*?)["')\]}]\s*$|(.*))""", re.I)
_DATA_FILE = re.compile(rf"(?<![\w.%-])(file|csv\w*|pqcsv\w*|sng\w*|dbl\w*)\s*=\s*{_VALUE}", re.I)
_SETTING = re.compile(rf"([\w%]+)\s*=\s*{_VALUE}")
_LIBRARY = re.compile(rf"\b(userm\w*|shaftm\w*|dynadll)\s*=\s*{_VALUE}", re.I)
_SAVE_ACTION = re.compile(r"""\baction\s*=\s*["'(\[]?(?:dbl|sng)\w*["')\]]?""", re.I)
_CODE = re.compile(r"""(?:[^!/"']+|"[^"]*"|'[^']*'|/(?!/)|["'])*""")


@dataclass
class ModelFiles:
    """Everything that a model needs, by staged name. It can travel to another machine."""

    contents: dict[str, bytes] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    entries: list[str] = field(default_factory=list)  # the scripts to run, in order
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for name, content in sorted(self.contents.items()):
            digest.update(f"{name}:{len(content)}:".encode() + content)
        return digest.hexdigest()


def stage_model(master: Path, commands: Sequence[str], commands_origin: str) -> ModelFiles:
    stager = _Stager(master.parent)
    entries = [stager.script(master)]
    if commands:
        entries.append(stager.text("\n".join(commands), commands_origin, master.parent))
    stager.files.entries = entries
    return stager.files


class _Stager:
    def __init__(self, root: Path) -> None:
        self.files = ModelFiles()
        self.root = root
        self.reading: list[Path] = []
        self.data_files: dict[Path, str] = {}

    def script(self, path: Path) -> str:
        self.reading.append(path.resolve())
        name = self.text(read_text(path), self._label(path), path.parent)
        self.reading.pop()
        return name

    def text(self, text: str, origin: str, folder: Path) -> str:
        name = self._reserve(origin, ".dss")
        lines, in_comment = [], False
        for number, line in enumerate(text.split("\n"), start=1):
            if in_comment or line.lstrip().startswith("/*"):
                in_comment, line = "*/" not in line, ""
            try:
                line, folder = self._clean(line, folder)
            except _BadLineError as error:
                raise InputError(f"{origin}, line {number}: {error}") from None
            lines.append(line)
        self.files.contents[name] = "\n".join(lines).encode() + b"\n"
        return name

    def _clean(self, line: str, folder: Path) -> tuple[str, Path]:
        """The line as the engine should see it, and the folder that later lines refer to."""
        if "!" in line or "//" in line:
            line = line[: _match(_CODE, line).end()]
        first = _match(_FIRST_WORD, line)
        command = "" if first[2] else _spelt_out(first[1].lower(), "Command")
        rest = line[first.end() :]
        if first[1].startswith("@"):
            raise _BadLineError(f"a variable ({first[1]}) cannot stand for a command.")
        if command in _SKIPPED:
            return "", folder
        if command == "cd":
            return "", locate(_file_argument(rest), folder) or folder
        if command in ("redirect", "compile"):
            path = self._find(_file_argument(rest), folder)
            if path.resolve() in self.reading or len(self.reading) > DEEPEST_REDIRECT:
                chain = " -> ".join(file.name for file in [*self.reading, path])
                raise _BadLineError(f"the files redirect in a loop: {chain}.")
            return f"Redirect {self.script(path)}", path.parent if command == "compile" else folder
        if command in ("buscoords", "latlongcoords"):
            try:
                return f"{command} {self._data(_file_argument(rest), folder)}", folder
            except _BadLineError as error:
                self.files.warnings.append(f"No coordinates: {error}")
                return "", folder
        if command in ("set", "solve", "solveall"):
            for key, value in _SETTING.findall(rest):
                if _spelt_out(key.lower(), "Option") == "datapath":
                    folder = locate(_unquoted(value), folder) or folder
            line = f"{command.removesuffix('all')} {_SETTING.sub(_harmless_option, rest)}"
        return self._clean_properties(line, folder), folder

    def _clean_properties(self, line: str, folder: Path) -> str:
        lower = line.lower()
        if not any(hint in lower for hint in ("file", "csv", "sng", "dbl", "userm", "ftm", "dll")):
            return line
        if (library := _LIBRARY.search(line)) and _unquoted(library[2]).lower() not in ("", "none"):
            raise _BadLineError(f"{library[0]} loads a program library, which cosim does not do.")

        def staged(found: re.Match[str]) -> str:
            binary = found[1].lower().startswith(("sng", "dbl"))
            return f"{found[1]}={self._data(_unquoted(found[2]), folder, binary)}"

        return _DATA_FILE.sub(staged, _SAVE_ACTION.sub("", line))

    def _data(self, written: str, folder: Path, binary: bool = False) -> str:
        path = self._find(written, folder)
        if path not in self.data_files:
            name = self.data_files[path] = self._reserve(self._label(path), ".dat")
            self.files.contents[name] = read_bytes(path) if binary else read_text(path).encode()
        return self.data_files[path]

    def _find(self, written: str, folder: Path) -> Path:
        first_word = re.split(r"[\s,]", written)[0]
        for name in (written, f"{written}.dss", first_word):
            if (path := locate(name, folder)) and path.is_file():
                return path
        siblings = [file.name for file in folder.glob("*")]
        raise _BadLineError(f'no file "{written}".{did_you_mean(written, siblings)}')

    def _reserve(self, origin: str, suffix: str) -> str:
        if len(self.files.origins) >= MOST_FILES:
            raise InputError(f"{origin}: the model has more than {MOST_FILES:,} files.")
        name = f"staged{len(self.files.origins)}{suffix}"
        self.files.origins[name] = origin
        return name

    def _label(self, path: Path) -> str:
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)


class _BadLineError(Exception):
    """What is wrong with a line; the caller knows which line."""


def _match(pattern: re.Pattern[str], text: str) -> re.Match[str]:
    found = pattern.match(text)
    assert found, "these patterns also match the empty string"
    return found


def _file_argument(text: str) -> str:
    found = _match(_FILE_ARGUMENT, text)
    return (found[2] if found[1] else found[3]).strip()


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _harmless_option(found: re.Match[str]) -> str:
    return "" if _spelt_out(found[1].lower(), "Option") in _SKIPPED_OPTIONS else found[0]


@cache
def _spelt_out(word: str, kind: str) -> str:
    """The command or option that the engine takes `word` for: the first that starts with it."""
    count, name = getattr(dss.Executive, f"Num{kind}s")(), getattr(dss.Executive, kind)
    known = [name(index + 1).lower() for index in range(count)]
    if not word or word in known:
        return word
    return next((full for full in known if full.startswith(word)), word)
