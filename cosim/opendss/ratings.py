"""The current that each line and winding may carry, and what was assumed to say so."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cosim.base.names import listing
from cosim.network.elements import Winding
from cosim.network.timeline import Timeline
from cosim.opendss.engine import Engine

DEFAULT_AMPS = 400, 600  # what the engine gives a line that states none
_NOTES = {
    "normal": "Held to the normal rating, the only one that is stated",
    "emergency": "Held to the emergency rating, the only one that is stated",
    "none": "Not held to any rating, since theirs is 0",
    "season": "Held to the rating of the model's season",
    "seasons": "Held to the lowest rating of the seasons up to the horizon",
    "lowest": "Held to the lowest of their seasonal ratings, since no season is chosen",
}


def clock_hours(timeline: Timeline) -> list[int]:
    """The whole hours that the clock shows during the plan; none if the scenario has no clock."""
    time = timeline.scenario.time
    if time.shapes == "none" and not time.start_hour:
        return []
    first, last = timeline.hour([timeline.now, timeline.horizon])
    hours = list(range(int(first), int(last) + 1))
    return hours + [hour % 24 for hour in hours if time.shapes == "daily"]


class Ratings:
    """Each method is about the engine's active element, and gives normal and emergency amps."""

    def __init__(self, engine: Engine, hours: Sequence[int]) -> None:
        self.engine, self.dss, self.hours = engine, engine.dss, hours
        self._noted: dict[str, list[str]] = defaultdict(list)

    def warnings(self) -> Iterator[str]:
        yield from (f"{_NOTES[key]}: {listing(names)}." for key, names in self._noted.items())

    def of_line(self, name: str) -> tuple[float, float]:
        amps = self.dss.CktElement.NormalAmps(), self.dss.CktElement.EmergAmps()
        seasons = self._seasonal(name)
        if seasons and self._seasons:
            return self._in_season(name, seasons)
        # Exports write the default emergency rating out, so that one never counts as stated.
        emergency = amps[1] > 0 and amps[1] != DEFAULT_AMPS[1]
        normal = amps[0] > 0 and (amps[0] != DEFAULT_AMPS[0] or self._states_normal(emergency))
        if normal != emergency:
            return self._note("normal" if normal else "emergency", name, amps[emergency])
        if normal:
            return amps
        if seasons:
            return self._note("lowest", name, min(seasons))
        if max(amps) <= 0:
            return self._note("none", name, 0)
        return amps if min(amps) > 0 else (max(amps), max(amps))

    def of_transformer(self, name: str, first: Winding) -> tuple[float, float]:
        """At its first winding."""
        element = self.dss.CktElement
        amps, phases = (element.NormalAmps(), element.EmergAmps()), element.NumPhases()
        per_kva = 1 / first.kv if phases == 1 else math.sqrt(3) / (phases * first.kv)
        if name.startswith("AutoTrans."):  # the engine's amps are those of another voltage
            kva = (float(self.engine.ask(name, field)) for field in ("normhkva", "emerghkva"))
            amps = next(kva) * per_kva, next(kva) * per_kva
        elif self._seasons and (seasons := self._seasonal(name)):
            return self._in_season(name, [kva * per_kva for kva in seasons])
        if min(amps) > 0:
            return amps
        only = "none" if max(amps) <= 0 else "normal" if amps[0] > 0 else "emergency"
        return self._note(only, name, max(0, *amps))

    def _note(self, key: str, name: str, amps: float) -> tuple[float, float]:
        self._noted[key].append(name)
        return amps, amps

    def _seasonal(self, name: str) -> list[float]:
        if self.dss.Properties.Value("seasons") == "1":
            return []
        return self.engine.numbers(name, "ratings")

    def _in_season(self, name: str, amps: list[float]) -> tuple[float, float]:
        met = {amps[season] if 0 <= season < len(amps) else min(amps) for season in self._seasons}
        return self._note("season" if len(met) == 1 else "seasons", name, min(met))

    @cached_property
    def _seasons(self) -> set[int]:
        active = self.dss.CktElement.Name()
        signal, seasons = self.engine.setting("SeasonSignal"), set[int]()
        if self.engine.setting("SeasonRating").lower() in ("yes", "true") and signal:
            self.dss.XYCurves.Name(signal)
            curve = self.dss.XYCurves.XArray(), self.dss.XYCurves.YArray()
            seasons = set(np.interp(self.hours, *curve).astype(int).tolist())
        self.engine.element(active)
        return seasons

    def _states_normal(self, has_emergency: bool) -> bool:
        """A stated 400 A looks like the default, but the engine knows what was set."""
        stated = json.loads(self.dss.Element.ToJSON())
        if "NormAmps" in stated and (code := stated.get("LineCode")):
            stated = self._line_codes.get(code, {})
        return "NormAmps" in stated and (has_emergency or "EmergAmps" not in stated)

    @cached_property
    def _line_codes(self) -> dict[str, dict[str, object]]:
        self.dss.Basic.SetActiveClass("LineCode")
        return {code["Name"]: code for code in json.loads(self.dss.ActiveClass.ToJSON())}
