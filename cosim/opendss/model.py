"""A model that has been read once, and can serve any number of faults."""

from dataclasses import dataclass

from cosim.network.elements import Network
from cosim.network.gauges import Gauges, place_gauges
from cosim.opendss.engine import Engine
from cosim.opendss.reader import read_network
from cosim.opendss.staging import ModelFiles, stage_model
from cosim.scenario import Scenario

_MOST_CACHED = 4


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


class ModelCache:
    """Keeps the latest few models. One is read anew only if a key that shapes it has changed."""

    def __init__(self) -> None:
        self._models: dict[object, Model] = {}

    def read(self, scenario: Scenario, files: ModelFiles) -> Model:
        shaping = scenario.load_scale, scenario.switching.extra, scenario.generator
        key = files.fingerprint, scenario.limits.rating, *shaping
        known = self._models.pop(key, None)
        self._models[key] = known or read_model(scenario, files)
        if len(self._models) > _MOST_CACHED:
            del self._models[next(iter(self._models))]
        return self._models[key]
