"""Starts the live page, and says where it is."""

import asyncio
import html
import sys
import tempfile
import time
import webbrowser
from pathlib import Path

import typer

from cosim.cli.messages import say, warn
from cosim.inputs.scenario import Scenario
from cosim.interface.simulation import simulate
from cosim.live.desk import Desk
from cosim.live.kept_steps import KeptSteps
from cosim.live.server import serve


def run_live(scenario: Scenario, file: Path | None, port: int) -> None:
    """Until Ctrl-C. By default the steps go to a new file in the user's own folder for cosim."""
    say(f"Reading {scenario.network.name}")
    name = f"{scenario.file.stem}-{time.strftime('%Y%m%d-%H%M%S')}.json"
    with simulate(scenario) as simulation, tempfile.TemporaryDirectory() as private:
        kept = KeptSteps(file or Path(typer.get_app_dir("cosim"), "live", name), simulation)
        kept.resume()
        desk = Desk(simulation, kept)
        warn(desk.diagram.record.warnings)

        def announce(link: str) -> None:
            kept.save()
            say(f"The steps are kept in {kept.file}. To go on from them later, give it as --steps.")
            say("Ctrl-C stops the page. It is at:")
            print(link, flush=True)
            if sys.stdout.isatty():
                _open_in_a_browser(link, Path(private))

        asyncio.run(serve(desk, port, announce))


def _open_in_a_browser(link: str, private: Path) -> None:
    """By way of a file, since other users of this machine can read a browser's command line."""
    forward = f'<meta http-equiv="refresh" content="0;url={html.escape(link)}">'
    (file := private / "open.html").write_text(forward, "utf-8")
    webbrowser.open(file.as_uri())
