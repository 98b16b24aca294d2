"""Reads one action and one element, as a program or the live page gives them."""

from cosim.base.errors import InputError
from cosim.base.names import listing
from cosim.inputs.steps import Step
from cosim.network.faults import UnknownFaultError, resolve_fault
from cosim.orders.devices import Devices
from cosim.orders.grammar import action_of, event_of, split_off_group

_ACTIONS = "open, close, tap, auto, start, finish, or group and its name"


def read_step(
    devices: Devices, action: object, element: object, position: object, crew: object
) -> Step:
    """The step has no minute yet."""
    meant = (event_of(action) or action_of(action)) if isinstance(action, str) else None
    if meant is None or meant in ("other", "fault"):
        raise InputError(f"step: action: should be {_ACTIONS}; not {action!r}.")
    if not isinstance(element, str):
        raise InputError(f"step: element: should be a name, not {element!r}.")
    if meant == "group":
        device, group = devices.resolve_group(element, split_off_group(str(action))[1], "step")
        return Step(0, "group", device, group=group)
    if meant in ("start", "finish"):
        if crew is not None and not (isinstance(crew, int) and crew >= 1):
            raise InputError(f"step: crew: should be a number from 1, not {crew!r}.")
        return Step(0, meant, _job(devices, element), crew=crew if meant == "start" else None)
    assert meant != "other"
    name = devices.resolve(element, meant, "step")
    tap = devices.tap_position(name, position, "step") if meant == "tap" else None
    return Step(0, meant, name, position=tap)


def _job(devices: Devices, written: str) -> str:
    try:
        job, *others = resolve_fault(devices.network, written, devices.model_name)
    except UnknownFaultError as error:
        raise InputError(f"step: element: {error}") from None
    if others:
        raise InputError(f'step: element: "{written}" could be {listing([job, *others])}.')
    return job
