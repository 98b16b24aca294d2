"""The arguments and flags that several commands share, and the scenario that they describe."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cosim.base.errors import InputError
from cosim.base.output import PLAN_FILES, check_folder

if TYPE_CHECKING:
    from cosim.inputs.scenario import Scenario


class FigureFormat(StrEnum):
    svg = "svg"
    png = "png"


Source = Annotated[str, Argument(help="A scenario (.toml), an OpenDSS master, or example:NAME.")]
Out = Annotated[Path | None, Option("--out", "-o", metavar="DIR", help="Write the results here.")]
Faults = Annotated[
    list[str] | None, Option("--fault", "-f", help="Replaces the scenario's faults.")
]
Work = Annotated[
    list[str] | None, Option("--work", help="Take this out for planned work, and put it back.")
]
Tripped = Annotated[
    str | None, Option(metavar="SWITCH", help="It has tripped, and the fault is not found yet.")
]
Amps = Annotated[float | None, Option(help="The fault current of that trip, from its relay.")]
Phases = Annotated[str | None, Option(metavar="A,B", help="The phases of that trip.")]
Seen = Annotated[list[str] | None, Option(metavar="LINE", help="Its indicator saw the fault.")]
NotSeen = Annotated[list[str] | None, Option(metavar="LINE", help="Its indicator did not.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
Interval = Annotated[float | None, Option(help="Also export the state every so many minutes.")]
Buses = Annotated[list[str] | None, Option("--bus", help="Export only these buses; takes * and ?.")]
Loads = Annotated[list[str] | None, Option("--load", help="Export only the buses of these loads.")]
Parquet = Annotated[bool, Option("--parquet", help="Write the tables as Parquet too.")]
Workers = Annotated[int | None, Option("--workers", "-j", help="Default: all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")]
PlanFile = Annotated[Path, Argument(help="The plan, as .json, .csv or .xlsx.")]
Start = Annotated[str | None, Option(metavar="HH:MM", help="The time of day at minute 0.")]
Done = Annotated[
    Path | None, Option(metavar="LOG", help="What has happened since minute 0, as any order.")
]
Now = Annotated[str | None, Option(metavar="T", help="When the plan starts: a minute, or HH:MM.")]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Print every figure, and each round of the search.")
]
Figures = Annotated[FigureFormat | None, Option(help="Write the figures as files too.")]


def key_value_pairs(flag: str, given: list[str] | None) -> Iterator[tuple[str, str]]:
    for item in given or ():
        key, equals, text = item.partition("=")
        if not (equals and key.strip()):
            raise InputError(f'{flag} "{item}": write KEY=VALUE, as in limits.v_min=0.93.')
        yield key.strip(), text


def intervals_from(given: list[str] | None) -> dict[str, tuple[float, float]]:
    found = {}
    for key, text in key_value_pairs("--draw", given):
        try:
            low, high = map(float, text.split(":"))
        except ValueError:
            cause = "write KEY=LOW:HIGH, as in cold_load.peak=1.5:3."
            raise InputError(f'--draw "{key}={text}": {cause}') from None
        found[key] = low, high
    return found


def minutes_from(text: str) -> list[float]:
    try:
        return [float(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f'--minutes-off "{text}": write minutes, as in 60,240.') from None


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from cosim.inputs.overrides import parse_value

    return {key: parse_value(text) for key, text in key_value_pairs("--set", settings)}


def evidence_of(
    tripped: str | None,
    amps: float | None,
    phases: str | None,
    seen: list[str] | None,
    not_seen: list[str] | None,
) -> dict[str, Any]:
    """As overrides. With no --tripped, the current and the phases are of the scenario's trip."""
    keys: dict[str, Any] = {"trip": [{"element": tripped}]} if tripped else {}
    given = {"trip.amps": amps, "trip.phases": phases}
    indicators = [{"element": name, "seen": True} for name in seen or ()]
    indicators += [{"element": name, "seen": False} for name in not_seen or ()]
    keys |= {key: value for key, value in given.items() if value is not None}
    return keys | ({"indicator": indicators} if indicators else {})


def load_with_flags(
    path: str,
    faults: list[str] | None,
    settings: list[str] | None,
    out: Path | None = None,
    parquet: bool = False,
    start: str | None = None,
    plan: Path | None = None,
    done: Path | None = None,
    now: str | None = None,
    work: list[str] | None = None,
    evidence: dict[str, Any] | None = None,
) -> "Scenario":
    """What would stop the results from being written is found before the work, not after."""
    from cosim.base.files import require_parquet
    from cosim.inputs.scenario import load_scenario
    from cosim.orders.times import time_of_day

    flags = {"done": done and done.absolute(), "now": now}
    overrides = (evidence or {}) | overrides_of(settings)
    overrides |= {key: value for key, value in flags.items() if value is not None}
    scenario = load_scenario(path, faults=faults or (), overrides=overrides, work=work or ())
    if out:
        inputs = scenario.file, *scenario.tables, *filter(None, [plan])
        check_folder(out, PLAN_FILES, [scenario.network], inputs)
    if start is not None:
        time_of_day(start)
    if parquet:
        require_parquet()
    return scenario


def export_options(
    interval: float | None,
    buses: list[str] | None,
    loads: list[str] | None,
    parquet: bool,
    figures: FigureFormat | None,
) -> dict[str, Any]:
    chosen = {"buses": buses or (), "loads": loads or ()}
    return {"interval": interval, **chosen, "parquet": parquet, "figures": figures}
