"""The record of a search, as plan.json keeps it."""

from dataclasses import dataclass
from enum import StrEnum


class Stop(StrEnum):
    NOTHING_TO_RESTORE = "nothing is within reach"
    ALL_RESTORED = "all within reach is restored"
    RELIEVED = "the limits are relieved"
    NORMAL = "the normal state is reached"
    JOBS_PLANNED = "the most promising orders of the jobs have been tried"
    NO_GAIN = "no part gains any more"
    WORK_LIMIT = "the work that it may do is done; a higher solver.time_limit allows more"
    TIME_LIMIT = "the time limit"


@dataclass(frozen=True)
class Cut:
    """What the AC flow found wrong, what the linear model had said, and what was done."""

    minute: float | None
    kind: str
    element: str
    linear: float | None
    ac: float | None
    limit: float | None
    stage: int
    cut: str


@dataclass(frozen=True)
class Round:
    number: int
    closes: tuple[str, ...]
    linear_kw: float  # what stage 1 promised
    ac_kw: float  # what held
    holds: bool
    cuts: tuple[Cut, ...]


@dataclass(frozen=True)
class Bound:
    """No plan restores more than `kw`, by the argument that `model` names."""

    kw: float
    model: str
    gap: float = 0.0  # the share of it that this plan leaves off
    # Where energy comes first: no plan leaves less unserved, and by what share this one is above.
    unserved_kwh: float | None = None
    unserved_gap: float | None = None

    def as_dict(self) -> dict[str, float | str | None]:
        """The keys about energy are there only where energy comes first."""
        has_energy = self.unserved_kwh is not None
        return {k: v for k, v in vars(self).items() if has_energy or not k.startswith("unserved")}
