"""The answer of `when`: the start hours to take for planned work, and those to avoid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import pandas as pd

from cosim.base.names import counted, listing
from cosim.orders.times import clock_time
from cosim.studies.cases import Case

KEY = "time.start_hour"
_TAKE_UP_TO, _AVOID_ABOVE = 1.05, 1.5  # times the least unserved energy of any hour


@dataclass(frozen=True, eq=False)
class StartHours:
    work: str
    cases: pd.DataFrame  # of the sweep, with `start` by the clock, and `advice`

    @classmethod
    def of(cls, table: pd.DataFrame, cases: Sequence[Case], varied: Sequence[str]) -> Self | None:
        """None unless the sweep is of one scenario's work, over its start hour alone."""
        scenarios = [case.variant.scenario for case in cases]
        is_of_hours = list(varied) == [KEY] and table[KEY].is_unique and "normal" in table
        if not (is_of_hours and all(scenarios) and scenarios[0] and scenarios[0].work):
            return None
        fits = (table.status == "verified") & (table.customers_off == 0).fillna(False)
        kwh = table.unserved_kwh.where(fits).astype(float)
        take, avoid = kwh <= _TAKE_UP_TO * kwh.min(), ~fits | (kwh > _AVOID_ABOVE * kwh.min())
        advice = ["take" if t else "avoid" * bool(a) for t, a in zip(take, avoid, strict=True)]
        start = [clock_time(60 * hour) for hour in table[KEY]]
        return cls(listing(scenarios[0].work), table.assign(start=start, advice=advice))

    def answers(self) -> Iterator[str]:
        take, avoid = (self.cases[self.cases.advice == word] for word in ("take", "avoid"))
        if take.empty:
            yield f"No start hour suits the work on {self.work}: {_cost(avoid)}."
            return
        hours = "at any hour" if len(take) == len(self.cases) else self._hours(take)
        yield f"Start the work on {self.work} {hours}: {_cost(take)}."
        for _, alike in avoid.groupby("status"):
            yield f"Avoid a start {self._hours(alike)}: {_cost(alike)}."

    def _hours(self, chosen: pd.DataFrame) -> str:
        """As in "from 00:00 to 05:00 or at 23:00"."""
        rows = groupby(self.cases.itertuples(), lambda row: row.Index in chosen.index)
        runs = [[row.start for row in run] for is_chosen, run in rows if is_chosen]
        return " or ".join(f"from {r[0]} to {r[-1]}" if r[1:] else f"at {r[0]}" for r in runs)


def _cost(cases: pd.DataFrame) -> str:
    causes = ["no plan is verified"] * bool((cases.status != "verified").any())
    done = cases[cases.status == "verified"]
    if causes or done.customers_off.any():
        return ", or ".join(causes + ["customers stay off"] * bool(done.customers_off.any()))
    if not (customers := int(done.customers_affected.max())):
        return "no customer goes off"
    kwh = done.unserved_kwh.max()
    return f"up to {counted(customers, 'customer')} off, and {kwh:,.0f} kWh unserved"
