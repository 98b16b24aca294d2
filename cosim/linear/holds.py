"""Picks the few switches worth holding sections back with, where there are too many to try."""

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.linear.moves import Changes
from cosim.linear.pickups import PickUps
from cosim.linear.routes import Route
from cosim.linear.rows import LimitRows

FEW_HOLDS, MOST_HOLDS = 6, 12
_MOST_PASSES = 8


def promising_holds(
    changes: Changes, target: Floats, rows: LimitRows, pickups: PickUps
) -> list[Route]:
    """Starts from stage 1's order, with every section on its own, and merges while that fits."""
    holds = changes.possible_holds()
    if len(holds) <= FEW_HOLDS:
        return holds
    blocks = changes.blocks([*changes.entries(), *holds])
    firm = pickups.is_load & ~pickups.is_switchable
    order = sorted(blocks, key=pickups.section_rank.__getitem__)
    loads = np.array([rows.flow.levels(blocks[entry]) * firm for entry in order])
    place = {route: number for number, entry in enumerate(order) for route in blocks[entry]}
    parents = {place[hold]: place[hold.lineage[-2]] for hold in holds}
    own = loads @ pickups.kw
    beyond = own.copy()
    for block in reversed(parents):
        beyond[parents[block]] += beyond[block]
    # Trunks first leaves laterals to hold back, and laterals first leaves trunks.
    queues = [sorted(parents, key=size.__getitem__) for size in (beyond, own)]
    base, owner = target * ~pickups.is_load, np.zeros(len(order), dtype=int)
    live = {*changes.new, *changes.old.values()}
    for _ in range(_MOST_PASSES):
        known = len(rows.known)
        matrix, bounds = rows.matrix(
            [limit for limit in rows.known if limit.route in live and not limit.is_rise]
        )
        needs, room = loads @ matrix.T, bounds - matrix @ base
        merges = (_merge(needs, room, parents, queue, pickups) for queue in queues)
        owner = min(merges, key=lambda found: len(set(found)))
        merged = np.array([loads[owner == block].sum(axis=0) for block in np.unique(owner)])
        rows.violated((base + _in_turn(merged, pickups)).T, rises=False)
        if len(rows.known) == known:
            break
    kw = np.bincount(owner, own, len(order))
    needed = [hold for hold in holds if owner[place[hold]] == place[hold]]
    kept = sorted(needed, key=lambda hold: -kw[place[hold]])[:MOST_HOLDS]
    return [hold for hold in needed if hold in kept]


def _in_turn(blocks: Floats, pickups: PickUps) -> Floats:
    """The demand as each block returns, when those before it have all but cooled."""
    cooled = 1 + 0.05 * (pickups.peak - 1)
    return cooled * blocks.cumsum(axis=0) + (pickups.peak - cooled) * blocks


def _merge(
    needs: Floats, room: Floats, parents: dict[int, int], queue: list[int], pickups: PickUps
) -> Ints:
    """For each block, the block that it returns with."""
    owner = np.arange(len(needs))
    allowed = np.maximum(room, _in_turn(needs, pickups).max(axis=0))
    for block in queue:
        into, trial = owner[parents[block]], needs.copy()
        trial[into] += trial[block]
        trial[block] = 0
        if (_in_turn(trial, pickups) <= allowed + 1e-9).all():
            needs = trial
            owner[owner == block] = into
    return owner
