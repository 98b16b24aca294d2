"""Measures speed, memory and quality, and prints the tables of docs/benchmark.md.

python scripts/benchmark.py cases [NAME ...]       each case beside the referee on its plan
python scripts/benchmark.py faults NAME FAULT ...  the same for other faults, one at a time
python scripts/benchmark.py operator [NAME ...]    alternatives, and the way back
python scripts/benchmark.py replan [NAME ...]      a re-plan from halfway, beside the first
python scripts/benchmark.py locked NAME            a case with each of its ties locked in turn
python scripts/benchmark.py growth                 2 to 20 faults on 40 tied feeders
python scripts/benchmark.py memory                 a year of shapes for each of 2,400 loads
python scripts/benchmark.py series                 a year of `series`, beside OpenDSS's own
python scripts/benchmark.py cold                   the homes' table, and the fit of a year's record
python scripts/benchmark.py invest                 beside an N-1 sweep
python scripts/benchmark.py workers                an N-1 sweep with one worker and with two
"""

import argparse
import json
import math
import random
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from outside import COSIM, SHARED, Run, referee, rows, run, table

import cosim
from cosim.base.clock import Clock
from cosim.interface.api import plan_against
from cosim.opendss.reading.loading import read_model
from cosim.studies.store import as_toml

ROOT = Path(__file__).resolve().parents[1]
PHASES = {
    "read": ("read",),
    "stage 1": ("linearise", "stage 1", "bound"),
    "stage 2": ("stage 2",),
    "AC": ("rehearsal", "verify"),
}
FOUR_FEEDER_CASES = [
    f"{kind}_{number}{generators}"
    for generators in ("", "_dg")
    for kind in ("paper", "rated")
    for number in (1, 2, 3)
]
# The default work with no time limit. A longer `solver.time_limit` would buy more work as well.
UNHURRIED = """
import json, math, sys
from cosim.base.startup import tune_process
tune_process()
from cosim.interface.api import Clock, as_scenario, plan_against
scenario = as_scenario(sys.argv[1]).changed({"faults": sys.argv[2:]})
print(json.dumps(plan_against(Clock(math.inf), scenario).summary()))
"""
# For a process of its own, which has nothing of cosim in it.
OWN_YEAR = """from opendssdirect import dss
import sys
master, folder, *loads = sys.argv[1:]
monitors = (f"New Monitor.m{n} element=Load.{load} mode=0" for n, load in enumerate(loads))
dss.Text.Commands([f"Compile [{master}]", f"Set DataPath=[{folder}]", *monitors])
dss.Text.Commands(["Set mode=yearly stepsize=1h number=8760", "Solve", "Export Monitors all"])
"""
ONE_SOURCE = """import json, sys, time
from cosim.base.startup import tune_process
tune_process()
import cosim
from cosim.cold_load.sources import sources_of
scenario = cosim.load_scenario("example:riverside", overrides=json.loads(sys.argv[1]))
started = time.monotonic()
sources_of(scenario)
print(time.monotonic() - started)
"""
Rows = Iterator[dict[str, Any]]


def figures(of: Any) -> str:
    return f"{of.restored_kw:.0f} / {of.operations} / {of.unserved_kwh:.0f}"


def refereed(shared: Path, scenario: cosim.Scenario, plan: dict[str, Any], scratch: Path) -> Run:
    """For a scenario and a plan that are in no file yet."""
    (scratch / "judged.toml").write_text(as_toml(scenario))
    (scratch / "judged.json").write_text(json.dumps(plan))
    return referee(shared, scratch / "judged.toml", scratch / "judged.json")


def cases(shared: Path, names: list[str], scratch: Path) -> Rows:
    for name, row in rows(shared, names).items():
        scenario, out = shared / "cases" / f"{name}.toml", scratch / name.replace("/", "_")
        plan = (ours := run(*COSIM, "plan", scenario, "-o", out, "--json")).answer
        verdict = (theirs := referee(shared, scenario, out / "plan.json")).answer
        yield {
            "Case": f"`{name}`",
            "kW / operations / kWh": figures(argparse.Namespace(**plan)),
            "Known plan": figures(row),
            "Met": "yes" if row.is_met_by(verdict) else "NO" if verdict["holds"] else "REJECTED",
            "Bound kW": round(plan["bound"]["kw"]),
            "Seconds": f"{ours.seconds:.1f}" + " (time limit)" * plan["time_limited"],
            "Referee": round(theirs.seconds, 1),
            "Ratio": round(ours.seconds / theirs.seconds, 1),
            **{k: f"{sum(plan['seconds'].get(p, 0) for p in v):.1f}" for k, v in PHASES.items()},
            "MB": round(ours.megabytes),
        }


