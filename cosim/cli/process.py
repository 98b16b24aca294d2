"""Sets up the command line's own process, and turns what ends it into an exit status."""

import gc
import logging
import sys
from collections.abc import Callable
from pathlib import Path

from cosim.base.errors import FailedCaseError, InputError
from cosim.base.interrupts import stop_on_interrupt
from cosim.base.json_output import reserve_stdout
from cosim.base.second_core import has_a_second_core, use_a_second_core
from cosim.base.second_process import start_a_second_process
from cosim.base.startup import import_without, tune_process


def run(commands: Callable[..., object]) -> None:
    stop_on_interrupt()
    tune_process()
    logging.disable()  # Dask would log tracebacks beside the message of its failure
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if "--json" in sys.argv:
        reserve_stdout()
    try:
        commands(windows_expand_args=False)  # a pattern such as "n*" is for names, not for files
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, FailedCaseError) else 2)
    except OSError as error:  # of this machine, such as a full disk or a name that is too long
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # spares the exit a last, slow collection


def tune_for_one_plan(out: Path | None) -> None:
    """`out` is the folder for the plan's files, if the user has asked for any."""
    import_without("cosim.interface.api", "pandas")  # which only the tables need
    gc.freeze()  # what has been imported stays, so no collection need look at it
    from cosim.opendss.context import MAY_USE_A_NEW_THREAD

    if MAY_USE_A_NEW_THREAD:
        use_a_second_core()
    if out and has_a_second_core():
        start_a_second_process(_get_ready_to_draw)


def _get_ready_to_draw() -> None:
    from cosim.report.documents import warm_up

    warm_up()
