"""Measures plans with jobs, and prints the tables of docs/benchmark.md.

python scripts/storm_days.py cases [NAME ...]  beside the known plan and "largest outage first"
python scripts/storm_days.py growth            5 to 50 faults on a ring of tied feeders
python scripts/storm_days.py orders            beside brute force over the orders of five repairs
"""

import argparse
import math
import random
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import tomli_w
from benchmark import ROOT, UNHURRIED, Rows, tied_feeders
from outside import COSIM, SHARED, referee, run, table

import cosim
from cosim.base.budget import Budget
from cosim.base.clock import Clock
from cosim.interface.situation import SituationReader
from cosim.interface.solving import work_for
from cosim.interface.verifying import judge
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.repairs.planner import find_days


def largest_outage_first(scenario: Path) -> float:
    """The same switching, with the repairs in the order of the load that each fault cuts off."""
    situation = SituationReader(cosim.load_scenario(scenario)).situation()
    problem = situation.problem
    healthy = replace(problem.outage, faults=())
    kw = {job: problem.network.load_kw @ healthy.cut_off_by([job]) for job in problem.jobs_left}
    order = tuple(sorted(kw, key=lambda job: -kw[job]))
    budget = Budget(Clock(math.inf), work_for(problem))
    with SearchReplay(situation.model, problem, budget.clock) as replay:
        days = find_days(replay, budget, lambda _: None, order=order)
    record = judge(situation, days.best_first()[0].steps, Clock(math.inf), in_full=False)
    return math.nan if record.violations else record.totals.unserved_kwh


def cases(shared: Path, names: list[str], scratch: Path) -> Rows:
    folder = shared / "cases"
    found = [path for kind in ("work", "repairs") for path in sorted(folder.glob(f"{kind}/*.toml"))]
    for scenario in [folder / f"{name}.toml" for name in names] or found:
        ours = run(*COSIM, "plan", scenario, "--json")
        (steps := scratch / "plan.json").write_text(ours.output)
        verdict = (theirs := referee(shared, scenario, steps)).answer
        known = referee(shared, scenario, scenario.with_suffix(".json")).answer
        kwh, is_storm = verdict["unserved_kwh"], bool(ours.answer["faults"])
        yield {
            "Case": f"`{scenario.parent.name}/{scenario.stem}`",
            "Accepted": "yes" if verdict["holds"] else "NO",
            "Ends normal": "yes" if verdict["normal"] else "no",
            "kWh / operations": f"{kwh:.0f} / {verdict['operations']}",
            "Known plan": f"{known['unserved_kwh']:.0f} / {known['operations']}",
            "Gain %": f"{100 * (1 - kwh / known['unserved_kwh']) if kwh else 0:z.1f}",
            "Bound kWh": round(ours.answer["bound"]["unserved_kwh"]),
            "Largest first, kWh": f"{largest_outage_first(scenario):.0f}" if is_storm else "",
            "Seconds": f"{ours.seconds:.0f}" + " (time limit)" * ours.answer["time_limited"],
            "Ratio to the referee": round(ours.seconds / theirs.seconds, 1),
        }


def growth(scratch: Path) -> Rows:
    """One crew, and one more for every five faults. There is no time limit."""
    master, dice = tied_feeders(12, scratch), random.Random(0)
    places = dice.sample([f"Line.f{f}_z{zone}_3" for f in range(12) for zone in range(12)], 50)
    minutes = {place: dice.choice([45, 60, 120, 180]) for place in places}
    for count in (5, 10, 20, 50):
        repair = {"minutes": minutes, "crews": count // 5 + 1, "travel_minutes": 20}
        keys = {"network": str(master), "repair": repair, "switching": {"horizon_minutes": 1440}}
        (scenario := scratch / "day.toml").write_text(tomli_w.dumps(keys))
        done = run(sys.executable, "-c", UNHURRIED, scenario, *places[:count])
        yield {
            "Faults": count,
            "Verified, and normal": done.answer["verified"] and done.answer["normal"],
            "kWh / operations": "{unserved_kwh:.0f} / {operations}".format_map(done.answer),
            "Bound kWh": round(done.answer["bound"]["unserved_kwh"]),
            "Seconds": round(done.seconds),
            "MB": round(done.megabytes),
        }


def orders(scratch: Path) -> Rows:
    sys.path.insert(0, str(ROOT / "tests"))
    from test_storm_properties import kwh_of_every_order, network, storm  # type: ignore[import-not-found]

    for seed in range(10, 18):
        net = network(seed)
        scenario = net.save(scratch, **storm(net, random.Random(seed), faults=5))
        ours, every = cosim.plan(scenario).unserved_kwh, list(kwh_of_every_order(scenario))
        yield {
            "Seed": seed,
            "kWh": round(ours),
            "Best order": round(min(every)),
            "Worst order": round(max(every)),
            "Above the best, %": round(100 * max(0, ours / min(every) - 1), 1),
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", nargs="?", default="cases", choices=["cases", "growth", "orders"])
    parser.add_argument("names", nargs="*", help="only these cases")
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/ and referee.py")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.what == "cases":
            table(cases(given.shared, given.names, Path(scratch)))
        else:
            table((growth if given.what == "growth" else orders)(Path(scratch)))


if __name__ == "__main__":
    main()
