"""What an operator asks before signing an order, for plan.json, the terminal and the report."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from cosim.assessment.contribution import most_of_the_gain, prepared_steps
from cosim.assessment.record import Record
from cosim.assessment.stress import DemandStress
from cosim.base.names import counted, listing
from cosim.inputs.steps import FORMAT
from cosim.orders.times import When

NEAR_MISS_FILE = "near_miss.json"
ISOLATION = {  # the lists of an `Isolation`, with their titles
    "open_already": "Open already",
    "opened_by_the_plan": "Opened by this order",
    "still_to_open": "Still to be opened",
}
_MOST_SITES = 12
Summary = Mapping[str, Any]


def signing_figures(record: Record) -> dict[str, Any]:
    network, outage = record.model.network, record.problem.outage
    dead = ~outage.served_before & ~record.frames[-1].state.on & (network.load_kw > 0)
    near_miss = record.near_miss
    return {
        "dead_before_kw": round(float(network.load_kw[dead].sum()), 2),
        "dead_before_customers": int(network.customers[dead].sum()),
        "isolation": list(map(asdict, record.isolation)),
        "most_of_the_gain": most_of_the_gain(record),
        "prepares": {str(step): later for step, later in prepared_steps(record).items()},
        "go_no_go": go_no_go_rows(record),
        "near_miss": near_miss and {k: v for k, v in vars(near_miss).items() if k != "steps"},
    }


def go_no_go_rows(record: Record) -> list[dict[str, Any]]:
    """Each goes with the operation of its minute, or else with the loads that are switched on."""
    network, number_at = record.model.network, dict[float, int]()
    for number, step in zip(record.numbers, record.steps, strict=True):
        is_a_load = step.element in network.load_index and step.action == "close"
        if not step.done and (is_a_load or network.is_operation(step.element)):
            number_at[step.minute] = number
    return [
        {
            "step": number_at[check.minute],
            "minute": check.minute,
            "device": check.device,
            "expected_amps": check.expected_amps,
            "highest_amps": check.highest_amps,
            "demand": check.bracket.good / DemandStress.FORECAST,
            "element": check.bracket.cause and (check.bracket.cause.element or None),
        }
        for check in record.go_no_go
        if check.device
    ]


def near_miss_plan(record: Record, summary: Summary) -> dict[str, Any]:
    """The contents of its file."""
    assert record.near_miss
    return {
        "format": FORMAT,
        "verified": False,
        "label": f"A near miss, which breaks the scenario's limits. {near_miss_sentence(summary)}",
        "keys": record.near_miss.keys,
        "faults": summary["faults"],
        **{key: summary[key] for key in ("now", "start", "outage_minutes") if key in summary},
        "steps": [step.as_dict() for step in record.near_miss.steps],
    }


def near_miss_sentence(summary: Summary) -> str:
    near = summary["near_miss"]
    off = f"{counted(near['customers'], 'customer')} with {near['kw']:,.0f} kW"
    time = "from then on" if near["minutes"] is None else f"for {near['minutes']:g} minutes"
    keys = " and ".join(f"{key} = {value:g}" for key, value in near["keys"].items())
    verb = "stays" if near["customers"] == 1 else "stay"
    excess = f"at {near['reading']} on {near['element']} {time}"
    return f"{off} {verb} off; {excess} they would be back. That plan holds only with {keys}."


def dead_before_sentence(summary: Summary) -> str:
    """Empty if no load was dead."""
    if not (kw := summary.get("dead_before_kw")):
        return ""
    customers = counted(summary["dead_before_customers"], "customer")
    return f"Dead before minute 0, and still off: {customers}, {kw:,.0f} kW."


def isolation_sentence(site: Summary) -> str:
    lists = (f"{title}: {listing(site[key], 99) or 'none'}." for key, title in ISOLATION.items())
    return " ".join([f"{site['site']}.", *lists])


def signing_remarks(summary: Summary, when: When) -> Iterator[tuple[str, str]]:
    if (most := summary.get("most_of_the_gain")) and summary["operations"]:
        operations = f"{most['operations']} of {counted(summary['operations'], 'operation')}"
        step = f"step {most['step']}, at {when(most['minute'])}"
        yield "Gain", f"90 % of it is in after {step}, with {operations}."
    if (margin := summary["margin"]) and margin.get("load_message"):
        then = f"Just above it, at {when(margin['load_minute'])}, {margin['load_message']}."
        yield "Demand", f"the plan holds up to a load_scale of {margin['load_scale']:g}. {then}"
    if summary.get("near_miss"):
        yield "Near miss", f"{near_miss_sentence(summary)} It is in {NEAR_MISS_FILE}."
    sites = summary.get("isolation", ())
    yield from (("Isolation", isolation_sentence(site)) for site in sites[:_MOST_SITES])
    if len(sites) > _MOST_SITES:
        yield "Isolation", f"{counted(len(sites) - _MOST_SITES, 'more site')}, on the sheet."
