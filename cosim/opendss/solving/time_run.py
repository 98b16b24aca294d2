"""Steps one state of the switches through the hours, by OpenDSS's own daily, yearly or duty mode.

Unlike in a replay, stores fill and empty as the engine has them, the model's dispatchers act, and
generators hold their voltage.
"""

from collections.abc import Iterator
from dataclasses import replace

from opendssdirect import DSSException

from cosim.base.arrays import Floats
from cosim.network.state import State
from cosim.opendss.engine import set_demand, set_hour
from cosim.opendss.reading.model import Model
from cosim.opendss.reading.preparation import is_spared
from cosim.opendss.solving.simulator import Simulator


class TimeRun(Simulator):
    def __init__(self, model: Model, state: State) -> None:
        # The engine follows a shape in kW by itself, unless that has to be scaled.
        loads = (
            replace(x, shape_in_kw=x.shape_in_kw and x.scale != 1) for x in model.network.loads
        )
        network = replace(model.network, loads=tuple(loads))
        script = tuple(command for command in model.preparation if command not in model.holding)
        self._state = state
        super().__init__(replace(model, network=network, preparation=script), state.outage.scenario)
        if model.load_level > 0:
            self._put_back_the_load_level(model)

    def _put_back_the_load_level(self, model: Model) -> None:
        """The engine dispatches units by LoadMult, so that comes out of the loads' kW again."""
        self.engine.run([f"Set LoadMult={model.load_level!r}"])
        active = self.engine.dss.Loads
        for index, load in enumerate(model.network.loads):
            active.Name(load.name.partition(".")[2])
            if not (load.shape_in_kw or is_spared(active, self._scenario.time.shapes)):
                self._nominal[index] = self._asked[index] = load.kva / model.load_level
        for unit in (each for each in model.network.ders if each.name.startswith("Load.")):
            active.Name(unit.name.partition(".")[2])
            if not (unit.shape_in_kw or is_spared(active, self._scenario.time.shapes)):
                self.engine.run([set_demand(unit.name, unit.kva / model.load_level)])

    def readings(self, interval: float, steps: int) -> Iterator[Floats | None]:
        """At minute 0, and after each of so many intervals. None where there is no solution."""
        state, time = self._state, self._state.outage.scenario.time
        yield (values := self.solve(state, 0))
        if time.shapes == "none":
            yield from (values for _ in range(steps))
            return
        if time.start_hour == 0:
            # The engine's own run solves no hour 0, and a tap stays anywhere within its band.
            taps, banks = self._saved_positions
            self.restore(replace(self.positions(), taps=taps, capacitors=banks))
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
        return self._in_any_wind(state, minute) if solution.Converged() else None
