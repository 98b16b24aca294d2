"""Gives work to a second core, in cosim's own process. The result is the same without one.

OpenDSS and HiGHS let other threads run while they work. In a sweep all cores are busy already, and
in another program the threads are not ours to start, so only the command line turns this on.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from cosim.base.startup import cores

T = TypeVar("T")
# One thread that lives on, since an engine's memory belongs to the thread that loaded it.
_helpers: list[ThreadPoolExecutor] = []


def use_a_second_core() -> None:
    """Only once `opendss.environment` has kept a new thread from crashing the engine."""
    if cores() > 1 and not _helpers:
        _helpers.append(ThreadPoolExecutor(1))
        sys.setswitchinterval(0.0005)  # lest each call of the engine wait 5 ms for the other thread


def has_a_second_core() -> bool:
    return bool(_helpers)


def ahead(work: Callable[[], T]) -> Callable[[], T]:
    """Starts the work now, if there is a core for it. The function returned gives its result."""
    return _helpers[0].submit(work).result if _helpers else cache(work)
