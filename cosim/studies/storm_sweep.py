"""Runs the cases of `sweep --storms`. No plan is kept, so that memory does not grow with them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from cosim.storms.season import Season, Storm, Study, season_of
from cosim.storms.toll import Toll, Tolls
from cosim.studies.batch import Batch
from cosim.studies.case_rows import row_of
from cosim.studies.cases import Case, Variant
from cosim.studies.worker import Outcome


def run_storms(batch: Batch, storms: Sequence[Case]) -> tuple[list[dict[str, Any]], Season]:
    """`storms` has a case for each storm, and equal storms share one. Gives the cases' rows too."""
    variants: dict[Variant, list[Case]] = {}
    for case in storms:
        variants.setdefault(case.variant, []).append(case)
    tolls = {v: Tolls(v.network, v.scenario) for v in variants if v.network and v.scenario}
    damaging = Counter(case for case in storms if case.faults)

    def digest(case: Case, outcome: Outcome) -> tuple[dict[str, Any], Toll | None]:
        row = row_of(case, outcome) | {"storms": damaging[case]}
        if not outcome.plan or outcome.status != "verified":
            return row, None
        return row, tolls[case.variant].of(outcome.plan, case.faults, _horizon(case))

    results = batch.digest(list(damaging), digest)
    studies = [
        Study(
            variant.name,
            variant.varied,
            max(map(_horizon, cases)),
            [
                Storm(c.faults, c.drawn, c.name, results[c][1] if c.faults else Toll())
                for c in cases
            ],
        )
        for variant, cases in variants.items()
    ]
    return [results[case][0] for case in damaging], season_of(studies)


def _horizon(case: Case) -> float:
    assert case.variant.scenario
    own = case.variant.scenario.switching.horizon_minutes
    return case.drawn.get("switching.horizon_minutes", own)
