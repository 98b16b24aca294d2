"""From a situation to a verified plan: search, verify in a fresh engine, and bound."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from cosim.assessment.record import Record
from cosim.base.budget import Budget, Mechanism, work_allowed
from cosim.base.clock import Clock, Progress
from cosim.inputs.steps import Step
from cosim.interface.results import Obstacle, Plan
from cosim.interface.situation import Situation
from cosim.interface.verifying import Verifier, judge
from cosim.network.problem import Problem
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.rounds import Bound, Round, Stop

_WRITING_SECONDS = 3.0
_WORK_UNFINISHED = "work_not_done", "left_off"
_VERIFYING = "Verifying in a fresh engine"


@dataclass(frozen=True)
class _Answer:
    """The verified plan and its alternatives, and how the search for them ended."""

    record: Record
    alternatives: Sequence[Record] = ()
    rounds: Sequence[Round] = ()
    stop: Stop = Stop.NOTHING_TO_RESTORE
    time_limited: bool = False
    obstacle: Obstacle | None = None
    proven_bound: Callable[[], Bound] | None = None  # if the second core was set to prove one


def find_plan(
    situation: Situation,
    clock: Clock,
    progress: Progress,
    in_full: bool = True,
    alternatives: int = 0,
    without: Collection[Mechanism] = (),
) -> Plan:
    problem = situation.problem
    budget = Budget(clock, work_for(problem), without)
    if _leaves_a_choice(situation):
        answer = _search_and_verify(situation, budget, progress, in_full, alternatives)
    else:
        answer = _verify_doing_nothing(situation, clock, progress, in_full)
    with clock.timing("import"):  # validating needs none of these
        from cosim.planning.proving.bound import beside_a_plan, find_bound
        from cosim.planning.rule_cost import blame_rules
        from cosim.repairs.bound import with_energy_bound
    record, obstacle = answer.record, answer.obstacle
    if in_full and not problem.jobs_left:
        with clock.timing("rules"), clock.keeping(_seconds_to_verify(clock, alternatives)):
            record = replace(record, dark_zones=blame_rules(record, budget))
    if obstacle:
        record = replace(record, warnings=(*record.warnings, obstacle.sentence))

    def as_plan(record: Record, rounds: Iterable[Round] = (), others: Iterable[Plan] = ()) -> Plan:
        with clock.timing("bound"):
            restored_kw = record.totals.restored_kw
            if answer.proven_bound:
                bound = beside_a_plan(answer.proven_bound(), restored_kw)
            else:
                bound = find_bound(problem, record.ranges, restored_kw, in_full)
            bound = with_energy_bound(bound, record)
        search = answer.time_limited, clock.phases, answer.stop
        return Plan(record, tuple(rounds), bound, *search, tuple(others), obstacle, situation.files)

    return as_plan(record, answer.rounds, list(map(as_plan, answer.alternatives)))


def work_for(problem: Problem) -> float:
    nodes, time_limit = len(problem.network.node_names), problem.scenario.solver.time_limit
    places = len({*problem.start.faults, *problem.start.work})
    return work_allowed(nodes, places, time_limit, is_a_day=bool(problem.jobs_left))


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
    budget: Budget,
    progress: Progress,
    in_full: bool,
    alternatives: int,
) -> _Answer:
    model, problem, clock = situation.model, situation.problem, budget.clock
    with clock.timing("read"):
        replay = SearchReplay(model, problem, clock)
    verifier = Verifier(situation, replay, clock, in_full)
    with clock.timing("import"):
        from cosim.interface.searching import search
        from cosim.planning.alternatives import choose
        from cosim.planning.carrying_out.group_steps import with_group_steps
        from cosim.planning.proving.bound import find_bound
    # Several faults seldom come back whole. So the bound will be needed, and is proven meanwhile.
    proven = None
    if len(problem.start.faults) > 1:
        proven = verifier.with_its_ranges(lambda ranges: find_bound(problem, ranges, 0))

    def verify(steps: Iterable[Step]) -> Record:
        return verifier.verify(with_group_steps((*found.first_steps, *steps), replay))

    with replay, verifier:
        to_write = min(clock.limit_seconds / 10, _WRITING_SECONDS)
        with clock.keeping(_seconds_to_verify(clock, alternatives) + to_write):
            earlier_plan = situation.rest_of_the_log
            found = search(replay, budget, progress, alternatives, earlier_plan, verifier.start_on)
        time_limited = clock.ran_short
        progress(_VERIFYING)
        with clock.timing("verify"):
            ranked = found.best_first()  # doing nothing is among them
            for best in [plan for plan in ranked if not plan.excess_left] or ranked[:1]:
                # A day that misses only the goal of its work is the nearest that there is.
                record = verify(best.steps)
                if all(each.kind in _WORK_UNFINISHED for each in record.violations):
                    break
            chosen = choose(best, found.plans, alternatives) if not best.is_normal else []
            replayed = (verify(other.steps) for other in chosen)
            others = [other for other in replayed if not other.violations]
    obstacle = Obstacle(best.obstacle) if best.obstacle else _obstacle(record, found.obstacle)
    return _Answer(record, others, found.rounds, found.stop, time_limited, obstacle, proven)


def _seconds_to_verify(clock: Clock, alternatives: int) -> float:
    """Each verification loads the model once more."""
    return (1 + alternatives / 2) * clock.phases["read"]


def _obstacle(record: Record, cause: str) -> Obstacle | None:
    """If the plan misses the normal state or the relief that it was to reach."""
    if record.problem.goal.normal and not record.frames[-1].state.is_normal:
        cause = cause or "the way to it did not verify"
        return Obstacle(f"The normal state is not reached: {cause}.", cause)
    if cause and record.violations:
        return Obstacle(f"The limits are not met: {cause}.", cause)
    return None
