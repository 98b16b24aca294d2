"""For the report: when each load is off and back."""

from typing import Any

from cosim.assessment.restoration import TimeOff, times_off
from cosim.report.sheet import Sheet

_JOBS = "the repair of", "the work on"


def supply_of_loads(sheet: Sheet) -> dict[str, Any]:
    """For the search box. Loads share their sentences, so that a large model's page stays small."""
    times: dict[str, list[TimeOff]] = {}
    for each in times_off(sheet.record):
        times.setdefault(each.load, []).append(each)
    sentences = {"It keeps its supply.": 0, "It had no supply before minute 0.": 1}
    was_served = sheet.record.problem.outage.served_before
    loads = {name: 1 for name, index in sheet.network.load_index.items() if not was_served[index]}
    for load, own in times.items():
        said = " ".join(_sentence(each, sheet) for each in sorted(own, key=lambda t: t.off_minute))
        loads[load] = sentences.setdefault(said, len(sentences))
    return {"sentences": list(sentences), "loads": loads}


def _sentence(off: TimeOff, sheet: Sheet) -> str:
    start = f"Off at {sheet.when(off.off_minute)}"
    if off.back_minute is not None:
        return f"{start}, back at {sheet.when(off.back_minute)}: it waits for {off.waits_for}."
    cause = f"it waits for {off.waits_for}" if off.waits_for.startswith(_JOBS) else off.waits_for
    return f"{start}, and not back by the end of the plan{': ' * bool(cause)}{cause}."
