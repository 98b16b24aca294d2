"""The commands: arguments in, one library call, a table out.

Each command imports what it needs, so that `cosim --help` waits for no engine and no solver.
"""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from cosim import __version__
from cosim.base.clock import Clock
from cosim.base.json_output import print_json
from cosim.base.output import check_folder
from cosim.cli.messages import deliver, say, say_where, show_the_search, warn
from cosim.cli.options import (
    Amps,
    AsJson,
    Buses,
    Done,
    Faults,
    Figures,
    Interval,
    Loads,
    NotSeen,
    Now,
    Out,
    Parquet,
    Phases,
    PlanFile,
    Scheduler,
    Seen,
    Settings,
    Source,
    Start,
    Tripped,
    Verbose,
    Work,
    Workers,
    evidence_of,
    export_options,
    intervals_from,
    key_value_pairs,
    load_with_flags,
    minutes_from,
    overrides_of,
)
from cosim.cli.process import run, tune_for_one_plan

if TYPE_CHECKING:
    from cosim.opendss.reading.model import Model

app = typer.Typer(
    help="Switching plans that restore a distribution network, verified in OpenDSS.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    run(app)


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
    tripped: Tripped = None,
    amps: Amps = None,
    phases: Phases = None,
    seen: Seen = None,
    not_seen: NotSeen = None,
    verbose: Verbose = False,
) -> None:
    """Find a switching plan and verify it in AC."""
    started = time.monotonic()
    show_the_search(verbose)
    tune_for_one_plan(out)
    evidence = evidence_of(tripped, amps, phases, seen, not_seen)
    loaded = load_with_flags(
        scenario, fault, settings, out, parquet, start, None, done, now, work, evidence
    )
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
    exports = export_options(interval, bus, load, parquet, figures)
    deliver(result, out, as_json, verbose, start=start, **exports)


@app.command()
def validate(
    scenario: Source,
    plan: PlanFile,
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
    tripped: Tripped = None,
    amps: Amps = None,
    phases: Phases = None,
    seen: Seen = None,
    not_seen: NotSeen = None,
    verbose: Verbose = False,
) -> None:
    """Replay a plan from anywhere, and report every violation."""
    tune_for_one_plan(out)
    evidence = evidence_of(tripped, amps, phases, seen, not_seen)
    loaded = load_with_flags(
        scenario, fault, settings, out, parquet, start, plan, done, now, work, evidence
    )
    from cosim.interface import api

    exports = export_options(interval, bus, load, parquet, figures)
    deliver(api.validate(loaded, plan, start=start), out, as_json, verbose, start=start, **exports)


@app.command("return")
def return_to_normal(
    scenario: Source,
    plan: PlanFile,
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
    show_the_search(verbose)
    tune_for_one_plan(out)
    loaded = load_with_flags(scenario, fault, settings, out, parquet, start, plan)
    from cosim.interface import api

    exports = export_options(interval, bus, load, parquet, figures)
    result = api.return_to_normal(loaded, plan, at=at)
    deliver(result, out, as_json, verbose, start=start, **exports)


@app.command()
def live(
    scenario: Source,
    fault: Faults = None,
    settings: Settings = None,
    done: Done = None,
    now: Now = None,
    work: Work = None,
    steps: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the steps here, and go on from those in it.")
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, help="Default: any that is free.")] = 0,
) -> None:
    """Open a page on this machine, on which to try operations one at a time."""
    loaded = load_with_flags(scenario, fault, settings, done=done, now=now, work=work)
    from cosim.cli.live import run_live

    run_live(loaded, steps, port)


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
    from cosim.report.series_folder import breach_sentences, series_figures, series_verdict
    from cosim.report.terminal import PlainConsole, case_counter, labelled
    from cosim.studies import time_series

    loaded, exports = (
        load_with_flags(scenario, None, settings),
        export_options(interval, bus, load, parquet, figures),
    )
    with case_counter("states") as progress:
        found = time_series.series(loaded, out, hours=hours, progress=progress, **exports).summary()
    warn(found["warnings"])
    if as_json:
        print_json(found)
    else:
        PlainConsole().show("\n".join([*breach_sentences(found), series_verdict(found)]))
        PlainConsole().show(labelled(series_figures(found)))
    say_where(out)


