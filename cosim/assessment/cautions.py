"""The warnings about a replayed plan: what was assumed, and what an operator would send back."""

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.base.names import listing
from cosim.network.elements import Network
from cosim.network.kinds import kind_of
from cosim.network.outage import Outage
from cosim.network.state import is_operation
from cosim.network.ties import likely_ties
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Replay


def cautions(replay: Replay) -> Iterator[str]:
    """The replay must have been finished."""
    yield from _unconnected_ties(replay)
    yield from what_shapes_are_followed(replay.problem.outage)
    yield from stand_ins(replay.problem.network)
    yield from _units_left_off(replay)
    yield from _fuses_without_a_crew(replay)
    yield from replay.problem.outage.location.warnings
    if replay.protection.upstream.devices:
        yield from filter(None, [islands_without_protection(replay.frames)])


def islands_without_protection(frames: Sequence[Frame]) -> str:
    """A sentence, if a generator runs an island. No scenario says what fault current it gives."""
    units = frames[0].state.network.generators
    names = listing(name for name in units if any(name in f.state.closed for f in frames))
    return names and (
        f"The island of {names} has no protection in the model, so nothing there is known to "
        "clear a fault. Check the generator's own protection."
    )


def _fuses_without_a_crew(replay: Replay) -> Iterator[str]:
    """A Fuse of the model's always has one. These are fuses only by their names."""
    problem, network = replay.problem, replay.problem.network
    remote = [
        step
        for step in replay.steps
        if is_operation(step, network)
        and step.element not in problem.rules.manual
        and kind_of(network, step.element) == "fuse"
    ]
    tripped = {step.element for step in problem.history if step.purpose == "trip"}
    blown = [s.element for s in remote if s.action == "close" and s.element in tripped]
    advice = "The model has no Fuse there. If it is one, list it under switching.manual."
    if names := listing(dict.fromkeys(blown)):
        yield f"The plan closes a blown fuse, with no crew to replace it: {names}. {advice}"
    if names := listing(dict.fromkeys(s.element for s in remote if s.element not in blown)):
        yield f"The plan works a fuse by remote control: {names}. {advice}"


def _units_left_off(replay: Replay) -> Iterator[str]:
    """On the way back to normal, they may be what the normal state needs."""
    network, outage = replay.problem.network, replay.problem.outage
    off = np.isposinf(replay.state.der_from) & outage.before.live[network.der_zones]
    if (replay.problem.goal.normal or replay.problem.jobs_left) and (
        names := listing(network.ders[n].name for n in np.flatnonzero(off))
    ):
        yield f"The model's own units that have lost supply are taken to stay off: {names}."


def stand_ins(network: Network) -> Iterator[str]:
    """What stands for something in the model that cosim cannot take as it is."""
    if names := listing(f"{line} at {own}" for line, own in network.terminal_switches.items()):
        yield f"A device that opens a transformer or a reactor is given a switch there: {names}."
    if names := listing(network.wind):
        yield f"Each WindGen is solved both in a calm and at its full kW: {names}."


def what_shapes_are_followed(outage: Outage) -> Iterator[str]:
    """Where the scenario does not say."""
    time, kinds = outage.scenario.time, outage.network.offered_shapes
    if time.shapes == "none" and kinds:
        yield (
            f"The model has {' and '.join(kinds)} shapes, which are not used. "
            f'To follow them, set time.shapes = "{kinds[0]}" and time.start_hour.'
        )
    elif outage.scenario.has_the_models_hour:
        yield (
            f"The {time.shapes} shapes are followed from hour {time.start_hour:g}, at which the "
            "model's script ends. For another hour, set time.start_hour."
        )


def _unconnected_ties(replay: Replay) -> Iterator[str]:
    outage, network = replay.problem.outage, replay.problem.network
    dark = outage.before.live & ~replay.state.supply.live
    dark[list(replay.problem.keep_dead.zones)] = False
    if network.zone_kw[dark].any():
        near = (
            tie.element
            for tie in likely_ties(network)
            if any(dark[network.zone_of[bus]] for bus in tie.buses if bus in network.zone_of)
        )
        if names := listing(near):
            yield (
                f"The model does not connect what may be a tie to the dark area: {names}. "
                '"cosim init" writes the commands that would.'
            )
