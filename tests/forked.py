"""Forks the command line, or a sweep's worker, with its imports done, which take most time."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_SLOW_TO_IMPORT = [
    "cosim.interface.api",
    "cosim.planning.planner",
    "cosim.planning.proving.bound",
    "cosim.repairs.planner",
    "cosim.report.documents",
    "cosim.report.terminal",
    "cosim.studies.sweeping",
    "matplotlib.backends.backend_svg",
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
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = _fork(_main, arguments, folder, dict(os.environ), streams)
        process.join()
        said = (stream.read_text("utf-8") for stream in streams)
        return subprocess.CompletedProcess(arguments, process.exitcode, *said)


class Worker:
    """As much of a `Popen` as a sweep uses. The command line's tests start the real one."""

    def __init__(self):
        (cases, to_it), (from_it, answers) = (multiprocessing.Pipe(duplex=False) for _ in range(2))
        with cases, to_it, from_it, answers:
            self._process = _fork(_serve, cases, answers)
            self.stdin = os.fdopen(os.dup(to_it.fileno()), "wb")
            self.stdout = os.fdopen(os.dup(from_it.fileno()), "rb")
        self.pid, self.kill, self.wait = self._process.pid, self._process.kill, self._process.join

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdout.close()
        self.stdin.close()

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)


def _fork(target, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_SLOW_TO_IMPORT)
    process = context.Process(target=target, args=arguments)
    process.start()
    return process


def _serve(cases, answers):
    from cosim.base.startup import tune_process
    from cosim.studies.worker import serve

    tune_process()
    sys.stdin = os.fdopen(cases.fileno())
    os.dup2(answers.fileno(), 1)
    serve()


def _main(arguments, folder, environment, streams):
    from cosim.cli import main

    os.chdir(folder)
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), streams, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream.fileno())
        stream.reconfigure(encoding="utf-8")
    sys.argv = ["cosim", *arguments]
    main()
