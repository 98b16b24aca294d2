"""Every constant that steers the search. Work is counted, not timed, so that a run repeats.

They were chosen on the benchmark's cases and on `scripts/storms.py`. docs/benchmark.md shows what
turning off each part of the method costs.
"""

from dataclasses import dataclass, replace

from cosim.scenario import Scenario

USUAL_SECONDS = 60


@dataclass(frozen=True)
class Effort:
    routes: int = 150  # new routes in a part: more sees longer chains, and slows stage 1
    patience: int = 1  # parts without a gain, for each dark area, before the search stops
    proposals: int = 4  # topologies tried in one part
    nodes: int = 200  # of branch and bound, in one solve: fewer may miss a topology
    resolves: int = 8  # of one MILP, as the limits that it broke are added
    slots: int = 9  # in stage 2: more packs tighter, and slows it
    failures: int = 12  # in AC, before a rehearsal settles for what it has
    # The parts of the method.
    first_plan: bool = True
    stage_1: bool = True
    stage_2: bool = True
    cuts: bool = True
    polish: bool = True

    def for_scenario(self, scenario: Scenario) -> "Effort":
        """A time limit above the usual one buys work in proportion."""
        more = min(max(1.0, scenario.solver.time_limit / USUAL_SECONDS), 100)
        return replace(
            self, patience=round(self.patience * more), nodes=round(self.nodes * more**0.5)
        )
