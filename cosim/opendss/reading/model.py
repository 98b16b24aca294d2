"""A model that has been read once, and can serve any number of faults."""

from dataclasses import dataclass

from cosim.network.elements import Network
from cosim.network.gauges import Gauges
from cosim.opendss.files.staging import ModelFiles


@dataclass(frozen=True)
class Match:
    """How the model was brought to agree with one measurement. Amps may be given by phase."""

    element: str
    unit: str  # "kW" or "A"
    measured: list[float]
    model: list[float]  # before the loads were scaled
    matched: list[float]  # and after
    factor: float  # on the kW of its loads in all
    loads: int


@dataclass(frozen=True, eq=False)
class Model:
    files: ModelFiles
    preparation: tuple[str, ...]  # the commands that bring it to its state before the fault
    network: Network
    gauges: Gauges
    minutes: tuple[float, float]  # the fault's and `now`, for which its shapes were read
    holding: frozenset[str] = frozenset()  # the commands of `preparation` that hold the units
    load_level: float = 1  # the model's LoadMult and growth, which `preparation` takes out
    measurements: tuple[Match, ...] = ()