def single_faults(shared: Path, name: str, faults: list[str], scratch: Path) -> Rows:
    for fault in faults:
        ours = run(*COSIM, "plan", path := shared / "cases" / f"{name}.toml", "-f", fault, "--json")
        theirs = refereed(shared, cosim.load_scenario(path, faults=fault), ours.answer, scratch)
        yield {
            "Case": f"`{name}`",
            "Fault": f"`{fault}`",
            "kW / operations / kWh": figures(argparse.Namespace(**ours.answer)),
            "Accepted": "yes" if theirs.answer["holds"] else "NO",
            "Seconds": f"{ours.seconds:.1f}" + " (time limit)" * ours.answer["time_limited"],
            "Referee": round(theirs.seconds, 1),
            "Ratio": round(ours.seconds / theirs.seconds, 1),
        }


def operator(shared: Path, names: list[str], scratch: Path) -> Rows:
    """Four alternatives beside one plan, with the referee on each; and then the way back."""
    for name in rows(shared, names):
        scenario, out = shared / "cases" / f"{name}.toml", scratch / name.replace("/", "_")
        one = run(*COSIM, "plan", scenario, "-o", out / "one")
        four = run(*COSIM, "plan", scenario, "-o", out / "four", "--alternatives=4", "--json")
        others = four.answer["alternatives"]
        verdicts = [referee(shared, scenario, out / "four" / each["file"]) for each in others]
        back = run(*COSIM, "return", scenario, out / "one" / "plan.json", "--json")
        way = "{operations} / {interrupted_kw:.0f} / {minutes:g}".format_map(back.answer)
        yield {
            "Case": f"`{name}`",
            "kW / operations": ", ".join(
                "{restored_kw:.0f} / {operations}".format_map(each)
                for each in (*others, four.answer)
            ),
            "Accepted": f"{sum(each.answer['holds'] for each in verdicts)} of {len(others)}",
            "Time over one plan": round(four.seconds / one.seconds, 1),
            "Way back: operations / kW interrupted / minutes": way
            if back.answer["verified"]
            else back.answer["violations"][0]["message"],
        }


