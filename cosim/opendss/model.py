"""A model that has been read once, and can serve any number of faults."""

from dataclasses import dataclass

from cosim.network.elements import Network
from cosim.network.gauges import Gauges
from cosim.opendss.staging import ModelFiles


@dataclass(frozen=True, eq=False)
class Model:
    files: ModelFiles
    preparation: tuple[str, ...]  # the commands that bring it to its state before the fault
    network: Network
    gauges: Gauges
