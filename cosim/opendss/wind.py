"""EPRI's WindGen, which this engine lacks.

It becomes a Generator. Nothing here says how hard the wind will blow, so each state is solved both
in a calm and at the turbines' full output, and each gauge shows the worse of its two readings.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cosim.base.arrays import Floats
from cosim.network.gauges import Gauges, Kind
from cosim.opendss.language import Parameter, by_name, named

PREFIX = "windgen#"  # before the name of its Generator
_BY_POSITION = "phases bus1 kv kw pf model yearly daily duty conn kvar class debugtrace".split()  # noqa: SIM905
_KEPT = "phases", "bus1", "kv", "kw", "pf", "conn", "kvar", "kva", "mva", "enabled"


def as_a_generator(given: Iterable[Parameter]) -> Iterator[Parameter]:
    """Its shapes are wind speeds, and its other properties those of the turbine."""
    for each in by_name(given, [*_BY_POSITION, *_KEPT, "like"], "property"):
        if each.name == "like":
            yield named("like", PREFIX + each.value)
        elif each.name in _KEPT:
            yield each


def worse_of(calm: Floats, windy: Floats, gauges: Gauges, mid_voltage: float) -> Floats:
    """A voltage is the worse the further it is from the middle of its range."""
    badness = [
        np.select(
            [gauges.kind == Kind.VOLTAGE, gauges.kind == Kind.KVAR],
            [np.abs(values - mid_voltage), np.abs(values)],
            values,
        )
        for values in (calm, windy)
    ]
    return np.where(badness[1] > badness[0], windy, calm)
