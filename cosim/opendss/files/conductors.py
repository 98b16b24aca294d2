"""The two ways to lay out a line's conductors that EPRI's OpenDSS has and this engine lacks."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from cosim.opendss.files.language import BadLineError, Parameter, items, named

EQUIVALENT_SPACING = "detailed", "eqdistphph", "eqdistphn", "avgphaseheight", "avgneutralheight"
CABLES = "cncable", "cncables", "tscable", "tscables"
_PROPERTIES = {"wiredata": "wire", "cndata": "cncable", "tsdata": "tscable"}


def by_kind(kind: str, conductors: Sequence[str]) -> Iterator[Parameter]:
    """From a list such as [cndata.a cndata.a wiredata.n], for a Line or a LineGeometry."""
    pairs = []
    for conductor in conductors:
        library, _, name = conductor.partition(".")
        if library.lower() not in _PROPERTIES:
            raise BadLineError(
                f'conductors: cosim cannot model "{conductor}". Name a WireData, CNData or TSData '
                "for each place, in a spacing that has no unused place."
            )
        pairs.append((_PROPERTIES[library.lower()], name))
    if kind == "linegeometry":
        for number, (setting, name) in enumerate(pairs, start=1):
            yield from (named("cond", str(number)), named(setting, name))
        return
    runs = [(key, [name for _, name in run]) for key, run in groupby(pairs, lambda pair: pair[0])]
    if [setting for setting, _ in runs[1:]] not in ([], ["wire"]):
        raise BadLineError("conductors: cosim needs one kind of cable, and then any bare wires.")
    yield from (named(f"{setting}s", " ".join(names)) for setting, names in runs)


def check_wires(geometry: str, wires: Parameter, stated: Mapping[str, str]) -> None:
    """Too many or too few kill the engine. After cables, it counts them itself."""
    count, conductors = len(items(wires.value)), stated.get("nconds", "0")
    has_cables = any(name in stated for name in CABLES)
    if not has_cables and conductors.isdigit() and count != int(conductors):
        raise BadLineError(f"{geometry} lists {count} wires, so it needs nconds={count} first.")


def is_equivalent(spacing: Mapping[str, str]) -> bool:
    return spacing.get("detailed", "yes").lower().startswith(("n", "f"))


def coordinates(spacing: Mapping[str, str]) -> Iterator[Parameter]:
    """The phases on a regular polygon, and the neutral at its mean distance from them."""
    if not is_equivalent(spacing):
        return
    try:
        count, phases = (int(spacing.get(name, 3)) for name in ("nconds", "nphases"))
        apart, to_neutral, height = (float(spacing.get(n, 0)) for n in EQUIVALENT_SPACING[1:4])
    except ValueError:
        raise BadLineError("an equivalent spacing needs plain numbers.") from None
    if not 0 < phases <= 3 or count > phases + 1:
        raise BadLineError(
            "cosim models an equivalent spacing of three phases and a neutral at most."
        )
    radius = apart / (2 * math.sin(math.pi / phases)) if phases > 1 else 0
    points = [cmath.rect(radius, 2 * math.pi * n / phases) for n in range(phases)]
    # The product of the distances from z to the corners is |z^n - radius^n|.
    size = (radius**phases + to_neutral**phases) ** (1 / phases)
    points = [-1j * point + 1j * height for point in (*points, size)][:count]
    yield named("x", " ".join(f"{point.real:.9g}" for point in points))
    yield named("h", " ".join(f"{point.imag:.9g}" for point in points))
