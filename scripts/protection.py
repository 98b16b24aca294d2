"""Measures the suspects and the protection checks, and prints those tables of docs/benchmark.md.

python scripts/protection.py patrol    how much line is left to patrol, and how long that takes
python scripts/protection.py checks    what inrush and reach add to the time of a plan
"""

import argparse
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from outside import COSIM, SHARED, run, table

import cosim
from cosim.network.elements import Network
from cosim.network.outage import find_outage
from cosim.network.protection.fault_study import fault_study_of
from cosim.opendss.reading.loading import read_model
from cosim.studies.store import as_toml

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from faulting import FAULT_TYPES, Faulting  # type: ignore[import-not-found]

FEEDERS = {  # the model, and the breaker that trips
    "IEEE 123": ("ieee123/123Bus/IEEE123Switches.dss", "Line.sw1"),
    "IEEE 9500": ("ieee9500/Master-unbal-initial-config.dss", "Line.hvmv69s1b2_sw"),
}
FAULTS = 30  # of each kind: to ground, and between phases
# IEEE 9500 has no relays. Every check is made for these, and none binds, so the search is the same.
RELAYS = [
    f"New Relay.head{n} monitoredobj=Line.hvmv69s{n}b2_sw phasetrip=200 groundtrip=100 "
    "phaseinst=9000"
    for n in (1, 2, 3)
]


def patrol(shared: Path, scratch: Path) -> Iterator[dict[str, Any]]:
    """Each fault is placed in plain OpenDSS, and cosim gets only the trip and the current."""
    for name, (file, breaker) in FEEDERS.items():
        master = shared / "feeders" / file
        scenario = cosim.load_scenario(master, overrides={"trip": [{"element": breaker}]})
        network, dice = read_model(scenario).network, random.Random(0)
        behind = find_outage(network, scenario).location
        lines = _primary(network, [line for each in behind.suspects for line in each.patrol])
        # A generator that holds its voltage keeps a fault's power flow from converging.
        plain = Faulting(f"Redirect [{master}]", "BatchEdit Generator..* model=1")
        (order := scratch / "nothing.json").write_text("[]")
        validation = run(*COSIM, "validate", master, order, "--fault", behind.suspects[0].zone)
        for kind, is_to_ground in (("to ground", True), ("between phases", False)):
            types = [each for each in FAULT_TYPES if (len(each[0]) == 1) == is_to_ground]
            shares, zones, hits, seconds = list[float](), [], 0, []
            while len(shares) < FAULTS:
                bus, (phases, grounded) = (
                    network.buses_of(dice.choice(lines))[1],
                    dice.choice(types),
                )
                if not set(phases) <= set(network.buses[bus].phases):
                    continue
                ohms = dice.random() * (20 if is_to_ground else 1)
                amps = float(abs(plain.amps(breaker, bus, phases, grounded, ohms)).max())
                trip = {"element": breaker, "amps": amps, "phases": phases}
                fault_study_of.cache_clear()
                started = time.monotonic()
                found = find_outage(network, scenario.changed({"trip": [trip]})).location.suspects
                seconds.append(time.monotonic() - started)
                left = _primary(network, [line for each in found for line in each.patrol])
                shares.append(_length(network, left) / _length(network, lines))
                zones.append(len(found))
                hits += network.zone_name(network.zone_of[bus]) in (each.zone for each in found)
            yield {
                "Feeder": name,
                "Fault": kind,
                "True zone is a suspect": f"{hits} of {FAULTS}",
                "Suspects": f"{statistics.median(zones):g} of {len(behind.suspects)}",
                "Left to patrol, %": round(100 * statistics.median(shares)),
                "At most, %": round(100 * max(shares)),
                "Seconds": round(max(seconds), 2),
                "A validation": round(validation.seconds, 2),
            }


def _primary(network: Network, lines: list[str]) -> list[str]:
    return sorted(line for line in lines if network.buses[network.buses_of(line)[0]].kv >= 1)


def _length(network: Network, lines: list[str]) -> float:
    return sum(network.spans[line].km_or_length for line in lines)


def checks(shared: Path, scratch: Path) -> Iterator[dict[str, Any]]:
    """The quickest of three runs each."""
    for case in ("ieee9500_mid", "ieee9500_head", "hard/ieee9500_six_steps"):
        scenario, row = cosim.load_scenario(shared / "cases" / f"{case}.toml"), dict[str, Any]()
        for label, commands in (("Without relays", []), ("With relays", RELAYS)):
            keys = {"commands": [*scenario.commands, *commands], "limits.max_pickup": 1000}
            changed = scenario.changed(keys)
            (file := scratch / "case.toml").write_text(as_toml(changed))
            runs = [run(*COSIM, "plan", file, "--json") for _ in range(3)]
            plan = runs[0].answer
            row[f"{label}: kW / operations"] = f"{plan['restored_kw']:.0f} / {plan['operations']}"
            row[label] = round(min(each.seconds for each in runs), 1)
        added = float(row["With relays"]) / float(row["Without relays"]) - 1
        yield {"Case": f"`{case}`", **row, "Added, %": round(100 * added)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tables = {"patrol": patrol, "checks": checks}
    parser.add_argument("what", choices=tables)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds feeders/ and cases/")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table(tables[given.what](given.shared, Path(folder)))


if __name__ == "__main__":
    main()
