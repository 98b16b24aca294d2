"""What the one-line diagram shows at each step of a plan, for the page and for the figure."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cosim.inputs.steps import EVENTS, Violation
from cosim.network.feeders import Feeders
from cosim.opendss.judging.frames import Frame
from cosim.report.layout import WIDTH, Point, lay_out
from cosim.report.sheet import Line, Sheet

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#B8AB1E")
_MOST_VIOLATIONS, _MOST_DARK_LABELS = 60, 40
OTHERS, DARK = "#8C939C", "#222222"


@dataclass(frozen=True)
class Scene:
    minute: float
    caption: str  # its steps and its time, as on the sheet
    colours: list[int]  # by zone, a place in the palette; -1 where it is dark
    partly_off: list[int]  # live zones in which some loads are off
    open: list[str]
    running: list[str]


class Diagram:
    def __init__(self, sheet: Sheet) -> None:
        record, network = sheet.record, sheet.network
        self.sheet, self.record, self.network = sheet, record, network
        self.feeders, problem = Feeders(network), record.problem
        self._suspects = [
            s for s in problem.outage.location.suspects if s.zone in problem.start.faults
        ]
        self.frames = [frame for frame in record.after_steps if frame.moment == "after"]
        self.heads = [self.feeders.of_zones(frame.state.supply) for frame in self.frames]
        # The page also shows the steps that are done.
        self._states = [
            (is_done, frame)
            for is_done, frames in ((True, record.past), (False, record.frames))
            for frame in frames
            if frame.moment == "after"
        ]
        self._place = {(is_done, f.minute): n for n, (is_done, f) in enumerate(self._states)}
        self.badges = self._number_operations()
        ends = (network.switches[name].zones for name in self.badges if name in network.switches)
        important = {zone for zones in ends for zone in zones} | record.problem.keep_dead.zones
        important |= {network.zone_at(name) for name in network.generators}
        self.layout = lay_out(network, important)
        self.involved = self._involved()
        others = [head for head in self.feeders.kw() if head not in self.involved]
        self.legend = dict(zip([*self.involved, *others], COLOURS, strict=False))
        self.palette = [*self.legend.values(), OTHERS]

    def scenes(self) -> list[Scene]:
        """The state after each minute's steps. After a log, the start of the plan is one too."""
        numbers: list[list[int]] = [[] for _ in self._states]
        for line in self.sheet.lines:
            numbers[self.scene_of(line)].append(line.number)
        return [self._scene(f, own) for (_, f), own in zip(self._states, numbers, strict=True)]

    def scene_of(self, line: Line) -> int:
        return self._place[line.is_done, line.minute]

    @property
    def first_scene(self) -> int:
        """The one at the start of the plan."""
        return sum(is_done for is_done, _ in self._states)

    @property
    def opening_scene(self) -> int:
        """That of the first violation, if there is one."""
        failing = (self.scenes_with_a_violation_at(v.element)[0] for v in self.record.violations)
        return next(failing, self.first_scene)

    def dark_zones(self) -> dict[int, str]:
        """A label for each of the largest zones that are shown, and that are dark at some time."""
        network, before = self.network, self.record.problem.outage.before.live
        ever_dark = before & np.any([~frame.state.supply.live for _, frame in self._states], axis=0)
        zones = (zone for zone in self.layout.dots if ever_dark[zone] and network.zone_kw[zone])
        largest = sorted(zones, key=lambda zone: -network.zone_kw[zone])[:_MOST_DARK_LABELS]
        return {z: f"{network.zone_name(z)} is dark: {network.zone_kw[z]:,.0f} kW" for z in largest}

    def place(self, name: str) -> Point | None:
        return self.layout.place(self.network, name)

    def places(self) -> dict[str, Point]:
        """Of all that can be searched for."""
        network = self.network
        buses = (f"Bus.{bus}" for bus in network.buses)
        shunts = *network.generators, *network.sources, *network.capacitors, *network.load_index
        return self._placed([*network.switches, *buses, *network.branches, *shunts])

    def faults(self) -> dict[str, Point]:
        suspects = {each.zone for each in self._suspects}
        return self._placed(f for f in self.record.problem.start.faults if f not in suspects)

    def suspects(self) -> dict[str, Point]:
        """By their labels, the likeliest first. Each is marked at its likeliest line."""
        places = (self.place((*each.patrol, each.zone)[0]) for each in self._suspects)
        numbered = enumerate(zip(self._suspects, places, strict=True), start=1)
        return {f"Suspect {n}: {each.zone}": place for n, (each, place) in numbered if place}

    def patrol(self) -> list[list[Point]]:
        """The lines on which the fault would fit."""
        lines = (line for each in self._suspects for line in each.patrol)
        ends = ([self.place(f"Bus.{bus}") for bus in self.network.buses_of(n)] for n in lines)
        return [[one, other] for one, other in ends if one and other]

    def violations(self) -> list[tuple[Violation, Point]]:
        """The first at each element."""
        first: dict[str, Violation] = {}
        for each in self.record.violations:
            first.setdefault(each.element, each)
        places = self._placed(list(first)[:_MOST_VIOLATIONS])
        return [(first[name], place) for name, place in places.items()]

    def scenes_with_a_violation_at(self, element: str) -> list[int]:
        """A violation belongs to the scene of the latest step that is done by then."""
        found = set()
        for each in (each for each in self.record.violations if each.element == element):
            if each.step is None:  # of the steps that an order only claims as done
                found.add(max(sum(d and f.minute <= each.minute for d, f in self._states) - 1, 0))
            elif each.step <= len(self.record.problem.history):
                found.add(self.first_scene)
            else:
                found.add(self._place[False, self.record.steps[each.step - 1].minute])
        return sorted(found)

    def outage_view(self) -> list[float]:
        """The left, top, right and bottom of what is lost, operated or violated."""
        network, outage, layout = self.network, self.record.problem.outage, self.layout
        dark = np.flatnonzero(outage.before.live & ~self.record.problem.start.supply.live).tolist()
        buses = (bus for zone in dark for bus in network.zone_buses[zone])
        points = [place for bus in buses if (place := layout.at(network, bus))]
        points += [*self._placed(self.badges).values(), *self.faults().values()]
        points += [*self.suspects().values(), *(place for _, place in self.violations())]
        corners = np.array(points or [(0, 0), (WIDTH, layout.height)])
        return [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()]

    def _placed(self, names: Iterable[str]) -> dict[str, Point]:
        return {name: place for name in names if (place := self.place(name))}

    def sources(self) -> dict[str, Point]:
        return self._placed([*self.network.sources, *self.network.generators])

    def _number_operations(self) -> dict[str, str]:
        """For each device but a load, its steps on the sheet, as in "trip, steps 4 and 18"."""
        numbers: dict[str, list[int | None]] = {}
        for line in self.sheet.lines:
            step = line.steps[0]
            is_a_load = step.element in self.network.load_index
            if step.action not in (*EVENTS, "group") and not is_a_load:
                own = numbers.setdefault(step.element, [])
                own.append(None if step.purpose == "trip" else line.number)
        return {
            name: ", ".join(filter(None, ["trip" * (None in own), _steps(filter(None, own))]))
            for name, own in numbers.items()
        }

    def _involved(self) -> list[str]:
        """The feeders that gain load, and then those that lose some."""
        normal, gains, losses = self.feeders.of_zones(self.feeders.normal), [], []
        for heads in self.heads:
            for zone in np.flatnonzero(self.network.zone_kw).tolist():
                if heads.get(zone) != normal.get(zone):
                    gains.append(heads.get(zone))
                    losses.append(normal.get(zone))
        return [head for head in dict.fromkeys(gains + losses) if head]

    def _scene(self, frame: Frame, numbers: list[int]) -> Scene:
        state, network, heads = frame.state, self.network, self.feeders.of_zones(frame.state.supply)
        what = _steps(dict.fromkeys(filter(None, numbers))) or (
            "the trip" if numbers else "the start"
        )
        place = {head: number for number, head in enumerate(self.legend)}
        zones = range(len(network.zone_buses))
        shed = np.unique(network.load_zones[state.shed])
        return Scene(
            minute=frame.minute,
            caption=f"{what.capitalize()}, {self.sheet.when(frame.minute)}",
            colours=[place.get(heads[z], len(place)) if z in heads else -1 for z in zones],
            partly_off=shed[state.supply.live[shed]].tolist(),
            open=[name for name in self.layout.switches if name not in state.closed],
            running=sorted(state.closed.intersection(network.generators)),
        )


def _steps(numbers: Iterable[int]) -> str:
    """As in "step 4", or "steps 4, 7 and 18". Empty for none."""
    if len(texts := list(map(str, numbers))) < 2:
        return "".join(f"step {text}" for text in texts)
    return f"steps {', '.join(texts[:-1])} and {texts[-1]}"
