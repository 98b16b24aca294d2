"""Which values of restored load the next round should look among."""

from dataclasses import dataclass
from math import inf

_WORK = 200_000  # failed rounds times the model's gauges, if all of the load were at stake


@dataclass
class Bracket:
    """The near twins of a topology that failed tend to fail too.

    So after a failure the search first secures something more modest, and then works upwards.
    """

    above: float  # what has been secured
    gauges: int
    below: float = inf
    failed: float = inf  # the value of the latest topology that failed
    failures: int = 0
    repeats: int = 0  # failures in a row at much the same value

    @property
    def is_capped(self) -> bool:
        return self.below < inf

    @property
    def is_worth_it(self) -> bool:
        """Failed rounds are worth it while they are cheap, or while much is at stake."""
        return self.failed <= self.above or self.affords(self.failed, self.failures)

    def affords(self, value: float, failures: int = 2) -> bool:
        return failures * self.gauges < _WORK * (1 - self.above / value)

    def fail(self, value: float, salvaged: float) -> None:
        self.repeats = self.repeats + 1 if abs(value - self.failed) < 0.01 * value else 0
        self.above, self.failed = max(self.above, salvaged), value
        self.failures += 1
        self._cap(min(0.5, 0.05 * self.failures))

    def succeed(self, value: float) -> None:
        self.above = max(self.above, value)
        if self.is_capped:
            self._cap(0.3)

    def lift(self) -> bool:
        """Returns whether the value that failed is worth another try."""
        self.below = inf
        return self.repeats * self.gauges < _WORK / 20

    def _cap(self, share: float) -> None:
        gap = self.failed - self.above
        self.below = self.failed - share * gap if gap > 0 else inf
