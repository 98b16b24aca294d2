"""For the report: what each crew does, and when each load is off and back."""

from typing import Any

from cosim.assessment.restoration import TimeOff, shifts, times_off
from cosim.report.sheet import Sheet


def crew_lists(sheet: Sheet) -> dict[str, list[tuple[str, str, str]]]:
    """By the crew's name: the steps, the time and the task of each of its jobs, in order."""
    lists: dict[str, list[tuple[str, str, str]]] = {}
    for shift in shifts(sheet.record):
        own = (line for line in sheet.lines if line.crew and line.label == shift.job)
        until = "the horizon" if shift.finish is None else sheet.time(shift.finish)
        task = "work on" if shift.job in sheet.record.problem.outage.work else "repair"
        lists.setdefault(f"Repair crew {shift.crew}", []).append(
            (
                ", ".join(str(line.number) for line in own),
                f"{sheet.time(shift.start)} to {until}",
                f"{task} {shift.job}",
            )
        )
    manual = (line for line in sheet.lines if line.switching_crew)
    for line in sorted(manual, key=lambda line: line.switching_crew or 0) if lists else ():
        lists.setdefault(f"Switching crew {line.switching_crew}", []).append(
            (str(line.number), sheet.time(line.minute), f"{line.action} {line.label}")
        )
    return lists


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


_JOBS = "the repair of", "the work on"
