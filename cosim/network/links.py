"""The switches between zones, with a bank of single-phase ones as one."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

from cosim.network.elements import GRID, Network, Switch
from cosim.network.rules import NO_CURRENT_AMPS, Rules


@dataclass(frozen=True, eq=False)
class Link:
    switches: tuple[str, ...]
    zones: tuple[int, int]
    closed: bool
    phases: int
    minutes: float  # to operate all of it
    operable: bool
    duty: float  # the amps that it can make and break

    @property
    def is_bank(self) -> bool:
        """A bank goes one pole at a time, so it may be operated only while both sides are dead."""
        return len(self.switches) > 1

    @property
    def is_disconnector(self) -> bool:
        return self.duty <= NO_CURRENT_AMPS


def find_links(
    network: Network, closed: Collection[str], rules: Rules, may_operate: Callable[[str], bool]
) -> list[Link]:
    banks: dict[tuple[int, int, bool], list[list[Switch]]] = defaultdict(list)
    for switch in network.switches.values():
        near, far = sorted(switch.zones)
        if near not in (GRID, far):
            parallel = banks[near, far, switch.name in closed]
            fits = (b for b in parallel if not any(switch.phases & s.phases for s in b))
            if (bank := next(fits, None)) is None:
                parallel.append(bank := [])
            bank.append(switch)
    return [
        Link(
            switches=(names := tuple(switch.name for switch in bank)),
            zones=(near, far),
            closed=is_closed,
            phases=sum(len(switch.phases) for switch in bank),
            minutes=sum(map(rules.minutes, names)),
            operable=all(map(may_operate, names)),
            duty=min(map(rules.duty, names)),
        )
        for (near, far, is_closed), parallel in sorted(banks.items())
        for bank in parallel
    ]
