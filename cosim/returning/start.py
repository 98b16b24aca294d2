"""The state in which a plan has left the network, as an outage that has no faults any more."""

import numpy as np

from cosim.base.errors import InputError
from cosim.inputs.scenario import LONGEST_HORIZON_MINUTES
from cosim.network.outage import Leftover, Outage
from cosim.network.rules import resolve_rules
from cosim.opendss.loading import read_model
from cosim.opendss.model import Model
from cosim.opendss.replay import Frame

_LATEST_MINUTE = 52 * LONGEST_HORIZON_MINUTES


def after_repair(model: Model, end: Frame, at: float | None) -> tuple[Model, Outage, float]:
    """Minute 0 of the new outage is the plan's minute `at`, which is returned too."""
    state, outage, scenario = end.state, end.state.outage, end.state.outage.scenario
    at = max(outage.repaired_minute, state.minute) if at is None else at
    if not state.minute <= at <= _LATEST_MINUTE:
        raise InputError(f"at: should be from the plan's last minute, {state.minute:g}, to a year.")
    later = {"outage_minutes": scenario.outage_minutes + at}
    if follows_shapes := scenario.time.shapes != "none":
        later["time.start_hour"] = scenario.time.start_hour + at / 60
    scenario = scenario.changed(later)
    if follows_shapes or any(der.name.startswith("Storage.") for der in model.network.ders):
        model = read_model(scenario, model.files, elapsed=at)
    leftover = Leftover(
        closed=frozenset(state.closed),
        shed=state.shed,
        settings=state.settings,
        der_from=np.where(state.der_from <= at, -np.inf, state.der_from - at),
        cold_since=state.cold_since - at,
        minutes_off=state.minutes_off,
        positions=end.positions,
        repaired=outage.faulted_switches.union(outage.tripped),
    )
    rules, nothing = resolve_rules(model.network, scenario), frozenset[int]()
    no_faults = (), nothing, frozenset[str](), ()
    return (
        model,
        Outage(model.network, rules, *no_faults, outage.before, state.supply, leftover),
        at,
    )
