"""Says what bars the normal state or the relief of a limit, and what would lift that."""

import numpy as np

from cosim.base.names import listing
from cosim.inputs.steps import Violation
from cosim.network.demand import SETTLED
from cosim.network.elements import GRID
from cosim.network.gauges import Kind
from cosim.network.state import State
from cosim.opendss.judging.search_replay import SearchReplay

_MOST_TRANSFERS_TRIED = 24
_LIFTED_BY = {
    "interrupted": 'Set switching.transfer = "closed", or switching.interrupt_healthy = true',
    "sacrificed": 'Set switching.transfer = "closed", or switching.crews',
    "too_many_operations": "Raise switching.max_operations",
    "timing": "Raise switching.horizon_minutes",
    "loading": "It takes less load there, or a higher limits.max_loading",
    "pickup": "It takes less load there, or another setting in the model",
    "inrush": "It takes a smaller pick-up, or a [[protection.group]] that blocks that element",
    "reach": "It takes a more sensitive setting, or another device on the way",
    "voltage": "It takes other load or taps there, or a wider limits.v_min and limits.v_max",
    "duty": "It takes a switch upstream that can break that, and switching.interrupt_healthy",
    "energy": "Start sooner, or record in the log that the generator has stopped",
}


def with_what_lifts_it(broken: Violation) -> str:
    return ". ".join([broken.message, *filter(None, [_LIFTED_BY.get(broken.kind)])])


def what_rules_out_normal(replay: SearchReplay) -> str:
    """What no order of steps can get round. Empty if there is nothing of the kind."""
    start, problem = replay.frames[0].state, replay.problem
    network, outage = problem.network, problem.outage
    switched = sorted(start.closed ^ network.normally_closed)
    if locked := [name for name in switched if name in outage.rules.locked]:
        return (
            f"{listing(locked)}: locked, and not as in the model. Take it out of switching.locked"
        )
    if stuck := [
        network.loads[n].name for n in np.flatnonzero(start.shed & ~outage.rules.switchable)
    ]:
        return f"{listing(stuck)}: off, with no switch. List it under switching.switchable_loads"
    if problem.operations_left is not None and len(switched) > problem.operations_left:
        return f"it takes {len(switched)} operations or more. {_LIFTED_BY['too_many_operations']}"
    normal = start.copy()
    normal.closed, normal.settings = set(network.normally_closed), {}
    normal.released, normal.shed = normal.released.union(start.settings), np.zeros_like(start.shed)
    normal.settle()
    if len(dead := np.flatnonzero(normal.supply.live & ~problem.restorable)):
        zones = listing(map(network.zone_name, dead.tolist()))
        return (
            f"{zones}: dead before minute 0, so it stays dead. If it may be live, correct [state]"
        )
    values = replay.probe(normal, SETTLED, after=replay.frames[0])
    for broken in replay.ranges.violations(start.minute, values)[:1]:
        is_off = np.isposinf(normal.der_from) & outage.before.live[network.der_zones]
        units = listing(network.ders[n].name for n in np.flatnonzero(is_off))
        cause = f"with {units} still off after the loss of supply, " * bool(units)
        # Another order of steps may leave the taps elsewhere in their dead bands.
        band = max((r.band_volts / r.target_volts for r in network.regulators.values()), default=0)
        miss = abs((broken.value or 0) - (broken.limit or 0))
        if broken.kind in ("loading", "pickup") or miss > band or not network.regulators:
            return f"in the normal state, {cause}{with_what_lifts_it(broken)}"
    return ""


def what_bars_relief(replay: SearchReplay) -> str:
    """For a finished replay of the plan that came nearest."""
    frame, ranges = replay.frames[-1], replay.final_ranges
    if dry := [name for name in frame.stores() if frame.kwh_left(name) < 0]:
        return (
            f"{listing(dry)} runs dry before the horizon, and nothing can take its island over. "
            "Shorten switching.horizon_minutes, or record in the log that the generator has stopped"
        )
    if frame.values is None or not (broken := ranges.violations(frame.minute, frame.values)):
        return ""
    state, network, gauges = frame.state, frame.state.network, ranges.gauges
    worst = int(ranges.excess(frame.values).argmax())
    zone, element = int(gauges.zone[worst]), broken[0].element
    if gauges.element[worst] in network.switches:  # its load lies on its far side
        zone = max(network.switches[element].zones, key=lambda z: len(state.supply.path(z)))
    if zone == GRID:
        return broken[0].message
    head = zone
    while gauges.kind[worst] == Kind.VOLTAGE and len(state.supply.path(head)) > 2:
        head = state.supply.parent[head]  # any load on its feeder lowers a voltage
    transfers = _transfers_out_of(head, state)
    allowed = [pair for pair in transfers if all(map(state.may_operate, pair))]
    if not transfers:
        return f"no tie can take load off {element}. It needs a new tie or switch, or a generator"
    if not allowed:
        locked = sorted(
            {name for pair in transfers for name in pair if not state.may_operate(name)}
        )
        return (
            f"only {listing(locked)} can take load off {element}. Take it out of switching.locked"
        )
    return _why_no_transfer_serves(replay, allowed[:_MOST_TRANSFERS_TRIED], element)


def _transfers_out_of(head: int, state: State) -> list[tuple[str, str]]:
    """Each switch to open and tie to close that would move load from below this zone elsewhere."""
    supply, found = state.supply, []
    for name, tie in state.network.switches.items():
        for near, far in (tie.zones, tie.zones[::-1]) if name not in state.closed else ():
            own, other = supply.upstream(near), supply.upstream(far)
            if head in own and other:
                moving = (zone for zone in sorted(own - other) if head in supply.upstream(zone))
                found += [(supply.feeds[zone][0], name) for zone in moving]
    return [pair for pair in found if pair[0] not in state.network.sources]


def _why_no_transfer_serves(
    replay: SearchReplay, transfers: list[tuple[str, str]], element: str
) -> str:
    frame, ranges = replay.frames[-1], replay.final_ranges
    outcomes = []
    for opened, closed in transfers:
        state = frame.state.copy()
        state.closed ^= {opened, closed}
        state.settle()
        values = replay.probe(state, SETTLED, after=frame)
        excess = np.inf if values is None else float(ranges.excess(values).max())
        outcomes.append((excess, opened, closed, ranges.violations(frame.minute, values)))
    _, opened, closed, broken = min(outcomes, key=lambda outcome: outcome[0])
    transfer = f"open {opened}, close {closed}"
    if broken:
        return f"after the best single transfer ({transfer}), {with_what_lifts_it(broken[0])}"
    switching, rules = replay.problem.scenario.switching, replay.problem.rules
    if switching.transfer != "closed" and not switching.interrupt_healthy:
        return f"a transfer ({transfer}) would interrupt customers. {_LIFTED_BY['interrupted']}"
    if switching.transfer != "closed" and replay.problem.demand.is_cold(rules.minutes(closed)):
        return (
            f"a transfer ({transfer}) would keep customers off too long. {_LIFTED_BY['sacrificed']}"
        )
    if switching.max_operations is not None:
        return (
            f"a transfer ({transfer}) would relieve {element}. {_LIFTED_BY['too_many_operations']}"
        )
    return (
        f"a transfer ({transfer}) holds once settled, but no minute was found at which to make it"
    )
