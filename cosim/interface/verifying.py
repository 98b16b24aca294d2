"""The verdict on a list of steps, from an engine that has seen nothing of the search."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import replace
from typing import Self, TypeVar

from cosim.assessment.record import Record, assess, seek_cold_load_margin
from cosim.base.clock import Clock
from cosim.base.second_core import ahead, has_a_second_core
from cosim.inputs.steps import Step, by_minute
from cosim.interface.situation import Situation
from cosim.network.gauges import Ranges
from cosim.opendss.judging.replay import Replay
from cosim.opendss.judging.search_replay import SearchReplay

T = TypeVar("T")
_MOST_PAST_WARNINGS = 5


class Verifier:
    """Judges the plans of one search, each in a fresh engine.

    A search goes on long after its last gain. So where there is room for two engines, a second core
    judges each best plan meanwhile. The search's own engine then adds the cold-load margin.
    """

    def __init__(
        self, situation: Situation, search_replay: SearchReplay, clock: Clock, in_full: bool
    ) -> None:
        self._situation, self._search_replay = situation, search_replay
        self._clock, self._in_full = clock, in_full
        self._has_two_engines = in_full and situation.model.files.fits_twice
        self._keeps_the_search_engine = bool(situation.problem.rules.groups)  # to time their steps
        self._works_ahead = self._has_two_engines and has_a_second_core()
        self._latest: _Verification | None = None
        self._unused: Replay | None = None  # only work that is handed to `ahead` touches it
        self._expects_more_plans = True
        if self._works_ahead:
            ahead(self._load_for_the_next_plan)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._expects_more_plans = False
        if self._latest:
            self._latest.cancel()
        if self._works_ahead:
            ahead(self._close_what_is_unused)

    def with_its_ranges(self, work: Callable[[Ranges], T]) -> Callable[[], T] | None:
        """Starts work that needs the verdict's limits, if a second core can do it meanwhile."""
        return ahead(lambda: work(self._loaded().ranges)) if self._works_ahead else None

    def start_on(self, steps: Iterable[Step]) -> None:
        """The search may well end with these steps."""
        if self._works_ahead:
            self._verification_of(tuple(steps))
            ahead(self._load_for_the_next_plan)

    def verify(self, steps: Iterable[Step]) -> Record:
        """For when the search has ended."""
        self._expects_more_plans = False
        if not self._has_two_engines:
            if not self._keeps_the_search_engine:
                self._search_replay.simulator.close()
            return judge(self._situation, steps, self._clock, self._in_full)
        verification = self._verification_of(tuple(steps))
        replay = verification.replay().on_the_engine_of(self._search_replay)
        margin = seek_cold_load_margin(replay, self._clock)
        self._search_replay.forget_the_engines_state()
        record = replace(verification.record(), cold_load_margin=margin)
        return _with_the_past(record, self._situation)

    def _verification_of(self, steps: tuple[Step, ...]) -> "_Verification":
        if self._latest and self._latest.steps == steps:
            return self._latest
        if self._latest:
            self._latest.cancel()
        self._latest = _Verification(steps, self._take_an_engine, self._clock)
        return self._latest

    def _load_for_the_next_plan(self) -> None:
        if self._expects_more_plans:
            self._loaded()

    def _close_what_is_unused(self) -> None:
        if self._unused:
            self._unused.simulator.close()

    def _loaded(self) -> Replay:
        self._unused = self._unused or Replay(self._situation.model, self._situation.problem)
        return self._unused

    def _take_an_engine(self) -> Replay:
        replay, self._unused = self._loaded(), None
        return replay


class _Verification:
    """Of one plan, on the second core if there is one. `replay` is ready before `record`."""

    def __init__(self, steps: tuple[Step, ...], fresh: Callable[[], Replay], clock: Clock) -> None:
        self.steps, self._fresh, self._is_cancelled = steps, fresh, False
        self._clock = Clock(clock.limit_seconds, clock.started)
        self.replay = ahead(self._replayed)
        self.record = ahead(self._assessed)

    def cancel(self) -> None:
        self._is_cancelled = True
        self._clock.run_out()

    def _replayed(self) -> Replay:
        self._stop_if_cancelled()
        with ExitStack() as unless_finished:
            replay = unless_finished.enter_context(self._fresh())
            for minute, group in by_minute(self.steps):
                self._stop_if_cancelled()
                replay.advance(minute, group)
            replay.finish()
            unless_finished.pop_all()
        return replay

    def _assessed(self) -> Record:
        with self.replay() as replay:
            self._stop_if_cancelled()
            return assess(replay, self._clock, in_full=True)

    def _stop_if_cancelled(self) -> None:
        if self._is_cancelled:
            raise CancelledError


def judge(
    situation: Situation, steps: Iterable[Step], clock: Clock, in_full: bool = True
) -> Record:
    """On one engine."""
    with Replay(situation.model, situation.problem) as replay:
        replay.run(tuple(steps))
        record = assess(replay, clock, in_full)
        margin = seek_cold_load_margin(replay, clock) if in_full else None
    return _with_the_past(replace(record, cold_load_margin=margin), situation)


def _with_the_past(record: Record, situation: Situation) -> Record:
    """Rule 10: what the log broke is a warning. What an order only claims as done is judged."""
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
