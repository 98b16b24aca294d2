"""From an outage to its candidate plans, best first."""

from dataclasses import dataclass

from cosim.assessment.totals import add_up
from cosim.clock import Clock, Progress
from cosim.effort import Effort
from cosim.linear.routes import Topology
from cosim.opendss.replay import Replay
from cosim.optimize.prices import set_prices
from cosim.planning.candidate import Candidate
from cosim.planning.loop import Stop, search
from cosim.planning.rounds import Round
from cosim.planning.stages import Log, Stages


@dataclass(frozen=True)
class Findings:
    plans: list[Candidate]  # doing nothing is among them
    rounds: list[Round]
    stop: Stop


def find_plans(replay: Replay, effort: Effort, clock: Clock, progress: Progress) -> Findings:
    outage, control = replay.outage, replay.outage.scenario.control
    if outage.scenario.solver.name.lower() != "highs":
        from cosim.optimize.solver import check_solver

        check_solver(outage.scenario)
    log = Log([Candidate((), add_up(outage, replay.frames), Topology(frozenset()), {})])
    prices, stop = set_prices(outage), Stop.NOTHING_TO_RESTORE
    if prices.most_value and replay.frames[0].values is not None:
        replay.hurry()
        stop = search(Stages(replay, False, effort, clock, progress, log))
        # No setting is changed without need.
        if stop == Stop.NO_GAIN and "planned" in (control.regulators, control.capacitors):
            stop = search(Stages(replay, True, effort, clock, progress, log))
    return Findings(
        sorted(log.plans, key=lambda plan: plan.rank(prices), reverse=True), log.rounds, stop
    )
