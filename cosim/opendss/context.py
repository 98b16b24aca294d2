"""Engines of our own, which leave nothing behind in the program that uses cosim."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from dss import CffiApiUtil
from dss_python_backend.events import EventCallbackManager
from opendssdirect import dss
from opendssdirect.OpenDSSDirect import OpenDSSDirect

from cosim.base.arrays import Complexes
from cosim.opendss.environment import pin_environment

_PERMISSIONS = "AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms"


class _Permissions:
    """They belong to the whole process, so the last engine to close hands them back."""

    def __init__(self) -> None:
        self._users, self._theirs = 0, dict[str, bool]()

    def withdraw(self) -> None:
        if not self._users:
            self._theirs = {name: getattr(dss.Basic, name)() for name in _PERMISSIONS}
        self._users += 1
        for name in _PERMISSIONS:
            getattr(dss.Basic, name)(False)

    def hand_back(self) -> None:
        self._users -= 1
        if not self._users:
            for name, allowed in self._theirs.items():
                getattr(dss.Basic, name)(allowed)


_permissions, _lock = _Permissions(), threading.RLock()
MAY_USE_A_NEW_THREAD = pin_environment()


@contextmanager
def new_context() -> Iterator[Any]:
    """An empty engine. opendssdirect's own never frees one, and lets it change the directory."""
    library, ffi = dss._api_util.lib_unpatched, dss._api_util.ffi
    with _lock:
        _permissions.withdraw()
        pointer = library.ctx_New()
        bridge = _Bridge(ffi, library, pointer)
    try:
        yield OpenDSSDirect(bridge, prefer_lists=False)
    finally:
        with _lock:
            for registry in (
                CffiApiUtil._ctx_to_util,
                OpenDSSDirect._ctx_to_dss,
                EventCallbackManager._ctx_to_manager,
            ):
                registry.pop(pointer, None)
            library.ctx_Dispose(pointer)
            _permissions.hand_back()


class _OneEnginesLibrary:
    """The library's functions, each bound to one engine when it is first asked for.

    The bindings' own way binds thousands at once, which takes longer than starting the engine.
    """

    def __init__(self, library: Any, pointer: Any) -> None:
        self._library, self._pointer = library, pointer

    def ctx_Get_Prime(self) -> Any:
        """How the bindings ask a library for its engine."""
        return self._pointer

    def __getattr__(self, name: str) -> Any:
        function = getattr(self._library, f"ctx_{name}", None)
        found = partial(function, self._pointer) if function else getattr(self._library, name)
        setattr(self, name, found)
        return found


class _Bridge(CffiApiUtil):
    """Without callbacks into Python, in which a Ctrl-C would be printed and then dropped."""

    def __init__(self, ffi: Any, library: Any, pointer: Any) -> None:
        super().__init__(ffi, _OneEnginesLibrary(library, pointer))
        self.lib_unpatched = library

    def register_callbacks(self) -> None:
        pass

    def unregister_callbacks(self) -> None:
        pass


def node_voltages(engine: Any) -> Complexes:
    """The solver's own vector, ground first. Writing to it changes where a solve starts."""
    size = 16 * (engine.Circuit.NumNodes() + 1)
    return np.frombuffer(engine._api_util.ffi.buffer(engine.YMatrix.VVector(), size), complex)
