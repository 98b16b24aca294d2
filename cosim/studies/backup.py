"""Each feeder's backup in an N-1 sweep: its worst fault, who helps, and how far it could grow."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.assessment.margin import highest_demand
from cosim.assessment.stress import Bracket, DemandStress
from cosim.base.clock import Clock
from cosim.inputs.steps import Step
from cosim.interface.situation import SituationReader
from cosim.network.elements import Network
from cosim.network.faults import zones_beside
from cosim.network.feeders import Feeders
from cosim.network.supply import trace
from cosim.opendss.judging.replay import Replay
from cosim.opendss.reading.loading import read_model
from cosim.opendss.reading.model import Model
from cosim.report.summary import causes_in_brief, limiting_element
from cosim.studies.cases import Case, Variant
from cosim.studies.weak_points import kw_left_off
from cosim.studies.worker import Outcome

BACKUP_COLUMNS = (
    *("feeder", "load_kw", "worst_fault", "unrestored_kw", "headroom_kw", "headroom_limit"),
    *("no_fault_headroom_kw", "customers_off", "limited_by", "helped_by", "failed_cases"),
    *("case", "study", "causes", "faulted_zone_kw", "no_backup_kw"),
)


def backup_rows(variant: Variant, outcomes: Mapping[Case, Outcome]) -> Iterator[dict[str, Any]]:
    """A feeder is as it is operated. A fault in the substation belongs to none of them."""
    assert variant.network and variant.scenario
    network, model = variant.network, read_model(variant.scenario, variant.files)
    heads = (feeders := Feeders(network)).of_zones(trace(network, network.closed_before))
    feeder_of_load = np.array([heads.get(zone, "") for zone in network.load_zones.tolist()])
    cases: dict[str, list[Case]] = {}
    for case in (case for case in outcomes if case.variant is variant and case.single):
        cases.setdefault(_feeder_at(network, heads, case.faults[0]), []).append(case)
    for head in dict.fromkeys(heads.values()):
        if (kw := float(network.load_kw[feeder_of_load == head].sum())) <= 0:
            continue
        own = cases.get(head, [])
        plans = {c: plan for c in own if (plan := outcomes[c].plan) and plan["verified"]}
        row = {"feeder": head, "load_kw": round(kw, 2), "study": variant.name}
        row["failed_cases"] = len(own) - len(plans)
        if plans:
            worst = max(plans, key=lambda case: _badness(plans[case]))
            row |= _of_the_worst(worst, plans[worst], model, feeder_of_load == head)
            row["no_backup_kw"] = max(kw_left_off(plan)[1] for plan in plans.values())
            helpers = (h for plan in plans.values() for h in _helpers(feeders, heads, plan))
            row["helped_by"] = " ".join(name for name in dict.fromkeys(helpers) if name != head)
        yield row


def _feeder_at(network: Network, heads: Mapping[int, str], fault: str) -> str:
    """A faulted switch belongs to the feeder that it heads, or else to the one that it is in."""
    if fault in heads.values():
        return fault
    return next((heads[zone] for zone in zones_beside(network, fault) if zone in heads), "")


def _helpers(feeders: Feeders, before: Mapping[int, str], plan: Mapping[str, Any]) -> list[str]:
    """The feeders that end up with another's load."""
    network = feeders.network
    last_actions = {
        step["element"]: step["action"]
        for step in plan["steps"]
        if step["action"] in ("open", "close")
    }
    closed = network.closed_before - last_actions.keys()
    closed |= {name for name, action in last_actions.items() if action == "close"}
    after = feeders.of_zones(trace(network, closed))
    return [
        after[zone] for zone in after if network.zone_kw[zone] and after[zone] != before.get(zone)
    ]


def _badness(plan: Mapping[str, Any]) -> tuple[float, ...]:
    return round(plan["lost_kw"] - plan["restored_kw"], 2), plan["lost_kw"], plan["unserved_kwh"]


def _of_the_worst(
    case: Case, plan: Mapping[str, Any], model: Model, on_the_feeder: np.ndarray
) -> dict[str, Any]:
    row = {
        "worst_fault": case.faults[0],
        "unrestored_kw": _badness(plan)[0],
        "faulted_zone_kw": kw_left_off(plan)[0],
        "customers_off": plan["customers_off"],
        "limited_by": limiting_element(plan),
        "causes": causes_in_brief(plan),
        "case": case.name,
    }
    situation, network = SituationReader(case.scenario, model).situation(), model.network

    def growth_kw(found: Bracket) -> float:
        growth = (found.good / DemandStress.FORECAST - 1) * network.load_kw[on_the_feeder].sum()
        return math.floor(10 * growth + 1e-6) / 10

    with Replay(situation.model, situation.problem) as replay:
        replay.run([Step(**step) for step in plan["steps"]])
        stress = DemandStress(replay, Clock(math.inf), on_the_feeder)
        normal = stress.with_no_fault()
        row["no_fault_headroom_kw"] = growth_kw(normal)
        if plan["restored_kw"] and not replay.violations:
            # A plan that asks no more of any line than the healthy network does has its limits.
            found = found if (found := highest_demand(stress)).cause else normal
            row["headroom_kw"] = growth_kw(found)
            row["headroom_limit"] = found.cause and found.cause.element
    return row
