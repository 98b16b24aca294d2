"""Which way each reversible regulator faces. OpenDSS remembers that, but neither tells nor sets it.

A regulator turns once the flow against it is above its threshold, so the flows show each turn.
"""

from collections.abc import Collection
from contextlib import suppress

from opendssdirect import DSSException

from cosim.network.elements import Network
from cosim.opendss.engine import Engine, edit

_LEAST_FLOW_KW = 1


class Directions:
    def __init__(self, engine: Engine, network: Network) -> None:
        self._engine = engine
        regulators = network.regulators.values() if network.controls_on else ()
        # One that holds the voltage of a remote bus never turns.
        self._regulators = {r.name: r for r in regulators if r.is_reversible and not r.remote}
        controls = (control for each in self._regulators.values() for control in each.controls)
        self._thresholds_kw = {name: float(engine.ask(name, "revThreshold")) for name in controls}
        self._sensed_winding = {
            name: int(engine.ask(each.controls[0], "winding")) - 1
            for name, each in self._regulators.items()
        }
        self.backward = frozenset[str]()
        self.are_known = True  # a power flow with no solution may have turned any regulator

    def follow_the_flows(self, disabled: Collection[str]) -> None:
        """After the controls have acted. One that is `disabled` stays as it was."""
        for name, regulator in self._regulators.items():
            control, kw = regulator.controls[0], self._forward_kw(name)
            if control not in disabled and abs(kw) > self._thresholds_kw[control]:
                self.backward = self.backward | {name} if kw < 0 else self.backward - {name}

    def turn(self, disabled: Collection[str], afresh: bool) -> None:
        """Turns each regulator to face the flow of the engine's state. It may move taps as well.

        A solve would first run the taps to their ends, as a reversal has the longer delay.
        `afresh`, any forward flow turns a regulator back, and not only one above its threshold.
        """
        engine = self._engine
        with suppress(DSSException):
            engine.dss.Solution.SolveNoControl()
        forward = [n for n in self._regulators if afresh and self._forward_kw(n) > _LEAST_FLOW_KW]
        controls = [control for name in forward for control in self._regulators[name].controls]
        engine.run([edit(control, "revThreshold=0") for control in controls])
        with suppress(DSSException):
            engine.dss.Solution.SampleControlDevices()
            engine.dss.CtrlQueue.DoAllQueue()
        engine.run([edit(each, f"revThreshold={self._thresholds_kw[each]}") for each in controls])
        self.backward = self.backward.difference(forward)
        self.follow_the_flows(disabled)
        self.are_known |= afresh

    def _forward_kw(self, regulator: str) -> float:
        return -self._engine.kw_into(regulator, self._sensed_winding[regulator])