@app.command()
def pickup(
    scenario: Source,
    minutes_off: Annotated[
        str, Option(metavar="A,B", help="How long each feeder has been off.")
    ] = "30,60,120,240,480",
    out: Out = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Say how each feeder comes back after so long off: in one go, or in parts."""
    from cosim.report.terminal import case_counter, show_pickups
    from cosim.studies import pickup as study

    loaded, times = load_with_flags(scenario, None, settings), minutes_from(minutes_off)
    with case_counter("pick-ups") as progress:
        found = study.pickup(loaded, times, out, progress=progress).summary()
    warn(found["warnings"])
    if as_json:
        print_json(found)
    else:
        show_pickups(found)
    say_where(out)
    raise typer.Exit(int(not all(row["verified"] for row in found["pickups"])))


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
    storms: Annotated[
        int | None, Option(metavar="N", help="Draw N storms from the scenario's [storm].")
    ] = None,
    seed: Annotated[int, Option(help="The seed of --n-k, --storms and --draw.")] = 0,
    draw: Annotated[
        list[str] | None, Option(metavar="KEY=LOW:HIGH", help="Draw a value for each case.")
    ] = None,
    vary: Annotated[list[str] | None, Option(metavar="KEY=A,B", help="Try each value.")] = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Plan a batch of cases. The same command resumes a sweep that was stopped."""
    from cosim.cli.studies import show_sweep
    from cosim.inputs.overrides import parse_values
    from cosim.report.terminal import case_counter
    from cosim.studies import sweeping

    with case_counter() as progress:
        result = sweeping.sweep(
            scenarios,
            out,
            n_minus_1=n_minus_1,
            n_minus_k=n_minus_k,
            samples=samples,
            storms=storms,
            seed=seed,
            draw=intervals_from(draw),
            vary={key: parse_values(text) for key, text in key_value_pairs("--vary", vary)},
            overrides=overrides_of(settings),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        print_json(result.summary())
    else:
        varied = [key for key, _ in key_value_pairs("--vary", vary)]
        show_sweep(result, varied, by_fault=bool(n_minus_1 or n_minus_k))
    say_where(out)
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
    from cosim.cli.studies import show_sweep
    from cosim.report.terminal import case_counter
    from cosim.studies.best_hours import KEY
    from cosim.studies.start_hours import try_start_hours

    loaded = load_with_flags(scenario, None, settings, work=work)
    with case_counter() as progress:
        result = try_start_hours(loaded, out, every, workers, progress)
    if as_json:
        print_json(result.summary())
    else:
        show_sweep(result, [KEY], by_fault=False)
    say_where(out)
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
    from cosim.cli.studies import show_investment
    from cosim.investment import study
    from cosim.report.terminal import case_counter

    loaded = load_with_flags(scenario, None, settings)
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
    warn(result.warnings)
    if as_json:
        print_json(result.summary())
    else:
        show_investment(result.summary())
    say_where(out)


@app.command()
def report(
    case: Annotated[Path, Argument(help="The folder of one case of a sweep.")],
    figures: Figures = None,
) -> None:
    """Write the full report and tables for one case of a sweep, into its folder."""
    from cosim.studies.store import expand_case, is_verified

    warn(expand_case(case, figures))
    say(f"Open {case / 'report.html'}.")
    raise typer.Exit(int(not is_verified(case)))


@app.command()
def inspect(model: Source, settings: Settings = None, as_json: AsJson = False) -> None:
    """Say what was understood of a model."""
    from cosim.report.terminal import show_inspection
    from cosim.studies.inspection import inspect_model

    found = inspect_model(load_with_flags(model, None, settings))
    warn(found["warnings"])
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

    scenario = load_with_flags(str(model), fault, None)
    if out:
        say(f"Written to {write_starter(scenario, out)}.")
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
        say(f"Copied to {copy / 'scenarios'} and {copy / 'dss_models'}.")
        return
    for name, description in list_examples().items():
        print(f"{PREFIX + name:30}{description}")
