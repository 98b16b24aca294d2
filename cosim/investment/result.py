"""What `invest` gives."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cosim.inputs.scenario import Scenario

INDICES = {"saidi_minutes": "SAIDI, minutes", "saifi": "SAIFI", "ens_kwh": "kWh not supplied"}
INDEX_IN_WORDS = {
    "saidi_minutes": "the minutes off per customer and year (SAIDI)",
    "saifi": "the interruptions per customer and year (SAIFI)",
    "ens_kwh": "the kWh not supplied in a year",
}


@dataclass(frozen=True, eq=False)
class Investment:
    """docs/invest.md describes the tables. `scenario` has the chosen set built in."""

    index: str
    budget: float
    chosen: tuple[str, ...]
    cost: float
    before: dict[str, float]
    after: dict[str, float]
    proven: bool
    verdict: str
    plans: int
    warnings: tuple[str, ...]
    candidates: pd.DataFrame
    budgets: pd.DataFrame
    faults: pd.DataFrame
    scenario: Scenario

    def summary(self) -> dict[str, Any]:
        found = {key: value for key, value in vars(self).items() if key != "scenario"}
        for key, value in found.items():
            if isinstance(value, pd.DataFrame):
                found[key] = json.loads(value.to_json(orient="records"))
        return found | {"chosen": list(self.chosen), "warnings": list(self.warnings)}
