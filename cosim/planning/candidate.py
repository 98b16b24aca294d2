"""A plan that held in its rehearsal, and how two of them compare."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cosim.assessment.totals import Totals, add_up
from cosim.inputs.steps import Step
from cosim.linear.routes import Topology
from cosim.linear.sections import Section
from cosim.opendss.replay import Replay
from cosim.optimize.prices import Prices
from cosim.planning.moves import Schedule

_NO_ROUTES = Topology(frozenset())


@dataclass(frozen=True, eq=False)
class Candidate:
    steps: tuple[Step, ...]
    totals: Totals
    topology: Topology
    schedule: Schedule  # as it was carried out
    excess_left: float = 0  # tolerances, over the limits that the plan has to relieve
    overloaded_zones: frozenset[int] = frozenset()  # where those limits are
    is_normal: bool = False  # it ends in the normal state, and that is its goal
    is_last_resort: bool = False  # it leaves planned work undone, or sends no crew at all
    obstacle: str = ""  # of a day: which jobs it leaves and why, or what bars the normal state
    left_its_schedule: bool = False  # a move had to be split, or was tried against the forecast

    @property
    def reclosed_switches(self) -> int:
        """Each of them holds a section back for a while."""
        switched = [step.element for step in self.steps if step.element.startswith("Line.")]
        return len(switched) - len(set(switched))

    def holds_back(self, sections: Iterable[Section]) -> bool:
        """Whether it opens a switch at one of these sections, and closes it again later."""
        switched = Counter(step.element for step in self.steps)
        links = (link for section in sections for link in section.links)
        return any(switched[name] > 1 for link in links for name in link.switches)

    def reaches(self, topology: Topology, prices: Prices) -> bool:
        return not self.excess_left and self.totals.value >= topology.value - 2 * prices.gap

    def cannot_be_beaten(self, prices: Prices) -> bool:
        """All is back by one close, with at most one switch opened, to isolate the fault."""
        purposes = [step.purpose for step in self.steps]
        is_simple = purposes in ([], ["restore"], ["isolate", "restore"])
        is_done = self.restores_all(prices) and not self.excess_left
        return is_done and is_simple and not self.totals.generators

    def restores_all(self, prices: Prices) -> bool:
        return self.totals.value >= prices.most_value * (1 - 1e-9)

    def score(self, prices: Prices) -> float:
        totals = self.totals
        effort = prices.operation * (totals.operations + 0.95 * bool(totals.settings))
        waiting = prices.waiting * totals.waiting
        return totals.value - effort - prices.generator * totals.generators - waiting

    def rank(self, prices: Prices) -> tuple[float, ...]:
        """Higher is better. Where all is restored, a generator outweighs all operations.

        Of plans that are otherwise equal, the one that interrupts less healthy load is better.
        """
        excess = round(self.excess_left, 1) if prices.relief_first else 0
        complete = self.restores_all(prices) and prices.all_load_first
        return (
            not self.is_last_resort,
            not self.excess_left,
            -excess,
            self.is_normal,
            complete,
            -self.totals.generators * complete,
            round(self.score(prices), 6),
            -round(self.totals.interrupted_kw, 3),
            -self.totals.interrupted_customers,
        )


def candidate_of(
    replay: Replay, topology: Topology = _NO_ROUTES, schedule: Schedule | None = None
) -> Candidate:
    """The steps of a finished replay."""
    excess = replay.excess_left()
    return Candidate(
        tuple(replay.steps),
        add_up(replay.problem, replay.frames),
        topology,
        schedule or {},
        sum(excess.values()),
        frozenset(excess),
        replay.problem.goal.normal and replay.state.is_normal,
    )
