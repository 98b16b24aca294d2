"""The command line: arguments in, one library call, a table out.

Each command imports what it needs, so that `cosim --help` waits for no engine and no solver.
"""

import gc
import logging
import sys
import time
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from cosim import __version__
from cosim.base.clock import Clock
from cosim.base.errors import FailedCaseError, InputError
from cosim.base.interrupts import STATUS, stop_on_interrupt
from cosim.base.json_output import print_json, reserve_stdout
from cosim.base.output import PLAN_FILES, check_folder
from cosim.base.second_core import use_a_second_core
from cosim.base.startup import defer, tune_process

if TYPE_CHECKING:
    from cosim.inputs.scenario import Scenario
    from cosim.interface.results import Result
    from cosim.opendss.model import Model

app = typer.Typer(
    help="Switching plans that restore a distribution network, verified in OpenDSS.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
Interval = Annotated[float | None, Option(help="Also export the state every so many minutes.")]
Buses = Annotated[list[str] | None, Option("--bus", help="Export only these buses; takes * and ?.")]
Loads = Annotated[list[str] | None, Option("--load", help="Export only the buses of these loads.")]
Parquet = Annotated[bool, Option("--parquet", help="Write the tables as Parquet too.")]
Workers = Annotated[int | None, Option("--workers", "-j", help="Default: all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")]
Order = Annotated[Path, Argument(help="The plan, as .json, .csv or .xlsx.")]
Start = Annotated[str | None, Option(metavar="HH:MM", help="The time of day at minute 0.")]
Done = Annotated[
    Path | None, Option(metavar="LOG", help="What has happened since minute 0, as any order.")
]
Now = Annotated[str | None, Option(metavar="T", help="When the plan starts: a minute, or HH:MM.")]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Show each round, cut and remedy of the search.")
]
Figures = Annotated[FigureFormat | None, Option(help="Write the figures as files too.")]


def main() -> None:
    stop_on_interrupt()
    tune_process()
    logging.disable()  # Dask would log tracebacks beside the message of its failure
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if "--json" in sys.argv:
        reserve_stdout()
    try:
        app(windows_expand_args=False)  # a pattern such as "n*" is for names, not for files
    except KeyboardInterrupt:
        sys.exit(STATUS)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, FailedCaseError) else 2)
    except OSError as error:  # of this machine, such as a full disk or a name that is too long
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # spares the exit a last, slow collection


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"cosim {__version__}")
        raise typer.Exit


@app.command()
def plan(
    scenario: Source,
    out: Out = None,
    fault: Faults = None,
    settings: Settings = None,
    as_json: AsJson = False,
    interval: Interval = None,
    bus: Buses = None,
    load: Loads = None,
    parquet: Parquet = False,
    figures: Figures = None,
    alternatives: Annotated[int, Option(metavar="N", help="Also give up to N other plans.")] = 0,
    start: Start = None,
    done: Done = None,
    now: Now = None,
    work: Work = None,
    verbose: Verbose = False,
) -> None:
    """Find a switching plan and verify it in AC."""
    started = time.monotonic()
    _show_the_search(verbose)
    _tune_for_one_plan(out)
    loaded = _load(scenario, fault, settings, out, parquet, start, done=done, now=now, work=work)
    from cosim.interface.api import plan_against
    from cosim.report.readings import check_interval, chosen_buses
    from cosim.report.terminal import status_line

    def check_exports(model: "Model") -> None:
        if out:
            check_folder(out, (), model.files.paths)
            check_interval(loaded, interval, model)
            chosen_buses(model, bus or (), load or ())

    check_interval(loaded, interval if out else None)
    with status_line(plain=verbose) as progress:
        clock = Clock(loaded.solver.time_limit, started)
        result = plan_against(
            clock,
            loaded,
            progress=progress,
            alternatives=alternatives,
            check=check_exports,
            start=start,
        )
    exports = _exports(interval, bus, load, parquet, figures)
    _deliver(result, out, as_json, start=start, **exports)


@app.command()
def validate(
    scenario: Source,
    plan: Order,
    out: Out = None,
    fault: Faults = None,
    settings: Settings = None,
    as_json: AsJson = False,
    interval: Interval = None,
    bus: Buses = None,
    load: Loads = None,
    parquet: Parquet = False,
    figures: Figures = None,
    start: Start = None,
    done: Done = None,
    now: Now = None,
    work: Work = None,
) -> None:
    """Replay a plan from anywhere, and report every violation."""
    _tune_for_one_plan(out)
    loaded = _load(scenario, fault, settings, out, parquet, start, plan, done, now, work)
    from cosim.interface import api

    exports = _exports(interval, bus, load, parquet, figures)
    _deliver(api.validate(loaded, plan, start=start), out, as_json, start=start, **exports)


