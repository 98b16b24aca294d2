"""Gives one piece of Python work to a second process. The result is the same without one.

Threads cannot run Python side by side, and to import the libraries that draw takes as long as to
plan a small outage. So the command line starts a process that imports them meanwhile.
"""

import multiprocessing
import signal
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

T = TypeVar("T")
_waiting: list[Connection] = []


def start_a_second_process(get_ready: Callable[[], object]) -> None:
    """It gets ready, and waits. It is a fork, so no engine may be open yet."""
    ours, theirs = multiprocessing.Pipe()
    fork = multiprocessing.get_context("fork")
    fork.Process(target=_serve, args=(get_ready, theirs, ours), daemon=True).start()
    theirs.close()
    _waiting.append(ours)


def in_the_second_process(work: Callable[[], T]) -> Callable[[], T]:
    """Starts the work there, if it waits for any. The function returned gives the result."""
    if not _waiting:
        return work
    pipe = _waiting.pop()
    with suppress(OSError):
        pipe.send(work)

    def result() -> T:
        with suppress(EOFError, OSError):
            return pipe.recv()
        return work()  # it has failed there, and does so here with its own message

    return result


def _serve(get_ready: Callable[[], object], pipe: Connection, the_other_end: Connection) -> None:
    """The process writes no file and prints nothing, and it ends when the first one does."""
    the_other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        get_ready()
        pipe.send(pipe.recv()())
