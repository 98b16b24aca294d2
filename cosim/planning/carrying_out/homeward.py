"""Gives each feeder its own load back, one normally closed switch at a time, from the source down.

First of all come the pick-ups that such a switch can make at once, whichever feeder it is on.
Whatever hangs on a section moves with it. So this undoes chains of transfers in which every route
waits for another, and which a rehearsal, with one move for each section, cannot unwind.
"""

from collections.abc import Iterator

from cosim.inputs.steps import Step
from cosim.network.elements import GRID
from cosim.network.state import State
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import timed


def back_onto_own_feeders(start: SearchReplay) -> SearchReplay:
    """A fork with every such step that holds at once, and that goes on holding."""
    replay, failed = start.fork(), set[tuple[Step, ...]]()
    while steps := next((s for s in _next_closes(replay) if s not in failed), None):
        mark = replay.checkpoint()
        replay.carry_out(timed(steps, replay.state), stop_at_a_violation=True)
        if replay.violations:
            replay.rewind(mark)
            failed.add(steps)
        elif len(steps) > 1:  # a transfer frees room for those that failed
            failed.clear()
    if len(replay.steps) > len(start.steps):
        mark = replay.checkpoint()
        replay.finish()
        if replay.violations:
            return start.fork()
        replay.rewind(mark)
    return replay


def _next_closes(replay: SearchReplay) -> Iterator[tuple[Step, ...]]:
    """The largest pick-up comes first; then the transfers that a normal supply has reached."""
    state, problem = replay.state, replay.problem
    network, live = state.network, state.supply.live
    normally_fed = _normally_fed(state)
    pick_ups, transfers = list[tuple[float, str]](), list[tuple[Step, ...]]()
    for name in sorted(network.normally_closed - state.closed - problem.keep_dead.switches):
        zones = network.switches[name].zones
        near, far = sorted(zones, key=lambda zone: (zone not in normally_fed, not live[zone]))
        if not live[near] or far in normally_fed or not state.may_operate(name):
            continue
        if live[far]:
            transfers += _transfers(state, name, far) if near in normally_fed else ()
        elif problem.restorable[far]:
            after = state.copy()
            after.closed.add(name)
            after.settle()
            if not after.supply.live[list(problem.keep_dead.zones)].any():
                pick_ups.append((-float(problem.worth[after.on].sum()), name))
    yield from ((Step(0, "close", name, "restore"),) for _, name in sorted(pick_ups))
    yield from transfers


def _normally_fed(state: State) -> set[int]:
    found = {GRID}
    for zone, bank in state.supply.feeds.items():
        if state.supply.parent[zone] in found and state.network.normally_closed.issuperset(bank):
            found.add(zone)
    return found


def _transfers(state: State, closing: str, zone: int) -> Iterator[tuple[Step, ...]]:
    """The nearest tie or generator that feeds the zone opens. In parallel first, if allowed."""
    normal = state.network.normally_closed
    (tie, *other_poles) = next(b for b in reversed(state.supply.path(zone)) if not normal >= {*b})
    if other_poles or not state.may_operate(tie):
        return
    make, brk = Step(0, "close", closing, "transfer"), Step(0, "open", tie, "transfer")
    if state.outage.scenario.switching.transfer == "closed":
        yield make, brk
    yield brk, make
