"""`plan`, `validate` and `return_to_normal`: from a scenario to a result."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.base.budget import Budget, Mechanism
from cosim.base.clock import Clock, Progress
from cosim.base.errors import InputError
from cosim.base.output import check_folder, own_files, replacing_results
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.inputs.steps import Step, Violation
from cosim.interface.repair import after_the_repair
from cosim.interface.results import Plan, Result, Validation, WayBack
from cosim.interface.situation import SituationReader
from cosim.interface.solving import find_plan, work_for
from cosim.interface.verifying import judge
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.opendss.reading.model import Model
from cosim.orders.sources import Source

AnyOrder = str | Path | Result | Iterable[Step | Mapping[str, Any]]
MOST_ALTERNATIVES = 20


def plan(
    scenario: Scenario | str | Path,
    *,
    progress: Progress | None = None,
    alternatives: int = 0,
    done: AnyOrder | None = None,
    now: float | str | None = None,
    start: str | None = None,
) -> Plan:
    """The best plan that was found within the time limit, and verified in a fresh engine.

    `progress` is called with a short sentence at the start of each phase. `alternatives` is the
    most other plans that are wanted. `done` and `now` take the place of the scenario's, and `start`
    is the time of day at minute 0, for a log that does not say.
    """
    scenario = _as_of(scenario, now)
    clock = Clock(scenario.solver.time_limit)
    return plan_against(
        clock, scenario, progress=progress, alternatives=alternatives, done=done, start=start
    )


def plan_against(
    clock: Clock,
    scenario: Scenario,
    model: Model | None = None,
    progress: Progress | None = None,
    in_full: bool = True,
    without: Collection[Mechanism] = (),
    alternatives: int = 0,
    check: Callable[[Model], object] = lambda _: None,
    done: AnyOrder | None = None,
    start: str | None = None,
) -> Plan:
    """`plan`, for callers whose clock is running or who have read the model already.

    `check` may refuse the model before the search begins.
    """
    if not 0 <= alternatives <= MOST_ALTERNATIVES:
        raise InputError(f"alternatives: should be from 0 to {MOST_ALTERNATIVES}.")
    progress = progress or (lambda _: None)
    progress(f"Reading {scenario.network.name}")
    with clock.timing("read"):
        situation = SituationReader(scenario, model, _log(done), start).situation()
        check(situation.model)
    return find_plan(situation, clock, progress, in_full, alternatives, without)


def validate(
    scenario: Scenario | str | Path,
    plan: AnyOrder,
    *,
    done: AnyOrder | None = None,
    now: float | str | None = None,
    start: str | None = None,
) -> Validation:
    """Replay a plan from anywhere: a .json, .csv or .xlsx file, a result, a table or steps."""
    reader = SituationReader(_as_of(scenario, now), done=_log(done), start=start)
    situation = reader.situation(table := reader.table(_source(plan)))
    order = reader.order(table, situation.problem)
    record = judge(situation, order.steps, Clock(math.inf))
    record = replace(
        record,
        violations=(*order.violations, *record.violations),
        warnings=tuple(dict.fromkeys([*order.warnings, *record.warnings])),
    )
    return Validation(record, order.reading, situation.files)


def return_to_normal(
    scenario: Scenario | str | Path, plan: AnyOrder, *, at: float | None = None
) -> WayBack:
    """The way from the end of a plan to the normal state, once the faults are repaired.

    It starts at the minute `at` of the plan: by default, when the repair or the horizon ends.
    """
    clock = Clock((scenario := as_scenario(scenario)).solver.time_limit)
    with clock.timing("read"):
        reader = SituationReader(scenario)
        reader.settle_faults(table := reader.table(_source(plan)), trust_the_order=True)
        planned = reader.situation(table)
        order = reader.order(table, planned.problem)
        warnings = (*(order.warnings if order.steps else ()), *planned.warnings)
        planned = replace(planned, warnings=warnings, trusts_what_is_done=True)
        repaired, at = after_the_repair(planned, order, table.clearance, at)
    way_back = find_plan(repaired, clock, lambda _: None)
    record = way_back._record
    if way_back._obstacle:
        minute, step = record.frames[-1].state.minute, len(record.steps)
        obstacle = Violation(minute, "not_normal", "", way_back._obstacle.cause, step=step)
        record = replace(record, violations=(obstacle, *record.violations))
    return WayBack(record, at, repaired.files)


def write_milps(scenario: Scenario | str | Path, folder: str | Path) -> list[Path]:
    """The two MILPs of a first round, as LP files. Returns the files."""
    from cosim.planning.milps import lp_files  # Pyomo is slow to load

    situation, clock = (
        SituationReader(scenario := as_scenario(scenario)).situation(),
        Clock(math.inf),
    )
    with SearchReplay(situation.model, situation.problem, clock) as replay:
        files = lp_files(replay, Budget(clock, work_for(situation.problem)))
    if not files:
        raise scenario.error("faults", "no switch could bring load back, so there is no MILP.")
    check_folder(folder := Path(folder), files, situation.model.files.paths)
    others = [name for name in own_files(folder) if not name.endswith(".lp")]
    with replacing_results(folder, keep=others) as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text, "utf-8")
    return [folder / name for name in files]


def _as_of(scenario: Scenario | str | Path, now: float | str | None) -> Scenario:
    return as_scenario(scenario) if now is None else as_scenario(scenario).changed({"now": now})


def _source(order: AnyOrder) -> Source:
    return order.summary() if isinstance(order, Result) else order


def _log(done: AnyOrder | None) -> Source | None:
    return None if done is None else _source(done)