def replan(shared: Path, names: list[str], scratch: Path) -> Rows:
    """The log has the plan up to the middle one of its operations, and nothing has gone wrong.

    The two times are close, and other work on the machine only adds to them. So each is the least
    of three runs, taken in turn.
    """
    for name in names or FOUR_FEEDER_CASES:
        scenario, log = shared / "cases" / f"{name}.toml", scratch / "log.json"
        plan = *COSIM, "plan", scenario, "--json"
        first = [run(*plan)]
        steps = first[0].answer["steps"]
        switched = [s for s in steps if s["purpose"] != "trip" and "Load." not in s["element"]]
        now = switched[len(switched) // 2 - 1]["minute"]
        log.write_text(json.dumps({"steps": [step for step in steps if step["minute"] <= now]}))
        (rest := scratch / "rest.json").write_text(
            json.dumps([s for s in steps if s["minute"] > now])
        )
        again = [run(*plan, "--done", log)]
        for _ in range(2):
            first.append(run(*plan))
            again.append(run(*plan, "--done", log))
        old = run(*COSIM, "validate", scenario, rest, "--done", log, "--json")
        underway = cosim.load_scenario(scenario).changed({"done": str(log)})
        verdict = refereed(shared, underway, again[0].answer, scratch)
        yield {
            "Case": f"`{name}`",
            "Now": now,
            "Rest of the first plan": figures(argparse.Namespace(**old.answer)),
            "Re-plan": figures(argparse.Namespace(**again[0].answer)),
            "Accepted": "yes" if verdict.answer["holds"] else "NO",
            "First plan, s": round(min(each.seconds for each in first), 1),
            "Re-plan, s": round(min(each.seconds for each in again), 1),
            "Ratio to the referee": round(again[-1].seconds / verdict.seconds, 1),
        }


def locked(shared: Path, name: str, scratch: Path) -> Rows:
    """Taking an option away should not improve a plan."""
    scenario = cosim.load_scenario(shared / "cases" / f"{name}.toml")
    switches = read_model(scenario).network.switches
    ties = [tie for tie in switches if tie.startswith("Line.") and not switches[tie].closed]
    for names in ([], *([tie] for tie in ties)):
        changed = scenario.changed({"switching.locked": [*scenario.switching.locked, *names]})
        plan = plan_against(Clock(math.inf), changed, in_full=False)
        verdict = refereed(shared, changed, plan.summary(), scratch)
        yield {
            "Locked": f"`{names[0]}`" if names else "none",
            "kW / operations / kWh": figures(plan),
            "Accepted": "yes" if verdict.answer["holds"] else "NO",
        }


def tied_feeders(count: int, folder: Path) -> Path:
    """A ring of equal feeders of 12 zones and 132 buses, each tied twice to the next."""
    lines = ["Clear", "New Circuit.ring bus1=busbar basekv=12.47 pu=1.04 mvasc3=1e5 mvasc1=1e5"]
    wire = "r1=0.2 x1=0.35 r0=0.45 x0=1.1 length=0.04 units=km normamps=260 emergamps=300"
    for feeder in range(count):
        for zone in range(12):
            here = f"f{feeder}_z{zone}"
            above = f"f{feeder}_z{zone - 1}_10" if zone else "busbar"
            lines.append(f"New Line.sw_{here} bus1={above} bus2={here}_0 switch=yes r1=0.01 x1=0")
            for span in range(1, 11):
                bus, phase = f"{here}_{span}", (span + zone) % 3 + 1
                lines.append(f"New Line.{bus} bus1={here}_{span - 1} bus2={bus} {wire}")
                lines.append(f"New Load.{bus} bus1={bus}.{phase} phases=1 kv=7.2 kw=32 pf=0.95")
    for feeder in range(count):
        for zone in (6, 11):
            ends = f"bus1=f{feeder}_z{zone}_5 bus2=f{(feeder + 1) % count}_z{zone}_9"
            lines += [
                f"New Line.tie_{feeder}_{zone} {ends} switch=yes",
                f"Open Line.tie_{feeder}_{zone}",
            ]
    master = folder / f"ring{count}.dss"
    master.write_text("\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases", "Solve"]))
    return master


def growth(scratch: Path) -> Rows:
    """The time limit would hide the growth, so each is also run without it."""
    master = tied_feeders(40, scratch)
    for count in (2, 5, 10, 20):
        faults = [f"Line.f{n * 40 // count}_z0_3" for n in range(count)]
        done = run(sys.executable, "-c", UNHURRIED, master, *faults)
        hurried = run(*COSIM, "plan", master, *(f"--fault={f}" for f in faults), "--json")
        yield {
            "Faults": count,
            "Lost kW": round(done.answer["lost_kw"]),
            "kW / operations / kWh": figures(argparse.Namespace(**done.answer)),
            "Seconds": round(done.seconds),
            "MB": round(done.megabytes),
            "kW within the default 60 s": round(hurried.answer["restored_kw"]),
        }


def with_a_year_for_each_load(master: Path, in_files: bool) -> None:
    dice, lines = np.random.default_rng(0), master.read_text().split("\n")
    with master.open("w") as file:
        for line in lines:
            if line.startswith("New Load."):
                name, year = line.split()[1][5:], dice.uniform(0.4, 1, 8760).round(4).tolist()
                (master.parent / f"{name}.csv").write_text(text := "\n".join(map(str, year)))
                points = f"file={name}.csv" if in_files else text.replace("\n", " ")
                print(f"New Loadshape.{name} npts=8760 interval=1 mult=({points})", file=file)
                line += f" yearly={name}"
            print(line, file=file)


def memory(scratch: Path) -> Rows:
    """Beside a process that does nothing but load the model in OpenDSS."""
    for form in ("files", "lines"):
        with_a_year_for_each_load(master := tied_feeders(20, scratch), form == "files")
        load = f"from opendssdirect import dss; dss.Text.Command('Compile [{master}]')"
        bare = run(sys.executable, "-c", load)
        keys = "--set=time.shapes=yearly", "--set=time.start_hour=4000"
        ours = run(*COSIM, "plan", master, "--fault=Line.f0_z6_3", *keys, "--json")
        yield {
            "Shapes in": form,
            "OpenDSS, MB": round(bare.megabytes),
            "cosim, MB": round(ours.megabytes),
            "Ratio": round(ours.megabytes / bare.megabytes, 2),
            "OpenDSS, s": round(bare.seconds),
            "cosim, s": round(ours.seconds),
        }


