"""`pickup`: how each sound feeder comes back after so long with no supply."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.base.clock import Clock
from cosim.base.errors import InputError
from cosim.base.output import PICKUP_FILES, check_folder
from cosim.cold_load.curves import MINUTES_OFF
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.inputs.schema import LONGEST_HORIZON_MINUTES
from cosim.inputs.steps import FORMAT, Step
from cosim.interface.api import plan_against
from cosim.interface.situation import SituationReader
from cosim.network.feeders import Feeders
from cosim.network.outage import Outage, find_outage
from cosim.network.state import is_operation
from cosim.opendss.judging.frames import Frame
from cosim.opendss.judging.replay import Checkpoint, Replay
from cosim.opendss.reading.loading import read_model
from cosim.opendss.reading.model import Model
from cosim.planning.carrying_out.moves import timed
from cosim.report.cold_load import cold_load_figures

USUAL_MINUTES_OFF = 30, 60, 120, 240, 480
_NO_OUTAGE_OF_ITS_OWN = {
    **dict.fromkeys(("faults", "trip", "indicator", "work", "relieve"), ()),
    **dict.fromkeys(("done", "now")),
}
Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Pickup:
    """docs/cold-load.md describes the two tables."""

    table: pd.DataFrame  # a row for each feeder and each time off
    feeders: pd.DataFrame  # a row for each feeder
    _summary: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        """The contents of pickup.json."""
        return self._summary


def pickup(
    scenario: Scenario | str | Path,
    minutes_off: Iterable[float] = USUAL_MINUTES_OFF,
    out: str | Path | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
) -> Pickup:
    """Each feeder is off alone: those under `switched_off`, or else all. Faults are left aside."""
    given, times = as_scenario(scenario), sorted(set(map(float, minutes_off)))
    if not times or not all(0 <= each <= LONGEST_HORIZON_MINUTES for each in times):
        raise InputError(f"minutes off: each should be from 0 to {LONGEST_HORIZON_MINUTES:,}.")
    sound = given.changed(_NO_OUTAGE_OF_ITS_OWN, without="repair")
    model = read_model(sound)
    if out:
        check_folder(Path(out), PICKUP_FILES, model.files.paths, [given.file, *given.tables])
    outage, rows, feeders = find_outage(model.network, sound), list[Row](), list[Row]()
    cold_load = cold_load_figures(outage.demand)
    for head in (heads := _heads(outage)):
        with _Feeder(sound.changed({"switched_off": head}), model) as feeder:
            for minutes in times:
                rows.append(feeder.row(minutes))
                if progress:
                    progress(len(rows), len(heads) * len(times))
            feeders.append(feeder.longest_off(rows[-len(times) :]))
    warnings = [*model.network.warnings, *outage.rules.warnings]
    figures = {"cold_load": cold_load, "warnings": warnings, "feeders": feeders, "pickups": rows}
    found = Pickup(pd.DataFrame(rows), pd.DataFrame(feeders), {"format": FORMAT, **figures})
    if out:
        from cosim.report.pickup_folder import write_pickup  # matplotlib is slow to load

        write_pickup(Path(out), found.summary(), outage.demand, times)
    return found


def _heads(outage: Outage) -> list[tuple[str, ...]]:
    """The switches at the head of each feeder: one, or a bank of them."""
    feeders = Feeders(outage.network)
    bank_of = {name: tuple(bank) for bank in feeders.normal.feeds.values() for name in bank}
    closed = [name for name in feeders.kw() if name in outage.network.closed_before]
    if not (names := outage.switched_off or closed):
        raise outage.scenario.error("network", "no feeder has both load and supply.")
    return list(dict.fromkeys(bank_of.get(name, (name,)) for name in names))


class _Feeder:
    """The scenario has this feeder switched off. One engine tries each close in one go."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        situation = SituationReader(scenario, model).situation()
        self.scenario, self.model, self.start = scenario, model, situation.problem.start
        self.head = self.start.outage.switched_off
        self.replay = Replay(situation.model, situation.problem)

    def __enter__(self) -> "_Feeder":
        return self

    def __exit__(self, *_: object) -> None:
        self.replay.simulator.close()

    def row(self, minutes_off: float) -> Row:
        at_once = self._in_one_go(minutes_off)
        broken, holds, time_limited = at_once.violations[:1], True, False
        steps, frames = at_once.steps, at_once.frames
        if broken:
            scenario = self.scenario.changed({"outage_minutes": minutes_off})
            clock = Clock(scenario.solver.time_limit)
            plan = plan_against(clock, scenario, self.model, in_full=False)
            steps = [step for step in plan.steps if step.purpose != "trip"]
            frames, holds, time_limited = (
                list(plan._record.frames),
                plan.verified,
                plan.time_limited,
            )
        network, end = self.model.network, frames[-1].state
        returns = sorted({*_minutes_of_return(frames)})
        return {
            "feeder": self.head[0],
            "minutes_off": _plain(minutes_off),
            "in_one_go": not broken,
            "operations": sum(is_operation(step, network) for step in steps),
            "minutes": _plain(max(returns, default=0)),
            "peak_amps": self._peak_amps(frames),
            "unrestored_kw": round(float(network.load_kw[end.lost & ~end.on].sum()), 2),
            "limited_by": "".join(each.element or each.kind for each in broken),
            "parts": len(returns),
            "ties": " ".join(sorted(end.closed - network.closed_before)),
            "one_go_amps": self._peak_amps(at_once.frames),
            "why": "".join(each.message for each in broken),
            "verified": holds,
            "time_limited": time_limited,
            "steps": "; ".join(f"{s.minute:g} {s.what} {s.element}" for s in steps),
        }

    def longest_off(self, rows: Sequence[Row]) -> Row:
        """In whole minutes, by halving. None if it never comes back in one go."""
        failed = [row["minutes_off"] for row in rows if not row["in_one_go"]]
        bad = math.ceil(min(failed, default=max(MINUTES_OFF[-1], rows[-1]["minutes_off"])))
        broken, good = self._in_one_go(bad).violations, -1
        while broken and bad - good > 1:
            found = self._in_one_go(middle := (good + bad) // 2).violations
            good, bad, broken = (good, middle, found) if found else (middle, bad, broken)
        return {
            "feeder": self.head[0],
            "load_kw": round(float(self.model.network.load_kw[self.start.lost].sum()), 2),
            "longest_minutes_off": (None if good < 0 else good) if broken else bad,
            "limited_by": broken[0].element or broken[0].kind if broken else "",
            "why": broken[0].message if broken else "",
        }

    def _in_one_go(self, minutes_off: float) -> Replay:
        trial, start = self.replay.fork(Checkpoint()), self.start.copy()
        start.off_since[start.lost] = start.minute - minutes_off
        trial.frames[0] = replace(trial.frames[0], state=start)
        trial.run(timed([Step(0, "close", name, "restore") for name in self.head], start))
        return trial

    def _peak_amps(self, frames: Sequence[Frame]) -> float:
        return round(max(frame.amps_through(name) for frame in frames for name in self.head), 1)


def _minutes_of_return(frames: Sequence[Frame]) -> Iterable[float]:
    """Those at which load that was switched off comes back for the first time."""
    waiting = frames[0].state.lost
    for frame in frames:
        if (waiting & frame.state.on).any():
            yield frame.minute
        waiting = waiting & ~frame.state.on


def _plain(minutes: float) -> float:
    return int(minutes) if float(minutes).is_integer() else minutes
