"""Each bus's nominal voltage, from the sources and transformers. All kV are line to line.

The engine gives a bus the nearest of the listed bases, however far that is from the truth.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cosim.base.arrays import Flags
from cosim.network.elements import GROUND, Branch, number_parts
from cosim.network.wiring import Wiring

_SAME_WITHIN = 0.02  # such as 24.9 and 24.94 kV
_ONE_CLASS_WITHIN = 0.12  # a winding of 13.8 kV may serve a system of 12.47 kV
_TIED_WITHIN = 1.3  # the ratio of the voltages at the two ends of a tie within one level
# Systems of these kV have windings that are rated up to a tenth higher, as 10.5 kV for 10 kV.
_RATED_HIGHER = 0.38, 0.4, 0.66, 0.69, 3, 6, 10, 15, 20, 30, 35, 60, 66, 110, 220
UNKNOWN_KV = 1e-3


@dataclass(frozen=True)
class Levels:
    kv: dict[str, float]
    grounded: dict[str, bool]


def find_levels(
    bases: Mapping[str, float],
    branches: Sequence[Branch],
    ties: Mapping[str, float],
    wiring: Wiring,
    sources: Mapping[str, float],
    loads: Iterable[tuple[str, float]],
) -> Levels:
    """`bases` are the model's, and `sources` and `loads` the rated kV at their buses.

    `ties` are the open switches between live buses, each with the ratio of its two voltages.
    A level is what conductors join. The model's base stands where equipment there bears it out.
    """
    wires = [branch for branch in branches if not branch.windings]
    level = number_parts(
        list(bases), [w.buses for w in wires if ties.get(w.name, 1) < _TIED_WITHIN]
    )
    system = number_parts(list(bases), [wire.buses for wire in wires if wire.name not in ties])
    is_neutral, no_phase = wiring.is_neutral, wiring.phase == 0  # a floating star point too
    grounded = {system[bus] for bus in sources}
    rated: dict[int, set[float]] = defaultdict(set)
    for bus, kv in (*sources.items(), *loads):
        rated[level[bus]].add(kv)
    steps: dict[int, list[tuple[float, int, float]]] = defaultdict(list)
    high_legs = _four_wire_deltas([b for b in branches if b.windings], level, is_neutral)
    for transformer in sorted((b for b in branches if b.windings), key=lambda b: -b.phases):
        sides = []
        for end, (bus, winding) in enumerate(
            zip(transformer.buses, transformer.windings, strict=True)
        ):
            if _returns_by_neutral(transformer, end, is_neutral) and level[bus] not in high_legs:
                grounded.add(system[bus])
            kv = winding.kv
            if transformer.phases == 1 and _returns_by_neutral(transformer, end, no_phase):
                kv *= 2 if level[bus] in high_legs else math.sqrt(3)
            rated[level[bus]].add(kv)
            sides.append((level[bus], kv))
        for near, near_kv in sides:
            steps[near] += [(near_kv, *far) for far in sides]
    nominal = _spread({level[bus]: kv for bus, kv in sources.items()}, steps)

    def stands(at: int, base: float) -> bool:
        if at not in nominal:
            return base > 0
        if round(base, 3) in _RATED_HIGHER and 1 <= nominal[at] / base < 1.101:
            return True
        plausible = [kv for kv in rated[at] if _near(kv, nominal[at], _ONE_CLASS_WITHIN)]
        return any(_near(base, kv, _SAME_WITHIN) for kv in (nominal[at], *plausible))

    listed = Counter((level[bus], base) for bus, base in bases.items())
    standing = dict.fromkeys(pair for pair, _ in listed.most_common() if stands(*pair))
    usual = nominal | dict(reversed(standing.keys()))
    return Levels(
        {
            bus: base if (level[bus], base) in standing else usual.get(level[bus], UNKNOWN_KV)
            for bus, base in bases.items()
        },
        {bus: system[bus] in grounded for bus in bases},
    )


def _four_wire_deltas(
    transformers: Sequence[Branch], level: Mapping[str, int], is_neutral: Flags
) -> set[int]:
    """The levels that are a delta with one side grounded at its middle, and so have a high leg."""
    across, centre_tapped = defaultdict[int, list[float]](list), dict[int, float]()
    for transformer in transformers:
        halves = Counter[tuple[int, float]]()
        for end, winding in enumerate(transformer.windings):
            at = level[transformer.buses[end]]
            if not _returns_by_neutral(transformer, end, is_neutral):
                across[at].append(winding.kv)
            elif transformer.phases == 1:
                halves[at, winding.kv] += 1
        centre_tapped |= {at: 2 * kv for (at, kv), count in halves.items() if count == 2}
    return {
        at
        for at, whole in centre_tapped.items()
        if any(_near(kv, whole, _ONE_CLASS_WITHIN) for kv in across[at])
    }


def _spread(
    nominal: dict[int, float], steps: Mapping[int, list[tuple[float, int, float]]]
) -> dict[int, float]:
    """Outwards from the sources. A winding's own rating counts where the ratio agrees with it."""
    queue = list(nominal)
    for near in queue:
        for near_kv, far, far_kv in steps[near]:
            if far not in nominal:
                by_ratio = nominal[near] * far_kv / near_kv
                is_regulator = _near(far_kv, near_kv, _SAME_WITHIN)
                as_rated = not is_regulator and _near(far_kv, by_ratio, _ONE_CLASS_WITHIN)
                nominal[far] = far_kv if as_rated else by_ratio
                queue.append(far)
    return nominal


def _returns_by_neutral(transformer: Branch, end: int, is_neutral: Flags) -> bool:
    if transformer.phases > 1:
        return not transformer.windings[end].delta
    nodes = transformer.nodes[transformer.terminal(end)]
    return bool(
        transformer.name.startswith("AutoTrans.") or (is_neutral[nodes] | (nodes == GROUND)).any()
    )


def _near(one: float, other: float, share: float) -> bool:
    return abs(one - other) <= share * min(one, other)
