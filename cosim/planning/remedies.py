"""What becomes of a move that has failed in AC: a table from the failure to its remedy."""

from dataclasses import dataclass, replace

from cosim.inputs.steps import Violation
from cosim.linear.routes import Route
from cosim.planning.moves import Move, moves_of

LIMIT_KINDS = {"voltage", "loading", "generator", "no_solution", "missing_phase", "energy"}


@dataclass(frozen=True)
class Failure:
    violation: Violation
    minute: float  # of the solve that failed
    in_parallel: bool  # it failed while the loop of a closed transfer was closed
    corrected: bool  # the linear model has learnt from it, and will not offer the same again


@dataclass(frozen=True)
class Remedy:
    description: str
    moves: tuple[Move, ...]  # in place of the one that failed
    splits: bool = False


def remedy_for(move: Move, failure: Failure, most_failures: int, cooling_minutes: float) -> Remedy:
    """The first row that applies."""
    again = replace(move, failures=move.failures + 1)
    if move.in_parallel and failure.in_parallel:
        return Remedy("try it as an open transfer", (replace(move, in_parallel=False),))
    if failure.violation.kind not in LIMIT_KINDS:
        return Remedy("leave it out, since it breaks a rule", ())
    if again.failures > most_failures:
        return Remedy("leave it out, since it has failed too often", ())
    if failure.corrected:
        return Remedy("time it anew with the corrected forecast", (again,))
    if half := _about_half(move):
        return Remedy("try half of it", split(move, half), splits=True)
    later = replace(again, not_before=failure.minute + cooling_minutes, failures=again.failures + 1)
    return Remedy("wait for the cold load to decay", (later,))


def split(move: Move, ahead: tuple[Route, ...]) -> tuple[Move, ...]:
    """The routes that go ahead as one move, and the rest as moves that follow it."""
    later = move.turn._replace(postponed=move.turn.postponed + 1)
    rest = moves_of({route: later for route in move.routes if route not in ahead})
    return replace(move, routes=ahead, failures=0), *rest


def _about_half(move: Move) -> tuple[Route, ...]:
    """What stays when one switch holds the rest back; nothing if the move cannot be divided."""
    pieces = [piece.routes[0] for piece in move.in_pieces()[1:]] if len(move.heads) == 1 else []
    kept = [tuple(route for route in move.routes if held not in route.lineage) for held in pieces]
    value = {routes: replace(move, routes=routes).value for routes in kept}
    useful = (routes for routes in kept if 0 < value[routes] < move.value)
    return min(useful, key=lambda routes: round(abs(value[routes] - move.value / 2), 6), default=())
