"""A model's data files. A year of shapes for each load would double its memory, so they spill."""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from cosim.base.files import using_scratch

_IN_MEMORY_BYTES = 4_000_000


class Spool:
    def __init__(self, files: Iterable[tuple[str, bytes]] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        self._lock = threading.Lock()
        weakref.finalize(self, _close, self._file)
        for name, content in files:
            self.add(name, content)

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (list(self.items()),)

    def add(self, name: str, content: bytes) -> None:
        with self._lock, using_scratch():
            self._places[name] = self._file.seek(0, 2), len(content)
            self._file.write(content)
            self._file.flush()

    @property
    def size(self) -> int:
        return sum(size for _, size in self._places.values())

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, name: str) -> bytes:
        start, size = self._places[name]
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)

    def items(self) -> Iterator[tuple[str, bytes]]:
        return ((name, self[name]) for name in self._places)


def _close(file: Any) -> None:
    with suppress(OSError):  # on a full disk, closing tries once more to write
        file.close()
