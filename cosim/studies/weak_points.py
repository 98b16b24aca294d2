"""The answers of an N-1 study: the feeder that lacks backup, the worst fault and the main limit."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from cosim.base.names import counted, listing
from cosim.report.summary import Summary, kw_off_by_cause
from cosim.studies.cases import Case

_CAUSES = {
    "no tie": "the want of a tie",
    "search": "the search, which found no plan",
    "no solution": "a power flow that has no solution",
}


def kw_left_off(plan: Summary) -> tuple[float, float]:
    """In the faulted zones, which only a repair brings back; and outside them."""
    causes = kw_off_by_cause(plan)
    return round(causes["fault"], 2), round(sum(causes.values()) - causes["fault"], 2)


def limits_met(plans: Iterable[Summary]) -> pd.DataFrame:
    """By cause outside the faulted zones: its cases and its kW. The most frequent comes first."""
    causes = [item for plan in plans for item in kw_off_by_cause(plan).items()]
    limited = pd.DataFrame(causes, columns=["cause", "kw"]).query("cause != 'fault'")
    limits = limited.groupby("cause").kw.agg(["size", "sum"])
    return limits.sort_values(["size", "sum"], ascending=False)


def n_minus_1_answers(plans: Mapping[Case, Any], backup: pd.DataFrame) -> Iterator[str]:
    """Nothing for any other sweep. Only verified plans count."""
    done = {c: plan for c, plan in plans.items() if c.single and plan and plan["verified"]}
    if not done:
        return
    are_several = len({case.variant for case in done}) > 1
    yield _backup(backup, are_several)
    ranked = sorted(done, key=lambda c: (-sum(kw_left_off(done[c])), -done[c]["unserved_kwh"]))
    of_feeders = set(backup.case)
    worst = dict.fromkeys([ranked[0], *[case for case in ranked if case.name in of_feeders][:1]])
    yield " ".join(
        f"{lead} {case.name if are_several else case.faults[0]}: {_cost(done[case])}."
        for lead, case in zip(("The worst fault is", "On a feeder it is"), worst, strict=False)
    )
    if len(limits := limits_met(done.values())):
        cause, cases, kw = next(limits.itertuples())
        effect = f"keeps load off in {counted(cases, 'case')}, {kw:,.0f} kW in all"
        yield f"The main limit is {_CAUSES.get(cause, cause)}: it {effect}."
    else:
        yield "No limit keeps any load off."


def _cost(plan: Summary) -> str:
    inside, outside = kw_left_off(plan)
    if not inside + outside:
        return f"all load comes back, with {plan['unserved_kwh']:,.0f} kWh unserved"
    return f"{inside:,.0f} kW stay off in the faulted zone, and {outside:,.0f} kW outside it"


def _backup(backup: pd.DataFrame, are_several: bool) -> str:
    lacking = backup[backup.no_backup_kw > 0].sort_values("no_backup_kw", ascending=False)
    if lacking.empty:
        known = "Every feeder has backup" if not backup.failed_cases.any() else "As far as is known"
        return f"{known}: no fault on a feeder leaves load off outside the faulted zone."
    first, others = lacking.iloc[0], lacking.feeder.unique()[1:]
    where = f" in {first.study}" * are_several
    rest = f" It is lacking on {listing(others)} too." * bool(len(others))
    return (
        f"The feeder of {first.feeder} lacks backup most{where}: a fault on it leaves up to "
        f"{first.no_backup_kw:,.0f} kW off outside the faulted zone.{rest}"
    )
