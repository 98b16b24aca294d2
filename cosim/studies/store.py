"""The folder of a sweep: one folder for each case, saved as it finishes."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from cosim import __version__
from cosim.base.errors import InputError
from cosim.base.files import read_text
from cosim.base.output import CASE_FILES, RECORD, check_folder, own_files, replacing_results
from cosim.inputs.scenario import Scenario, load_scenario
from cosim.report.summary import to_json
from cosim.studies.cases import Case
from cosim.studies.worker import Outcome

FORMAT = 1
_FIGURES = "lost_kw", "restored_kw", "unserved_kwh", "v_min", "v_max", "max_loading"
_SEARCH_KEYS = "time_limited", "stopped", "obstacle", "bound", "seconds", "alternatives", "rounds"


def check_case(folder: Path, case: Case, inputs: Iterable[Path] = ()) -> None:
    home, files = folder / case.name, case.variant.files
    check_folder(
        home, sorted(set(CASE_FILES) - _spoilt(home)), files.paths if files else (), inputs
    )


def _spoilt(home: Path) -> set[str]:
    """The files of a case that hold nothing of a user's, whatever has happened to them."""
    spoilt = {"case.json"}
    try:
        _read(home / "plan.json")
    except InputError:
        spoilt.add("plan.json")
    return spoilt if (home / RECORD).exists() else set()


def save_case(folder: Path, case: Case, outcome: Outcome) -> None:
    home, files = folder / case.name, case.variant.files
    note = {"format": FORMAT, "key": case.key if outcome.plan else None, "version": __version__}
    with replacing_results(home, spoilt=_spoilt(home)) as scratch:
        if outcome.plan and files:
            (scratch / "scenario.toml").write_text(as_toml(case.scenario), "utf-8")
            (scratch / "plan.json").write_text(to_json(outcome.plan), "utf-8")
            note |= {"model": files.fingerprint, "plan": _checksum(outcome.plan)}
        note |= {key: value for key, value in vars(outcome).items() if key != "plan"}
        (scratch / "case.json").write_text(to_json(note), "utf-8")


def _checksum(plan: Mapping[str, Any]) -> str:
    """Of what `cosim report` leaves as it is, as long as the model is the same."""
    text = json.dumps([plan.get(key) for key in ("verified", "steps", *_FIGURES)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def as_toml(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_unset=True, exclude_none=True))


def load_case(folder: Path, case: Case) -> Outcome | None:
    """The saved outcome, if it is verified and neither it nor what it depends on has changed."""
    home = folder / case.name
    try:
        note, plan = (_read(home / name) for name in ("case.json", "plan.json"))
        saved = note["format"], note["key"], note["status"], note["plan"]
        is_same = saved == (FORMAT, case.key, "verified", _checksum(plan))
        if is_same and "plan.json" in own_files(home):
            return Outcome(note["status"], note["reason"], note["seconds"], plan)
    except (InputError, KeyError):
        pass
    return None


def expand_case(home: Path, figures: str | None = None) -> list[str]:
    """Replay a saved case, and write all that `cosim plan` would. Returns what has changed.

    A plan from an earlier version may break one of today's rules. Its report then shows that.
    """
    from cosim.interface.api import validate
    from cosim.planning.proving.bound import find_bound
    from cosim.repairs.bound import with_energy_bound
    from cosim.report.folder import write_folder
    from cosim.report.readings import PlanReadings

    if not (home / "scenario.toml").is_file():
        raise InputError(f"{home}: not the folder of a sweep's case: it has no scenario.toml.")
    scenario = load_scenario(home / "scenario.toml")
    note = _read(home / "case.json") if (home / "case.json").is_file() else {}
    saved, result = _read(home / "plan.json"), validate(scenario, home / "plan.json")
    record, summary = result._record, result.summary()
    changes = list(_changes(note, saved, summary, record.model.files.fingerprint))
    if not result.holds and note.get("version") == __version__:
        cause = f"the plan no longer holds, so run the sweep again: {result.violations[0]}"
        raise InputError(" ".join([f"{home}: {cause}.", *changes]))
    summary |= {key: saved[key] for key in _SEARCH_KEYS if key in saved}
    bound = find_bound(record.problem, record.ranges, record.totals.restored_kw)
    summary["bound"] = with_energy_bound(bound, record).as_dict()
    if not result.holds:
        changes = [f"The plan no longer holds, so run the sweep again: {result.violations[0]}."]
    summary["warnings"] = [*changes, *summary["warnings"]]
    record = replace(record, warnings=tuple(summary["warnings"]))
    series = PlanReadings(record)
    write_folder(home, record, summary, result.order, series, False, figures, keep=CASE_FILES)
    return changes


def is_verified(home: Path) -> bool:
    return bool(_read(home / "plan.json")["verified"])


def _changes(
    note: Mapping[str, Any], saved: Mapping[str, Any], now: Mapping[str, Any], fingerprint: str
) -> Iterator[str]:
    """Another version cleans a model in its own way, so then only the figures can tell."""
    advice = "The steps are judged anew, but a new sweep may find better ones."
    if note.get("version") == __version__ and note.get("model", fingerprint) != fingerprint:
        yield f"The model has changed since this case was planned. {advice}"
    elif any(_differs(saved.get(key), now[key]) for key in _FIGURES):
        yield f"The model, the scenario or cosim has changed since this case was planned. {advice}"


def _differs(saved: Any, now: Any) -> bool:
    are_numbers = isinstance(saved, int | float) and isinstance(now, int | float)
    return are_numbers and not math.isclose(saved, now, rel_tol=1e-3)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError):
        raise InputError(f"{path}: not a JSON object.") from None