@app.command("return")
def return_to_normal(
    scenario: Source,
    plan: Order,
    out: Out = None,
    fault: Faults = None,
    settings: Settings = None,
    as_json: AsJson = False,
    at: Annotated[
        float | None, Option(metavar="MINUTE", help="Of the plan. Default: when the repair ends.")
    ] = None,
    start: Start = None,
    interval: Interval = None,
    bus: Buses = None,
    load: Loads = None,
    parquet: Parquet = False,
    figures: Figures = None,
    verbose: Verbose = False,
) -> None:
    """Plan the way from the end of a plan back to normal, once the faults are repaired."""
    _show_the_search(verbose)
    _tune_for_one_plan(out)
    loaded = _load(scenario, fault, settings, out, parquet, start, plan)
    from cosim.interface import api

    exports = _exports(interval, bus, load, parquet, figures)
    _deliver(api.return_to_normal(loaded, plan, at=at), out, as_json, start=start, **exports)


@app.command()
def series(
    scenario: Source,
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="Write the results here.")],
    hours: Annotated[
        float | None, Option(help="Default: a day, or the scenario's horizon. A year is 8760.")
    ] = None,
    interval: Annotated[float | None, Option(help="Minutes from one state to the next.")] = None,
    bus: Buses = None,
    load: Loads = None,
    parquet: Parquet = False,
    figures: Figures = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Export voltages and loadings through the hours, with no fault and no plan."""
    from cosim.report.series_folder import series_figures, series_verdict
    from cosim.report.terminal import PlainConsole, case_counter, labelled
    from cosim.studies import time_series

    loaded, exports = (
        _load(scenario, None, settings),
        _exports(interval, bus, load, parquet, figures),
    )
    with case_counter("states") as progress:
        found = time_series.series(loaded, out, hours=hours, progress=progress, **exports).summary()
    _warn(found["warnings"])
    if as_json:
        print_json(found)
    else:
        PlainConsole().show(series_verdict(found))
        PlainConsole().show(labelled(series_figures(found)))
    _say_where(out)


@app.command()
def sweep(
    scenarios: Annotated[list[str], Argument(help="Scenario files, folders of them, or masters.")],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="Write, or resume, here.")],
    n_minus_1: Annotated[
        bool, Option("--n-1", help="Fault every zone and section in turn.")
    ] = False,
    n_minus_k: Annotated[
        int | None, Option("--n-k", metavar="K", help="Sample K faults at once.")
    ] = None,
    samples: Annotated[int, Option(help="How many cases --n-k draws.")] = 20,
    seed: Annotated[int, Option(help="The seed of --n-k.")] = 0,
    vary: Annotated[list[str] | None, Option(metavar="KEY=A,B", help="Try each value.")] = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Plan a batch of cases. The same command resumes a sweep that was stopped."""
    from cosim.inputs.scenario import parse_values
    from cosim.report.terminal import case_counter, show_jobs_compared, show_sweep
    from cosim.studies import sweeping

    with case_counter() as progress:
        result = sweeping.sweep(
            scenarios,
            out,
            n_minus_1=n_minus_1,
            n_minus_k=n_minus_k,
            samples=samples,
            seed=seed,
            vary={key: parse_values(text) for key, text in _pairs("--vary", vary)},
            overrides=_overrides(settings),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        print_json(result.summary())
    elif "normal" in result.table and not (n_minus_1 or n_minus_k):
        show_jobs_compared(result.table, [key for key, _ in _pairs("--vary", vary)])
    else:
        show_sweep(result.table, result.reliability, result.backup)
    _say_where(out)
    raise typer.Exit(int(result.failed > 0))


@app.command()
def when(
    scenario: Source,
    out: Out = None,
    work: Work = None,
    every: Annotated[float, Option(metavar="HOURS", help="From one start to the next.")] = 1,
    settings: Settings = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Try planned work at each start hour of a day, and compare what each costs."""
    from cosim.report.terminal import case_counter, show_jobs_compared
    from cosim.studies.start_hours import KEY, try_start_hours

    loaded = _load(scenario, None, settings, work=work)
    with case_counter() as progress:
        result = try_start_hours(loaded, out, every, workers, progress)
    if as_json:
        print_json(result.summary())
    else:
        show_jobs_compared(result.table, [KEY])
    _say_where(out)
    raise typer.Exit(int(result.failed == len(result.table)))


@app.command()
def invest(
    scenario: Source,
    budget: Annotated[float, Option(help="In the unit of the candidates' costs.")],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="DIR", help="Write, or resume, here.")
    ] = None,
    index: Annotated[str, Option(help="saidi_minutes, saifi or ens_kwh.")] = "saidi_minutes",
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Choose the candidates, within a budget, that improve a year's reliability most."""
    from cosim.investment import study
    from cosim.report.terminal import case_counter, show_investment

    loaded = _load(scenario, None, settings)
    with case_counter() as progress:
        result = study.invest(
            loaded,
            budget,
            out,
            index=index,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _warn(result.warnings)
    if as_json:
        print_json(result.summary())
    else:
        show_investment(result.summary())
    _say_where(out)


@app.command()
def report(
    case: Annotated[Path, Argument(help="The folder of one case of a sweep.")],
    figures: Figures = None,
) -> None:
    """Write the full report and tables for one case of a sweep, into its folder."""
    from cosim.studies.store import expand_case

    _warn(expand_case(case, figures))
    _say(f"Open {case / 'report.html'}.")


@app.command()
def inspect(model: Source, settings: Settings = None, as_json: AsJson = False) -> None:
    """Say what was understood of a model."""
    from cosim.report.terminal import show_inspection
    from cosim.studies.inspection import inspect_model

    found = inspect_model(_load(model, None, settings))
    _warn(found["warnings"])
    if as_json:
        print_json(found)
    else:
        show_inspection(found)


@app.command()
def init(
    model: Annotated[Path, Argument(help="An OpenDSS master file.")],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Default: print it.")
    ] = None,
    fault: Faults = None,
) -> None:
    """Write a commented starter scenario for a model."""
    from cosim.studies.starter import starter_scenario, write_starter

    scenario = _load(str(model), fault, None)
    if out:
        _say(f"Written to {write_starter(scenario, out)}.")
    else:
        sys.stdout.buffer.write(starter_scenario(scenario, None).encode())


@app.command()
def examples(
    copy: Annotated[
        Path | None, Option(metavar="DIR", help="Copy them, with their models.")
    ] = None,
) -> None:
    """List the bundled examples. Run one with: cosim plan example:NAME"""
    from cosim.inputs.examples import PREFIX, copy_examples, list_examples

    if copy:
        copy_examples(copy)
        _say(f"Copied to {copy / 'scenarios'} and {copy / 'dss_models'}.")
        return
    for name, description in list_examples().items():
        print(f"{PREFIX + name:30}{description}")


def _show_the_search(verbose: bool) -> None:
    if verbose:
        logging.disable(logging.NOTSET)
        logging.getLogger("cosim").addHandler(logging.StreamHandler())
        logging.getLogger("cosim").setLevel(logging.DEBUG)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _say_where(out: Path | None) -> None:
    _say(f"Written to {out}. Open {out / 'report.html'}." if out else "Add -o DIR to save this.")


def _warn(warnings: Any) -> None:
    for warning in warnings:
        _say(f"warning: {warning}")


def _pairs(flag: str, given: list[str] | None) -> Iterator[tuple[str, str]]:
    for item in given or ():
        key, equals, text = item.partition("=")
        if not (equals and key.strip()):
            raise InputError(f'{flag} "{item}": write KEY=VALUE, as in limits.v_min=0.93.')
        yield key.strip(), text


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    from cosim.inputs.scenario import parse_value

    return {key: parse_value(text) for key, text in _pairs("--set", settings)}


def _tune_for_one_plan(out: Path | None) -> None:
    use_a_second_core()
    if not out:
        defer("pandas")  # OpenDSSDirect imports it, and only the tables need it


def _load(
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
) -> "Scenario":
    """What would stop the results from being written is found before the work, not after."""
    from cosim.base.files import require_parquet
    from cosim.inputs.scenario import load_scenario
    from cosim.orders.times import time_of_day

    flags = {"done": done and done.absolute(), "now": now}
    overrides = _overrides(settings) | {k: value for k, value in flags.items() if value is not None}
    scenario = load_scenario(path, faults=faults or (), overrides=overrides, work=work or ())
    if out:
        inputs = scenario.file, *scenario.tables, *filter(None, [plan])
        check_folder(out, PLAN_FILES, [scenario.network], inputs)
    if start is not None:
        time_of_day(start)
    if parquet:
        require_parquet()
    return scenario


def _exports(
    interval: float | None,
    buses: list[str] | None,
    loads: list[str] | None,
    parquet: bool,
    figures: FigureFormat | None,
) -> dict[str, Any]:
    chosen = {"buses": buses or (), "loads": loads or ()}
    return {"interval": interval, **chosen, "parquet": parquet, "figures": figures}


def _deliver(result: "Result", out: Path | None, as_json: bool, **exports: Any) -> None:
    from cosim.report.geojson import coordinates_note
    from cosim.report.terminal import show_result

    _warn(result.warnings)
    if out:
        result.save(out, **exports)
        if note := coordinates_note(result._record.model.network):
            _say(note)
    summary = result.summary()
    if as_json:
        print_json(summary)
    else:
        show_result(result._record, summary, exports["start"])
    _say_where(out)
    raise typer.Exit(int(bool(result.violations)))
