"""Hands the cases of a sweep to workers, on this machine or on a Dask cluster."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue

from cosim import __version__
from cosim.errors import InputError
from cosim.opendss.staging import ModelFiles
from cosim.scenario import Scenario
from cosim.startup import cores
from cosim.studies.cases import Case
from cosim.studies.worker import Outcome, Worker

Finished = Generator[tuple[Case, Outcome], None, None]
_CONNECT_SECONDS = 15
_this_thread = threading.local()


def run_locally(cases: Sequence[Case], count: int | None) -> Finished:
    workers, idle = [Worker() for _ in range(count or cores())], SimpleQueue[Worker]()
    for worker in workers:
        idle.put(worker)

    def run(case: Case) -> tuple[Case, Outcome]:
        assert case.variant.files
        worker = idle.get()
        try:
            return case, worker.run(case.scenario, case.variant.files)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed(threads.submit(run, case) for case in cases):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.stop()


def run_on_cluster(cases: Sequence[Case], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs another package: pip install "dask[distributed]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'--scheduler: no Dask scheduler answers at "{address}": {error}'
        ) from None
    with client:
        # As a task, and not as scattered data, a model outlives the worker that holds it.
        staged = {id(files): files for case in cases if (files := case.variant.files)}
        models = {key: client.submit(_hold, files, pure=False) for key, files in staged.items()}
        futures = {
            client.submit(
                _run_there, case.scenario, models[id(case.variant.files)], __version__, pure=False
            ): case
            for case in cases
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Dask has given up on it
                outcome = Outcome("crashed", f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome


def _hold(files: ModelFiles) -> ModelFiles:
    return files


def _run_there(scenario: Scenario, files: ModelFiles, version: str) -> Outcome:
    if version != __version__:
        return Outcome("error", f"its worker has cosim {__version__}, and not {version}")
    if not hasattr(_this_thread, "worker"):
        _this_thread.worker = Worker()
    return _this_thread.worker.run(scenario, files)
