"""What random outages lose without each mechanism of the search. For docs/benchmark.md.

python scripts/mechanisms.py [SEED]
"""

import argparse
import importlib
import math
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from outside import SHARED, table

import cosim
from cosim.base.budget import Mechanism
from cosim.base.startup import tune_process

FEEDERS = "bw33", "tpc84", "brazil136", "four_feeder"
KINDS = "single", "storm", "storm", "work", "day", "day", "day", "work_and_fault"


class Outcome(NamedTuple):
    verified: bool
    figure: float  # higher is better: the kW restored, or with jobs the kWh unserved as a negative
    operations: int
    unserved_kwh: float
    seconds: float


def drawn(shared: Path, seed: int, folder: Path) -> Iterator[Path]:
    sys.path.insert(0, str(shared / "cases"))
    sys.dont_write_bytecode = True
    draws = importlib.import_module("draws")
    places = {name: draws.places_of(name, folder) for name in FEEDERS}
    for number, (name, kind) in enumerate(product(FEEDERS, KINDS)):
        keys, _ = draws.draw(random.Random(f"{seed} {number}"), name, kind, places[name])
        (path := folder / f"{number}.toml").write_text(draws.as_toml(keys))
        yield path


def planned(path: Path, without: list[Mechanism]) -> Outcome:
    from cosim.interface.api import Clock, plan_against

    scenario, started = cosim.load_scenario(path), time.process_time()
    plan = plan_against(Clock(math.inf), scenario, in_full=False, without=without)
    figure = -plan.unserved_kwh if scenario.has_jobs else plan.restored_kw
    seconds = time.process_time() - started
    return Outcome(plan.verified, figure, plan.operations, plan.unserved_kwh, seconds)


def loss(full: Outcome, lesser: Outcome) -> float:
    """In per cent. To have no verified plan loses 100."""
    if not (full.verified and lesser.verified):
        return 100.0 * (full.verified - lesser.verified)
    return 100 * (full.figure - lesser.figure) / max(abs(full.figure), abs(lesser.figure), 100)


def compared(full: list[Outcome], lesser: list[Outcome]) -> dict[str, Any]:
    pairs = list(zip(full, lesser, strict=True))
    losses = [loss(*pair) for pair in pairs]
    level = [pair for pair in pairs if abs(loss(*pair)) <= 1]

    def ratio(field: str, among: list[tuple[Outcome, Outcome]]) -> str:
        usual, without = (sum(getattr(pair[side], field) for pair in among) for side in (0, 1))
        return f"{without / usual:.3f}"

    return {
        "Mean loss, %": f"{statistics.mean(losses):.2f}",
        "Worst, %": f"{max(losses):.1f}",
        "Worse by 1 %": sum(each > 1 for each in losses),
        "Better by 1 %": sum(each < -1 for each in losses),
        "Operations": ratio("operations", level),
        "kWh": ratio("unserved_kwh", level),
        "Worst kWh": f"{max(b.unserved_kwh / max(a.unserved_kwh, 1) for a, b in level):.2f}",
        "Time": ratio("seconds", pairs)[:-1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/draws.py")
    given = parser.parse_args()
    tune_process()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as workers:
        paths = list(drawn(given.shared, given.seed, Path(folder)))
        full, *lesser = (
            workers.map(partial(planned, without=without), paths)
            for without in ([], *([each] for each in Mechanism))
        )
        outcomes = list(full)
        table(
            {"Without": mechanism.value} | compared(outcomes, list(each))
            for mechanism, each in zip(Mechanism, lesser, strict=True)
        )


if __name__ == "__main__":
    main()
