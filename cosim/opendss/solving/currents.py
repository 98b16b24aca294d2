"""Reads a solved engine's currents: for the loadings, the protective devices and the switches."""

import numpy as np
from scipy import sparse

from cosim.base.arrays import Complexes, Floats
from cosim.network.elements import Network
from cosim.network.gauges import Gauges, Kind
from cosim.opendss.engine import Engine, as_complex


class CurrentReader:
    """The engine gives the currents of all branches in one long array, and knows each one's place.

    Those of a load or a source that a device watches are added at its end.
    """

    def __init__(self, engine: Engine, network: Network, gauges: Gauges) -> None:
        elements = engine.dss.PDElements
        names = list(elements.AllNames()) if network.branches else []
        sizes = np.multiply(elements.AllNumConductors(), elements.AllNumTerminals()).tolist()
        sizes = sizes[: len(names)]
        self._has_branches = bool(names)
        self._shunts = {
            name: engine.element(name).NumConductors() * engine.element(name).NumTerminals()
            for name in sorted({gauges.element[gauge] for gauge in gauges.sensors} - set(names))
        }
        ends = np.cumsum([0, *sizes, *self._shunts.values()]).tolist()
        starts = dict(zip([*names, *self._shunts], ends, strict=False))
        self._magnitudes = np.append(gauges.of(Kind.LOADING), gauges.of(Kind.PICKUP))
        terms = [
            (row, starts[gauges.element[gauge]] + conductor, weight)
            for row, gauge in enumerate(self._magnitudes.tolist())
            for conductor, weight in gauges.terms(gauge)
        ]
        rows, slots, weights = zip(*terms, strict=True) if terms else ((), (), ())
        shape = len(self._magnitudes), max(1, ends[-1])
        self._weights = sparse.csr_array((weights, (rows, slots)), shape, dtype=complex)
        self._reverse = {g: gauges.sensors[g].device for g in gauges.of(Kind.REVERSE_KW).tolist()}
        lines = [network.branches[name] for name in network.switches if name in network.branches]
        phases = np.arange(max((line.phases for line in lines), default=1))
        by_line = np.array([starts[line.name] + phases % line.phases for line in lines], dtype=int)
        self._line_slots = by_line.reshape(-1, len(phases))

    def read(self, engine: Engine, values: Floats) -> Floats:
        """Fills in the gauges' amps and reverse kW. Returns each switch line's worst phase."""
        of_branches = engine.dss.PDElements.AllCurrents() if self._has_branches else []
        of_shunts = (self._of_shunt(engine, name) for name in self._shunts)
        amps = np.concatenate([as_complex(of_branches), *of_shunts])
        if len(self._magnitudes):
            values[self._magnitudes] = np.abs(self._weights @ amps)
        for gauge, device in self._reverse.items():
            if engine.element(device.element).Enabled():
                values[gauge] = -engine.kw_into(device.element, device.terminal)
        return np.abs(amps[self._line_slots]).max(axis=1)

    def _of_shunt(self, engine: Engine, name: str) -> Complexes:
        element = engine.element(name)
        return as_complex(element.Currents() if element.Enabled() else [0, 0] * self._shunts[name])
