"""Plans cases in a process of their own, so that one that hangs or crashes harms no other.

A plain subprocess serves where a pool would not: it may start from a Dask worker, it needs no
main guard in the user's script, and it ends by itself when its parent is gone.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cosim.base.clock import Clock
from cosim.base.errors import InputError, ScratchError
from cosim.inputs.scenario import Scenario
from cosim.opendss.files.staging import ModelFiles
from cosim.opendss.reading.loading import ModelCache

GRACE_SECONDS = 60  # beyond twice its time limit, after which a case has hung


@dataclass(frozen=True)
class Outcome:
    """`status` is verified, unverified, invalid, timeout, crashed or error."""

    status: str
    reason: str = ""
    seconds: float = 0.0
    plan: dict[str, Any] | None = None  # the contents of plan.json


class Worker:
    """The parent's side. The process starts on first use, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._files: ModelFiles | None = None  # that the process has

    def run(self, scenario: Scenario, files: ModelFiles) -> Outcome:
        if self._process is None or self._process.poll() is not None:
            self.stop()
            self._process, self._files = _start(), None
        process, started = self._process, time.monotonic()
        assert process.stdin and process.stdout
        allowed = min(2 * scenario.solver.time_limit + GRACE_SECONDS, threading.TIMEOUT_MAX)
        watchdog = threading.Timer(allowed, process.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            pickle.dump((scenario, None if files is self._files else files), process.stdin)
            self._files = files
            process.stdin.flush()
            if isinstance(answer := pickle.load(process.stdout), ScratchError):
                raise answer
            return answer
        except ScratchError:
            raise
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.stop()
            if (seconds := time.monotonic() - started) >= allowed:
                return Outcome("timeout", f"no answer after {allowed:g} s", seconds)
            return Outcome("crashed", f"its worker died with status {process.returncode}", seconds)
        finally:
            watchdog.cancel()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:
                process.kill()
            process.wait()


def _start() -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    # OpenDSSDirect imports pandas, and a worker makes no table.
    tune = "from cosim.base.startup import defer, tune_process; tune_process(); defer('pandas')"
    command = [sys.executable, "-P", "-c", f"{tune}; from {__name__} import serve; serve()"]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
    )


def serve() -> None:
    """The child's side: a case in, an outcome out, until the pipe closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the engine or the solver prints must not reach the pipe
    models, files = ModelCache(), ModelFiles()
    with suppress(EOFError, BrokenPipeError):
        while True:
            try:
                scenario, other_files = pickle.load(sys.stdin.buffer)
                pickle.dump(_plan(scenario, files := other_files or files, models), answers)
            except ScratchError as error:
                pickle.dump(error, answers)
            answers.flush()


def _plan(scenario: Scenario, files: ModelFiles, models: ModelCache) -> Outcome:
    from cosim.interface.api import plan_against

    clock = Clock(scenario.solver.time_limit)
    try:
        plan = plan_against(clock, scenario, models.read(scenario, files), in_full=False)
    except ScratchError:
        raise
    except InputError as error:
        return Outcome("invalid", str(error), clock.elapsed)
    except Exception as error:  # a defect that one case meets must not end the sweep
        return Outcome("error", f"{type(error).__name__}: {error}", clock.elapsed)
    if plan.verified:
        return Outcome("verified", "", clock.elapsed, plan.summary())
    reason = (scenario.work and plan.obstacle) or str(plan.violations[0])
    return Outcome("unverified", reason, clock.elapsed, plan.summary())
