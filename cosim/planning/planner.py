"""From an outage to its candidate plans."""

from cosim.assessment.totals import add_up
from cosim.base.clock import Clock, Progress
from cosim.base.effort import Effort
from cosim.linear.routes import Topology
from cosim.opendss.replay import Replay
from cosim.optimize.prices import set_prices
from cosim.optimize.solver import check_solver
from cosim.planning.alternatives import explore
from cosim.planning.candidate import Candidate
from cosim.planning.log import Log
from cosim.planning.loop import search
from cosim.planning.rounds import Stop
from cosim.planning.stages import Stages


def find_plans(
    replay: Replay, effort: Effort, clock: Clock, progress: Progress, alternatives: int = 0
) -> tuple[Log, Stop]:
    """Doing nothing is among the plans."""
    outage, control = replay.outage, replay.outage.scenario.control
    check_solver(outage.scenario)
    idle = Candidate((), add_up(outage, replay.frames), Topology(frozenset()), {})
    log = Log(set_prices(outage), progress, [idle])
    if not log.prices.most_value or replay.frames[0].values is None:
        return log, Stop.NOTHING_TO_RESTORE
    replay.hurry()
    replay.be_strict()
    stop, lessons = search(stages := Stages(replay, False, effort, clock, log))
    may_adjust = "planned" in (control.regulators, control.capacitors)
    if may_adjust and stop in (Stop.NO_GAIN, Stop.WORK_LIMIT):  # no setting changes without need
        stop, lessons = search(stages := Stages(replay, True, effort, clock, log))
    if alternatives:
        progress("Looking for alternatives")
        explore(stages, lessons, alternatives)
    return log, stop
