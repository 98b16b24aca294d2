"""`plan` and `validate`: from a scenario to a result."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.assessment.record import assess
from cosim.clock import Clock, Progress
from cosim.effort import Effort
from cosim.network.outage import Outage, find_outage
from cosim.opendss.model import Model, read_model
from cosim.opendss.replay import Replay
from cosim.orders.reader import read_order
from cosim.results import Plan, Validation
from cosim.scenario import Scenario, as_scenario
from cosim.steps import Step

_WRITING_SECONDS = 3.0


def plan(scenario: Scenario | str | Path, *, progress: Progress | None = None) -> Plan:
    """The best plan that was found within the time limit, and verified in a fresh engine.

    `progress` is called with a short sentence at the start of each phase.
    """
    scenario = as_scenario(scenario)
    return plan_against(Clock(scenario.solver.time_limit), scenario, progress=progress)


def plan_against(
    clock: Clock,
    scenario: Scenario,
    model: Model | None = None,
    progress: Progress | None = None,
    in_full: bool = True,
    effort: Effort | None = None,
) -> Plan:
    """`plan`, for callers whose clock is running or who have read the model already."""
    progress = progress or (lambda _: None)
    progress(f"Reading {scenario.network.name}")
    with clock.timing("read"):
        model, outage = _read(scenario, model)
        replay = Replay(model, outage)
    with clock.timing("import"):
        from cosim.planning.bound import find_bound  # validating needs neither
        from cosim.planning.planner import find_plans
    with replay:
        # The verification loads the model once more.
        clock.reserved_seconds = clock.phases["read"] + min(
            clock.limit_seconds / 10, _WRITING_SECONDS
        )
        log, stop = find_plans(replay, (effort or Effort()).for_scenario(scenario), clock, progress)
    time_limited, clock.reserved_seconds, clock.verifying_seconds = clock.ran_short, 0, 0
    progress("Verifying in a fresh engine")
    with clock.timing("verify"):
        for candidate in log.best_first():  # doing nothing is among them
            record = assess(model, outage, candidate.steps, clock, in_full)
            if not record.violations:
                break
    with clock.timing("bound"):
        bound = find_bound(outage, record.bounds, record.totals.restored_kw)
    return Plan(record, tuple(log.rounds), bound, time_limited, dict(clock.phases), stop)


def validate(
    scenario: Scenario | str | Path, plan: str | Path | Plan | Iterable[Step | Mapping[str, Any]]
) -> Validation:
    """Replay a plan from anywhere: a .json, .csv or .xlsx file, a `Plan`, a table or steps."""
    model, outage = _read(as_scenario(scenario))
    order = read_order(plan.steps if isinstance(plan, Plan) else plan, outage)
    record = assess(model, outage, order.steps, Clock(math.inf))
    record = replace(
        record,
        violations=(*order.violations, *record.violations),
        warnings=(*order.warnings, *record.warnings),
    )
    return Validation(record, order.reading)


def _read(scenario: Scenario, model: Model | None = None) -> tuple[Model, Outage]:
    if not scenario.faults:
        raise scenario.error("faults", 'name at least one, as in --fault "Line.L55".')
    model = model or read_model(scenario)
    return model, find_outage(model.network, scenario)
