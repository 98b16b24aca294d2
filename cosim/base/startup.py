"""Makes cosim's own processes start and run faster. The library itself changes nothing global."""

import ctypes
import gc
import importlib
import os
import sys
from types import ModuleType
from typing import Any

# They take a second to import, and go unused. Pyomo asks for the first five, and bs4 for the last.
_UNUSED = (
    *("scipy.stats", "scipy.integrate", "scipy.spatial", "matplotlib.pyplot", "matplotlib.pylab"),
    "soupsieve",
)


class _Deferred(ModuleType):
    """Stands in for a module until something in it is asked for.

    `importlib.util.LazyLoader` does not serve: the next `import` statement would load the module.
    """

    def __getattr__(self, attribute: str) -> Any:
        if attribute in ("__file__", "__warningregistry__"):  # asked of every module, by inspection
            raise AttributeError(attribute)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), attribute)


def defer(module: str) -> None:
    sys.modules.setdefault(module, _Deferred(module))


def import_without(module: str, put_off: str) -> None:
    """The module gets a stand-in for the other one. What is imported later gets the real one."""
    defer(put_off)
    importlib.import_module(module)
    if isinstance(sys.modules[put_off], _Deferred):
        del sys.modules[put_off]


def give_back_free_memory() -> None:
    """glibc keeps what a search has freed, and the libraries that draw would come on top of it."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tune_process() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # the matrices are small, and threads only contend
    for name in _UNUSED:
        defer(name)
    gc.set_threshold(200_000, 20, 20)  # a large model is millions of objects that all stay
