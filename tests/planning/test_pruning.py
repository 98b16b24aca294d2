"""Which plans are pruned. `test_signing_properties` shows that no needless operation stays."""

from models import WARM, steps_of, two_feeders
from searching import search_replay

import cosim
from cosim.base.budget import Budget
from cosim.base.clock import Clock
from cosim.interface.situation import SituationReader
from cosim.optimize.prices import set_prices
from cosim.planning.carrying_out.pruning import prune_the_best
from cosim.planning.draft import draft_of
from cosim.planning.findings import Findings


def test_a_plan_that_lost_only_by_its_needless_operations_wins_once_pruned(study):
    """At 8 kW for an operation, 200 kW in two beat 210 kW in four, and lose to 210 kW in two."""
    keys = WARM | {"switching": {"min_gain": 8}, "solver": {"gap": 0.1}}
    scenario = cosim.load_scenario(study(two_feeders(near=10, far=200), **keys))
    situation = SituationReader(scenario).situation()
    findings = Findings(set_prices(situation.problem), lambda _: None)
    orders = "1 open sw_a4; 2 close tie", "1 open sw_a3; 2 open sw_a4; 3 close tie; 4 close sw_a4"

    def best():
        totals = findings.best_first()[0].totals
        return totals.restored_kw, totals.operations

    with search_replay(situation.model, situation.problem) as replay:
        for order in orders:
            (trial := replay.fork()).run([cosim.Step(**step) for step in steps_of(order)])
            findings.add(draft_of(trial))
        assert best() == (200, 2)
        prune_the_best(findings, replay, Budget(Clock(60), 1))
    assert best() == (210, 2)
