"""For the report: what each crew does."""

from cosim.assessment.restoration import shifts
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
