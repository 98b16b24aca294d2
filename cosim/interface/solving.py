"""From a situation to a verified plan: search, verify in a fresh engine, and bound."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from cosim.assessment.record import Record
from cosim.base.clock import Clock, Progress
from cosim.base.effort import Effort
from cosim.inputs.steps import Step
from cosim.interface.results import Plan
from cosim.interface.situation import Situation
from cosim.interface.verifying import Verifier, judge
from cosim.opendss.replay import Replay, Strictness
from cosim.planning.rounds import Bound, Round, Stop

_WRITING_SECONDS = 3.0
_VERIFYING = "Verifying in a fresh engine"


@dataclass(frozen=True)
class _Answer:
    """The verified plan and its alternatives, and how the search for them ended."""

    record: Record
    alternatives: Sequence[Record] = ()
    rounds: Sequence[Round] = ()
    stop: Stop = Stop.NOTHING_TO_RESTORE
    time_limited: bool = False
    obstacle: str = ""
    proven_bound: Callable[[], Bound] | None = None  # if the second core was set to prove one


def find_plan(
    situation: Situation,
    clock: Clock,
    effort: Effort,
    progress: Progress,
    in_full: bool = True,
    alternatives: int = 0,
) -> Plan:
    problem = situation.problem
    if _leaves_a_choice(situation):
        answer = _search_and_verify(situation, clock, effort, progress, in_full, alternatives)
    else:
        answer = _verify_doing_nothing(situation, clock, progress, in_full)
    with clock.timing("import"):  # validating needs none of these
        from cosim.planning.bound import beside_a_plan, find_bound
        from cosim.planning.rule_cost import blame_rules
        from cosim.repairs.bound import with_energy_bound
    record, obstacle = answer.record, answer.obstacle
    if in_full and not problem.jobs_left:
        with clock.timing("rules"), clock.keeping(_seconds_to_verify(clock, alternatives)):
            record = replace(record, dark_zones=blame_rules(record, effort, clock))
    if obstacle:
        record = replace(record, warnings=(*record.warnings, obstacle))
    for_the_bound = effort if in_full else replace(effort, bound_buses=0)

    def as_plan(record: Record, rounds: Iterable[Round] = (), others: Iterable[Plan] = ()) -> Plan:
        with clock.timing("bound"):
            restored_kw = record.totals.restored_kw
            if answer.proven_bound:
                bound = beside_a_plan(answer.proven_bound(), restored_kw)
            else:
                bound = find_bound(problem, record.bounds, restored_kw, for_the_bound)
            bound = with_energy_bound(bound, record)
        search = answer.time_limited, clock.phases, answer.stop
        return Plan(record, tuple(rounds), bound, *search, tuple(others), obstacle, situation.files)

    return as_plan(record, answer.rounds, list(map(as_plan, answer.alternatives)))


def _leaves_a_choice(situation: Situation) -> bool:
    """False if no switch could bring load back, and the plan has nothing else to do."""
    problem, goal = situation.problem, situation.problem.goal
    has_a_past = problem.outage.is_underway or situation.rest_of_the_log
    has_more_to_do = problem.jobs_left or goal.relieve or goal.normal or not problem.start.is_safe
    return bool(problem.within_reach.any() or has_a_past or has_more_to_do)


def _verify_doing_nothing(
    situation: Situation, clock: Clock, progress: Progress, in_full: bool
) -> _Answer:
    """With nothing to search for, the model is loaded for the verdict alone."""
    with clock.timing("import"):
        from cosim.optimize.solver import check_solver
    check_solver(situation.problem.scenario)
    progress(_VERIFYING)
    with clock.timing("verify"):
        return _Answer(judge(situation, (), clock, in_full))


def _search_and_verify(
    situation: Situation,
    clock: Clock,
    effort: Effort,
    progress: Progress,
    in_full: bool,
    alternatives: int,
) -> _Answer:
    model, problem = situation.model, situation.problem
    with clock.timing("read"):
        replay = Replay(model, problem, Strictness.SEARCH)
    verifier = Verifier(situation, replay, clock, in_full)
    with clock.timing("import"):
        from cosim.planning.alternatives import choose
        from cosim.planning.bound import find_bound
        from cosim.planning.planner import find_plans
        from cosim.planning.pruning import prune_the_best
        from cosim.repairs.planner import find_days
    # A storm seldom comes back whole, so its bound will be needed, and is proven during the search.
    proven = None
    if len(problem.start.faults) >= effort.storm_areas:
        proven = verifier.with_its_bounds(lambda bounds: find_bound(problem, bounds, 0, effort))

    def verify(steps: Iterable[Step]) -> Record:
        return verifier.verify((*found.first_steps, *steps))

    with replay, verifier:
        to_write = min(clock.limit_seconds / 10, _WRITING_SECONDS)
        with clock.keeping(_seconds_to_verify(clock, alternatives) + to_write):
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
        progress(_VERIFYING)
        with clock.timing("verify"):
            ranked = found.best_first()  # doing nothing is among them
            for best in [plan for plan in ranked if not plan.excess_left] or ranked[:1]:
                if not (record := verify(best.steps)).violations:
                    break
            chosen = choose(best, found.plans, alternatives) if not best.is_normal else []
            replayed = (verify(other.steps) for other in chosen)
            others = [other for other in replayed if not other.violations]
    obstacle = best.obstacle or _obstacle(record, found.obstacle)
    return _Answer(record, others, found.rounds, found.stop, time_limited, obstacle, proven)


def _seconds_to_verify(clock: Clock, alternatives: int) -> float:
    """Each verification loads the model once more."""
    return (1 + alternatives / 2) * clock.phases["read"]


def _obstacle(record: Record, reason: str) -> str:
    """A sentence, if the plan misses the normal state or the relief that it was to reach."""
    if record.problem.goal.normal and not record.frames[-1].state.is_normal:
        return f"The normal state is not reached: {reason or 'the way to it did not verify'}."
    return f"The limits are not met: {reason}." if reason and record.violations else ""
