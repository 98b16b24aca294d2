"""A commented scenario for a model, to start from."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

from cosim.errors import InputError
from cosim.network.elements import Network
from cosim.network.outage import find_outage
from cosim.network.supply import trace
from cosim.network.ties import likely_ties
from cosim.opendss.model import read_model
from cosim.output import writing_into
from cosim.scenario import Scenario
from cosim.studies.inspection import default_ratings

_TEMPLATE = """\
# A scenario for cosim. A key that is commented out shows its default.
network = {network}
{encoding}  # for files that are not Unicode, such as "cp1251" or "gbk"
faults = {faults}  # lines, transformers, Vsources or "Bus.NAME"{fault_note}
# load_scale = 1.0
# outage_minutes = 60  # how long the lost loads have been off at minute 0

# OpenDSS commands that run after the model{tie_note}.
commands = [{commands}]

[limits]
# v_min = 0.95
# v_max = 1.05
# rating = "emergency"  # or "normal"
{min_kv}  # limits bind at and above this line-to-line voltage
# ignore = []  # ratings not to be trusted; {defaults} lines have only OpenDSS's default

[cold_load]
# peak = 2.0  # demand on return, as a multiple of the normal; 1 turns it off
# hold_minutes = 10
# decay_per_minute = 0.1
# after_minutes = 5  # a load that is off for longer comes back cold

[switching]
# remote_minutes = 1
# manual_minutes = 30
# horizon_minutes = 240
# transfer = "open"  # "closed" lets two feeders run in parallel between two operations
# manual = []  # switches that need a crew; names take * and ?
# locked = []  # switches that must not be operated
# switchable_loads = []  # loads with a switch of their own
# extra = []  # lines that are switches though the model does not say so
# What trips on a fault. Without this key, the lines of the model's relays, reclosers and fuses.
# protective = {protective}

[control]
# regulators = "auto"  # "planned" lets the plan set taps
# capacitors = "auto"  # "planned" lets the plan switch banks

[priority]
# "Load.hospital*" = 10  # an example; every other load weighs 1

[solver]
# time_limit = 60  # seconds for the whole run
# gap = 0.005

# An example of a generator that can run an island.
# [[generator]]
# name = "mobile"
# bus = "BUS"
# kw = 1000
# kvar = 500
"""


def write_starter(scenario: Scenario, path: Path) -> Path:
    path = path / "scenario.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path}: exists already. Choose another name, or remove it first.")
    text = starter_scenario(scenario, path.resolve().parent)
    with writing_into(path.parent) as scratch:
        (scratch / path.name).write_text(text, "utf-8")
    return path


def starter_scenario(scenario: Scenario, folder: Path | None) -> str:
    """The model's path is relative to `folder`, if that is given."""
    network, master = read_model(scenario).network, scenario.network
    if folder and folder.anchor == master.anchor:
        master = Path(os.path.relpath(master, folder))
    commands = ""
    for tie in likely_ties(network):
        lead = "    " if tie.certain else "    # "
        commands += (
            f"\n    # {tie.element}: {tie.why}.\n{lead}{', '.join(map(_quoted, tie.commands))},"
        )
    protective = sorted(network.protected.intersection(network.spans))
    faults = find_outage(network, scenario).faults
    serving = sorted(bus.kv for bus in network.buses.values())
    is_low_voltage = serving[int(0.98 * (len(serving) - 1))] < 1
    return _TEMPLATE.format(
        network=_quoted(master.as_posix()),
        encoding=f"encoding = {_quoted(scenario.encoding)}"
        if scenario.encoding
        else '# encoding = ""',
        faults=_list(faults or [_some_fault(network)]),
        fault_note="" if faults else "; this one is only an example",
        tie_note=". These connect likely ties; check each one" if commands else "",
        commands=commands and f"{commands}\n",
        min_kv="min_kv = 0.1" if is_low_voltage else "# min_kv = 1.0",
        defaults=len(default_ratings(network)),
        protective=_list(protective).replace("\n", "\n# "),
    )


def _some_fault(network: Network) -> str:
    """The zone that cuts off the most load beyond itself, and if possible load with a tie."""
    normal = trace(network, network.normally_closed)
    beyond = normal.summed_below(network.zone_kw) - network.zone_kw
    backed: set[int] = set()
    for tie in (switch for switch in network.switches.values() if not switch.closed):
        one, other = (normal.upstream(zone) for zone in tie.zones)
        if one and other and len(tie.phases) == 3:
            backed |= (one ^ other) - set(tie.zones)
    return network.zone_name(max(normal.parent, key=lambda zone: (zone in backed, beyond[zone])))


def _quoted(text: str) -> str:
    return f"'{text}'" if '"' in text and "'" not in text else json.dumps(text, ensure_ascii=False)


def _list(names: Iterable[str]) -> str:
    quoted = list(map(_quoted, names))
    return (
        f"[{', '.join(quoted)}]" if len(quoted) < 4 else "[\n    " + ",\n    ".join(quoted) + ",\n]"
    )
