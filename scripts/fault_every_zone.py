"""Faults every zone of several public feeders, and has the referee judge every plan.

python scripts/fault_every_zone.py [CASE[:SAMPLE] ...]
"""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from outside import SHARED, referee

import cosim

CASES = "ieee123_l55", "iowa240", "bw33", "tpc84", "ieee9500_head:20"


def fault_every_zone(shared: Path, name: str, sample: int, out: Path) -> int:
    """Returns how many cases failed, were rejected, or have other figures than the referee's."""
    scenario = shared / "cases" / f"{name}.toml"
    if sample:
        table = cosim.sweep(scenario, out, n_minus_k=1, samples=sample).table
    else:
        table = cosim.sweep(scenario, out, n_minus_1=True).table

    def problem(row: dict[str, float]) -> str:
        if row["status"] != "verified":
            return f"{row['case']}: {row['status']}: {row['reason']}"
        home = out / str(row["case"])
        verdict = referee(shared, home / "scenario.toml", home / "plan.json").answer
        keys = "lost_kw", "restored_kw", "operations", "unserved_kwh"
        differing = [key for key in keys if abs(verdict[key] - row[key]) > 0.11]
        return f"{row['case']}: {verdict['problems']} {differing}" * bool(
            verdict["problems"] or differing
        )

    with ThreadPoolExecutor(2) as threads:
        problems = list(filter(None, threads.map(problem, table.to_dict("records"))))
    print(
        f"{name}: {len(table)} faults, {len(table) - len(problems)} accepted; "
        f"{table.restored_kw.sum():,.0f} of {table.lost_kw.sum():,.0f} kW restored; "
        f"median {table.seconds.median():.1f} s, slowest {table.seconds.max():.1f} s",
        *problems,
        sep="\n  ",
        flush=True,
    )
    return len(problems)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/ and referee.py")
    parser.add_argument("--keep", type=Path, help="keep the sweeps in this folder")
    given, failed = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as scratch:
        for name, _, sample in (case.partition(":") for case in given.cases):
            out = (given.keep or Path(scratch)) / name
            failed += fault_every_zone(given.shared, name, int(sample or 0), out)
    sys.exit(int(failed > 0))


if __name__ == "__main__":
    main()
