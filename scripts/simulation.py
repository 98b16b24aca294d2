"""Measures `what_if` on IEEE 9500, and prints that table of docs/benchmark.md.

python scripts/simulation.py [TRIALS]
"""

import argparse
import json
import random
import resource
import statistics
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

from outside import COSIM, SHARED, run, table

import cosim

_COMPARED = 12  # of the trials, with `cosim validate`


def measure(scenario: Path, trials: int, scratch: Path) -> dict[str, object]:
    """It stands before the last step of the plan, and tries every option from there in turn."""
    steps = cosim.plan(scenario).steps
    with cosim.simulate(scenario) as simulation:
        simulation.follow(steps[:-1])
        options, seconds, megabytes = simulation.options(), [], []
        for option in islice(cycle(options), trials):
            started = time.monotonic()
            simulation.what_if(*option)
            seconds.append(time.monotonic() - started)
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes.append(pages * resource.getpagesize() / 2**20)
        validations, agreeing = [], 0
        others = random.Random(0).sample(options, _COMPARED - 1)
        for option in [(steps[-1].action, steps[-1].element), *others]:
            verdict = simulation.do(*option)
            (order := scratch / "order.json").write_text(
                json.dumps([step.as_dict() for step in simulation.steps])
            )
            simulation.undo()
            validations.append(done := run(*COSIM, "validate", scenario, order, "--json"))
            found = [each["message"] for each in done.answer["violations"]]
            ours = [each.message for each in verdict.violations], verdict.restored_kw
            agreeing += ours == (found, done.answer["restored_kw"])
    return {
        "`what_if`, median s": round(statistics.median(seconds), 3),
        "mean s": round(statistics.mean(seconds), 3),
        "slowest s": round(max(seconds), 2),
        "`cosim validate`, median s": round(statistics.median(v.seconds for v in validations), 2),
        "Same answer, word for word": f"{agreeing} of {_COMPARED}",
        "MB after the first tenth": round(megabytes[trials // 10]),
        f"MB after {trials:,}": round(megabytes[-1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="?", type=int, default=1000)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds cases/ and feeders/")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table([measure(given.shared / "cases" / "ieee9500_mid.toml", given.trials, Path(folder))])


if __name__ == "__main__":
    main()
