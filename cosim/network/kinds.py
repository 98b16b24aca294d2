"""What kind of device each switch is: a breaker, a recloser, a fuse or a plain switch."""

import re
from collections.abc import Collection

from cosim.network.elements import Network

KINDS = "breaker", "recloser", "fuse", "switch"
_BY_CONTROL = {"Relay": "breaker", "Recloser": "recloser", "Fuse": "fuse"}
_BY_WORD = {"fuse": "fuses?", "recloser": "recloser|recl", "breaker": "breaker|brkr?|bkr|cb"}


def kind_of(network: Network, switch: str, protective: Collection[str] = ()) -> str:
    """By the control that the model puts on it; else by a word of its name; else by tripping."""
    if switch in network.sources:
        return "source"
    if control := network.protected_by.get(switch):
        return _BY_CONTROL[control]
    words = re.findall("[a-z]+", switch.partition(".")[2].lower())
    for kind, spelling in _BY_WORD.items():
        if any(re.fullmatch(spelling, word) for word in words):
            return kind
    return "breaker" if switch in protective else "switch"


def fuses(network: Network) -> list[str]:
    return [name for name in network.switches if kind_of(network, name) == "fuse"]
