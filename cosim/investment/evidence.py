"""The verified plans of each fault, with various sets built, and what they say of other sets.

A plan that was the best with the set A, and uses only U of it, is the best for every set between
the two. So a fault is planned again only when a set lacks something that its plan used.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from cosim.investment.catalogue import Built, Catalogue
from cosim.opendss.files.staging import ModelFiles
from cosim.opendss.reading.loading import stage
from cosim.studies.cases import Case, Variant, folder_name, single_faults
from cosim.studies.reliability import failures_by_fault, yearly_indices
from cosim.studies.worker import Outcome

Run = Callable[[list[Case]], Mapping[Case, Outcome]]
_MOST_DETOURS = 3  # sets that only lack what the last plan used, before the set itself is planned


@dataclass(frozen=True)
class Finding:
    built: Built
    used: Built
    share: float  # of the year's index


class Evidence:
    """A site is a fault of the network with every candidate built, which has the finest zones."""

    def __init__(self, catalogue: Catalogue, index: str, run: Run) -> None:
        self.catalogue, self.index, self._run = catalogue, index, run
        base, full = catalogue.base, catalogue.full
        failures = failures_by_fault(full, catalogue.scenario, {*base.branches, *base.sources})
        self.failures = {site: failures[site] for site in single_faults(full) if site in failures}
        self.found: dict[str, list[Finding]] = {site: [] for site in self.failures}
        self.outcomes: dict[tuple[Built, str], Outcome] = {}
        self._files: dict[tuple[str, ...], ModelFiles] = {}
        self._variant = cache(self._new_variant)
        self._faults = cache(lambda built: catalogue.faults(self.failures, built))

    def plan(self, wanted: Iterable[tuple[Built, str]]) -> None:
        """Each set with its N-1 fault, unless that was done before."""
        cases = {}
        for built, fault in sorted(
            set(wanted).difference(self.outcomes), key=lambda w: (sorted(w[0]), w[1])
        ):
            variant = self._variant(built)
            cases[Case(folder_name([variant.name, fault], set()), variant, (fault,))] = built, fault
        self.outcomes |= {cases[case]: outcome for case, outcome in self._run(list(cases)).items()}

    def study(self, wanted: Mapping[str, Built]) -> None:
        """Each of these sites with its set. A case that fails counts as gaining nothing."""
        self.plan((built, self._faults(built)[site]) for site, built in wanted.items())
        for site, built in wanted.items():
            outcome = self.outcomes[built, self._faults(built)[site]]
            if outcome.plan and outcome.status == "verified":
                used, share = (
                    self.catalogue.used_by(outcome.plan, built),
                    self._share(site, outcome.plan),
                )
            else:
                used, share = frozenset(), self.found[site][0].share
            # Two plans with the same equipment differ by chance, which is no candidate's merit.
            share = next((each.share for each in self.found[site] if each.used == used), share)
            self.found[site].append(Finding(built, used, share))

    def settle(self, chosen: Built, tolerance: float, directly: bool = False) -> float:
        """The index with this set, to within `tolerance`."""
        for detours in range(_MOST_DETOURS * directly, _MOST_DETOURS + 1):
            doubts = {
                site: self.share(site, chosen) - self._least(site, chosen).share
                for site in self.found
            }
            wanted, spared = {}, 0.0
            for site in sorted(
                (s for s in doubts if not self._exact(s, chosen)), key=doubts.__getitem__
            ):
                if (spared := spared + max(0, doubts[site])) > tolerance:
                    least = self._least(site, chosen)
                    fewer = least.built - (least.used - chosen)
                    is_new = all(each.built != fewer for each in self.found[site])
                    wanted[site] = fewer if is_new and detours < _MOST_DETOURS else chosen
            if wanted:
                self.study(wanted)
        return self.total(chosen)

    def total(self, chosen: Built) -> float:
        return sum(self.share(site, chosen) for site in self.found)

    def share(self, site: str, chosen: Built) -> float:
        """By the plan that this set would get or, until that is known, the best that it allows."""
        if exact := self._exact(site, chosen):
            return exact.share
        return min(each.share for each in self.found[site] if each.used <= chosen)

    def bounds(self, site: str) -> list[tuple[Built, float]]:
        """Each set that was tried, with the share that none of its subsets is taken to beat."""
        found = self.found[site]
        return [(f.built, min(o.share for o in found if o.used <= f.built)) for f in found]

    def setbacks(self) -> float:
        """By how much, in all, more equipment has been seen to give a worse plan."""
        return sum(
            max(
                each.share - bound
                for each, (_, bound) in zip(found, self.bounds(site), strict=True)
            )
            for site, found in self.found.items()
        )

    def _exact(self, site: str, chosen: Built) -> Finding | None:
        between = (each for each in self.found[site] if each.used <= chosen <= each.built)
        return min(between, key=lambda each: len(each.built), default=None)

    def _least(self, site: str, chosen: Built) -> Finding:
        """Of the plans with this set and more, the one that says most of it."""
        above = (each for each in self.found[site] if chosen <= each.built)
        return max(above, key=lambda each: (each.share, -len(each.built)))

    def _share(self, site: str, plan: Mapping[str, Any]) -> float:
        return getattr(yearly_indices(self.failures, {site: plan}, True), self.index)

    def _new_variant(self, built: Built) -> Variant:
        scenario = self.catalogue.built(built)
        if scenario.commands not in self._files:
            self._files[scenario.commands] = stage(scenario)
        tag = hashlib.sha256(repr(sorted(built)).encode()).hexdigest()[:10] if built else "today"
        return Variant(tag, scenario.file.stem, {}, scenario, self._files[scenario.commands])
