"""What becomes of a move that has failed in AC: a table from the failure to its remedy."""

from dataclasses import dataclass, replace

from cosim.base.settings import FAILURES
from cosim.inputs.steps import Violation
from cosim.linear.routes import Route
from cosim.planning.carrying_out.moves import Move, moves_of

AT_A_STEP = {"duty", "inrush", "reach"}  # the limits that the linear model does not forecast
LIMIT_KINDS = AT_A_STEP | {
    "voltage",
    "loading",
    "pickup",
    "generator",
    "no_solution",
    "missing_phase",
    "energy",
}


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


def remedy_for(move: Move, failure: Failure, most_holds: int, cooling_minutes: float) -> Remedy:
    """The first row that applies."""
    again = replace(move, failures=move.failures + 1)
    if move.in_parallel and failure.in_parallel:
        return Remedy("try it as an open transfer", (replace(move, in_parallel=False),))
    if failure.violation.kind not in LIMIT_KINDS:
        return Remedy("leave it out, since it breaks a rule", ())
    if again.failures > FAILURES:
        return Remedy("leave it out, since it has failed too often", ())
    if failure.corrected:
        return Remedy("time it anew with the corrected forecast", (again,))
    if half := _about_half(move, most_holds):
        return Remedy("try half of it", split(move, half))
    if failure.violation.kind == "reach":
        return Remedy("leave it out, since no device would see a fault there", ())
    later = replace(again, not_before=failure.minute + cooling_minutes, failures=again.failures + 1)
    return Remedy("wait for the cold load to decay", (later,))


def split(move: Move, ahead: tuple[Route, ...]) -> tuple[Move, ...]:
    """The routes that go ahead as one move, and the rest as moves that follow it."""
    later = move.turn._replace(postponed=move.turn.postponed + 1)
    rest = moves_of({route: later for route in move.routes if route not in ahead})
    return replace(move, routes=ahead, failures=0), *rest


def _about_half(move: Move, most_holds: int) -> tuple[Route, ...]:
    """Its most urgent pieces; or, if that takes many switches, what stays when one is opened.

    Nothing if the move cannot be divided.
    """
    pieces = move.in_pieces()
    loaded = [n for n, piece in enumerate(pieces) if any(r.section.has_load for r in piece.routes)]
    if len(loaded) < 2 or len(move.heads) > 1:
        return ()
    count = loaded[(len(loaded) - 1) // 2] + 1
    first = tuple(route for piece in pieces[:count] for route in piece.routes)
    if sum(piece.routes[0].parent in first for piece in pieces[count:]) <= most_holds:
        return first
    kept = (
        tuple(r for r in move.routes if piece.routes[0] not in r.lineage) for piece in pieces[1:]
    )
    value = {routes: replace(move, routes=routes).value for routes in kept}
    useful = (routes for routes in value if 0 < value[routes] < move.value)
    return min(useful, key=lambda routes: round(abs(value[routes] - move.value / 2), 6), default=())
