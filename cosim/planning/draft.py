"""A plan that held in its rehearsal, and how two of them compare."""

from dataclasses import dataclass
from enum import IntEnum, auto

from cosim.assessment.totals import Totals, add_up
from cosim.inputs.steps import Step
from cosim.linear.routes import Topology
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.optimize.prices import Prices
from cosim.planning.carrying_out.moves import Schedule

_NO_ROUTES = Topology(frozenset())


class Completion(IntEnum):
    """How far a day does what is asked of it. Higher is better."""

    NO_CREW_SENT = auto()
    WORK_NOT_DONE = auto()
    LOAD_LEFT_OFF = auto()  # by the work
    AS_ASKED = auto()


@dataclass(frozen=True, eq=False)
class Draft:
    steps: tuple[Step, ...]
    totals: Totals
    topology: Topology
    schedule: Schedule  # as it was carried out
    excess_left: float = 0  # tolerances, over the limits that the plan has to relieve
    overloaded_zones: frozenset[int] = frozenset()  # where those limits are
    is_normal: bool = False  # it ends in the normal state, and that is its goal
    regulators_turned: int = 0
    jobs: Completion = Completion.AS_ASKED
    obstacle: str = ""  # of a day: which jobs it leaves and why, or what bars the normal state

    @property
    def reclosed_switches(self) -> int:
        """Each of them holds a section back for a while."""
        switched = [step.element for step in self.steps if step.element.startswith("Line.")]
        return len(switched) - len(set(switched))

    def reaches(self, topology: Topology, prices: Prices) -> bool:
        return not self.excess_left and self.totals.value >= topology.value - 2 * prices.gap

    def clearly_beats(self, other: "Draft", prices: Prices) -> bool:
        """By more than a little less waiting: it saves an operation, or is worth as much."""
        gain = self.score(prices) - other.score(prices)
        is_better = self.rank(prices) > other.rank(prices)
        is_nearer_relief = self.excess_left < other.excess_left
        return is_better and (is_nearer_relief or abs(gain) >= prices.operation / 2)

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

        Of plans that are otherwise equal, the one that interrupts less healthy load is better, and
        then the one that turns fewer regulators round.
        """
        excess = round(self.excess_left, 1) if prices.relief_first else 0
        complete = self.restores_all(prices) and prices.all_load_first
        return (
            self.jobs,
            not self.excess_left,
            -excess,
            self.is_normal,
            complete,
            -self.totals.generators * complete,
            round(self.score(prices), 6),
            -round(self.totals.interrupted_kw, 3),
            -self.totals.interrupted_customers,
            -self.regulators_turned,
        )


def draft_of(
    replay: SearchReplay, topology: Topology = _NO_ROUTES, schedule: Schedule | None = None
) -> Draft:
    """The steps of a finished replay."""
    excess = replay.excess_left()
    return Draft(
        tuple(replay.steps),
        add_up(replay.problem, replay.frames),
        topology,
        schedule or {},
        sum(excess.values()),
        frozenset(excess),
        replay.problem.goal.normal and replay.state.is_normal,
        replay.regulators_turned,
    )
