"""Gives the engine a list of environment variables that is never freed.

The engine's Pascal runtime keeps the address of the C library's list from when it was loaded, and
reads it whenever a new thread first calls. Setting a variable may move that list, and the process
then dies of a segmentation fault. The program may have loaded the engine long before cosim, and no
call resets the address, so it is replaced where it stands.
"""

import ctypes
import mmap
import os
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

# The start of the library in memory: its address and its file.
_LOADED = re.compile(rb"^([0-9a-f]+)-\S+ \S+ 0+ \S+ \S+ +(/.*/libdss_capi[^/\n]*\.so)$", re.M)
_NAMES = b"U_$SYSTEM_$$_ENVP\0", b"operatingsystem_parameter_envp\0"  # on x86, and on Arm
_ELF_64_LITTLE_ENDIAN, _SYMBOL_TABLE = b"\x7fELF\x02\x01", 2
_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u4"), ("address", "<u8"), ("size", "<u8")])


def pin_environment() -> bool:
    """Whether it was done: only on Linux, and only to an engine that has kept its symbols."""
    if sys.platform != "linux":
        return False
    is_pinned = False
    entries = [name + b"=" + value for name, value in os.environb.items()]
    copy = (ctypes.c_char_p * (len(entries) + 1))(*entries)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(copy))  # the engine outlives the interpreter
    with suppress(OSError):
        for start, library in _LOADED.findall(Path("/proc/self/maps").read_bytes()):
            for address in _find_variable(Path(os.fsdecode(library))):
                variable = ctypes.c_void_p.from_address(int(start, 16) + address)
                variable.value = ctypes.addressof(copy)
                is_pinned = True
    return is_pinned


def _find_variable(library: Path) -> list[int]:
    """It is not exported, but the library's own table of symbols has it."""
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as elf:
        if elf[:6] != _ELF_64_LITTLE_ENDIAN:
            return []
        first, step, count = struct.unpack_from("<40xQ10xHH", elf)
        sections = [struct.unpack_from("<4xI16xQQI", elf, first + n * step) for n in range(count)]
        for kind, start, size, link in sections:
            if kind == _SYMBOL_TABLE:
                symbols = np.frombuffer(elf[start : start + size], _SYMBOL)
                _, start, size, _ = sections[link]
                names = [elf.find(name, start, start + size) - start for name in _NAMES]
                found = symbols[np.isin(symbols["name"], names) & (symbols["size"] == 8)]
                return found["address"].tolist()
    return []