def series(shared: Path, scratch: Path) -> Rows:
    """A year in hourly steps for three loads. A month shows whether the memory grows."""
    with_a_year_for_each_load(ring := tied_feeders(4, scratch), in_files=True)
    ckt5 = cosim.load_scenario(shared / "cases" / "ckt5.toml").network
    copy = shutil.copytree(ckt5.parent, scratch / "ckt5")  # OpenDSS writes beside a model
    for name, master in (("ring of 4 feeders", ring), ("ckt5", copy / ckt5.name)):
        network = read_model(cosim.load_scenario(master)).network
        loads = [load.name[5:] for load in random.Random(0).sample(network.loads, 3)]
        own = run(sys.executable, "-c", OWN_YEAR, master, scratch, *loads)
        options = "--set=time.shapes=yearly", "--interval=60", *(f"--load={x}" for x in loads)
        ours = *COSIM, "series", master, *options, "-o", scratch / "series"
        month, year = (run(*ours, f"--hours={hours}") for hours in (730, 8760))
        yield {
            "Model": name,
            "Buses": len(network.buses),
            "OpenDSS, s": round(own.seconds, 1),
            "cosim, s": round(year.seconds, 1),
            "Ratio": round(year.seconds / own.seconds, 1),
            "A month, MB": round(month.megabytes),
            "A year, MB": round(year.megabytes),
        }


def twenty_candidates(shared: Path, scratch: Path) -> Path:
    """Seeded ties, generators and automation. The ties and every third line are manual."""
    dice, scenario = random.Random(0), cosim.load_scenario(shared / "cases" / "tpc84.toml")
    network = read_model(scenario).network
    buses = sorted({load.bus for load in network.loads})
    lines = [name for name in network.switches if name in network.spans]
    manual = [
        n for place, n in enumerate(lines) if place % 3 == 0 or not network.switches[n].closed
    ]
    offers: list[dict[str, Any]] = [{"cost": 1, "remote": [n]} for n in dice.sample(manual, 6)]
    for bus in dice.sample(buses, 6):
        offers.append({"cost": 3, "generator": {"name": bus, "bus": bus, "kw": 2000, "kvar": 1500}})
    for number in range(8):
        new = "New Line.new{} bus1={} bus2={} switch=yes".format(number, *dice.sample(buses, 2))
        offers.append({"cost": 2, "commands": [new, f"Open Line.new{number} 1"]})
    changes = {
        "candidate": [{"name": f"c{number}"} | offer for number, offer in enumerate(offers)],
        "reliability": {"failures_per_year": {"Line.*": 0.1}, "repair_hours": 4},
        "switching.manual": manual,
    }
    (path := scratch / "tpc84.toml").write_text(as_toml(scenario.changed(changes)))
    return path


def invest(shared: Path, scratch: Path) -> Rows:
    """Beside one N-1 sweep of the same scenario."""
    rbts = "example:rbts_bus2_invest"
    studies = (rbts, 4, "ens_kwh"), (rbts, 7, "saidi_minutes")
    for number, (scenario, budget, index) in enumerate(
        (*studies, (str(twenty_candidates(shared, scratch)), 8, "ens_kwh"))
    ):
        sweep = run(*COSIM, "sweep", scenario, "--n-1", "-o", scratch / f"sweep{number}", "--json")
        options = f"--budget={budget}", f"--index={index}", "-o", scratch / f"invest{number}"
        found = (done := run(*COSIM, "invest", scenario, *options, "--json")).answer
        yield {
            "Scenario": f"`{Path(scenario).stem.removeprefix('example:')}`",
            "Budget": budget,
            "Index": f"`{index}`: {found['before'][index]:,.1f} to {found['after'][index]:,.1f}",
            "Proven": "yes" if found["proven"] else "no",
            "Plans": found["plans"],
            "Seconds": round(done.seconds),
            "Sweep": f"{sweep.answer['cases']} cases, {sweep.seconds:.0f} s",
            "Ratio": round(done.seconds / sweep.seconds, 1),
        }


