"""The mode and the hour in which a model's own script ends."""

from cosim.inputs.schema import Time
from cosim.opendss.engine import DER_CLASSES, Engine
from cosim.opendss.reading.shapes import MODES, shape_names

_MODE_NUMBERS, _GENERAL_TIME = {1: "daily", 2: "yearly", 6: "duty"}, 16  # the engine's


def read_own_clock(engine: Engine) -> Time:
    """Its shapes are "none" after a snapshot, and where no device has a shape for the mode."""
    solution = engine.dss.Solution
    mode = _MODE_NUMBERS.get(solution.Mode(), "none")
    if solution.Mode() == _GENERAL_TIME:
        mode = next((m for m in MODES if engine.setting("LoadShapeClass").lower() == m), "none")
    devices = list(engine.enabled("Load", *DER_CLASSES)) if mode != "none" else []
    is_followed = any(shape_names(engine, device, mode) for device in devices)
    hour = round(max(0.0, solution.DblHour()), 6)
    return Time.model_validate({"shapes": mode if is_followed else "none", "start_hour": hour})
