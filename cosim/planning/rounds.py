"""The record of a search, as plan.json keeps it."""

from dataclasses import dataclass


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
    """No plan restores more than `kw` in the named model."""

    kw: float
    model: str
