"""Rule 8: follows the model's own batteries and tanks, to know when each unit stops."""

import math
from collections.abc import Sequence

from cosim.network.shapes import STOP_RESOLUTION_MINUTES, Charge, Store
from cosim.opendss.engine import Engine, edit
from cosim.opendss.reading.ideal_bus import IdealBus

_MOST_STEPS = 5000
_NEGLIGIBLE_KWH = 1e-6


def has_a_store(engine: Engine, unit: str) -> bool:
    kind = unit.partition(".")[0]
    return kind == "Storage" or (kind == "Generator" and engine.says(unit, "usefuel"))


def set_charge(store: Store, charge: Charge) -> str:
    if store.is_a_tank:
        return edit(store.name, f"enabled={not charge.stops}")
    state = "idling" if charge.stops == store.state else store.state
    return edit(store.name, f"kwhstored={charge.kwh!r} state={state}")


def follow_stores(
    ideal_bus: IdealBus,
    names: Sequence[str],
    start_hour: float,
    span: tuple[float, float],
    shaped: bool,
) -> tuple[Store, ...]:
    """Those whose charge comes to matter within this span of minutes."""
    first, last = span
    kinds = (_Tank if name.startswith("Generator.") else _Battery for name in names)
    gauges = [kind(ideal_bus.engine, name, first) for kind, name in zip(kinds, names, strict=True)]
    ideal_bus.connect(names)
    step = max(1.0, (last - first) / _MOST_STEPS) if shaped else last - first
    for number in range(math.ceil((last - first) / step)):
        ideal_bus.solve(start_hour + (minute := first + number * step) / 60)
        for gauge in gauges:
            gauge.advance(minute, step)
    stores = [Store(gauge.name, gauge.state, tuple(gauge.charges)) for gauge in gauges]
    ideal_bus.engine.run(set_charge(store, store.charges[0]) for store in stores)
    return tuple(store for store in stores if len(store.charges) > 1)


def _stop_minute(minute: float, kwh: float, kw: float) -> float:
    """At which this energy has flowed, rounded down."""
    lasts = 60 * max(0, kwh) / kw
    return round(minute + STOP_RESOLUTION_MINUTES * int(lasts / STOP_RESOLUTION_MINUTES + 1e-6), 6)


class _Tank:
    state = "discharging"

    def __init__(self, engine: Engine, name: str, minute: float) -> None:
        self.engine, self.name = engine, name
        size, fuel, reserve = (float(engine.ask(name, f)) for f in ("fuelkwh", "%fuel", "%reserve"))
        self.kwh = size * (fuel - reserve) / 100  # that it may use
        self.charges = [Charge(minute, self.kwh)]

    def advance(self, minute: float, minutes: float) -> None:
        """The unit keeps the output of the last solve for so many minutes."""
        kw = -self.engine.kw_into(self.name, 0)
        if kw > 0 and self.kwh <= kw * minutes / 60 and not self.charges[-1].stops:
            self.charges.append(Charge(_stop_minute(minute, self.kwh, kw), 0, self.state))
        self.kwh -= kw * minutes / 60


class _Battery:
    def __init__(self, engine: Engine, name: str, minute: float) -> None:
        self.engine, self.name, self.state = engine, name, engine.ask(name, "state").lower()
        self.kwh = max(0.0, float(engine.ask(name, "kwhstored")))
        self.rated = engine.positive(name, "kwhrated")[0]
        self.reserve = self.rated * float(engine.ask(name, "%reserve")) / 100
        self.charges = [Charge(minute, self.kwh)]

    def advance(self, minute: float, minutes: float) -> None:
        """The unit keeps the output of the last solve for so many minutes."""
        kw, held = self._drain_kw(), self.charges[-1].kwh
        left = self.kwh - kw * minutes / 60
        if kw > 0 and left <= self.reserve:
            stop = _stop_minute(minute, self.kwh - self.reserve, kw)
            self._hold(Charge(stop, max(0.0, self.reserve - _NEGLIGIBLE_KWH), "discharging"))
        elif kw < 0 and left >= self.rated:
            stop = _stop_minute(minute, self.rated - self.kwh, -kw)
            self._hold(Charge(stop, self.rated, "charging"))
        elif kw and not self.reserve < held < self.rated and self.reserve < left < self.rated:
            self._hold(Charge(minute + minutes, left))  # it can go either way now
        self.kwh = min(max(left, min(self.kwh, self.reserve)), self.rated)

    def _drain_kw(self) -> float:
        """Its output and its losses; negative while it charges."""
        element = self.engine.element(self.name)
        now = dict(zip(element.AllVariableNames(), element.AllVariableValues(), strict=True))
        return float(now["kWOut"] - now["kWIn"] + now["kWTotalLosses"]) if now["State"] else 0.0

    def _hold(self, charge: Charge) -> None:
        self.charges.append(charge)
        self.engine.run([set_charge(Store(self.name, self.state, ()), charge)])
