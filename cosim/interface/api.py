"""`plan`, `validate` and `return_to_normal`: from a scenario to a result."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.assessment.record import Record, assess
from cosim.base.clock import Clock, Progress
from cosim.base.effort import Effort
from cosim.base.errors import InputError
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.inputs.steps import Step
from cosim.interface.results import Plan, Validation, WayBack
from cosim.network.outage import Outage, find_outage
from cosim.opendss.loading import read_model
from cosim.opendss.model import Model
from cosim.opendss.replay import Replay
from cosim.orders.reader import read_order
from cosim.planning.rounds import Round

Order = str | Path | Plan | Iterable[Step | Mapping[str, Any]]
MOST_ALTERNATIVES = 20
_WRITING_SECONDS = 3.0


def plan(
    scenario: Scenario | str | Path, *, progress: Progress | None = None, alternatives: int = 0
) -> Plan:
    """The best plan that was found within the time limit, and verified in a fresh engine.

    `progress` is called with a short sentence at the start of each phase. `alternatives` is the
    most other plans that are wanted.
    """
    scenario = as_scenario(scenario)
    clock = Clock(scenario.solver.time_limit)
    return plan_against(clock, scenario, progress=progress, alternatives=alternatives)


def plan_against(
    clock: Clock,
    scenario: Scenario,
    model: Model | None = None,
    progress: Progress | None = None,
    in_full: bool = True,
    effort: Effort | None = None,
    alternatives: int = 0,
    check: Callable[[Model], object] = lambda _: None,
) -> Plan:
    """`plan`, for callers whose clock is running or who have read the model already.

    `check` may refuse the model before the search begins.
    """
    if not 0 <= alternatives <= MOST_ALTERNATIVES:
        raise InputError(f"alternatives: should be from 0 to {MOST_ALTERNATIVES}.")
    progress = progress or (lambda _: None)
    effort = (effort or Effort()).for_time_limit(scenario.solver.time_limit)
    progress(f"Reading {scenario.network.name}")
    with clock.timing("read"):
        model, outage = _read(scenario, model)
        check(model)
        replay = Replay(model, outage)
    with clock.timing("import"):  # validating needs none of these
        from cosim.planning.alternatives import choose
        from cosim.planning.bound import find_bound
        from cosim.planning.planner import find_plans
        from cosim.planning.rule_cost import blame_rules
    # Each verification loads the model once more.
    kept = (1 + alternatives / 2) * clock.phases["read"]
    with replay, clock.keeping(kept + min(clock.limit_seconds / 10, _WRITING_SECONDS)):
        log, stop = find_plans(replay, effort, clock, progress, alternatives)
    time_limited = clock.ran_short
    progress("Verifying in a fresh engine")
    with clock.timing("verify"):
        for best in log.best_first():  # doing nothing is among them
            if not (record := assess(model, outage, best.steps, clock, in_full)).violations:
                break
        chosen = choose(best, log.plans, alternatives)
        # On clocks of their own, since only the best plan says whether time ran short.
        replayed = (assess(model, outage, other.steps, Clock(clock.left)) for other in chosen)
        others = [other for other in replayed if not other.violations]
    if in_full:
        with clock.timing("rules"), clock.keeping(kept):
            record = replace(record, dark_zones=blame_rules(record, effort, clock))

    def as_plan(record: Record, rounds: Iterable[Round] = (), others: Iterable[Plan] = ()) -> Plan:
        with clock.timing("bound"):
            bound = find_bound(outage, record.bounds, record.totals.restored_kw)
        return Plan(record, tuple(rounds), bound, time_limited, clock.phases, stop, tuple(others))

    return as_plan(record, log.rounds, list(map(as_plan, others)))


def validate(scenario: Scenario | str | Path, plan: Order) -> Validation:
    """Replay a plan from anywhere: a .json, .csv or .xlsx file, a `Plan`, a table or steps."""
    model, outage = _read(as_scenario(scenario))
    order = read_order(plan.steps if isinstance(plan, Plan) else plan, outage)
    record = assess(model, outage, order.steps, Clock(math.inf))
    record = replace(
        record,
        violations=(*order.violations, *record.violations),
        warnings=(*order.warnings, *record.warnings),
    )
    return Validation(record, order.reading, _file_of(plan))


def return_to_normal(
    scenario: Scenario | str | Path, plan: Order, *, at: float | None = None
) -> WayBack:
    """The way from the end of a plan to the normal state, once the faults are repaired.

    It starts at the minute `at` of the plan: by default, when the repair or the horizon ends.
    """
    from cosim.returning.search import find_way_back
    from cosim.returning.start import after_repair

    clock = Clock((scenario := as_scenario(scenario)).solver.time_limit)
    model, outage = _read(scenario)
    order = read_order(plan.steps if isinstance(plan, Plan) else plan, outage)
    with Replay(model, outage) as replay:
        replay.run(order.steps)
    model, outage, at = after_repair(model, replay.frames[-1], at)
    with Replay(model, outage) as search, clock.keeping(clock.elapsed):
        steps, obstacles = find_way_back(search, clock)
    record = assess(model, outage, steps, clock)
    doubts = [f"The plan itself does not hold: {each}." for each in replay.violations[:1]]
    violations = (*obstacles, *record.violations) if record.violations else ()
    warnings = (*order.warnings, *doubts, *record.warnings)
    return WayBack(replace(record, violations=violations, warnings=warnings), at, _file_of(plan))


def _file_of(plan: Order) -> Path | None:
    return Path(plan).absolute() if isinstance(plan, str | Path) else None


def _read(scenario: Scenario, model: Model | None = None) -> tuple[Model, Outage]:
    if not scenario.faults:
        raise scenario.error("faults", 'name at least one, as in --fault "Line.L55".')
    model = model or read_model(scenario)
    return model, find_outage(model.network, scenario)
