"""The folder of a sweep: one folder for each case, saved as it finishes."""

import json
from pathlib import Path
from typing import Any

import tomli_w

from cosim import __version__
from cosim.errors import InputError
from cosim.files import read_text
from cosim.output import CASE_FILES, RECORD, check_folder, replacing_results
from cosim.report.summary import to_json
from cosim.scenario import Scenario, load_scenario
from cosim.studies.cases import Case
from cosim.studies.worker import Outcome

FORMAT = 1
_SEARCH_KEYS = "time_limited", "stopped", "bound", "seconds", "alternatives", "rounds"


def check_case(folder: Path, case: Case) -> None:
    """In a case's own folder, a file of these names that was spoilt is only to be made again."""
    home, files = folder / case.name, case.variant.files
    check_folder(home, () if (home / RECORD).exists() else CASE_FILES, files.paths if files else ())


def save_case(folder: Path, case: Case, outcome: Outcome) -> None:
    """case.json goes first and returns last, so that a case that is half written is redone."""
    home = folder / case.name
    note = {"format": FORMAT, "key": case.key if outcome.plan else None, "version": __version__}
    with replacing_results(home) as scratch:
        for name in CASE_FILES if (home / RECORD).exists() else ():
            (home / name).unlink(missing_ok=True)
        if outcome.plan:
            (scratch / "scenario.toml").write_text(as_toml(case.scenario), "utf-8")
            (scratch / "plan.json").write_text(to_json(outcome.plan), "utf-8")
        note |= {key: value for key, value in vars(outcome).items() if key != "plan"}
        (scratch / "case.json").write_text(to_json(note), "utf-8")


def as_toml(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_unset=True, exclude_none=True))


def load_case(folder: Path, case: Case) -> Outcome | None:
    """The saved outcome, if it is verified and nothing that it depends on has changed."""
    try:
        note, plan = (_read(folder / case.name / name) for name in ("case.json", "plan.json"))
        if (note["format"], note["key"], note["status"]) == (FORMAT, case.key, "verified"):
            return Outcome(note["status"], note["reason"], note["seconds"], plan)
    except (InputError, KeyError):
        pass
    return None


def expand_case(home: Path, figures: str | None = None) -> None:
    """Replay a saved case, and write all that `cosim plan` would."""
    from cosim.api import validate
    from cosim.report.folder import write_folder
    from cosim.report.tables import Series

    if not (home / "scenario.toml").is_file():
        raise InputError(f"{home}: not the folder of a sweep's case: it has no scenario.toml.")
    scenario = load_scenario(home / "scenario.toml")
    if (home / "case.json").is_file() and "version" not in _read(home / "case.json"):
        # Version 0.1 left out an empty list, and meant by it that nothing trips.
        scenario = scenario.changed({"switching.protective": scenario.switching.protective})
    saved, result = _read(home / "plan.json"), validate(scenario, home / "plan.json")
    if not result.holds:
        raise InputError(
            f"{home}: the plan no longer holds, so run the sweep again: {result.violations[0]}"
        )
    summary = result.summary() | {key: saved[key] for key in _SEARCH_KEYS if key in saved}
    series = Series(result._record, None, ())
    write_folder(home, result._record, summary, series, False, figures, keep=CASE_FILES)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError):
        raise InputError(f"{path}: not a JSON object.") from None
