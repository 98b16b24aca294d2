"""What each step adds: when most of the gain is in, and which later step a step prepares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cosim.assessment.record import Record
from cosim.base.arrays import Flags
from cosim.inputs.steps import EVENTS, NORMAL_GROUP, Step
from cosim.network.feeders import Feeders
from cosim.network.state import State, is_operation

MOST_OF_THE_GAIN = 0.9


@dataclass(frozen=True, eq=False)
class _Effect:
    """One of the plan's own steps, with the states before and after its minute."""

    number: int
    step: Step
    before: State
    after: State

    @property
    def switches_load(self) -> bool:
        """In a minute with an operation, the operation stands for the loads that it brings."""
        network, step = self.after.network, self.step
        is_load = step.element in network.load_index and step.action == "close"
        return is_load or is_operation(step, network)

    @property
    def returned(self) -> Flags:
        return self.after.on & ~self.before.on & self.switches_load

    @property
    def picks_up(self) -> bool:
        return bool((self.returned & self.before.may_stay_off).any())


def _effects(record: Record) -> list[_Effect]:
    states = {
        b.minute: (a.state, b.state) for a, b in pairwise(record.frames) if b.moment == "after"
    }
    own = list(zip(record.numbers, record.steps, strict=True))[len(record.problem.history) :]
    last_of_each = dict(own).items()
    return [_Effect(number, step, *states[step.minute]) for number, step in last_of_each]


def most_of_the_gain(record: Record) -> dict[str, float] | None:
    """The step after which 90 % of what the plan restores is back, as the objective counts it."""
    values, effects = record.problem.values, _effects(record)
    if not (total := values[record.frames[-1].state.on].sum()):
        return None
    last_of_each_minute = {each.step.minute: each for each in effects}.values()
    first = next(
        each
        for each in last_of_each_minute
        if values[~each.after.may_stay_off | each.after.on].sum() >= MOST_OF_THE_GAIN * total
    )
    return {"step": first.number, "minute": first.step.minute, "operations": first.after.operations}


def prepared_steps(record: Record) -> dict[int, int]:
    """For each step that brings no lost load back, the later one that it prepares. By number."""
    effects, feeders, found = _effects(record), Feeders(record.model.network), {}
    heads = {each: feeders.of_zones(each.after.supply) for each in effects}
    last_heads = feeders.of_zones(record.problem.start.supply)
    for place, own in enumerate(effects):
        moved = {}  # by a transfer that this step ends: each zone, with the feeder that it has left
        if own.after.is_at_rest:
            moved = {z: head for z, head in last_heads.items() if heads[own].get(z, head) != head}
            last_heads = heads[own]
        if own.picks_up or own.step.action in EVENTS or own.step.group == NORMAL_GROUP:
            continue
        later = effects[place + 1 :]
        tests = list(_tests(own, moved, heads))
        direct = (each for each in later if any(test(each) for test in tests))
        in_any_way = (each for each in later if each.picks_up or each.step.action == "start")
        if prepared := next(direct, None) or (not moved and next(in_any_way, None)):
            found[own.number] = prepared.number
    return found


def _tests(
    own: _Effect, moved: dict[int, str], heads: dict[_Effect, dict[int, str]]
) -> Iterator[Callable[[_Effect], object]]:
    """Each says of a later step whether it needs this one."""
    state, name, network = own.after, own.step.element, own.after.network
    if not is_operation(own.step, network):
        yield lambda later: later.step.minute == own.step.minute and later.switches_load
        return
    zones = [network.zone_of[bus] for bus in network.buses_of(name)]
    dropped, jobs = own.before.on & ~state.on, state.outage.jobs
    yield lambda later: state.in_parallel and is_operation(later.step, network)
    yield lambda later: (later.returned & dropped).any()
    if not state.supply.live[zones].any():
        yield lambda later: later.switches_load and later.after.supply.live[zones].any()
    if own.step.action == "open":
        yield lambda later: name in own.before.to_isolate_for(later.returned)
        yield (
            lambda later: (
                later.step.action == "start" and name in jobs.clearance(later.step.element)
            )
        )

    def needs_the_transfer(later: _Effect) -> bool:
        """It loads the feeder that was relieved, or feeds through what was moved."""
        zones = np.unique(network.load_zones[later.returned]).tolist() if moved else []
        return any(
            heads[later][zone] in moved.values()
            or (later.picks_up and not later.after.supply.upstream(zone).isdisjoint(moved))
            for zone in zones
        )

    yield needs_the_transfer
    yield lambda later: moved and later.step.action == "start" and later.step.element in state.work