def workers(scratch: Path) -> Rows:
    master, seconds = ROOT / "dss_models" / "four_feeder" / "master.dss", []
    for count in (1, 2):
        out = scratch / str(count)
        done = run(*COSIM, "sweep", master, "--n-1", "-j", count, "-o", out, "--json")
        seconds.append(done.seconds)
        yield {
            "Workers": count,
            "Cases": done.answer["cases"],
            "Verified": done.answer["cases"] - done.answer["failed"],
            "Seconds": round(done.seconds),
            "Speed-up": f"{seconds[0] / done.seconds:.2f}",
        }


def compare_sweeps(shared: Path, scratch: Path) -> None:
    plans = sorted(scratch.glob("2/*/plan.json"))
    alone = (scratch / "1" / plan.parent.name / "plan.json" for plan in plans)
    steps = (
        [json.loads(p.read_text())["steps"] for p in pair]
        for pair in zip(plans, alone, strict=True)
    )
    same = sum(one == other for one, other in steps)
    with ThreadPoolExecutor(2) as threads:
        verdicts = threads.map(lambda p: referee(shared, p.with_name("scenario.toml"), p), plans)
    accepted = sum(verdict.answer["holds"] for verdict in verdicts)
    print(
        f"\nOf {len(plans)} plans, {same} are the same in both, and the referee accepts {accepted}."
    )


def cold_load(scratch: Path) -> Rows:
    """Each source in a process of its own, with the imports that only it needs."""
    minutes = np.arange(365 * 1440)
    since = minutes % (30 * 1440) - 10_000  # an outage of two hours in each month
    factor = np.where(since < 0, since < -120, 1 + np.exp(-np.maximum(0, since - 60) / 30))
    noise = np.random.default_rng(0).normal(1, 0.02, len(minutes))
    kw = 2000 * (1 + 0.3 * np.sin(2 * np.pi * minutes / 1440)) * factor * noise
    times = np.datetime64("2026-01-01T00:00") + minutes
    lines = (f"{time},{reading:.1f}\n" for time, reading in zip(times, kw, strict=True))
    (record := scratch / "year.csv").write_text("Timestamp,kW\n" + "".join(lines))
    homes = {"resistance_heat": 0.4, "heat_pump": 0.2, "water_heater": 0.6, "ev": 0.1}
    plan = run(*COSIM, "plan", "example:paper_1", "-o", scratch / "plan")
    yield {
        "Work": "The plan of `paper_1`",
        "Seconds": round(plan.seconds, 2),
        "MB": round(plan.megabytes),
    }
    for work, keys in {
        "The homes' table": {"weather.celsius": -12, "cold_load.homes": homes},
        "A year's record, by the minute": {"cold_load.record": str(record)},
    }.items():
        done = run(sys.executable, "-c", ONE_SOURCE, json.dumps(keys))
        yield {"Work": work, "Seconds": round(float(done.output), 2), "MB": round(done.megabytes)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tables: dict[str, Callable[[], Rows]] = {
        "cases": lambda: cases(given.shared, given.names, scratch),
        "faults": lambda: single_faults(given.shared, given.names[0], given.names[1:], scratch),
        "locked": lambda: locked(given.shared, given.names[0], scratch),
        "operator": lambda: operator(given.shared, given.names, scratch),
        "replan": lambda: replan(given.shared, given.names, scratch),
        "growth": lambda: growth(scratch),
        "memory": lambda: memory(scratch),
        "series": lambda: series(given.shared, scratch),
        "cold": lambda: cold_load(scratch),
        "invest": lambda: invest(given.shared, scratch),
        "workers": lambda: workers(scratch),
    }
    parser.add_argument("what", nargs="?", default="cases", choices=tables)
    parser.add_argument("names", nargs="*", help="only these cases")
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/ and referee.py")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        run(*COSIM, "plan", "example:riverside", "-o", scratch / "warm")  # fills the caches
        found = table(tables[given.what]())
        if given.what == "workers":
            compare_sweeps(given.shared, scratch)
        if ratios := [row["Ratio"] for row in found if given.what == "cases"]:
            print(f"\nRatio: median {statistics.median(ratios):.1f}, highest {max(ratios)}.")


if __name__ == "__main__":
    main()
