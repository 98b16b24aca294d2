"""Measures speed, memory and quality, and prints the tables of docs/benchmark.md.

python scripts/benchmark.py cases [NAME ...]   each case beside the referee on its plan
python scripts/benchmark.py growth             one fault on 4 and on 40 tied feeders
python scripts/benchmark.py workers            an N-1 sweep with one worker and with two
"""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from outside import COSIM, SHARED, referee, rows, run

ROOT = Path(__file__).resolve().parents[1]
PHASES = {
    "read": ("read",),
    "stage 1": ("linearise", "stage 1", "bound"),
    "stage 2": ("stage 2",),
    "AC": ("rehearsal", "verify"),
}


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    line(*cells)
    print("|---" * len(cells) + "|")


def cases(shared: Path, names: list[str], repeats: int, scratch: Path) -> None:
    figures = "kW / operations / kWh", "Row", "Met", "Bound kW", "Rounds / cuts"
    header("Case", *figures, "Seconds", "Referee", "Ratio", *PHASES, "MB")
    for name, row in rows(shared).items():
        if names and name not in names:
            continue
        scenario, out = shared / "cases" / f"{name}.toml", scratch / name
        pairs = [
            (
                run(*COSIM, "plan", scenario, "-o", out, "--json"),
                referee(shared, scenario, out / "plan.json"),
            )
            for _ in range(repeats)
        ]
        ours, theirs = (
            sorted(runs, key=lambda r: r.seconds)[repeats // 2] for runs in zip(*pairs, strict=True)
        )
        plan, verdict = ours.answer, theirs.answer
        line(
            f"`{name}`",
            f"{plan['restored_kw']:.0f} / {plan['operations']} / {plan['unserved_kwh']:.0f}",
            f"{row.restored_kw:.0f} / {row.operations} / {row.unserved_kwh:.0f}",
            "yes" if row.is_met_by(verdict) else "NO" if verdict["holds"] else "REJECTED",
            f"{plan['bound']['kw']:.0f}",
            f"{len(plan['rounds'])} / {sum(len(each['cuts']) for each in plan['rounds'])}",
            f"{ours.seconds:.1f}" + " (time limit)" * plan["time_limited"],
            f"{theirs.seconds:.1f}",
            f"{ours.seconds / theirs.seconds:.1f}",
            *(f"{sum(plan['seconds'].get(p, 0) for p in parts):.1f}" for parts in PHASES.values()),
            f"{ours.megabytes:.0f}",
        )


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


def growth(scratch: Path) -> None:
    header("Feeders", "Restored kW", "Operations", "Seconds", "MB")
    runs = []
    for count in (4, 40):
        master, out = tied_feeders(count, scratch), scratch / f"out{count}"
        runs.append(
            done := run(*COSIM, "plan", master, "--fault", "Line.f0_z0_3", "-o", out, "--json")
        )
        figures = f"{done.answer['restored_kw']:.0f}", done.answer["operations"]
        line(count, *figures, f"{done.seconds:.1f}", f"{done.megabytes:.0f}")
    small, large = runs
    line(
        "ratio",
        "",
        "",
        f"{large.seconds / small.seconds:.1f}",
        f"{large.megabytes / small.megabytes:.1f}",
    )


def workers(shared: Path, scratch: Path) -> None:
    header("Workers", "Cases", "Verified", "Seconds", "Speed-up")
    master, seconds = ROOT / "dss_models" / "four_feeder" / "master.dss", []
    for count in (1, 2):
        done = run(
            *COSIM, "sweep", master, "--n-1", "-j", count, "-o", scratch / str(count), "--json"
        )
        total, failed = done.answer["cases"], done.answer["failed"]
        seconds.append(done.seconds)
        line(
            count, total, total - failed, f"{done.seconds:.0f}", f"{seconds[0] / done.seconds:.2f}"
        )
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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", nargs="?", default="cases", choices=["cases", "growth", "workers"])
    parser.add_argument("names", nargs="*", help="only these cases")
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/ and referee.py")
    parser.add_argument("--repeats", type=int, default=1, help="report the median of so many runs")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run(*COSIM, "plan", "example:riverside", "-o", Path(scratch) / "warm")  # fills the caches
        if given.what == "cases":
            cases(given.shared, given.names, given.repeats, Path(scratch))
        elif given.what == "growth":
            growth(Path(scratch))
        else:
            workers(given.shared, Path(scratch))


if __name__ == "__main__":
    main()
