"""The verdict on a list of steps, from an engine that has seen nothing of the search."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from cosim.assessment.record import Record, assess
from cosim.base.clock import Clock
from cosim.base.second_core import ahead, has_a_second_core
from cosim.inputs.steps import Step
from cosim.interface.situation import Situation
from cosim.network.gauges import Bounds
from cosim.opendss.replay import Replay

T = TypeVar("T")
_MOST_PAST_WARNINGS = 5


class Verifier:
    """Judges the plans of one search, each in a fresh engine.

    If there is room for two engines, the first fresh one loads during the search, and the search's
    own engine then helps with the margins.
    """

    def __init__(self, situation: Situation, search_replay: Replay, in_full: bool) -> None:
        self._situation, self._search_replay, self._in_full = situation, search_replay, in_full
        self._has_two_engines = in_full and situation.model.files.fits_twice
        load = partial(Replay, situation.model, situation.problem)
        self._loaded_ahead = ahead(load) if self._has_two_engines else None

    def with_its_bounds(self, work: Callable[[Bounds], T]) -> Callable[[], T] | None:
        """Starts work that needs the verdict's limits, if a second core can do it meanwhile."""
        fresh = self._loaded_ahead
        return ahead(lambda: work(fresh().bounds)) if fresh and has_a_second_core() else None

    def verify(self, steps: Iterable[Step], clock: Clock) -> Record:
        """For when the search has ended."""
        if not self._has_two_engines:
            self._search_replay.simulator.close()
            return judge(self._situation, steps, clock, self._in_full)
        fresh = self._loaded_ahead() if self._loaded_ahead else None
        self._loaded_ahead = None
        return judge(self._situation, steps, clock, self._in_full, fresh, self._search_replay)


def judge(
    situation: Situation,
    steps: Iterable[Step],
    clock: Clock,
    in_full: bool = True,
    fresh: Replay | None = None,
    second: Replay | None = None,
) -> Record:
    """Rule 10: what the log broke is a warning. What an order only claims as done is judged."""
    with fresh or Replay(situation.model, situation.problem) as replay:
        record = assess(replay, tuple(steps), clock, in_full, second)
    past, violations, warnings = record.past_violations, record.violations, [*situation.warnings]
    if situation.trusts_what_is_done:
        first_of_each = {(each.kind, each.element): each for each in reversed(past)}
        broken = sorted(first_of_each.values(), key=lambda each: each.minute)
        warnings += [
            f"What is done broke a limit or a rule, and is taken as fact: {each}."
            for each in broken[:_MOST_PAST_WARNINGS]
        ]
    elif past:
        violations = (*past, *violations)
        warnings.append(
            "The steps marked as done are judged too. To take them as fact, use --done."
        )
    warnings += record.warnings
    return replace(record, violations=violations, warnings=tuple(warnings), clock=situation.clock)
