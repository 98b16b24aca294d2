"""The independent cases and referee that the scripts measure against, and timed processes."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SHARED = Path(__file__).resolve().parents[2] / "shared"
FOLDERS = "hard", "operator", "time", "underway"
COSIM = sys.executable, "-m", "cosim"


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    status: int
    output: str

    @property
    def answer(self) -> dict[str, Any]:
        return json.loads(self.output)


@dataclass(frozen=True)
class Row:
    """The figures that a case has to reach."""

    restored_kw: float
    operations: int
    unserved_kwh: float

    def is_met_by(self, verdict: dict[str, Any]) -> bool:
        kw = verdict["restored_kw"] / self.restored_kw if self.restored_kw else 1
        few = verdict["operations"] <= self.operations + max(2, self.operations // 5)
        soon = verdict["unserved_kwh"] <= 1.1 * self.unserved_kwh + 1
        return verdict["holds"] and (kw > 1.01 or (kw >= 0.99 and few and soon))


def run(*command: object) -> Run:
    """A whole process, from its start to its end. Memory is its peak resident size on Linux."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.monotonic()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.monotonic() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if "Traceback" in (said := errors.read()) or process.returncode not in (0, 1):
            sys.exit(f"failed: {' '.join(map(str, command))}\n{said}")
        return Run(seconds, usage.ru_maxrss / 1024, process.returncode, output.read())


def referee(shared: Path, scenario: Path, plan: Path) -> Run:
    return run(sys.executable, "-B", shared / "referee.py", scenario, plan)


def table(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Prints Markdown, a row at a time, and returns the rows."""
    seen: list[dict[str, Any]] = []
    for row in rows:
        if not seen:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
        seen.append(row)
    return seen


def rows(shared: Path, names: list[str]) -> dict[str, Row]:
    """Those of the table, and of the plans that lie beside their cases in the folders."""
    if not (page := shared / "cases" / "README.md").is_file():
        sys.exit(f"{page}: no such file. Name the folder of the cases with --shared.")
    found = re.findall(r"\| `(\w+)` \| [\d.]+ \| ([\d.]+) \| (\d+) \| (\d+)", page.read_text())
    known = {name: Row(float(kw), int(count), float(kwh)) for name, kw, count, kwh in found}
    names = names or [
        *known,
        *(
            f"{name}/{p.stem}"
            for name in FOLDERS
            for p in sorted(page.parent.glob(f"{name}/*.toml"))
        ),
    ]
    for name in (name for name in names if name not in known):
        files = (page.parent / f"{name}.{kind}" for kind in ("toml", "json"))
        verdict = referee(shared, *files).answer
        known[name] = Row(verdict["restored_kw"], verdict["operations"], verdict["unserved_kwh"])
    return {name: known[name] for name in names}
