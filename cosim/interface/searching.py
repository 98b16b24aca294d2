"""Runs the search that a problem calls for: with jobs or without, and on which relay settings."""

from collections.abc import Sequence

from cosim.base.budget import Budget
from cosim.base.clock import Progress
from cosim.inputs.steps import Step
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.pruning import prune_the_best
from cosim.planning.findings import Findings, StepsListener
from cosim.planning.planner import find_plans
from cosim.repairs.planner import find_days


def search(
    replay: SearchReplay,
    budget: Budget,
    progress: Progress,
    alternatives: int,
    earlier_plan: Sequence[Step],
    on_a_better_plan: StepsListener,
) -> Findings:
    """Rule 16: settings groups get a second search, so that none is used unless that gains."""
    earlier_plan = [step for step in earlier_plan if step.action != "group"]

    def search_from(start: SearchReplay, budget: Budget) -> Findings:
        tell: StepsListener = (lambda _: None) if start.uses_groups else on_a_better_plan
        start.restart()
        if start.problem.jobs_left:
            found = find_days(start, budget, progress, earlier_plan)
        else:
            found = find_plans(start, budget, progress, alternatives, earlier_plan, tell)
        tell(found.best_steps())
        with budget.clock.timing("pruning"):
            prune_the_best(found, start, budget)
        return found

    found = search_from(replay, budget)
    best = found.best_first()[0]
    if replay.uses_groups or not replay.problem.rules.groups or best.cannot_be_beaten(found.prices):
        return found
    progress("Trying the settings groups")
    with_groups = search_from(replay.with_groups(), budget.share(1))
    other = with_groups.best_first()[0]
    goes_further = (other.jobs, other.is_normal) > (best.jobs, best.is_normal)
    return with_groups if goes_further or other.clearly_beats(best, found.prices) else found
