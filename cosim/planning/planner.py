"""Runs the loop on each linear model that the scenario calls for, and ranks the plans."""

from cosim.assessment.reasons import reachable_zones
from cosim.assessment.totals import add_up
from cosim.clock import Clock, Progress
from cosim.linear.flow import LinearFlow
from cosim.linear.pickups import PickUps
from cosim.linear.rows import LimitRows
from cosim.opendss.replay import Replay
from cosim.optimize.search import most_kw
from cosim.optimize.solver import check_solver
from cosim.planning.checks import Miss
from cosim.planning.loop import Candidate, Loop
from cosim.planning.rounds import Bound, Round
from cosim.scenario import ColdLoad
from cosim.steps import Violation

MOST_ROUNDS = 30
_LARGE = 1000  # buses


class Planner:
    """Doing nothing is its first candidate, so it always has an answer."""

    def __init__(self, replay: Replay, clock: Clock, progress: Progress) -> None:
        self.replay, self.outage, self.clock, self.progress = replay, replay.outage, clock, progress
        self.scenario = self.outage.scenario
        check_solver(self.scenario, clock)
        self.candidates = [Candidate([], add_up(self.outage, replay.frames))]
        self.rounds: list[Round] = []
        self._flows: dict[bool, LinearFlow] = {}
        self._linear_bound: Bound | None = None
        network = self.outage.network
        reachable = network.in_zones(reachable_zones(self.outage)) & self.outage.lost
        self._reachable_kw = float(network.load_kw[reachable].clip(min=0).sum())

    def run(self) -> list[Candidate]:
        """Plans that held in the rehearsal, best first."""
        control, cold = self.scenario.control, self.scenario.cold_load
        planned = "planned" in (control.regulators, control.capacitors)
        quickest = self.scenario.outage_minutes + self.scenario.switching.remote_minutes
        if not self._reachable_kw or self.replay.frames[0].values is None:
            return self.candidates
        self.replay.hurry()
        with self.clock.at_most(1):
            if cold.peak > 1 and quickest <= cold.after_minutes:  # load may come back warm
                self._search(False, cold.model_copy(update={"peak": 1}), most_rounds=2)
            if self._is_hard_to_foresee():
                self._search(False, cold, most_rounds=6, at_once=True)
            self._search(False, cold, MOST_ROUNDS)
            if planned and self._falls_short():  # no setting is changed without need
                self._search(True, cold, MOST_ROUNDS)
        ran_short = self.clock.ran_short
        with self.clock.at_most(0.5), self.clock.timing("bound"):
            if self._falls_short() and planned in self._flows:
                self._bound_linearly(self._flows[planned])
        self.clock.ran_short = ran_short  # the plan does not depend on the bound
        return self._ranked()

    def reject(self, violation: Violation) -> None:
        """Record that the best remaining candidate failed in a fresh engine."""
        cut = Miss(violation).as_cut(2, "failed the final verification; the next best is taken")
        self.rounds.append(Round(len(self.rounds) + 1, (), 0, 0, False, (cut,)))

    def bound(self, restored_kw: float) -> Bound:
        """A bound of the linear model is given only where the AC flow has not beaten it."""
        linear = self._linear_bound
        if linear and restored_kw <= linear.kw < self._reachable_kw - 0.5:
            return linear
        return Bound(round(self._reachable_kw, 2), "connectivity alone, whatever the limits")

    def _search(
        self, planned: bool, cold: ColdLoad, most_rounds: int, at_once: bool = False
    ) -> None:
        self.clock.check()
        with self.clock.timing("linearise"):
            if planned not in self._flows:
                self._flows[planned] = LinearFlow(self.outage, self.replay.aim, planned)
            rows = self._rows(self._flows[planned])
        loop = Loop(self.replay, rows, PickUps(rows.flow, cold, at_once), self.clock, self.progress)
        loop.run(self.candidates, self.rounds, most_rounds)

    def _is_hard_to_foresee(self) -> bool:
        """Where regulators rest depends on every step, and in a large model each try is slow.

        A plan that picks everything up at once has few steps, so it is secured first.
        """
        network, rules = self.outage.network, self.outage.rules
        staged = self.scenario.cold_load.peak > 1 and not rules.load_switches
        return staged and len(network.regulators) > 3 and len(network.buses) > _LARGE

    def _rows(self, flow: LinearFlow) -> LimitRows:
        after_trip = self.replay.frames[0].values
        assert after_trip is not None
        return LimitRows(flow, after_trip)

    def _falls_short(self) -> bool:
        best = self._ranked()[0].totals
        return best.restored_kw < self._reachable_kw - 0.01 or best.generators > 0

    def _bound_linearly(self, flow: LinearFlow) -> None:
        kw = most_kw(self._rows(flow), PickUps(flow, self.scenario.cold_load), self.clock)
        if kw is not None:
            model = "the LP relaxation of the linear model, on the routes searched"
            self._linear_bound = Bound(round(kw, 2), model)

    def _ranked(self) -> list[Candidate]:
        """Where loads are left off singly, a difference within the gap comes from rounding."""
        best = max((candidate.totals for candidate in self.candidates), key=lambda t: t.value)
        gap = self.scenario.solver.gap * self.outage.evenness
        enough = best.value * (1 - (gap / 2 if best.shed_kw else 1e-9))

        def rank(candidate: Candidate) -> tuple[float, ...]:
            totals = candidate.totals
            effort = totals.generators, totals.operations, totals.settings
            return -min(totals.value, enough), *effort, totals.weighted_unserved_kwh

        return sorted(self.candidates, key=rank)
