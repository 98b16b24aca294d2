"""Reads each capacitor, and puts it back, with all that its CapControl remembers.

The control goes by the bank's terminal, and not by its steps. And once it has opened the bank, it
waits out a dead time, which OpenDSS does not tell. Within a power flow it then acts after the other
controls, so that the taps and banks may come to rest elsewhere.
"""

from collections.abc import Iterator, Mapping

from cosim.network.elements import Bank, Network
from cosim.opendss.engine import Engine, edit
from cosim.opendss.files.language import quoted


class Capacitors:
    def __init__(self, engine: Engine, network: Network) -> None:
        self._engine, self._capacitors = engine, network.capacitors
        self._last: dict[str, Bank] = {}

    def read(self) -> dict[str, Bank]:
        """A bank that is off at the first reading was opened by the model's own solve."""
        dss, found = self._engine.dss, {}
        for name, capacitor in self._capacitors.items():
            dss.Capacitors.Name(name.partition(".")[2])
            steps, is_open = tuple(dss.Capacitors.States().tolist()), dss.CktElement.IsOpen(1, 0)
            was = self._last.get(name, Bank((1,)))
            has_opened = was.in_dead_time or sum(steps) < sum(was.steps) or is_open > was.is_open
            found[name] = Bank(steps, bool(is_open), bool(has_opened and capacitor.controls))
        self._last = found
        return found

    def restore(self, banks: Mapping[str, Bank]) -> Iterator[str]:
        """Sets the dead times, and gives the commands for the rest."""
        now = self.read()
        self._last = {**now, **banks}
        for name, bank in banks.items():
            if bank.in_dead_time != now[name].in_dead_time:
                self._set_dead_time(name, bank.in_dead_time)
            if bank != now[name]:
                yield from _commands(name, bank)

    def switch(self, name: str, share_on: float) -> list[str]:
        """As a plan does. The terminal goes with the steps, as it does for a CapControl."""
        count = len((was := self._last[name]).steps)
        steps = tuple(int(step < share_on * count) for step in range(count))
        self._last = self._last | {name: Bank(steps, not any(steps), was.in_dead_time)}
        return _commands(name, self._last[name])

    def _set_dead_time(self, name: str, is_running: bool) -> None:
        """A reset takes the bank to have opened at minus the dead time."""
        dss = self._engine.dss
        for control in self._capacitors[name].controls:
            dss.CapControls.Name(control.partition(".")[2])
            seconds = dss.CapControls.DeadTime()
            dss.CapControls.DeadTime(-3600 * dss.Solution.DblHour() if is_running else seconds)
            dss.CapControls.Reset()
            dss.CapControls.DeadTime(seconds)


def _commands(name: str, bank: Bank) -> list[str]:
    terminal = f"{'Open' if bank.is_open else 'Close'} {quoted(name)} 1"
    return [terminal, edit(name, f"states=[{' '.join(map(str, bank.steps))}]")]
