"""A fault that is not found yet, for plan.json, the terminal and the report."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from cosim.base.names import counted, listing
from cosim.network.outage import Outage

Summary = Mapping[str, Any]
SUSPECT_HEADINGS = "suspect", "behind", ">likelihood", ">kW", ">patrol km", "patrol first"


def suspect_figures(outage: Outage) -> dict[str, Any]:
    """Nothing, unless the scenario has a trip."""
    if not outage.scenario.trip:
        return {}
    suspects = outage.location.suspects
    return {
        "suspects": [asdict(each) | {"patrol": list(each.patrol)} for each in suspects],
        "patrol_km": round(sum(each.patrol_km for each in suspects), 3),
        "km_behind_the_trips": outage.location.km_behind,
    }


def not_found_yet(outage: Outage) -> str:
    """For the title of a sheet. Empty if every fault is known."""
    trips = listing(dict.fromkeys(each.trip for each in outage.location.suspects), 30)
    return trips and f"with a fault not found yet behind {trips}"


def suspects_sentence(summary: Summary) -> str:
    """Empty if there is no suspect."""
    if not (suspects := summary.get("suspects")):
        return ""
    zones, behind = listing(each["zone"] for each in suspects), summary["km_behind_the_trips"]
    patrol = f" Patrol {summary['patrol_km']:,.1f} of the {behind:,.1f} km." * bool(behind)
    which = "The suspect is" if len(suspects) == 1 else f"{counted(len(suspects), 'suspect')}:"
    return f"The fault is not found yet. {which} {zones}.{patrol}"


def suspect_rows(summary: Summary) -> Iterator[tuple[str, ...]]:
    for each in summary.get("suspects", ()):
        percent = 100 * each["likelihood"]
        likelihood = "under 1 %" if percent < 1 else f"{percent:.0f} %"
        figures = likelihood, f"{each['kw']:,.0f}", f"{each['patrol_km']:,.1f}"
        yield each["zone"], each["trip"], *figures, listing(each["patrol"], 2)
