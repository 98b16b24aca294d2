"""The tables of `sweep --storms`. docs/storms.md describes them."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosim.storms.estimates import distribution, saving
from cosim.storms.toll import Toll

COSTS = "unserved_kwh", "customer_minutes"
_MOST_MINUTES = 1440  # rows of a resilience curve
_PERCENTILES = 5, 50, 95


@dataclass(frozen=True)
class Storm:
    faults: tuple[str, ...]
    keys: Mapping[str, float]  # that were drawn for it
    case: str  # empty if it damages nothing
    toll: Toll | None  # None if no plan was verified


@dataclass(frozen=True)
class Study:
    """One variant, and the storms that it met."""

    name: str
    varied: Mapping[str, Any]
    horizon: float
    storms: Sequence[Storm]

    @property
    def tolls(self) -> list[Toll]:
        return [storm.toll for storm in self.storms if storm.toll]


@dataclass(frozen=True, eq=False)
class Season:
    figures: list[dict[str, Any]]  # for each study
    storms: pd.DataFrame
    resilience: pd.DataFrame
    costliest: pd.DataFrame
    differences: pd.DataFrame

    def summary(self) -> dict[str, Any]:
        """The figures of the first study; then those of each, and their differences."""
        first = self.costliest[self.costliest.study == self.figures[0]["study"]]
        tables = {"differences": self.differences, "costliest": first.head(10)}
        rows = {key: json.loads(table.to_json(orient="records")) for key, table in tables.items()}
        return self.figures[0] | {"studies": self.figures} | rows


def season_of(studies: Sequence[Study]) -> Season:
    costliest = ["element", "customer_minutes", "share_percent", "storms", "study"]
    differences = ["study", "against", "figure", "saved_percent", "low", "high", "storms"]
    return Season(
        [_figures(study) for study in studies],
        pd.DataFrame(row for study in studies for row in _storm_rows(study)),
        pd.concat(map(_resilience, studies), ignore_index=True),
        pd.DataFrame((row for study in studies for row in _costliest(study)), columns=costliest),
        pd.DataFrame(_differences(studies), columns=differences),
    )


def _figures(study: Study) -> dict[str, Any]:
    failed = [storm.case for storm in study.storms if not storm.toll]
    return {
        "study": study.name,
        "varied": dict(study.varied),
        "count": len(study.storms),
        "undamaged": sum(not storm.faults for storm in study.storms),
        "failed": len(failed),
        "failed_cases": list(dict.fromkeys(failed)),
        "faults": distribution(np.array([len(storm.faults) for storm in study.storms])),
        **{key: distribution(np.array([getattr(t, key) for t in study.tolls])) for key in COSTS},
    }


def _storm_rows(study: Study) -> Iterator[dict[str, Any]]:
    for number, storm in enumerate(study.storms, start=1):
        yield {
            "storm": number,
            "faults": " ".join(storm.faults),
            **{key: storm.toll and getattr(storm.toll, key) for key in COSTS},
            "case": storm.case,
            "study": study.name,
            **storm.keys,
        }


def _resilience(study: Study) -> pd.DataFrame:
    tolls = study.tolls
    step = math.ceil(study.horizon / _MOST_MINUTES)
    minutes = np.arange(0, math.floor(study.horizon) + 1 if tolls else 0, step)
    rows: list[tuple[float, ...]] = []
    for some in np.array_split(minutes, 24) if tolls else ():  # not all at once, for the memory
        off = np.array([toll.customers_off(some) for toll in tolls])
        percentiles = np.percentile(off, _PERCENTILES, axis=0)
        rows += zip(some, off.mean(axis=0), *percentiles, strict=True)
    figures = (f"customers_off_{word}" for word in ("mean", *(f"p{p}" for p in _PERCENTILES)))
    table = pd.DataFrame(rows, columns=["minute", *figures], dtype=float).round(3)
    return table.astype({"minute": int}).assign(study=study.name)


def _costliest(study: Study) -> Iterator[tuple[Any, ...]]:
    """Each element's part of the mean, so that one that seldom fails counts for little."""
    tolls, blame = study.tolls, Counter[str]()
    for toll in tolls:
        blame.update(toll.blame)
    hits = Counter(fault for storm in study.storms for fault in storm.faults)
    total = sum(blame.values()) or 1
    for element in sorted(hits, key=lambda name: (-blame[name], name)):
        own = blame[element]
        mean = round(own / max(1, len(tolls)), 3)
        yield element, mean, round(100 * own / total, 2), hits[element], study.name


def _differences(studies: Sequence[Study]) -> Iterator[dict[str, Any]]:
    """Along one key each study is set against the one before it, and otherwise the first."""
    values = [repr(study.varied) for study in studies]
    is_one_row = len(studies[0].varied) == 1 and len(set(values)) == len(values)
    pairs = pairwise(studies) if is_one_row else ((studies[0], other) for other in studies[1:])
    for before, after in pairs:
        both = zip(before.storms, after.storms, strict=True)
        tolls = [(one.toll, other.toll) for one, other in both if one.toll and other.toll]
        for key in reversed(COSTS):
            costs = np.array([[getattr(t, key) for t in pair] for pair in tolls]).reshape(-1, 2)
            names = {"study": after.name, "against": before.name, "figure": key}
            yield names | saving(*costs.T) | {"storms": len(tolls)}
