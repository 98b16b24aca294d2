"""The loop: stage 1, stage 2, a rehearsal in AC, and cuts, until no better plan is in sight."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cosim.clock import Clock
from cosim.linear.flow import LinearFlow
from cosim.linear.limits import LimitRows
from cosim.linear.moves import Move
from cosim.linear.pickups import PickUps
from cosim.linear.routes import Route
from cosim.opendss.replay import Replay
from cosim.optimize.search import TopologySearch
from cosim.optimize.sequence import sequence
from cosim.optimize.topology import Topology
from cosim.planning.rehearsal import Miss, Rehearsal
from cosim.planning.rounds import Bound, Cut, Round
from cosim.scenario import ColdLoad
from cosim.steps import Step
from cosim.totals import Totals, add_up

MOST_ROUNDS = 30
PATIENCE = 2  # plans in a row that hold and are no better
Progress = Callable[[str], Any]


@dataclass(frozen=True)
class Candidate:
    steps: list[Step]
    totals: Totals


class Planner:
    """Doing nothing is its first candidate, so it always has an answer."""

    def __init__(self, replay: Replay, clock: Clock, progress: Progress) -> None:
        self.replay, self.outage, self.clock, self.progress = replay, replay.outage, clock, progress
        self.scenario = self.outage.scenario
        self.candidates = [Candidate([], add_up(self.outage, replay.frames))]
        self.rounds: list[Round] = []
        self.bound = Bound(self.candidates[0].totals.lost_kw, "the lost load")
        self._after_trip = replay.frames[0].values
        self._cold_load = self.scenario.cold_load

    def run(self) -> list[Candidate]:
        """Plans that held in the rehearsal, best first."""
        control, cold = self.scenario.control, self._cold_load
        planned = "planned" in (control.regulators, control.capacitors)
        quickest = self.scenario.outage_minutes + self.scenario.switching.remote_minutes
        with self.clock.at_most(1):
            if self.outage.lost.any() and self._after_trip is not None:
                if cold.peak > 1 and quickest <= cold.after_minutes:  # it may come back warm
                    self._search(False, cold.model_copy(update={"peak": 1}), most_rounds=2)
                self._search(False, cold, bounding=not planned)
                if planned:
                    self._search(True, cold, bounding=True)
        return self._ranked()

    def _search(
        self, planned: bool, cold: ColdLoad, most_rounds: int = MOST_ROUNDS, bounding: bool = False
    ) -> None:
        assert self._after_trip is not None
        self.clock.check()
        with self.clock.timing("linearise"):
            flow = LinearFlow(self.outage, self.replay.aim, planned)
            rows, pickups = LimitRows(flow, self._after_trip), PickUps(flow, cold)
            search = TopologySearch(rows, pickups, self.clock)
        if bounding:
            self.bound = Bound(search.reachable_kw, "connectivity")
        loop, stale = _Loop(self, search, planned), 0
        for _ in range(most_rounds):
            before = self._best_value()
            if not loop.round() or before >= search.reachable_value:
                break
            stale = 0 if self._best_value() > before else stale + self.rounds[-1].holds
            if stale >= PATIENCE:
                break

    def _best_value(self) -> float:
        return max(candidate.totals.value for candidate in self.candidates)

    def _ranked(self) -> list[Candidate]:
        """With load switches, a difference within the gap comes from rounding, and is none."""
        slack = self.scenario.solver.gap / 2 if self.outage.rules.load_switches else 1e-9
        best = max((candidate.totals for candidate in self.candidates), key=lambda t: t.value)
        enough = best.value * (1 - (slack if best.shed_kw else 1e-9))

        def rank(candidate: Candidate) -> tuple[float, ...]:
            totals = candidate.totals
            effort = totals.generators, totals.operations, totals.settings
            return -min(totals.value, enough), *effort, totals.weighted_unserved_kwh

        return sorted(self.candidates, key=rank)


class _Loop:
    """The rounds of one linear model."""

    def __init__(self, planner: Planner, search: TopologySearch, planned: bool) -> None:
        self.planner, self.search, self.planned = planner, search, planned
        self.rows, self.pickups, self.clock = search.rows, search.pickups, planner.clock
        self.replay, self.gap = planner.replay, planner.scenario.solver.gap
        self._above = planner._best_value()
        self._failed: set[frozenset[Route]] = set()
        self._held: set[frozenset[Route]] = set()

    def round(self) -> bool:
        """Returns whether another round could do better."""
        planner, number = self.planner, len(self.planner.rounds) + 1
        planner.progress(f"Round {number}: choosing a topology")
        with self.clock.timing("stage 1"):
            topology = self.search.best(self._above)
        if topology is None:
            return False
        planner.progress(f"Round {number}: ordering the switching")
        with self.clock.timing("stage 2"):
            moves, missing = sequence(topology, self.rows, self.pickups, self.clock)
        complete = not missing
        planner.progress(f"Round {number}: replaying in OpenDSS")
        with self.clock.timing("rehearsal"):
            rehearsal = Rehearsal(self.replay, self.rows, self.pickups, topology.levels, self.clock)
            moves = moves if complete else _useful(moves)
            holds = bool(moves) and rehearsal.run(moves)
            misses = rehearsal.misses.copy()
            failure = misses.pop() if misses and not holds else None
            found = self._keep() if holds else self._fall_back(rehearsal, moves)
        cuts = [_cut(miss, 2, "row corrected; picked up later or not at all") for miss in misses]
        if failure:
            cuts.append(self._send_back(failure, topology))
        elif not (holds and complete):
            if blocked := [entry for entry in missing if not entry.section.dark]:
                self.search.cuts.not_together.append(blocked)
            else:
                self.search.cuts.not_exactly.append(topology.routes)
            cuts.append(Cut(None, "sequence", "", None, None, None, 1, _UNREACHABLE))
        promised = float(self.pickups.kw @ topology.levels)
        restored = found.restored_kw if found else 0.0
        closes = tuple(step.element for move in moves for step in move.closes)
        outcome = holds and complete
        planner.rounds.append(Round(number, closes, promised, restored, outcome, tuple(cuts)))
        if found:
            self._above = max(self._above, found.value * (1 if outcome else 1 - 2 * self.gap))
        return not (found and outcome) or self._could_improve(topology, found)

    def _could_improve(self, topology: Topology, found: Totals) -> bool:
        """Whether the AC flow has taught stage 1 anything that could change its answer."""
        again, short = frozenset(topology.routes) in self._held, found.value < topology.value * 0.97
        self._held.add(frozenset(topology.routes))
        if again and short:
            self.search.cuts.not_exactly.append(topology.routes)
        if found.value >= self.search.reachable_value * (1 - 1e-9):
            return False
        return short or (not again and self.rows.was_pessimistic(topology.routes))

    def _keep(self) -> Totals:
        steps = list(self.replay.steps)
        if self.planned:
            steps = self._without_needless_settings(steps)
        totals = add_up(self.replay.outage, self.replay.frames)
        self.planner.candidates.append(Candidate(steps, totals))
        return totals

    def _without_needless_settings(self, steps: list[Step]) -> list[Step]:
        def holds(trial: list[Step]) -> bool:
            self.replay.restart()
            self.replay.run(trial)
            return not self.replay.violations

        with self.clock.at_most(0.5):
            for setting in [step for step in steps if step.purpose == "adjust"]:
                self.clock.check()
                if holds(trial := [step for step in steps if step is not setting]):
                    steps = trial
        holds(steps)
        return steps

    def _fall_back(self, rehearsal: Rehearsal, moves: list[Move]) -> Totals | None:
        """The moves before the one that failed may make a plan of their own."""
        moves = _useful(moves[: min(rehearsal.made, len(moves) - 1)])
        groups = (group for m in moves for r in m.routes for _, group in self.rows.flow.groups(r))
        if sum(group.value for group in groups) > self._above and rehearsal.run(moves):
            return self._keep()
        return None

    def _send_back(self, miss: Miss, topology: Topology) -> Cut:
        """A corrected row at first; if the same feeder fails again, a no-good cut on it."""
        cuts, limit = self.search.cuts, miss.limit
        routes = [route for route in topology.routes if not route.is_present]
        if limit and limit.route in topology.routes and limit.route is not limit.route.lineage[0]:
            routes = [route for route in routes if route.feeder is limit.route.feeder] or routes
        if limit and miss.levels is not None and miss.measured is not None:
            self.rows.calibrate(miss.levels, miss.measured)
            self.search.require(limit)
        if limit and frozenset(routes) not in self._failed:
            self._failed.add(frozenset(routes))
            return _cut(miss, 1, "row corrected by the gap between AC and linear")
        if limit and limit.side * (1 if miss.violation.kind == "voltage" else -1) < 0:
            # More load makes this worse, unless the feeder has been relieved in some other way.
            kept = [r for r in topology.routes if r.is_present and r.feeder is limit.route.feeder]
            cuts.not_together.append([*routes, *kept])
        else:
            cuts.not_exactly.append(topology.routes)
        return _cut(miss, 1, "these switch positions are ruled out")


_UNREACHABLE = "no order of switching reaches this topology, so it is ruled out"


def _useful(moves: list[Move]) -> list[Move]:
    """Without the last moves, if they only make room for others that are not made."""
    last = max((number for number, move in enumerate(moves) if move.restores), default=-1)
    return moves[: last + 1]


def _cut(miss: Miss, stage: int, remedy: str) -> Cut:
    broken = miss.violation
    linear = None if miss.linear is None else round(miss.linear, 5)
    readings = linear, broken.value, broken.limit
    return Cut(broken.minute, broken.kind, broken.element, *readings, stage, remedy)
