"""The constants that steer the search. Work is counted, not timed, so that a run repeats.

They were chosen on the benchmark's cases and on `scripts/storms.py`. docs/benchmark.md shows what
turning off each part of the method costs.
"""

from dataclasses import dataclass, replace

USUAL_SECONDS = 60


@dataclass(frozen=True)
class Effort:
    # Parts. A unit of work is about a second of the MILPs.
    work: float = 24  # in all: more improves storms, and no single fault needs it
    part_work: float = 3  # in one part. If that is not enough, the later parts are smaller
    ac_nodes: int = 100_000  # a step that fails in AC, on so many nodes, counts for one unit
    patience: float = 1  # full-sized parts without a gain, for each dark area, before stopping
    routes: int = 300  # new ones in a part: more sees longer chains, and slows stage 1
    firm_route: int = 3  # one with lost load that cannot be divided counts for so many
    next_section: float = 0.15  # to move one more section, where a new pair of operations costs 1
    # The MILPs.
    proposals: int = 4  # topologies tried in one part
    resolves: int = 12  # of one MILP, as the limits that it broke are added
    nodes: int = 200  # of branch and bound, in one solve of stage 1: fewer may miss a topology
    schedule_nodes: int = 50  # the same for stage 2, which a storm calls on for many feeders
    slots: int = 9  # in stage 2: more packs tighter, and slows it
    divisible: float = 0.05  # of the lost load: stage 1 takes smaller switched loads as a fluid
    # The AC flow. Excess is in tolerances: 0.001 pu, or 0.3 % of a rating.
    sheddable: float = 5  # the excess that leaving a few single loads off will mend
    doubt: float = 20  # the excess by which the forecast may bar a move, and AC still be asked
    failures: int = 12  # in one rehearsal, before it settles for what it has
    move_failures: int = 3  # of one move, before it is left out
    adjustments: int = 12  # of taps and capacitors, tried one after the other at one minute
    exploring: float = 0.4  # of the work for the best plan: how much more goes into alternatives
    # The parts of the method, for the benchmark and the tests.
    first_plan: bool = True
    stage_1: bool = True
    stage_2: bool = True
    cuts: bool = True
    polish: bool = True

    def times(self, more: float) -> "Effort":
        return replace(
            self,
            work=self.work * more,
            part_work=self.part_work * more**0.5,
            patience=self.patience * more,
        )

    def briefly(self, work: float) -> "Effort":
        """For a side question, which needs a good answer and not the best."""
        smaller = replace(self, routes=self.routes // 2, proposals=self.proposals // 2)
        return replace(smaller, work=work, part_work=work, patience=self.patience / 2)

    def for_time_limit(self, seconds: float) -> "Effort":
        """A time limit above the usual one buys work in proportion."""
        return self.times(min(max(1.0, seconds / USUAL_SECONDS), 100))
