"""The current that each line and winding may carry, and what was assumed to say so."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.base.names import listing
from cosim.network.elements import Seasons, Winding
from cosim.network.timeline import Timeline
from cosim.opendss.engine import Engine

DEFAULT_AMPS = 400, 600  # what the engine gives a line that states none
_NOTES = {
    "normal": "Held to the normal rating, the only one that is stated",
    "emergency": "Held to the emergency rating, the only one that is stated",
    "none": "Not held to any rating, since theirs is 0",
    "season": "Held to the rating of the model's season",
    "seasons": "Held to the lowest rating of the seasons up to the horizon",
    "followed": "Held to the rating of the season at each hour",
    "lowest": "Held to the lowest of their seasonal ratings, since no season is chosen",
}


def clock_hours(timeline: Timeline) -> list[int]:
    """The whole hours that the clock shows during the plan; none if the scenario has no clock."""
    time = timeline.scenario.time
    if time.shapes == "none" and not time.start_hour:
        return []
    first, last = timeline.hour([timeline.now, timeline.horizon])
    return list(range(int(first), int(last) + 1))


class Rating(NamedTuple):
    """These fields of a `Branch`."""

    normal_amps: float
    emergency_amps: float
    is_rated: bool = True
    seasonal_amps: tuple[float, ...] = ()


class Ratings:
    """Each method is about the engine's active element."""

    def __init__(self, engine: Engine, hours: Sequence[int], shapes: str) -> None:
        self.engine, self.dss, self.hours, self.shapes = engine, engine.dss, hours, shapes
        self._noted: dict[str, list[str]] = defaultdict(list)

    def warnings(self) -> Iterator[str]:
        yield from (f"{_NOTES[key]}: {listing(names)}." for key, names in self._noted.items())

    @property
    def seasons_followed(self) -> Seasons | None:
        return self._signal if "followed" in self._noted else None

    def of_reactor(self, name: str, is_in_series: bool) -> Rating:
        """Or of a series capacitor. The engine's own figure, from the kvar, is no rating."""
        stated = json.loads(self.dss.Element.ToJSON()) if is_in_series else {}
        normal, emergency = (max(0, stated.get(field) or 0) for field in ("NormAmps", "EmergAmps"))
        if bool(normal) != bool(emergency):
            return self._note("normal" if normal else "emergency", name, normal or emergency)
        return Rating(normal, emergency)

    def of_line(self, name: str) -> Rating:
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
            return Rating(*amps)
        if seasons:
            return self._note("lowest", name, min(seasons))
        if max(amps) <= 0:
            return self._note("none", name, 0)
        is_a_bare_switch = self.dss.Lines.IsSwitch() and not self._stated()
        rating = Rating(*amps) if min(amps) > 0 else Rating(max(amps), max(amps))
        return rating._replace(is_rated=not is_a_bare_switch)

    def of_transformer(self, name: str, first: Winding) -> Rating:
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
            return Rating(*amps)
        only = "none" if max(amps) <= 0 else "normal" if amps[0] > 0 else "emergency"
        return self._note(only, name, max(0, *amps))

    def _note(self, key: str, name: str, amps: float) -> Rating:
        self._noted[key].append(name)
        return Rating(amps, amps)

    def _seasonal(self, name: str) -> list[float]:
        if self.dss.Properties.Value("seasons") == "1":
            return []
        return self.engine.numbers(name, "ratings")

    def _in_season(self, name: str, amps: list[float]) -> Rating:
        """The search counts on the lowest of the seasons that it meets."""
        met = {amps[season] if 0 <= season < len(amps) else min(amps) for season in self._seasons}
        if self.shapes != "none":
            return self._note("followed", name, min(met))._replace(seasonal_amps=tuple(amps))
        return self._note("season" if len(met) == 1 else "seasons", name, min(met))

    @cached_property
    def _signal(self) -> Seasons | None:
        active, curve = self.dss.CktElement.Name(), self.dss.XYCurves
        name, signal = self.engine.setting("SeasonSignal"), None
        if self.engine.setting("SeasonRating").lower() in ("yes", "true") and name:
            curve.Name(name)
            signal = Seasons(
                np.array(curve.XArray()), np.array(curve.YArray()), self.shapes == "daily"
            )
        self.engine.element(active)
        return signal

    @cached_property
    def _seasons(self) -> set[int]:
        return set[int]().union(*map(self._signal.at, self.hours)) if self._signal else set()

    def _states_normal(self, has_emergency: bool) -> bool:
        """A stated 400 A looks like the default, but the engine knows what was set."""
        return "NormAmps" in (stated := self._stated()) and (has_emergency or len(stated) == 1)

    def _stated(self) -> set[str]:
        """Which of its two ratings a line states, by itself or by its line code."""
        stated = json.loads(self.dss.Element.ToJSON())
        if "NormAmps" in stated and (code := stated.get("LineCode")):
            stated = self._line_codes.get(code, {})
        return {"NormAmps", "EmergAmps"}.intersection(stated)

    @cached_property
    def _line_codes(self) -> dict[str, dict[str, object]]:
        self.dss.Basic.SetActiveClass("LineCode")
        return {code["Name"]: code for code in json.loads(self.dss.ActiveClass.ToJSON())}
