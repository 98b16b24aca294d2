"""summary.csv: a row for each case of a sweep."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.report.summary import causes_in_brief, limiting_element
from cosim.studies.cases import Case
from cosim.studies.worker import Outcome

_FIGURES = (
    *("lost_kw", "restored_kw", "operations", "switching_minutes", "unserved_kwh"),
    *("customers_off", "v_min", "max_loading", "time_limited"),
)


def table_of(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """A season in which no storm does damage has no rows."""
    table = pd.DataFrame(rows, columns=None if rows else ["case", "status", *_FIGURES])
    return table.astype(dict.fromkeys(("operations", "customers_off"), "Int64"))


def row_of(case: Case, outcome: Outcome) -> dict[str, Any]:
    plan, varied = outcome.plan or {}, case.variant.varied | case.drawn
    return (
        {
            "case": case.name,
            "status": outcome.status,
            **{key: plan.get(key) for key in _FIGURES},
            "limited_by": limiting_element(plan) if plan else "",
            "seconds": round(outcome.seconds, 2),
            "scenario": case.variant.stem,
            "faults": " ".join(plan.get("faults", case.faults)),
            "reason": outcome.reason,
            "causes": causes_in_brief(plan) if plan else "",
        }
        | _of_the_jobs(plan)
        | {
            key: json.dumps(value) if isinstance(value, list | dict) else value
            for key, value in varied.items()
        }
    )


def _of_the_jobs(plan: Mapping[str, Any]) -> dict[str, Any]:
    if "jobs" not in plan:
        return {}
    return {
        "customers_affected": plan["off_customers"],
        "customer_minutes": plan["customer_minutes"],
        "all_back_minute": plan["restored_by"]["100"],
        "normal": plan["normal"],
    }
