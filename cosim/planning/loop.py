"""The loop: stage 1, stage 2, a rehearsal in AC, and cuts, until no better plan is in sight."""

from dataclasses import dataclass

from cosim.assessment.totals import Totals, add_up
from cosim.clock import Clock, Progress
from cosim.linear.moves import Move
from cosim.linear.pickups import PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import LimitRows
from cosim.opendss.replay import Replay
from cosim.optimize.search import TopologySearch
from cosim.optimize.sequence import sequence
from cosim.optimize.topology import Topology
from cosim.planning.bracket import Bracket
from cosim.planning.checks import Miss, Probe
from cosim.planning.rehearsal import Rehearsal
from cosim.planning.rounds import Cut, Round
from cosim.steps import Step

_SEQUENCE_TRIES = 3
PATIENCE = 2  # plans in a row that hold and are no better
_SHORTFALL = 0.03  # of what stage 1 promised; more than this calls for another round
_CORRECTED = "row corrected by the gap between AC and linear"
_RULED_OUT = "these switch positions are ruled out"


@dataclass(frozen=True)
class Candidate:
    steps: list[Step]
    totals: Totals


class Loop:
    def __init__(
        self, replay: Replay, rows: LimitRows, pickups: PickUps, clock: Clock, progress: Progress
    ) -> None:
        self.replay, self.rows, self.pickups = replay, rows, pickups
        self.clock, self.progress = clock, progress
        self.probe = Probe(replay, rows, pickups)
        self.search = TopologySearch(rows, pickups, self.probe, clock)
        self._failed: set[Route] = set()
        self._held: set[frozenset[Route]] = set()

    def run(self, candidates: list[Candidate], rounds: list[Round], most_rounds: int) -> None:
        """Adds to both lists as it goes, since the clock may end it at any point."""
        self.candidates, self.rounds = candidates, rounds
        best = max((candidate.totals for candidate in candidates), key=lambda t: t.value)
        # An earlier plan with generators is beaten by an equal one with fewer.
        secured = best.value * (1 - 2 * self.search.gap * bool(best.generators))
        failures = sum(bool(each.closes) and not each.holds for each in rounds)
        self.bracket = Bracket(secured, len(self.rows.gauges.kind), failures=failures)
        # Single loads make a rehearsal slow and sure; without them, secure a near plan first.
        passes = [slice(None)] if self.pickups.singles else [slice(1), slice(1, None)]
        passes = passes[:1] if self.pickups.at_once else passes
        last = len(rounds) + most_rounds
        for reaches in passes:
            self._reaches, self._stale, going = reaches, 0, True
            while going and self.bracket.is_worth_it and len(rounds) < last:
                going = self._round(len(rounds) + 1)
            self.bracket.lift()

    def _round(self, number: int) -> bool:
        """Returns whether another round could do better."""
        bracket, was_capped = self.bracket, self.bracket.is_capped
        self.progress(f"Round {number}: choosing a topology")
        with self.clock.timing("stage 1"):
            topology = self.search.best(bracket.above, bracket.below, self._reaches)
        cuts = [m.as_cut(1, _CORRECTED if m.limit else _RULED_OUT) for m in self.probe.misses]
        self.probe.misses.clear()
        if topology is None:
            self.rounds += [Round(number, (), 0, 0, False, tuple(cuts))] if cuts else []
            bracket.failures += was_capped and bool(cuts)
            return was_capped and bracket.lift()
        self.progress(f"Round {number}: ordering the switching, and replaying it in OpenDSS")
        moves, found, whole = self._carry_out(topology, cuts)
        closes = tuple(step.element for move in moves for step in move.closes)
        promised, kept = self.pickups.kw @ topology.levels, found.restored_kw if found else 0
        self.rounds.append(
            Round(number, closes, round(float(promised), 2), round(kept, 2), whole, tuple(cuts))
        )
        if not (found and whole):
            # What is salvaged may have operations to spare, so its equal is still of interest.
            bracket.fail(topology.value, found.value * (1 - 2 * self.search.gap) if found else 0)
            return True
        self._stale = 0 if found.value > bracket.above else self._stale + 1
        bracket.succeed(found.value)
        return self._stale < PATIENCE and (was_capped or self._could_improve(topology, found))

    def _carry_out(
        self, topology: Topology, cuts: list[Cut]
    ) -> tuple[list[Move], Totals | None, bool]:
        """The moves, the best plan made of them, and whether it has them all. Adds to `cuts`."""
        rises, patient = False, self.bracket.affords(topology.value) and not self.pickups.at_once
        for tries_left in reversed(range(_SEQUENCE_TRIES if patient else 1)):
            with self.clock.timing("stage 2"):
                moves, missing = sequence(topology, self.rows, self.pickups, self.clock, rises)
                moves = _useful(moves) if missing else moves
            rehearsal = Rehearsal(self.replay, self.rows, self.pickups, topology.levels, self.clock)
            with self.clock.timing("rehearsal"):
                holds = bool(moves) and rehearsal.run(moves)
            failure = rehearsal.misses.pop() if rehearsal.misses and not holds else None
            cuts += [miss.as_cut(2, f"{_CORRECTED}; a pick-up waits") for miss in rehearsal.misses]
            if failure and failure.limit:
                self.rows.corrections.tighten(failure.limit)
                rises |= failure.limit.is_rise and not failure.restrained
            mendable = (
                failure and (failure.limit or failure.restrained) and rehearsal.made < len(moves)
            )
            if not (failure and mendable and tries_left and not missing):
                break
            remedy = "less is picked up at once" if failure.restrained else _CORRECTED
            cuts.append(failure.as_cut(2, f"{remedy}; the order is made anew"))
        self.rows.corrections.release()
        if missing or not holds:
            cuts.append(self._send_back(topology, failure, missing))
        with self.clock.timing("rehearsal"):
            found = self._keep() if holds else self._fall_back(rehearsal, moves)
        return moves, found, holds and not missing

    def _send_back(self, topology: Topology, miss: Miss | None, missing: list[Route]) -> Cut:
        """A corrected row at first; if the same route fails again, a no-good cut."""
        cuts, limit = self.search.cuts, miss.limit if miss else None
        if miss and limit and limit.route not in self._failed and self.rows.corrections.keep(limit):
            self._failed.add(limit.route)
            self.search.require(limit)
            return miss.as_cut(1, _CORRECTED)
        if not miss and (blocked := [entry for entry in missing if not entry.section.dark]):
            cuts.not_together.append(blocked)
        else:
            cuts.rule_out(topology.routes, limit)
        unreachable = Cut(None, "sequence", "", None, None, None, 1, f"no order fits: {_RULED_OUT}")
        return miss.as_cut(1, _RULED_OUT) if miss else unreachable

    def _could_improve(self, topology: Topology, found: Totals) -> bool:
        """Whether the AC flow has taught stage 1 anything that could change its answer."""
        routes = frozenset(topology.routes)
        again, short = routes in self._held, found.value < topology.value * (1 - _SHORTFALL)
        self._held.add(routes)
        if again and short:
            self.search.cuts.rule_out(topology.routes)
        if self.pickups.singles:
            reach = self.search.reach_of(topology)
            self._reaches = slice(reach, reach + 1)
        if found.value >= self.search.reachable_value * (1 - 1e-9):
            return False
        return short or (
            len(self._held) == 1
            and not again
            and self.rows.corrections.was_pessimistic(topology.routes)
        )

    def _keep(self) -> Totals:
        steps = self._without_needless_settings(list(self.replay.steps))
        totals = add_up(self.replay.outage, self.replay.frames)
        self.candidates.append(Candidate(steps, totals))
        return totals

    def _without_needless_settings(self, steps: list[Step]) -> list[Step]:
        def holds(trial: list[Step]) -> bool:
            self.replay.restart()
            self.replay.run(trial)
            return not self.replay.violations

        if settings := [step for step in steps if step.purpose == "adjust"]:
            with self.clock.at_most(0.5):
                for setting in settings:
                    self.clock.check()
                    if holds(trial := [step for step in steps if step is not setting]):
                        steps = trial
            holds(steps)
        return steps

    def _fall_back(self, rehearsal: Rehearsal, moves: list[Move]) -> Totals | None:
        """The moves before the one that failed may make a plan of their own."""
        moves = _useful(moves[: min(rehearsal.made, len(moves) - 1)])
        groups = (group for m in moves for r in m.routes for _, group in self.rows.flow.groups(r))
        if sum(group.value for group in groups) > self.bracket.above and rehearsal.run(moves):
            return self._keep()
        return None


def _useful(moves: list[Move]) -> list[Move]:
    """Without the last moves, if they only make room for others that are not made."""
    last = max((number for number, move in enumerate(moves) if move.restores), default=-1)
    return moves[: last + 1]
