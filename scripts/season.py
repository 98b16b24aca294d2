"""Measures `sweep --storms`, and prints that table of docs/benchmark.md.

python scripts/season.py
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from benchmark import Rows
from outside import COSIM, SHARED, run, table

import cosim
from cosim.studies.store import as_toml

SEASON = {
    "storm.damage": {"Line.*": 0.015},
    "repair": {"minutes": 90, "crews": 2, "travel_minutes": 20},
    "switching.horizon_minutes": 1440,
}


def seasons(shared: Path, scratch: Path) -> Rows:
    """On one worker, so that the sweep's time can be set against the sum of its plans."""
    scenario = cosim.load_scenario(shared / "cases" / "tpc84.toml", overrides=SEASON)
    (path := scratch / "season.toml").write_text(as_toml(scenario))
    for storms in (20, 200):
        out = scratch / str(storms)
        done = run(*COSIM, "sweep", path, "--storms", storms, "-j", 1, "-o", out, "--json")
        plans = pd.read_csv(out / "summary.csv").seconds
        yield {
            "Storms": storms,
            "Distinct plans": len(plans),
            "Failed": done.answer["failed"],
            "Their sum, s": round(plans.sum(), 1),
            "The sweep, s": round(done.seconds, 1),
            "Ratio": round(done.seconds / plans.sum(), 2),
            "MB": round(done.megabytes),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/")
    with tempfile.TemporaryDirectory() as folder:
        table(seasons(parser.parse_args().shared, Path(folder)))
