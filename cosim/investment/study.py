"""`invest`: the set of candidates, within a budget, that improves a year's index most."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.base.errors import FailedCaseError, InputError
from cosim.base.names import did_you_mean
from cosim.base.output import INVESTMENT_FILES, check_folder
from cosim.inputs.scenario import Scenario, as_scenario
from cosim.investment.catalogue import Built, Catalogue
from cosim.investment.choice import Chooser
from cosim.investment.evidence import Evidence
from cosim.investment.result import INDEX_IN_WORDS, INDICES, Investment
from cosim.network.elements import Network
from cosim.opendss.reading.loading import read_model, stage
from cosim.studies.batch import Batch
from cosim.studies.cases import refuse_jobs_of_its_own, single_faults
from cosim.studies.reliability import failures_by_fault, yearly_indices

_MOST_BUDGETS = 12  # on the curve


def invest(
    scenario: Scenario | str | Path,
    budget: float,
    out: str | Path | None = None,
    *,
    index: str = "saidi_minutes",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Investment:
    """With `out`, results are saved there, and the cases found there are kept.

    `progress` is called with the number of cases done and of all that are known to be needed.
    """
    scenario, folder = as_scenario(scenario), None if out is None else Path(out)
    _check(scenario, budget, index)
    if folder:
        check_folder(folder, INVESTMENT_FILES, stage(scenario).paths, [scenario.file])
    with Batch(folder and folder / "cases", workers, scheduler, progress) as batch:
        catalogue = Catalogue(scenario)
        evidence = Evidence(catalogue, index, batch.run)
        if not evidence.failures:
            raise scenario.error(
                "reliability", "no element that has supply is given a failure rate."
            )
        before = _year(evidence, frozenset(), catalogue.base)
        chooser = Chooser(evidence)
        choice = chooser.best_within(budget)
        chosen, built = choice.chosen, catalogue.built(choice.chosen)
        after = _year(evidence, chosen, network := read_model(built).network)
        proven = chooser.is_proven(choice, after[index])
        evidence.study(dict.fromkeys(evidence.found, chosen))
        candidates = pd.DataFrame(_worth(chooser, chosen))
        budgets = pd.DataFrame(_curve(chooser, budget, chosen))
    names = tuple(name for name in catalogue.costs if name in chosen)
    cost = float(sum(catalogue.costs[name] for name in names))
    verdict = _verdict(catalogue, budget, names, cost, index, before[index], after[index], proven)
    figures = index, budget, names, cost, before, after, proven, verdict, len(evidence.outcomes)
    tables = candidates, budgets, _gains(evidence, chosen)
    result = Investment(*figures, tuple(catalogue.warnings), *tables, built)
    if folder:
        from cosim.investment.page import write_investment  # matplotlib is slow to load

        write_investment(folder, result, catalogue, network)
    return result


def _check(scenario: Scenario, budget: float, index: str) -> None:
    if index not in INDICES:
        hint = did_you_mean(index, INDICES)
        raise InputError(f'index: should be one of {", ".join(INDICES)}, not "{index}".{hint}')
    if not (math.isfinite(budget) and budget >= 0):
        raise InputError(f"budget: should be a number of 0 or more, not {budget:g}.")
    if scenario.done:
        raise scenario.error("done", "a log belongs to its own faults, not to a year of them.")
    refuse_jobs_of_its_own(scenario, "a year of faults")
    if not scenario.reliability.has_rates:
        raise scenario.error("reliability", "invest needs failure rates and repair_hours.")


def _year(evidence: Evidence, built: Built, network: Network) -> dict[str, float]:
    """The whole N-1 study with this set, as `sweep` would make it."""
    failures = failures_by_fault(network, evidence.catalogue.built(built))
    faults = [fault for fault in single_faults(network) if fault in failures]
    evidence.plan((built, fault) for fault in faults)
    plans = {}
    for fault in faults:
        if (outcome := evidence.outcomes[built, fault]).status != "verified" or not outcome.plan:
            cause = f"{outcome.status}: {outcome.reason}"
            raise FailedCaseError(f"no year can be added up, as {fault} has no plan: {cause}")
        plans[fault] = outcome.plan
    return yearly_indices(failures, plans, True).as_dict()


def _worth(chooser: Chooser, chosen: Built) -> Iterator[dict[str, Any]]:
    """By how much each lowers the index: alone, and with the others that are chosen."""
    today = chooser.index_with(frozenset())
    for name, cost in chooser.catalogue.costs.items():
        without, with_it = (chooser.index_with(s) for s in (chosen - {name}, chosen | {name}))
        yield {
            "name": name,
            "cost": cost,
            "chosen": name in chosen,
            "alone": _rounded(today - chooser.index_with(frozenset([name])), today),
            "with_the_chosen": _rounded(without - with_it, today),
        }


def _curve(chooser: Chooser, budget: float, chosen: Built) -> Iterator[dict[str, Any]]:
    """From nothing to twice the budget, or to the cost of all."""
    costs, evidence = chooser.catalogue.costs, chooser.evidence
    most = min(sum(costs.values()), max(2 * budget, 3 * min(costs.values())))
    step = max(min(filter(None, costs.values()), default=1), most / _MOST_BUDGETS)
    for each in sorted({*np.arange(0, most, step).round(9).tolist(), most, budget}):
        best = chosen if each == budget else chooser.best_within(each).chosen
        names = " ".join(name for name in costs if name in best)
        yield {"budget": each, "index": _rounded(evidence.total(best)), "chosen": names}


def _gains(evidence: Evidence, chosen: Built) -> pd.DataFrame:
    """By today's N-1 faults, with the one that gains most first."""
    faults = evidence.catalogue.faults(evidence.found, frozenset())
    rows = [
        (f, evidence.share(s, frozenset()), evidence.share(s, chosen)) for s, f in faults.items()
    ]
    table = pd.DataFrame(rows, columns=["fault", "before", "after"]).groupby("fault").sum()
    table = table.assign(gain=table.before - table.after).map(_rounded)
    return table.sort_values("gain", ascending=False, kind="stable").reset_index()


def _rounded(value: float, beside: float = 0) -> float:
    return float(f"{value:.8g}") if abs(value) > 1e-9 * beside else 0.0


def _verdict(
    catalogue: Catalogue,
    budget: float,
    chosen: tuple[str, ...],
    cost: float,
    index: str,
    before: float,
    after: float,
    proven: bool,
) -> str:
    if (cheapest := min(catalogue.costs.values())) > budget:
        return f"A budget of {budget:g} buys nothing: the cheapest candidate costs {cheapest:g}."
    claim = "This is proven best" if proven else "This is the best that was found, and not proven"
    if not chosen:
        return f"A budget of {budget:g} buys nothing that cuts {INDEX_IN_WORDS[index]}. {claim}."
    built = "; ".join(f"{catalogue.offers[name].in_words()} ({name})" for name in chosen)
    gain = f"{INDEX_IN_WORDS[index]} from {before:,.6g} to {after:,.6g}"
    share = f"{100 * (1 - after / before):.1f} %"
    price = f"costs {cost:g} of the budget of {budget:g}"
    return f"Build {built}. That {price}, and cuts {gain}, or by {share}. {claim}."
