"""EPRI's WindGen, which this engine lacks.

It becomes a Generator. Nothing here says how hard the wind will blow, so each state is solved both
in a calm and at the turbines' full output. A gauge shows the calm, unless wind breaks its limit.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cosim.base.arrays import Floats
from cosim.network.gauges import Ranges
from cosim.opendss.files.language import Parameter, by_name, named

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


def worse_of(calm: Floats, windy: Floats, ranges: Ranges) -> Floats:
    """`ranges` excuse what the full wind broke already."""
    return np.where(ranges.excess(windy) > ranges.excess(calm).clip(ranges.allowed), windy, calm)
