"""Runs the command line in a process that is forked with its imports done, which take most time."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_SLOW_TO_IMPORT = [
    "cosim.interface.api",
    "cosim.planning.planner",
    "cosim.planning.bound",
    "cosim.report.folder",
    "cosim.report.terminal",
    "typer",
]


def run_in_a_new_process(arguments, folder):
    return subprocess.run(
        [sys.executable, "-m", "cosim", *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        check=False,
    )


def run(arguments, folder):
    if sys.platform != "linux":
        return run_in_a_new_process(arguments, folder)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_SLOW_TO_IMPORT)
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = context.Process(target=_main, args=(arguments, folder, dict(os.environ), streams))
        process.start()
        process.join()
        said = (stream.read_text("utf-8") for stream in streams)
        return subprocess.CompletedProcess(arguments, process.exitcode, *said)


def _main(arguments, folder, environment, streams):
    from cosim.cli import main

    os.chdir(folder)
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), streams, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream.fileno())
        stream.reconfigure(encoding="utf-8")
    sys.argv = ["cosim", *arguments]
    main()
