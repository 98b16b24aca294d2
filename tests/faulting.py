"""Faults placed in plain OpenDSS, as a user would. It shares no code with cosim."""

import numpy as np
from opendssdirect import dss

# The phases of each type of fault, and whether it goes to ground.
FAULT_TYPES = [((p,), True) for p in (1, 2, 3)] + [((1, 2, 3), False)]
FAULT_TYPES += [(pair, ground) for pair in ((1, 2), (2, 3), (1, 3)) for ground in (False, True)]


class Faulting:
    def __init__(self, model, *commands):
        self.dss = dss.NewContext()
        self.dss.Basic.AllowChangeDir(False)
        self.dss.Text.Commands("\n".join([model, *commands, "Solve"]))
        self.dss.Text.Commands("Set ControlMode=off MaxIterations=200")
        self._count = 0

    def amps(self, element, bus, phases, to_ground, ohms=0.0):
        """On each phase of the element's first terminal, while that fault is on."""
        self._count += 1
        nodes, name = ".".join(map(str, phases)), f"Fault.f{self._count}"
        if len(phases) == 2 and not to_ground:
            where = f"phases=1 bus1={bus}.{phases[0]} bus2={bus}.{phases[1]}"
        else:
            where = f"phases={len(phases)} bus1={bus}.{nodes}"
        self.dss.Text.Commands(f"New {name} {where} r={max(ohms, 1e-5)}\nSolve")
        assert self.dss.Solution.Converged()
        self.dss.Circuit.SetActiveElement(element)
        amps = np.array(self.dss.CktElement.Currents()).view(complex)
        amps = amps[: self.dss.CktElement.NumPhases()]
        self.dss.Text.Commands(f"Disable {name}\nSolve")
        return amps
