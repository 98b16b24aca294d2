"""The constants that steer the search. None of them bears on a verdict.

They were chosen on the benchmark's cases and on `scripts/storms.py`. docs/benchmark.md shows what
turning off each part of the method costs. An excess over a limit is in tolerances: 0.001 pu, or
0.3 % of a rating.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

USUAL_SECONDS = 60

# The margins that a search keeps, so that a fresh engine agrees with it. In tolerances.
SEARCH_TOLERANCE = 0.2  # the excess that a search allows, where a verdict allows 1
OLD_VIOLATION_DRIFT = 0.5  # by which a limit that was broken already may get worse
REGULATED_OVERVOLTAGE = 0.6  # allowed on top, since a regulator rests anywhere in its dead band

# The prices in the objective.
OPERATIONS_TO_A_GAP = 5  # so many operations cost as much as the scenario's `solver.gap`
OPERATIONS_TO_A_HORIZON = 20  # with shapes: the cost of keeping all load off up to the horizon
FINE_GAP = 0.002  # of an operation: the MILP's gap where only the customers' waiting can improve
FEWER_INTERRUPTED = 0.01  # of the healthy kW or customers that a plan moves: less is not sought

# The linear model and its cuts.
BROKEN_ABOVE = 0.1  # the excess at which a limit becomes a row of a MILP
NEARLY_BROKEN = 10.0  # within so many tolerances of a broken limit, other pick-ups get rows too
PICK_UPS_AT_ONCE = 2  # that get a row for one limit. The rows are dense, so more slow each solve
ROWS_AT_ONCE = 2  # that one solution adds, for each feeder and kind of limit
WAVES = 3  # of cold load, by which stage 1 estimates how long customers wait
CORRECTED_WITHIN = 5.0  # tolerances of a limit, where the latest AC error replaces an earlier one
LEAST_CURRENT = 0.9  # of what a section's kW draw at nominal voltage: no switch makes less
WAITING_FOR_ROOM = 0.5  # of a feeder's lost load is taken to wait for a transfer off that feeder
PAIRED_LOADS = 60  # the smallest ones, that the choice of whole loads also exchanges in pairs
MOST_SWITCHED_BLOCKS = 60  # in a section; beyond that, neighbouring buses switch together

# Stage 2's tabu search.
TABU_MOVES = 10  # for so many, and up to twice as many, a pick-up may not go back to a slot
LIMIT_PRICE_STEP = 1.15  # by which each move raises the price of a broken limit, or else lowers it

# The rehearsal.
# A move that fails is timed anew if that has corrected a limit at all. Several dark areas have many
# moves to spend their failures on, so there the correction has to be this large.
STORM_CORRECTION = 0.5
EVERY_MINUTE_UP_TO = 200  # the forecast's grid; from there on its steps are 1 % of the time
ROOM_FOR_COLD_LOAD = 0.25  # of a waiting load's cold surplus, kept free lest it wait for hours
TAP_LOOK_AHEAD = 0.25  # of the time since the last pick-up: how long a tap setting should last

# Which parts are re-planned.
LEAST_GAIN = 0.002  # as a share of the load restored, for a part to count as having gained
SHUFFLE = 1.5  # the most that chance adds to a tie's distance, where one transfer is 1


class Cooling(NamedTuple):
    """One run of the annealing. A temperature of 1 is the value of an average dark section."""

    hottest: float
    coldest: float
    share: float  # of the annealing's effort


# The annealing. AC corrects the linear model after each of its runs.
COOLINGS = (
    Cooling(2, 0.7, share=0.45),
    Cooling(0.7, 0.2, share=0.35),
    Cooling(0.2, 0.05, share=0.15),
    Cooling(0.05, 0.02, share=0.05),
)
OPERATIONS_TO_A_DEGREE = 3  # what a temperature of 1 is worth once all is restored
COLD_LOAD_LEFT = 0.03  # of the earlier pick-ups' surplus, since the horizon limits the waiting
CHANCE_TO_DROP = 0.1  # that a draw leaves some lost load off, and does not feed a section anew
CHANCE_OF_A_TIE = 0.3  # that an exchange opens a tie that was closed before
CHANCE_TO_GO_FURTHER = 0.6  # that an exchange takes one more section with it
OVERLOAD_PRICE = 1.2  # of a kVA too many, at the least, where a kW restored is worth 1

# The alternatives.
ALIKE_PLANS = 0.1  # two plans whose figures, each as a share of the highest, differ by less in all
MUCH_SOONER = 0.8  # of the unserved energy, for a plan to count as the quicker one


@dataclass(frozen=True)
class Effort:
    """How hard to search. Effort is counted and not timed, so that a run repeats.

    One unit is about a second of the MILPs.
    """

    total: float = 30  # more improves storms, and no single fault needs it
    per_part: float = 3  # after so much, a part starts no further solve
    too_large: float = 3  # a part that takes so many times as much makes the later parts smaller
    ac_nodes: int = 50_000  # a step that fails in AC, on so many nodes, counts for one unit
    patience: float = 1  # full-sized parts without a gain, for each dark area, before stopping
    unfinished_turn: float = 0.34  # what such a part counts for if stage 1 still promised more
    fresh_looks: int = 4  # at most, and one for each dark area, where the search falls short
    runners_up: int = 8  # further topologies that are timed, where all is restored in stages
    gentler_plans: int = 2  # that are sought, each to interrupt less healthy load than the last
    routes: int = 300  # new ones in a part: more sees longer chains, and slows stage 1
    # A route whose load cannot be shed adds binaries, so it fills a part three times as fast.
    indivisible_route_weight: int = 3
    next_section: float = 0.15  # the distance of one more section, where one transfer is 1
    # The MILPs.
    proposals: int = 4  # topologies tried in one part
    shortfall_share: float = 0.5  # of what a feeder fell short by: so much less is asked next
    rounds_on_the_same_ties: int = 2  # without a gain, before stage 1 has to change a tie
    resolves: int = 12  # of one MILP, as the limits that it broke are added
    recalled: int = 8  # earlier solutions, whose broken limits a new model starts with
    nodes: int = 200  # of branch and bound, in one solve of stage 1: fewer may miss a topology
    schedule_nodes: int = 50  # the same for stage 2, which a storm calls on for many feeders
    load_nodes: int = 100  # the same for the choice of whole loads on given routes
    has_hard_models: bool = False  # so many nodes will prove no optimum, so a heuristic leads
    slots: int = 9  # in stage 2: more packs tighter, and slows it
    searched_pick_ups: range = range(13, 100)  # with so many on a feeder, stage 2 is a tabu search
    fruitless_moves: int = 60  # in a row end that search; a third as many, for the least waiting
    holdable: int = 30  # closed switches on a feeder, the main ones, that stage 2 may open
    divisible: float = 0.05  # of the lost load: stage 1 takes smaller switched loads as a fluid
    # Storms.
    storm_areas: int = 3  # so many dark areas, or more, are a storm
    storm_nodes: int = 20  # of branch and bound in stage 1, and half as many in stage 2
    annealing: float = 6  # at most, of the total
    draws_per_entry: int = 500  # at most, for each side from which a section could be fed
    annealed_sections: int = 300  # a larger network is left to the parts, which run side by side
    annealed_holds: float = 0.95  # of its value, for an annealed topology to count as having held
    seed: int = 0  # of the annealing's draws
    # The AC flow.
    sheddable: float = 5  # the excess that leaving a few single loads off will mend
    narrow_miss: float = 20  # the excess by which the forecast may bar a move, and AC be asked
    failures: int = 12  # in one rehearsal, before it settles for what it has
    failures_per_feeder: int = 3  # if that is more, lest the first feeders use them all up
    move_failures: int = 3  # of one move, before it is left out
    many_cuts: int = 12  # a move that would fit only by opening more switches is cut with few:
    few_cuts: int = 4  # these at most
    adjustments: int = 12  # of taps and capacitors, tried one after the other at one minute
    alternatives: float = 0.4  # of the effort for the best plan: how much more goes into these
    # The last operations to the normal state.
    detours: float = 0.15  # of the total
    abnormal_weight: float = 2  # a device that is not yet normal counts as so many operations
    # Jobs.
    end_of_a_day: float = 0.25  # of the total: for the switching before all jobs, and after them
    after_jobs: float = 0.45  # of the total: for all the re-plans after jobs, in one day
    per_replan: float = 0.15  # what a re-plan counts for, beside its MILPs and its AC solves
    failures_per_replan: int = 15  # the AC solves of a re-plan count as so many failed steps
    every_order_up_to: int = 6  # repairs; of more, one at a time is moved within the order
    one_crew_exactly_up_to: int = 11  # repairs, whatever the travel between them
    ranking_steps: int = 1_500_000  # of the estimate, for the first order: about a second
    later_ranking: float = 0.15  # of those, each time that the order is chosen anew
    other_orders: int = 8  # that are carried through in AC too, while effort is left
    vacating_plans: int = 3  # that are tried before planned work merely isolates its place
    operations_around_work: int = 8  # for so many, the load has to stay moved beyond the work
    # The bound by whole zones. Both grow with the time limit.
    bound_buses: float = 300  # the most for which it is sought
    bound_work: float = 20_000  # its nodes of branch and bound, times the square of the buses
    # The parts of the method, for the benchmark and the tests.
    simple_plans: bool = True
    first_plan: bool = True
    stage_1: bool = True
    stage_2: bool = True
    cuts: bool = True
    polish: bool = True

    def times(self, more: float) -> "Effort":
        return replace(
            self,
            total=self.total * more,
            per_part=self.per_part * more**0.5,
            patience=self.patience * more,
            annealing=self.annealing * more,
            draws_per_entry=round(self.draws_per_entry * more),
            bound_buses=self.bound_buses * more**0.5,
            bound_work=self.bound_work * more**3,
        )

    def failures_on(self, feeders: int) -> int:
        return max(self.failures, self.failures_per_feeder * feeders)

    def bound_branchings(self, buses: int) -> int:
        """0 if that proof would cost too much."""
        return min(max(1, int(self.bound_work / buses**2)), 10_000) * (buses <= self.bound_buses)

    def briefly(self, total: float) -> "Effort":
        """For a side question, which needs a good answer and not the best."""
        smaller = replace(self, routes=self.routes // 2, proposals=self.proposals // 2)
        return replace(
            smaller,
            total=total,
            per_part=total,
            patience=self.patience / 2,
            fresh_looks=0,
            runners_up=0,
            gentler_plans=0,
            annealing=0,
        )

    def for_whole_loads(self) -> "Effort":
        """Many sets of loads fill a feeder almost equally well."""
        return replace(self, has_hard_models=True, nodes=self.load_nodes)

    def in_a_storm(self) -> "Effort":
        nodes = self.storm_nodes
        return replace(self, has_hard_models=True, nodes=nodes, schedule_nodes=nodes // 2)

    def after_annealing(self, spent: float) -> "Effort":
        """The MILPs seldom better that topology, unless the network is small enough for them.

        The annealing ends early on such a network, and they get three times what it has left.
        """
        return replace(self, total=min(self.total, spent + 3 * max(0, self.annealing - spent)))

    def after_a_log(self) -> "Effort":
        """The steps that are done have shortened the chains of transfers that are left to find."""
        return replace(self, routes=self.routes // 2)

    def at_either_end_of_a_day(self) -> "Effort":
        """Repairs soon change what is best, so the search is shorter than for a whole outage."""
        total = self.total * self.end_of_a_day
        return replace(self, total=total, fresh_looks=1, runners_up=0, annealing=0)

    def between_jobs(self, jobs: int) -> "Effort":
        return self.briefly(min(self.per_part, self.total * self.after_jobs / max(1, jobs)))

    def for_time_limit(self, seconds: float) -> "Effort":
        """A time limit above the usual one buys effort in proportion."""
        return self.times(min(max(1.0, seconds / USUAL_SECONDS), 100))
