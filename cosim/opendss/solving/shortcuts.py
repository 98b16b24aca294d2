"""Changes to an engine that cost less than the usual commands, and give the same power flow.

`Edit Load` makes the engine rebuild its admittance matrix, and `Edit RegControl` makes it renumber
every node as well. Those take several times as long as the solve. No verdict uses these shortcuts,
so that `replay.dss` repeats it command for command.
"""

import numpy as np

from cosim.base.arrays import Complexes, Ints
from cosim.network.elements import Network, Regulator
from cosim.opendss.engine import Engine, edit

_REUSE_SYMBOLIC_FACTORISATION = 2  # of the matrix, when only a tap has moved


class Shortcuts:
    def __init__(self, engine: Engine, network: Network) -> None:
        self._engine = engine
        self._library, self._ffi = engine.dss._api_util.lib_unpatched, engine.dss._api_util.ffi
        self._loads = np.array([self._address(load.name) for load in network.loads], dtype=np.uintp)
        self._tap_ranges = {name: self._tap_range(r) for name, r in network.regulators.items()}
        engine.dss.YMatrix.SolverOptions(_REUSE_SYMBOLIC_FACTORISATION)

    def set_demand(self, loads: Ints, kva: Complexes) -> None:
        """The matrix keeps each load's old admittance. The iteration injects the difference."""
        library, ffi = self._library, self._ffi
        addresses = ffi.from_buffer("void *[]", self._loads[loads])
        for field, values in ((b"kW", kva.real), (b"kvar", kva.imag)) if len(loads) else ():
            array = ffi.from_buffer("double[]", np.ascontiguousarray(values))
            library.Batch_SetFloat64ArrayS(
                addresses, len(loads), field, array, library.SetterFlags_AvoidFullRecalc
            )

    def tap_command(self, regulator: Regulator, position: int) -> str:
        neutral, step = self._tap_ranges[regulator.name]
        return edit(
            regulator.name, f"wdg={regulator.winding + 1} tap={neutral + position * step!r}"
        )

    def _address(self, load: str) -> int:
        self._engine.dss.Loads.Name(load.partition(".")[2])
        pointer = self._library.ctx_Loads_Get_Pointer(self._engine.dss._api_util.ctx)
        return int(self._ffi.cast("uintptr_t", pointer))

    def _tap_range(self, regulator: Regulator) -> tuple[float, float]:
        """The ratio at position 0, and what each position adds to it."""
        self._engine.element(regulator.name)
        self._engine.dss.Properties.Value("wdg", str(regulator.winding + 1))
        lowest, highest, count = (
            float(self._engine.ask(regulator.name, field))
            for field in ("mintap", "maxtap", "numtaps")
        )
        return (lowest + highest) / 2, (highest - lowest) / max(count, 1)
