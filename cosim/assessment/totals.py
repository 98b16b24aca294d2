"""The figures of a plan, in nominal kW, from the states that it passes through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.network.problem import Problem
from cosim.opendss.judging.frames import Frame


@dataclass(frozen=True)
class Totals:
    lost_kw: float
    restored_kw: float
    value: float  # of the load that the plan itself restores: kW, or customers, times priority
    shed_kw: float  # left off in live zones
    interrupted_kw: float  # healthy load that was off during a transfer
    interrupted_customers: int
    operations: int
    generators: int
    settings: int
    unserved_kwh: float
    customer_minutes: float
    waiting: float  # the value that comes back or is interrupted, times its minutes off


def add_up(problem: Problem, frames: Sequence[Frame], past: Sequence[Frame] = ()) -> Totals:
    """With the `past`, energy counts from minute 0. All else counts from the start of the plan."""
    network, start, last = problem.network, frames[0].state, frames[-1].state
    kw, horizon = network.load_kw, problem.timeline.horizon
    earlier, own = ([f.state for f in each if f.moment == "after"] for each in (past, frames))
    off = np.array([problem.outage.served_before & ~state.on for state in (*earlier, *own)])
    changes = np.clip([state.minute for state in (*earlier, *own)], 0, horizon)
    minutes, first = np.diff(changes, append=horizon), len(earlier)
    minutes_off, off_since_start = minutes @ off, minutes[first:] @ off[first:]
    went_off = (off[first + 1 :] & ~off[first:-1]).any(axis=0)
    interrupted = went_off & ~(start.on & start.may_stay_off)
    stays_off = float(problem.values[~last.on].sum()) * (horizon - start.minute)
    return Totals(
        lost_kw=float(kw[last.lost].sum()),
        restored_kw=float(kw[last.lost & last.on].sum()),
        value=float(problem.values[last.on].sum()),
        shed_kw=float(kw[last.shed].sum()),
        interrupted_kw=float(kw[interrupted].sum()),
        interrupted_customers=int(network.customers[interrupted].sum()),
        operations=last.operations - start.operations,
        generators=len(last.closed.intersection(network.generators)),
        settings=len(last.settings),
        unserved_kwh=float(minutes_off @ kw) / 60,
        customer_minutes=float(minutes_off @ network.customers),
        waiting=float(off_since_start @ problem.worth) - stays_off,
    )
