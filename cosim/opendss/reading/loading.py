"""From a scenario to its `Model`."""

from dataclasses import replace

from cosim.base.names import listing
from cosim.inputs.scenario import Scenario
from cosim.network.elements import GROUND, Network
from cosim.network.gauges import place_gauges
from cosim.network.sanity import check_state
from cosim.network.timeline import Timeline
from cosim.opendss.engine import Engine, edit
from cosim.opendss.files.staging import ModelFiles, stage_model
from cosim.opendss.reading.measured import match_measurements
from cosim.opendss.reading.model import Model
from cosim.opendss.reading.own_clock import read_own_clock
from cosim.opendss.reading.preparation import prepare
from cosim.opendss.reading.reader import read_network
from cosim.opendss.spare import load_a_spare

_MOST_CACHED = 4


def stage(scenario: Scenario) -> ModelFiles:
    origin = f"{scenario.file.name}: commands"
    return stage_model(scenario.network, scenario.commands, origin, scenario.encoding)


def read_model(
    scenario: Scenario, files: ModelFiles | None = None, timeline: Timeline | None = None
) -> Model:
    """Shapes, stores and seasonal ratings are read for the minutes of `timeline`."""
    files = files or stage(scenario)
    timeline = timeline or Timeline(
        scenario, scenario.now if isinstance(scenario.now, float) else 0
    )
    load_a_spare(files, scenario.network.name)  # for the replay that follows
    with Engine(files, scenario.network.name) as engine:
        scenario = scenario.on_the_clock_of(own_clock := read_own_clock(engine))
        preparation, timeline = prepare(engine, scenario), replace(timeline, scenario=scenario)
        network = read_network(engine, preparation, timeline, own_clock)
    gauges = place_gauges(network, scenario.rating)
    warnings = (*network.warnings, *check_state(network, gauges, scenario.network.name))
    floating = _floating_wyes(network)
    if floating:
        warnings += (f"Connected in delta, as their bus has no ground: {listing(floating)}.",)
    script = *preparation.script, *(edit(name, "conn=delta") for name in floating)
    minutes = timeline.fault_minute, timeline.now
    network = replace(network, warnings=warnings)
    model = Model(
        files, script, network, gauges, minutes, preparation.holding, preparation.load_level
    )
    return match_measurements(model, timeline) if scenario.measured else model


def read_for(timeline: Timeline, model: Model) -> Model:
    """The same model, read anew if its shapes, stores or seasons need other minutes."""
    time, rating = timeline.scenario.time, timeline.scenario.rating
    if rating != model.gauges.rating:  # an order has named a fault beside the work
        model = replace(model, gauges=place_gauges(model.network, rating))
    has_storage = any(d.name.startswith(("Storage.", "Generator.")) for d in model.network.ders)
    is_timeless = not (has_storage or time.shapes != "none" or time.start_hour)
    if is_timeless or model.minutes == (timeline.fault_minute, timeline.now):
        return model
    return read_model(timeline.scenario, model.files, timeline)


def _floating_wyes(network: Network) -> list[str]:
    """No current returns by their star point. Left so, the engine never settles."""
    return [
        unit.name
        for unit in network.ders
        if len(unit.nodes) == 4 and unit.nodes[3] == GROUND and not network.buses[unit.bus].grounded
    ]


class ModelCache:
    """Keeps the latest few models. One is read anew only if a key that shapes it has changed."""

    def __init__(self) -> None:
        self._models: dict[object, Model] = {}

    def read(self, scenario: Scenario, files: ModelFiles) -> Model:
        switching = scenario.switching
        shaping = (
            scenario.load_scale,
            scenario.weather.model_celsius is not None and (scenario.weather, scenario.cold_load),
            switching.extra,
            switching.names_protection,
            scenario.generator,
            scenario.measured,
            scenario.state,
            scenario.state.file and scenario.read_table(scenario.state.file),
        )
        time = scenario.time
        hours = time.shapes, time.start_hour, time.check_minutes, switching.horizon_minutes
        stated = map(scenario.states, ("time.shapes", "time.start_hour", "time.check_minutes"))
        key = files.fingerprint, scenario.now, scenario.rating, *shaping, *hours, *stated
        known = self._models.pop(key, None)
        self._models[key] = known or read_model(scenario, files)
        if len(self._models) > _MOST_CACHED:
            del self._models[next(iter(self._models))]
        return self._models[key]
