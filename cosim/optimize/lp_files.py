"""The two MILPs as LP files, in which each variable has the name of what it stands for."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from pyomo.core import ConcreteModel
from pyomo.repn.plugins.lp_writer import LPWriter

from cosim.linear.routes import PickUp, Route
from cosim.network.elements import Network
from cosim.optimize.schedule import ScheduleModel
from cosim.optimize.topology import TopologyModel

_LONGEST_NAME = 200


def stage_1_as_lp(stage_1: TopologyModel) -> str:
    model, network, items = stage_1.model, stage_1.problem.network, stage_1.columns.items
    routes = {route.number: _name(network, route) for route in stage_1.flow.routes}
    loads = {c: _name(network, (r, block)) for c, (r, block) in enumerate(items) if block}
    names = {id(model.picked[column]): loads[column] for column in model.picked}
    names |= {id(staged): routes[number] for (number, _), staged in model.staged.items()}
    for by_route in (model.live, model.unserved):
        names |= {id(variable): routes[number] for number, variable in by_route.items()}
    names |= {id(late): f"{routes[n]},wave_{wave + 1}" for (n, wave), late in model.late.items()}
    return _written(model, names | {id(v): switch for v, switch in stage_1.of_switches})


def stage_2_as_lp(stage_2: ScheduleModel) -> str:
    model, network = stage_2.model, stage_2.problem.network
    names = {
        id(on): f"{_name(network, pick_up)},minute_{minute:.0f}"
        for pick_up, track in zip(stage_2.pick_ups, stage_2.on, strict=True)
        for minute, on in zip(stage_2.slots, track, strict=True)
    }
    switches = {route.number: route.switches[0] for route in stage_2.flow.routes}
    for by_route in (model.opened, model.reclosed):
        names |= {id(variable): switches[number] for number, variable in by_route.items()}
    return _written(model, names)


def _name(network: Network, pick_up: PickUp) -> str:
    """A section goes by its first zone, and by the ties and generators that its supply passes."""
    route, block = (pick_up, None) if isinstance(pick_up, Route) else pick_up
    what = block.devices[0].name if block else network.zone_name(route.section.zones[0])
    return "_via_".join([what, *(above.closes[0] for above in route.lineage if above.closes)])


def _written(model: ConcreteModel, names: Mapping[int, str]) -> str:
    used = Counter[str]()

    def label(item: Any) -> str:
        index = names.get(id(item), item.index())
        inner = re.sub(r"[^A-Za-z0-9_.,]", "_", str(index))[:_LONGEST_NAME]
        used[name := item.parent_component().local_name + f"({inner})" * (index is not None)] += 1
        return name + f"_{used[name]}" * (used[name] > 1)

    LPWriter().write(model, text := io.StringIO(), labeler=label)
    return text.getvalue()
