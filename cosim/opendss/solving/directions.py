"""Which way each reversible regulator faces. OpenDSS remembers that, but neither tells nor sets it.

A regulator turns once the flow against it is above its threshold, so the flows show each turn.
"""

from collections.abc import Collection
from contextlib import suppress

from opendssdirect import DSSException

from cosim.network.elements import Network
from cosim.opendss.engine import Engine, edit

_ANY_FLOW_KW = -1e9  # a threshold at which a regulator turns round whatever flows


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
        self._unknown = set[str]()

    def follow_the_flows(self, disabled: Collection[str]) -> None:
        """After the controls have acted. One that is `disabled` stays as it was."""
        for name, regulator in self._regulators.items():
            control, kw = regulator.controls[0], self._forward_kw(name)
            if control not in disabled and abs(kw) > self._thresholds_kw[control]:
                self.backward = self.backward | {name} if kw < 0 else self.backward - {name}
                self._unknown.discard(name)

    def lose_track(self, disabled: Collection[str]) -> None:
        """A power flow with no solution may have turned any regulator whose control was on."""
        regulators = self._regulators.values()
        self._unknown |= {each.name for each in regulators if each.controls[0] not in disabled}

    def turn_to(self, backward: frozenset[str], disabled: Collection[str]) -> None:
        """With no power flow. Taps and capacitors may move as well."""
        if unknown := self._unknown:
            against = {name for name in unknown if self._forward_kw(name) < 0}
            self._act(unknown, 0, disabled)
            self.backward, self._unknown = (self.backward - unknown) | against, set()
        if to_turn := self.backward ^ backward:
            self._act(to_turn, _ANY_FLOW_KW, disabled)
            self.backward = backward

    def _act(self, names: Collection[str], threshold_kw: float, disabled: Collection[str]) -> None:
        """The controls act once on the engine's last voltages, and only these may turn."""
        engine, regulators = self._engine, self._regulators.values()
        turning = [control for name in sorted(names) for control in self._regulators[name].controls]
        controls = [control for regulator in regulators for control in regulator.controls]
        engine.run(edit(control, f"revThreshold={threshold_kw}") for control in turning)
        for control in controls:
            engine.element(control).Enabled(control in turning)
        with suppress(DSSException):
            engine.dss.CtrlQueue.DoAllQueue()
            engine.dss.Solution.SampleControlDevices()
            engine.dss.CtrlQueue.DoAllQueue()
        engine.run(edit(each, f"revThreshold={self._thresholds_kw[each]}") for each in turning)
        for control in controls:
            engine.element(control).Enabled(control not in disabled)

    def _forward_kw(self, regulator: str) -> float:
        return -self._engine.kw_into(regulator, self._sensed_winding[regulator])
