"""Steps one state of the switches through the hours, by OpenDSS's own daily or yearly mode.

Unlike in a replay, stores fill and empty as the engine has them, and the model's dispatchers act.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from opendssdirect import DSSException

from cosim.base.arrays import Floats
from cosim.network.elements import Positions
from cosim.network.gauges import Kind
from cosim.network.state import State
from cosim.opendss.engine import as_complex, set_hour
from cosim.opendss.model import Model
from cosim.opendss.simulator import Simulator

_FEW_BRANCHES = 0.02  # of all: so many are quicker to read one by one


class TimeRun(Simulator):
    def __init__(self, model: Model, state: State, branches: Collection[str]) -> None:
        """It reads every voltage, and the currents of these branches at least."""
        # The engine follows a shape in kW by itself, unless that has to be scaled.
        loads = (
            replace(x, shape_in_kw=x.shape_in_kw and x.scale != 1) for x in model.network.loads
        )
        network = replace(model.network, loads=tuple(loads))
        script = tuple(command for command in model.preparation if command not in model.holding)
        self._state = state
        self._few_branches: dict[str, list[int]] | None = None
        super().__init__(replace(model, network=network, preparation=script), state.outage.scenario)
        if len(branches) <= _FEW_BRANCHES * len(network.branches):
            by_element = model.gauges.by_element
            self._few_branches = {b: by_element[b, Kind.LOADING] for b in branches}

    def readings(self, interval: float, steps: int) -> Iterator[Floats | None]:
        """At minute 0, and after each of so many intervals. None where there is no solution."""
        state, time = self._state, self._state.outage.scenario.time
        yield (values := self.solve(state, 0))
        if time.shapes == "none":
            yield from (values for _ in range(steps))
            return
        if time.start_hour == 0:
            # The engine's own run solves no hour 0, and a tap stays anywhere within its band.
            self.restore(Positions(*self._saved_positions, frozenset()))
        # A monitor or a meter would keep every step in memory.
        recorders = (kind for kind in ("Monitor", "EnergyMeter") if self.engine.names(kind))
        self.engine.run([*(f"Disable {k}.*" for k in recorders), f"Set h={60 * interval!r}"])
        for step in range(steps):
            seconds = round(3600 * time.start_hour + 60 * interval * step, 6)
            yield self._after_one_step(seconds, (step + 1) * interval)

    def _after_one_step(self, from_second: float, minute: float) -> Floats | None:
        solution, state = self.engine.dss.Solution, self._state
        if len(self._in_kw):
            self._set_demand(state, minute, state.demand(minute))
            self.script.clear()  # a year of it would fill the memory
        try:
            self.engine.dss.Text.Command(set_hour(from_second / 3600))
            self.engine.dss.Text.Command("Solve")
        except DSSException:
            return None
        return self._read(state) if solution.Converged() else None

    def _read_currents(self, values: Floats) -> None:
        if self._few_branches is None:
            return super()._read_currents(values)
        for name, gauges in self._few_branches.items():
            amps = as_complex(self.engine.element(name).Currents())
            values[gauges] = np.abs(amps[self.gauges.phase[gauges] - 1])
        return None
