"""An engine that loads on the second core, while the first reads the same model."""

import threading
from collections.abc import Callable

from cosim.base.second_core import ahead, has_a_second_core
from cosim.opendss.engine import Engine
from cosim.opendss.files.staging import ModelFiles


class _Spare(threading.local):
    files: ModelFiles | None = None
    engine: Callable[[], Engine] | None = None


_spare = _Spare()


def load_a_spare(files: ModelFiles, name: str) -> None:
    if files.fits_twice and has_a_second_core() and not _spare.engine:
        _spare.files, _spare.engine = files, ahead(lambda: Engine(files, name))


def fresh_engine(files: ModelFiles, name: str) -> Engine:
    if not (_spare.engine and _spare.files is files):
        return Engine(files, name)
    loaded, _spare.files, _spare.engine = _spare.engine, None, None
    return loaded()
