"""How far a rehearsal has come: what feeds each section, and which moves are still to be made."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from cosim.linear.routes import Route, Topology, route_of
from cosim.linear.sections import Section
from cosim.opendss.judging.replay import Checkpoint
from cosim.planning.carrying_out.forecast import Change, Forecast
from cosim.planning.carrying_out.moves import Move, Phase, Schedule, Turn, is_ready, left_dead


@dataclass(frozen=True)
class Position:
    """All that a rehearsal needs to go on from a point, or to go back to it."""

    forecast: Forecast
    feeding: Mapping[Section, Route]  # the route of each live section
    pending: tuple[Move, ...]  # by their turns
    done: Schedule = field(default_factory=dict)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)  # of the replay
    last_moves: tuple[Move, ...] = ()  # those of the last minute, which led here

    @property
    def topology(self) -> Topology:
        loads = frozenset(each for each in self.done if not isinstance(each, Route))
        return Topology(frozenset(self.feeding.values()), loads)

    def best_possible(self) -> Topology:
        """Where the rehearsal ends if every pending move holds."""
        routes = set(self.feeding.values())
        for route in sorted((r for m in self.pending for r in m.routes), key=lambda r: r.number):
            if not route.parent or route.parent in routes:
                routes.add(route)
        loads = {*self.topology.loads, *(move.load for move in self.pending if move.load)}
        return Topology(frozenset(routes), frozenset(x for x in loads if route_of(x) in routes))

    def is_ready(self, move: Move) -> bool:
        return is_ready(move, self.feeding)

    def next_in_line(self) -> Iterator[Move]:
        """On each feeder, the ready moves of the earliest turn; but of its loads only the first."""
        first_turn, has_a_load = dict[Route, Turn](), set[Route]()
        for move in self.pending:
            if first_turn.setdefault(move.feeder, move.turn) == move.turn and self.is_ready(move):
                if not (move.load and move.feeder in has_a_load):
                    yield move
                if move.load:
                    has_a_load.add(move.feeder)

    def waits_for_a_transfer(self, move: Move) -> bool:
        """Whether another pending move will take healthy load off this move's feeder.

        A pick-up also waits for the transfers that come first, which may relieve its substation.
        """
        others = [other for other in self.pending if other is not move]
        if move.turn.phase > Phase.TRANSFER and any(m.turn.phase == Phase.TRANSFER for m in others):
            return True
        leaving = (self.feeding.get(route.section) for other in others for route in other.routes)
        return any(route and route.is_present and route.feeder is move.feeder for route in leaving)

    def change_by(self, move: Move) -> Change:
        columns = self.forecast.flow.columns
        return Change(
            columns.of_pick_ups(move.pick_ups), columns.of_pick_ups(left_dead(move, self.feeding))
        )

    def after(self, move: Move, minute: float) -> "Position":
        dead = left_dead(move, self.feeding)
        kept = {section: route for section, route in self.feeding.items() if route not in dead}
        return Position(
            self.forecast.after(self.change_by(move), minute),
            kept | {route.section: route for route in move.routes},
            tuple(other for other in self.pending if other is not move),
            {**self.done, **dict.fromkeys(move.pick_ups, Turn(Phase.PICK_UP, minute))},
            last_moves=(*self.last_moves, move),
        )

    def replacing(self, move: Move, *by: Move) -> "Position":
        """With other moves in place of a pending one, or with none."""
        pending = [each for old in self.pending for each in (by if old is move else (old,))]
        return replace(self, pending=tuple(sorted(pending, key=lambda each: each.turn)))
