"""The settings that steer the search. None of them bears on a verdict.

They were chosen on random draws of outages (docs/benchmark.md). An excess over a limit is counted
in tolerances: 0.001 pu, or 0.3 % of a rating.
"""

from typing import NamedTuple

# The budget, in units of work. One unit is about a second.
WORK = 3.5  # for any network
POWER_FLOWS_PER_FAULT = 70  # on top, and as many for the plan as a whole: they may be slow
DAY = 2  # times `WORK`, where crews have jobs to do
ANNEALING_SHARE = 0.8  # of the budget, at most
PART_SHARE = 0.4  # for stage 1 on one part, at the least; and for stage 2 on one topology
END_OF_A_DAY_SHARE = 0.3  # for the switching after the last job, and around planned work
RANKING_SHARE = 0.1  # for the first order of the repairs; twice that for the ties' linear figures

# The margins that a search keeps, so that a fresh engine agrees with it. In tolerances.
SEARCH_TOLERANCE = 0.2  # the excess that a search allows, where a verdict allows 1
OLD_VIOLATION_DRIFT = 0.5  # by which a limit that was broken already may get worse
REGULATED_OVERVOLTAGE = 0.6  # allowed on top, since a regulator rests anywhere in its dead band
NARROW_MISS = 5.0  # an excess within the linear model's error, on which AC is asked to decide

# The prices in the objective.
OPERATIONS_TO_A_GAP = 5  # so many operations cost as much as the scenario's `solver.gap`
OPERATIONS_TO_A_HORIZON = 20  # with shapes: the cost of keeping all load off up to the horizon

# Both MILPs.
NODES = 200  # of branch and bound, in one solve
KNAPSACK_NODES = 30  # the same for stage 2 with many pick-ups, and for the choice of whole loads
RESOLVES = 12  # of one MILP, as the limits that it broke are added
DIVISIBLE = 0.05  # of the lost load: a switched load that is smaller may be picked up in part
MOST_SWITCHED_BLOCKS = 60  # in a section; beyond that, neighbouring buses switch together

# Stage 1.
ROUTES = 300  # new ones in a part: more sees longer chains of transfers, and is slower
INDIVISIBLE_ROUTE = 3  # a route whose load cannot be shed adds binaries, and counts so many times
NEXT_SECTION = 0.15  # the distance of one more section, where one transfer is 1
PROPOSALS = 4  # topologies that are tried in one part; and orders of repair that gain nothing
ROWS_AT_ONCE = 2  # that a solution adds for each feeder and limit. The rows are dense, and slow
WAVES = 3  # of cold load, by which stage 1 estimates how long customers wait

# Stage 2.
SLOTS = 9  # minutes at which load may come on: more packs tighter, and is slower
HOLDABLE = 30  # closed switches on a feeder, the main ones, that may hold load back
WAITING_FOR_ROOM = 0.5  # of a feeder's lost load is taken to wait for a transfer off that feeder

# The rehearsal.
FAILURES = 3  # of one move, before it is left out
FEW_HOLDS = 4  # switches that are opened at most, where only a part of a move fits
EVERY_MINUTE_UP_TO = 200  # the forecast's grid; from there on its steps are 1 % of the time
ROOM_FOR_COLD_LOAD = 0.25  # of a waiting load's cold surplus, kept free lest it wait for hours
TAP_LOOK_AHEAD = 0.25  # of the time since the last pick-up: how long a tap setting should last


class Cooling(NamedTuple):
    """One run of the annealing. A temperature of 1 is the value of an average dark section."""

    hottest: float
    coldest: float
    share: float  # of the annealing's budget


# The annealing. AC corrects the linear model after each of its runs.
COOLINGS = (
    Cooling(2, 0.7, share=0.45),
    Cooling(0.7, 0.2, share=0.35),
    Cooling(0.2, 0.05, share=0.15),
    Cooling(0.05, 0.02, share=0.05),
)
DRAWS_PER_ENTRY = 500  # at most, for each side from which a section could be fed
CHANCE_TO_DROP = 0.1  # that a draw leaves some lost load off, and does not feed a section anew
CHANCE_TO_GO_FURTHER = 0.6  # that an exchange takes one more section with it
OVERLOAD_PRICE = 1.2  # of a kVA too many, at the least, where a kW restored is worth 1
COLD_LOAD_LEFT = 0.03  # of the earlier pick-ups' surplus, since the horizon limits the waiting

# Jobs.
EVERY_ORDER_UP_TO = 6  # repairs; of more, one at a time is moved within the order
OPERATIONS_AROUND_WORK = 8  # for so many, the load has to stay moved beyond the work itself
