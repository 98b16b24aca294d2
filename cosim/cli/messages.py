"""What a command prints: its result on standard output, and all else on standard error."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cosim.base.json_output import print_json
from cosim.base.startup import give_back_free_memory

if TYPE_CHECKING:
    from cosim.interface.results import Result


def show_the_search(verbose: bool) -> None:
    if verbose:
        logging.disable(logging.NOTSET)
        logging.getLogger("cosim").addHandler(logging.StreamHandler())
        logging.getLogger("cosim").setLevel(logging.DEBUG)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def say_where(out: Path | None) -> None:
    say(f"Written to {out}. Open {out / 'report.html'}." if out else "Add -o DIR to save this.")


def warn(warnings: Any) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def deliver(
    result: "Result", out: Path | None, as_json: bool, verbose: bool, **exports: Any
) -> None:
    from cosim.report.geojson import coordinates_note
    from cosim.report.terminal import show_result

    warn(result.warnings)
    if out:
        give_back_free_memory()
        result.save(out, **exports)
        if verbose and (note := coordinates_note(result._record.model.network)):
            say(note)
    summary = result.summary()
    if as_json:
        if cause := summary["protection_not_checked"]:
            say(f"Protection was {cause}")
        print_json(summary)
    else:
        show_result(result._record, summary, exports["start"], verbose)
    say_where(out)
    raise typer.Exit(int(bool(result.violations)))
