"""Asks OpenDSS what a load, PV system, generator or store draws at an hour.

Each class has its own rules for its shapes, and only the engine knows them all. So the network is
switched off, and the devices are moved to an ideal bus, where each draws exactly what it asks for.
"""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from cosim.base.arrays import Complexes
from cosim.base.errors import InputError
from cosim.opendss.context import node_voltages
from cosim.opendss.engine import Engine, as_complex, edit, set_hour

_BUS = "cosim_ideal_bus"
_SOURCE = f"New Vsource.{_BUS} bus1={_BUS} basekv=2 r1=0 x1=1e-9 r0=0 x0=1e-9"
_CONSTANT_POWER = "conn=wye kv=1 model=1 vminpu=0.5 vmaxpu=10"
_PLAIN_INVERTER = "balanced=no limitcurrent=no"  # else it limits itself by the ideal bus's voltage


class IdealBus:
    """Takes over an engine for good. The devices follow the shapes of that engine's mode."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._connected = engine, list[str]()
        self._places = np.zeros(0, dtype=int)
        kinds = dict.fromkeys(n.partition(".")[0] for n in engine.dss.Circuit.AllElementNames())
        engine.run([*(f"Disable {kind}.*" for kind in kinds), _SOURCE])
        engine.run(["Set ControlMode=off LoadModel=powerflow"])

    def connect(self, devices: Sequence[str]) -> None:
        """Move these devices to the ideal bus, and disable the ones that were there."""
        engine = self.engine
        commands = [edit(name, "enabled=no") for name in self._connected]
        for name in devices:
            nodes = ".".join(islice(cycle("123"), engine.element(name).NumPhases()))
            commands.append(edit(name, f"{_CONSTANT_POWER} bus1={_BUS}.{nodes}.0 enabled=yes"))
            commands += [edit(name, _PLAIN_INVERTER)] * name.startswith(("PVSystem.", "Storage."))
        engine.run(commands)
        engine.dss.Solution.BuildYMatrix(2, True)
        node_voltages(engine.dss)[1:] = 1e3  # a unit that starts at 0 V gives NaN
        place = {name: n for n, name in enumerate(engine.dss.Circuit.AllElementNames())}
        self._connected = list(devices)
        self._places = np.array([place[name] for name in devices], dtype=int)

    def solve(self, hour: float) -> None:
        self.engine.run([set_hour(hour)])
        self.engine.dss.Solution.SolveSnap()
        if self.engine.has_diverged:
            raise InputError(f"{self.engine.name}: a shape has no finite value at hour {hour:g}.")

    def kva(self, hour: float) -> Complexes:
        """What each device draws. Generation is negative."""
        self.solve(hour)
        return as_complex(self.engine.dss.Circuit.AllElementLosses())[self._places].round(7)
