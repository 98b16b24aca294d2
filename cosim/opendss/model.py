"""A model that has been read once, and can serve any number of faults."""

from dataclasses import dataclass

from cosim.network.elements import Network
from cosim.network.gauges import Gauges, place_gauges
from cosim.opendss.engine import Engine
from cosim.opendss.reader import read_network
from cosim.opendss.staging import ModelFiles, stage_model
from cosim.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Model:
    files: ModelFiles
    network: Network
    gauges: Gauges


def stage(scenario: Scenario) -> ModelFiles:
    return stage_model(scenario.network, scenario.commands, f"{scenario.file.name}: commands")


def read_model(scenario: Scenario, files: ModelFiles | None = None) -> Model:
    files = files or stage(scenario)
    with Engine(files, scenario) as engine:
        network = read_network(engine, scenario)
    return Model(files, network, place_gauges(network, scenario.limits.rating))
