"""From a situation to a verified plan: search, verify in a fresh engine, and bound."""

from collections.abc import Iterable
from dataclasses import replace

from cosim.assessment.record import Record
from cosim.base.clock import Clock, Progress
from cosim.base.effort import Effort
from cosim.inputs.steps import Step
from cosim.interface.results import Plan
from cosim.interface.situation import Situation
from cosim.interface.verifying import Verifier
from cosim.opendss.replay import Replay, Strictness
from cosim.planning.rounds import Round

_WRITING_SECONDS = 3.0


def find_plan(
    situation: Situation,
    clock: Clock,
    effort: Effort,
    progress: Progress,
    in_full: bool = True,
    alternatives: int = 0,
) -> Plan:
    model, problem = situation.model, situation.problem
    with clock.timing("read"):
        replay = Replay(model, problem, Strictness.SEARCH)
    verifier = Verifier(situation, replay, clock, in_full)
    with clock.timing("import"):  # validating needs none of these
        from cosim.planning.alternatives import choose
        from cosim.planning.bound import beside_a_plan, find_bound
        from cosim.planning.planner import find_plans
        from cosim.planning.pruning import prune_the_best
        from cosim.planning.rule_cost import blame_rules
        from cosim.repairs.bound import with_energy_bound
        from cosim.repairs.planner import find_days
    # A storm seldom comes back whole, so its bound will be needed, and is proven during the search.
    is_a_storm = len(problem.start.faults) >= effort.storm_areas
    proven = is_a_storm and verifier.with_its_bounds(lambda at: find_bound(problem, at, 0, effort))
    # Each verification loads the model once more.
    kept = (1 + alternatives / 2) * clock.phases["read"]

    def verify(steps: Iterable[Step]) -> Record:
        return verifier.verify((*found.first_steps, *steps))

    with replay, verifier:
        with clock.keeping(kept + min(clock.limit_seconds / 10, _WRITING_SECONDS)):
            earlier_plan = situation.rest_of_the_log
            if problem.jobs_left:
                found = find_days(replay, effort, clock, progress, earlier_plan)
            else:
                found = find_plans(
                    replay, effort, clock, progress, alternatives, earlier_plan, verifier.start_on
                )
            verifier.start_on(found.best_steps())
            with clock.timing("pruning"):
                prune_the_best(found, replay, effort, clock)
        time_limited = clock.ran_short
        progress("Verifying in a fresh engine")
        with clock.timing("verify"):
            ranked = found.best_first()  # doing nothing is among them
            for best in [plan for plan in ranked if not plan.excess_left] or ranked[:1]:
                if not (record := verify(best.steps)).violations:
                    break
            chosen = choose(best, found.plans, alternatives) if not best.is_normal else []
            replayed = (verify(other.steps) for other in chosen)
            others = [other for other in replayed if not other.violations]
    if in_full and not problem.jobs_left:
        with clock.timing("rules"), clock.keeping(kept):
            record = replace(record, dark_zones=blame_rules(record, effort, clock))
    if obstacle := best.obstacle or _obstacle(record, found.obstacle):
        record = replace(record, warnings=(*record.warnings, obstacle))

    for_the_bound = effort if in_full else replace(effort, bound_buses=0)

    def as_plan(record: Record, rounds: Iterable[Round] = (), others: Iterable[Plan] = ()) -> Plan:
        with clock.timing("bound"):
            restored_kw = record.totals.restored_kw
            if proven:
                bound = beside_a_plan(proven(), restored_kw)
            else:
                bound = find_bound(problem, record.bounds, restored_kw, for_the_bound)
            bound = with_energy_bound(bound, record)
        search = time_limited, clock.phases, found.stop
        return Plan(record, tuple(rounds), bound, *search, tuple(others), obstacle, situation.files)

    return as_plan(record, found.rounds, list(map(as_plan, others)))


def _obstacle(record: Record, reason: str) -> str:
    """A sentence, if the plan misses the normal state or the relief that it was to reach."""
    if record.problem.goal.normal and not record.frames[-1].state.is_normal:
        return f"The normal state is not reached: {reason or 'the way to it did not verify'}."
    return f"The limits are not met: {reason}." if reason and record.violations else ""
