"""A commented scenario for a model, to start from."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from cosim.base.errors import InputError
from cosim.base.files import real_path
from cosim.base.names import matches
from cosim.base.output import writing_into
from cosim.inputs.scenario import Scenario
from cosim.network.elements import Network
from cosim.network.kinds import fuses
from cosim.network.outage import find_outage
from cosim.network.supply import trace
from cosim.network.ties import likely_ties
from cosim.opendss.engine import Engine
from cosim.opendss.reading.loading import read_model
from cosim.opendss.reading.model import Model
from cosim.studies.inspection import default_ratings
from cosim.studies.suggestions import Suggestion, suggest_candidates

FUSE_DUTY_AMPS = 100
_MELTS_AT = 2  # times its rating, by the engine's standard curve
_TEMPLATE = """\
# A scenario for cosim. A key that is commented out shows its default.
network = {network}
{encoding}  # for files that are not Unicode, such as "cp1251" or "gbk"
faults = {faults}  # lines, transformers, Vsources or "Bus.NAME"{fault_note}
# objective = "load"  # or "customers", "energy" or "customer_minutes"
# load_scale = 1.0
# outage_minutes = 60  # how long the lost loads have been off at minute 0

# OpenDSS commands that run after the model{tie_note}.
commands = [{commands}]

[limits]
# v_min = 0.95
# v_max = 1.05
# rating = "emergency"  # or "normal", which is the default for work with no fault and for series
{min_kv}  # limits bind at and above this line-to-line voltage
# ignore = []  # ratings not to be trusted; {defaults} lines have only OpenDSS's default
# max_loading = 100  # per cent of a rating
# max_pickup = 100  # per cent of the pickup of a relay, recloser or fuse
# while_cold = {{ v_min = 0.917, max_loading = 120 }}  # an example: wider, while load is cold

[weather]
# celsius = -12  # an example; cold_load.homes needs it

[cold_load]
# homes = {{ resistance_heat = 0.4, heat_pump = 0.2 }}  # an example; or record = "scada.csv"; or:
# peak = 2.0  # demand on return, as a multiple of the normal; 1 turns it off
# hold_minutes = 10  # if this is stated, the next three are 0, no limit and 0.1 unless they are too
# hold_per_minute_off = 0.5  # the hold grows with the time off,
# max_hold_minutes = 180  # up to this in all
# decay_per_minute = 0.04
# after_minutes = 5  # a load that is off for longer comes back cold

[time]
# shapes = "{own.shapes}"  # "none", "daily", "yearly" or "duty"; the model has {shapes}
# start_hour = {start_hour:g}
# check_minutes = 15
# pv_reconnect_minutes = 5  # if it is longer than the horizon, PV stays off

[switching]
# remote_minutes = 1
# manual_minutes = 30
# horizon_minutes = 240
# transfer = "open"  # "closed" lets two feeders run in parallel between two operations
# interrupt_healthy = true  # false: no load that kept its supply is ever off
# max_operations = 10  # an example
# crews = 2  # an example. Without it, one manual operation is under way at a time
# min_gain = 50  # an example: the kW, or customers, that each operation has to bring back
# isolate_first = true  # no load comes back until its fault is isolated on every side
{manual}  # switches that need a crew; names take * and ?
# locked = []  # switches that must not be operated
# switchable_loads = []  # loads with a switch of their own
# extra = []  # lines that are switches though the model does not say so
# What trips on a fault. Without this key, the lines of the model's relays, reclosers and fuses.
# protective = {protective}

# The amps that a switch can make and break. 0 is a disconnector, which is only worked dead.
{duties}

# For planned work, and to plan the repairs too. These figures are only examples.
# [repair]
# minutes = 120
# crews = 2
# travel_minutes = 20

[control]
# regulators = "auto"  # "planned" lets the plan set taps
# capacitors = "auto"  # "planned" lets the plan switch banks

[priority]
# "Load.hospital*" = 10  # an example; every other load weighs 1

[solver]
# time_limit = 60  # seconds for the whole run
# gap = 0.005

