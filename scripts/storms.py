"""Draws seeded storms, has the referee judge each plan, and plans again with ten times the work.

python scripts/storms.py [--count 5] [--seed 0] [--work 10] [CASE...]
"""

import argparse
import json
import random
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
from outside import SHARED, referee, table

import cosim
from cosim.base.budget import USUAL_SECONDS
from cosim.base.startup import tune_process
from cosim.network.outage import find_outage
from cosim.network.problem import pose_problem
from cosim.opendss.reading.loading import read_model
from cosim.studies.store import as_toml

MOST_FAULTS = {
    "hard/brazil136_six": 8,
    "hard/tpc84_six": 8,
    "bw33": 8,
    "paper_1": 8,
    "ieee9500_mid": 1,
}
DRAWS_FOR_EACH_STORM = 1000  # a model has only so many different ones


def draw(case: Path, most: int, count: int, seed: int) -> list[cosim.Scenario]:
    """Faults on buses of zones with load, such that some of what is lost is within reach.

    None lies on a closed loop: there the referee trips one side only, and leaves the fault live.
    """
    scenario, dice = cosim.load_scenario(case), random.Random(f"{case.stem} {seed}")
    network, storms = read_model(scenario).network, list[cosim.Scenario]()
    closed = nx.Graph(network.switches[name].zones for name in sorted(network.normally_closed))
    looped = {zone for loop in nx.cycle_basis(closed) for zone in loop}
    zones = (zone for zone, kw in enumerate(network.zone_kw) if kw > 0 and zone not in looped)
    buses = list(map(network.zone_name, zones))
    for _ in range(DRAWS_FOR_EACH_STORM * count):
        storm = scenario.changed({"faults": dice.sample(buses, dice.randint(min(2, most), most))})
        is_new = all(set(storm.faults) != set(other.faults) for other in storms)
        if is_new and pose_problem(find_outage(network, storm)).within_reach.any():
            storms.append(storm)
        if len(storms) == count:
            break
    if len(storms) < count:
        raise SystemExit(f"{case}: --count is {count}, but only {len(storms)} were found.")
    return storms


def run(storm: cosim.Scenario, shared: Path, work: float) -> dict[str, Any]:
    started = time.perf_counter()
    plan = cosim.plan(storm)
    seconds = time.perf_counter() - started
    longer = plan
    if work > 1 and plan.bound.gap > 0.01:  # or else a gain of 1 % is proven impossible
        longer = cosim.plan(storm.changed({"solver.time_limit": work * USUAL_SECONDS}))
    with tempfile.TemporaryDirectory() as scratch:
        (scenario := Path(scratch, "storm.toml")).write_text(as_toml(storm))
        (steps := Path(scratch, "plan.json")).write_text(json.dumps(plan.summary()))
        verdict = referee(shared, scenario, steps).answer
    gain = 100 * (longer.restored_kw - plan.restored_kw) / max(plan.restored_kw, 1)
    return {
        "Model": storm.network.parent.name,
        "Faults": " ".join(fault.removeprefix("Bus.") for fault in storm.faults),
        "Restored kW": round(plan.restored_kw),
        "Bound kW": round(plan.bound.kw),
        "Operations": plan.operations,
        "Seconds": round(seconds, 1),
        "Accepted": verdict["holds"],
        "Gain %": round(gain, 1),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(MOST_FAULTS))
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--count", type=int, default=4, help="storms on each model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=float, default=10, help="of the second run; 1 for none")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    storms = [
        storm
        for name in options.cases
        for storm in draw(
            options.shared / "cases" / f"{name}.toml",
            MOST_FAULTS.get(name, 8),
            options.count,
            options.seed,
        )
    ]
    with ProcessPoolExecutor(options.workers, initializer=tune_process) as pool:
        rows = table(pool.map(partial(run, shared=options.shared, work=options.work), storms))
    accepted = sum(bool(row["Accepted"]) for row in rows)
    gains = sum(float(row["Gain %"]) > 1 for row in rows)
    print(
        f"\nOf {len(rows)} plans the referee accepts {accepted}; {gains} gain over 1 % with work."
    )
    return int(accepted < len(rows))


if __name__ == "__main__":
    raise SystemExit(main())
