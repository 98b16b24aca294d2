"""The spells of a series in which a limit is broken: which limit, where, and from when to when."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cosim.base.arrays import Floats
from cosim.inputs.steps import Violation
from cosim.network.gauges import Kind, Ranges

_LIMITS = {  # by the kind of gauge, and whether it reads too low
    (Kind.VOLTAGE, True): "The voltage is too low",
    (Kind.VOLTAGE, False): "The voltage is too high",
    (Kind.LOADING, False): "A rating is exceeded",
    (Kind.PICKUP, False): "A pickup is exceeded",
    (Kind.REVERSE_KW, False): "The reverse power is too high",
}
_OF_A_GENERATOR = "A generator is beyond its limits"
_MOST_NAMED = 10


@dataclass
class Breach:
    """Its minutes are those of the first and the last state that break the limit."""

    limit: str
    from_minute: float
    to_minute: float
    worst: Violation
    excess: float  # of the worst, in tolerances
    gauges: set[int] = field(default_factory=set)


class Breaches:
    def __init__(self, limits: Ranges) -> None:
        self._limits, self._ended = limits, list[dict[str, Any]]()
        self._lasting: dict[str, Breach] = {}

    def add(self, minute: float, values: Floats, excess: Floats) -> None:
        """States come in the order of their minutes."""
        limits = self._limits
        broken: dict[str, list[int]] = {}
        for gauge in np.flatnonzero(excess > limits.allowed).tolist():
            way = Kind(limits.gauges.kind[gauge]), bool(values[gauge] < limits.low[gauge])
            broken.setdefault(_LIMITS.get(way, _OF_A_GENERATOR), []).append(gauge)
        for limit in sorted(self._lasting.keys() - broken.keys()):
            self._ended.append(self._as_dict(self._lasting.pop(limit)))
        for limit, gauges in broken.items():
            gauge = gauges[int(excess[gauges].argmax())]
            worst = limits.violation(minute, gauge, values[gauge])
            own = self._lasting.setdefault(limit, Breach(limit, minute, minute, worst, 0))
            own.to_minute = minute
            own.gauges.update(gauges)
            if excess[gauge] > own.excess:
                own.worst, own.excess = worst, float(excess[gauge])

    def as_list(self) -> list[dict[str, Any]]:
        found = [*self._ended, *map(self._as_dict, self._lasting.values())]
        return sorted(found, key=lambda each: each["from_minute"])

    def _as_dict(self, breach: Breach) -> dict[str, Any]:
        names = map(self._limits.gauges.name, sorted(breach.gauges))
        elements = list(dict.fromkeys([breach.worst.element, *names]))
        return {
            "limit": breach.limit,
            "from_minute": breach.from_minute,
            "to_minute": breach.to_minute,
            "elements": elements[:_MOST_NAMED],
            "element_count": len(elements),
            "worst": asdict(breach.worst),
        }