# For "cosim sweep --n-1" and "cosim invest". These figures are only examples.
# [reliability]
# failures_per_km_year = 0.1
# repair_hours = 4
{candidates}
# An example of a generator that can run an island.
# [[generator]]
# name = "mobile"
# bus = "BUS"
# kw = 1000
# kvar = 500
{stores}"""
_CANDIDATE = """
# {why}.
# [[candidate]]
# name = {name}
# cost =  # yours to fill in
# {key} = {values}
"""
_STORE = """
# The model's {storage}, if it can run an island: its ratings, and its charge above the reserve.
# [[generator]]
# name = {name}
# bus = {bus}
# kw = {kw:g}
# kvar = {kvar:g}
# kwh = {kwh:g}
"""


def write_starter(scenario: Scenario, path: Path) -> Path:
    path = path / "scenario.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path}: exists already. Choose another name, or remove it first.")
    text = starter_scenario(scenario, real_path(path).parent)
    with writing_into(path.parent) as scratch:
        (scratch / path.name).write_text(text, "utf-8")
    return path


def starter_scenario(scenario: Scenario, folder: Path | None) -> str:
    """The model's path is relative to `folder`, if that is given."""
    model, master = read_model(scenario), scenario.network
    network = model.network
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
    fused = _by_patterns(fuses(network), network)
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
        own=network.own_clock,
        start_hour=scenario.on_the_clock_of(network.own_clock).time.start_hour,
        shapes=" and ".join(network.offered_shapes) or "none",
        candidates="".join(map(_candidate, suggest_candidates(network, scenario))),
        stores="".join(_stores(model)),
        manual=f"manual = {_list(fused)}" if fused else "# manual = []",
        duties=_duties(fused, network),
        protective=_list(protective).replace("\n", "\n# "),
    )


def _duties(fused: list[str], network: Network) -> str:
    """A fuse that is rated for more than the usual duty is taken to break its rating."""
    if not fused:
        return '# [switching.load_break_amps]\n# "Line.disc*" = 0  # an example'
    duties, names = dict.fromkeys(fused, FUSE_DUTY_AMPS), set(fuses(network))
    for device in (each for each in network.protectors if each.element in names):
        if (rating := (device.pickup_amps or 0) / _MELTS_AT) > FUSE_DUTY_AMPS:
            duties[device.element] = round(rating)
    rows = "\n".join(f"{_quoted(name)} = {amps}" for name, amps in duties.items())
    return f"[switching.load_break_amps]  # guesses for the fuses: put your own figures\n{rows}"


def _by_patterns(names: list[str], network: Network) -> list[str]:
    """A pattern stands for the names that start alike, if it fits several and no other switch."""
    starts = (re.match(r"Line\.[a-z]*", name) for name in names)
    patterns = matches(network.switches, sorted({f"{start[0]}*" for start in starts if start}))
    kept = {p: own for p, own in patterns.items() if len(own) > 3 and set(names).issuperset(own)}
    covered = set[str]().union(*kept.values())
    return [*kept, *(name for name in names if name not in covered)]


def _candidate(each: Suggestion) -> str:
    values = _list(each.values)
    return _CANDIDATE.format(why=each.why, name=_quoted(each.name), key=each.key, values=values)


def _stores(model: Model) -> Iterator[str]:
    network = model.network
    units = [unit for unit in network.ders if unit.name.startswith("Storage.")]
    if units := [unit for unit in units if len(network.buses[unit.bus].phases) == 3]:
        with Engine(model.files, "") as engine:
            for unit in units:
                fields = "kwrated", "kvarmax", "kwhrated", "%stored", "%reserve"
                kw, kvar, kwh, stored, reserve = (float(engine.ask(unit.name, f)) for f in fields)
                name, bus = _quoted(unit.name.partition(".")[2]), _quoted(unit.bus)
                if (kwh := kwh * (stored - reserve) / 100) > 0:
                    yield _STORE.format(
                        storage=unit.name, name=name, bus=bus, kw=kw, kvar=kvar, kwh=kwh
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
