"""Hands the cases of a sweep to workers, on this machine or on a Dask cluster."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from queue import SimpleQueue
from typing import Any

from cosim import __version__
from cosim.base.errors import InputError, ScratchError
from cosim.base.startup import cores
from cosim.inputs.scenario import Scenario
from cosim.opendss.files.staging import ModelFiles
from cosim.studies.cases import Case
from cosim.studies.worker import Outcome, Worker

Finished = Generator[tuple[Case, Outcome], None, None]
_CONNECT_SECONDS = 15
_this_thread = threading.local()


class LocalWorkers:
    def __init__(self, count: int | None) -> None:
        self._workers, self._idle = (
            [Worker() for _ in range(count or cores())],
            SimpleQueue[Worker](),
        )
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(len(self._workers))

    def run(self, cases: Sequence[Case]) -> Finished:
        for future in as_completed(self._threads.submit(self._run, case) for case in cases):
            yield future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.stop()

    def _run(self, case: Case) -> tuple[Case, Outcome]:
        assert case.variant.files
        worker = self._idle.get()
        try:
            return case, worker.run(case.scenario, case.variant.files)
        finally:
            self._idle.put(worker)


class Cluster:
    """It connects when it first has work."""

    def __init__(self, address: str) -> None:
        self._address, self._models = address, dict[str, Any]()
        self._client: Any = None

    def run(self, cases: Sequence[Case]) -> Finished:
        self._client = client = self._client or _connect(self._address)
        import distributed

        try:
            futures = {self._submit(case): case for case in cases}
            for future in distributed.as_completed(list(futures), loop=client.loop):
                yield futures.pop(future), _outcome(future)
        except (CancelledError, OSError, distributed.client.ClosedClientError):
            raise InputError(
                f'--scheduler: the Dask scheduler at "{self._address}" has gone away. '
                "With -o, the finished cases are saved, and the same command resumes."
            ) from None

    def _submit(self, case: Case) -> Any:
        arguments = case.scenario, self._model(case), __version__
        return self._client.submit(_run_there, *arguments, pure=False)

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _model(self, case: Case) -> Any:
        """As a task, and not as scattered data, a model outlives the worker that holds it."""
        files = case.variant.files
        assert files
        if files.fingerprint not in self._models:
            self._models[files.fingerprint] = self._client.submit(_hold, files, pure=False)
        return self._models[files.fingerprint]


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        cause = 'needs another package: pip install "dask[distributed]"'
        raise InputError(f"--scheduler {cause}") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f'no Dask scheduler answers at "{address}": {error}'
        raise InputError(f"--scheduler: {cause}") from None


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except (CancelledError, ScratchError):
        raise
    except Exception as error:
        if future.status != "error":  # the result is out of reach, so the case is not to blame
            raise CancelledError from error
        return Outcome("crashed", f"{type(error).__name__}: {error}")  # Dask has given up on it


def _hold(files: ModelFiles) -> ModelFiles:
    return files


def _run_there(scenario: Scenario, files: ModelFiles, version: str) -> Outcome:
    if version != __version__:
        return Outcome("error", f"its worker has cosim {__version__}, and not {version}")
    if not hasattr(_this_thread, "worker"):
        _this_thread.worker = Worker()
    return _this_thread.worker.run(scenario, files)
