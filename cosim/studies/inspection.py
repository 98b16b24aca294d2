"""What was understood of a model, before any fault."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cosim.inputs.scenario import Scenario
from cosim.network.elements import Network
from cosim.network.feeders import Feeders
from cosim.network.kinds import kind_of
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.network.supply import count_all_loops
from cosim.network.ties import likely_ties
from cosim.opendss.engine import Engine
from cosim.opendss.judging.replay import Replay
from cosim.opendss.reading.loading import read_model
from cosim.opendss.reading.model import Model
from cosim.opendss.reading.ratings import DEFAULT_AMPS
from cosim.opendss.reading.survey import survey_shapes


def inspect_model(scenario: Scenario) -> dict[str, Any]:
    model = read_model(scenario)
    network, outage = model.network, find_outage(model.network, scenario)
    with Replay(model, pose_problem(outage)) as replay:
        broken = replay.limits.violations(0, replay.normal)
    lines = {name: s for name, s in network.switches.items() if name not in network.sources}
    dead = np.flatnonzero(~outage.before.live).tolist()
    return {
        "network": scenario.network.name,
        "buses": sum("." not in bus for bus in network.buses),
        "zones": len(network.zone_buses),
        "loads": len(network.loads),
        "load_kw": round(float(network.load_kw.sum()), 2),
        "customers": int(network.customers.sum()),
        "sources": list(network.sources),
        "feeders": {head: round(kw, 2) for head, kw in Feeders(network).kw().items()},
        "switches": list(lines),
        "ties": [name for name, switch in lines.items() if not switch.closed],
        "kinds": {name: kind_of(network, name, outage.rules.protective) for name in lines},
        "abnormal": {
            "open": sorted(network.normally_closed - network.closed_before),
            "closed": sorted(network.closed_before - network.normally_closed),
        },
        "measured": list(map(asdict, model.measurements)),
        "protective": sorted(network.protected.intersection(network.branches)),
        "regulators": list(network.regulators),
        "capacitors": list(network.capacitors),
        "ders": [device.name for device in network.ders],
        "shapes": _shapes(model),
        "loops": count_all_loops(network, outage.before.live),
        "dead_zones": [network.zone_name(zone) for zone in dead],
        "broken_limits": [
            {key: getattr(each, key) for key in ("kind", "element", "value", "limit", "message")}
            for each in broken
        ],
        "default_ratings": default_ratings(network),
        "likely_ties": [asdict(tie) for tie in likely_ties(network)],
        "warnings": [*network.warnings, *outage.rules.warnings, *replay.warnings],
    }


def _shapes(model: Model) -> dict[str, Any]:
    surveys = {}
    for mode in model.network.offered_shapes:
        with Engine(model.files, "") as engine:
            surveys[mode] = survey_shapes(engine, model.network, mode)
    return surveys


def default_ratings(network: Network) -> list[str]:
    """The lines whose ratings are those that OpenDSS gives a line that states none."""
    return [
        name
        for name, line in network.branches.items()
        if name in network.spans
        and line.is_rated
        and (line.normal_amps, line.emergency_amps) == DEFAULT_AMPS
    ]
