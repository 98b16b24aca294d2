"""What the one-line diagram shows at each step of a plan, for the page and for the figure."""

from dataclasses import dataclass

import numpy as np

from cosim.assessment.record import Record
from cosim.network.feeders import Feeders
from cosim.opendss.replay import Frame
from cosim.report.layout import Point, lay_out

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#B8AB1E")
OTHERS, DARK = "#8C939C", "#222222"


@dataclass(frozen=True)
class Scene:
    minute: float
    colours: list[int]  # by zone, a place in the palette; -1 where it is dark
    partly_off: list[int]  # live zones in which some loads are off
    open: list[str]
    running: list[str]


class Diagram:
    def __init__(self, record: Record) -> None:
        self.record, self.network = record, (network := record.model.network)
        self.feeders = Feeders(network)
        self.frames = [frame for frame in record.after_steps if frame.moment == "after"]
        self.heads = [self.feeders.of_zones(frame.state.supply) for frame in self.frames]
        self.badges = self._number_operations()
        ends = (network.switches[name].zones for name in self.badges if name in network.switches)
        important = {zone for zones in ends for zone in zones} | record.outage.faulted_zones
        important |= {network.zone_at(name) for name in network.generators}
        self.layout = lay_out(network, important)
        self.involved = self._involved()
        others = [head for head in self.feeders.kw() if head not in self.involved]
        self.legend = dict(zip([*self.involved, *others], COLOURS, strict=False))
        self.palette = [*self.legend.values(), OTHERS]

    def scenes(self) -> list[Scene]:
        return [self._scene(*pair) for pair in zip(self.frames, self.heads, strict=True)]

    def faults(self) -> dict[str, Point]:
        network, layout, found = self.network, self.layout, {}
        for fault in self.record.outage.faults:
            element = network.branches.get(fault)
            shunt = network.sources.get(fault) or network.capacitors.get(fault)
            bus = element.buses[0] if element else shunt.bus if shunt else fault[4:]
            found[fault] = (
                layout.mark(fault) if fault in layout.switches else layout.at(network, bus)
            )
        return {name: place for name, place in found.items() if place}

    def sources(self) -> dict[str, Point]:
        units = {**self.network.sources, **self.network.generators}
        places = {name: self.layout.at(self.network, unit.bus) for name, unit in units.items()}
        return {name: place for name, place in places.items() if place}

    def _number_operations(self) -> dict[str, str]:
        """For each switch or generator, the numbers of its operations; T for a trip."""
        badges = {name: ["T"] for name in self.record.outage.tripped}
        for number, step in enumerate(self.record.operations, start=1):
            badges.setdefault(step.element, []).append(str(number))
        return {name: ",".join(numbers) for name, numbers in badges.items()}

    def _involved(self) -> list[str]:
        """The feeders that gain load, and then those that lose some."""
        normal, gains, losses = self.feeders.of_zones(self.feeders.normal), [], []
        for heads in self.heads:
            for zone in np.flatnonzero(self.network.zone_kw).tolist():
                if heads.get(zone) != normal.get(zone):
                    gains.append(heads.get(zone))
                    losses.append(normal.get(zone))
        return [head for head in dict.fromkeys(gains + losses) if head]

    def _scene(self, frame: Frame, heads: dict[int, str]) -> Scene:
        state, network = frame.state, self.network
        place = {head: number for number, head in enumerate(self.legend)}
        zones = range(len(network.zone_buses))
        shed = np.unique(network.load_zones[state.shed])
        return Scene(
            minute=frame.minute,
            colours=[place.get(heads[z], len(place)) if z in heads else -1 for z in zones],
            partly_off=shed[state.supply.live[shed]].tolist(),
            open=[name for name in self.layout.switches if name not in state.closed],
            running=sorted(state.closed.intersection(network.generators)),
        )
