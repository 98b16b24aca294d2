"""The figures of a plan, in nominal kW, from the states that it passes through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.network.outage import Outage
from cosim.opendss.replay import Frame


@dataclass(frozen=True)
class Totals:
    lost_kw: float
    restored_kw: float
    value: float  # restored kW, or customers, times priority
    shed_kw: float  # left off in live zones
    interrupted_kw: float  # healthy load that was off during a transfer
    interrupted_customers: int
    operations: int
    generators: int
    settings: int
    unserved_kwh: float
    waiting: float  # the value that comes back or is interrupted, times its minutes off


def add_up(outage: Outage, frames: Sequence[Frame]) -> Totals:
    network, weights, last = outage.network, outage.rules.weights, frames[-1].state
    kw, horizon = network.load_kw, outage.scenario.switching.horizon_minutes
    states = [frame.state for frame in frames if frame.moment == "after"]
    off = np.array([outage.served_before & ~state.on for state in states])
    hours = np.diff(np.minimum([state.minute for state in states], horizon), append=horizon) / 60
    restored, interrupted = outage.lost & last.on, off.any(axis=0) & ~outage.lost
    worth = (network.customers if outage.scenario.objective == "customers" else kw) * weights
    return Totals(
        lost_kw=float(kw[outage.lost].sum()),
        restored_kw=float(kw[restored].sum()),
        value=float(outage.values[restored].sum()),
        shed_kw=float(kw[last.shed].sum()),
        interrupted_kw=float(kw[interrupted].sum()),
        interrupted_customers=int(network.customers[interrupted].sum()),
        operations=last.operations,
        generators=len(last.closed.intersection(network.generators)),
        settings=len(last.settings),
        unserved_kwh=float(hours @ off @ kw),
        waiting=float(60 * hours @ off @ worth) - float(outage.values[~restored].sum()) * horizon,
    )
