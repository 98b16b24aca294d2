"""The time limit of a run, where the time went, and how much work the search has done."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str], object]


class OutOfTimeError(Exception):
    """Ends the search. The best plan so far is the answer."""


class Clock:
    def __init__(self, limit_seconds: float, started: float | None = None) -> None:
        """`started` is a reading of `time.monotonic`."""
        self.started = time.monotonic() if started is None else started
        self.limit_seconds = limit_seconds
        self._kept_seconds = 0.0
        self.verifying_seconds = 0.0  # kept too: it takes as long as the longest rehearsal
        self.ran_short = self._overruns = False
        self.work = 0.0  # in about seconds, but counted, and so the same on every machine
        self.phases: dict[str, float] = defaultdict(float)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        return self.limit_seconds - self._kept_seconds - self.verifying_seconds - self.elapsed

    def check(self) -> float:
        """The seconds that are left for the search. Raises if there are none."""
        if self._overruns:
            return math.inf
        if (left := self.left) <= 0:
            self.ran_short = True
            raise OutOfTimeError
        return left

    def run_out(self) -> None:
        """Ends the work that another thread does on this clock, at its next check."""
        self.limit_seconds = -math.inf

    @contextmanager
    def whatever_the_limit(self) -> Iterator[None]:
        """For the work that gives even a busy machine a plan."""
        before, self._overruns = self._overruns, True
        try:
            yield
        finally:
            self._overruns = before

    @contextmanager
    def keeping(self, seconds: float) -> Iterator[None]:
        """For a search, which has to leave this time for what follows it."""
        self._kept_seconds = seconds
        try:
            yield
        finally:
            self._kept_seconds = self.verifying_seconds = 0

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self.phases[phase] += time.monotonic() - start
