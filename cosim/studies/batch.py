"""Runs cases, and saves each as it finishes. Those that were saved before are not run again."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Self, TypeVar

from cosim.base.errors import InputError
from cosim.studies.cases import Case
from cosim.studies.dispatch import Cluster, LocalWorkers
from cosim.studies.store import check_case, load_case, save_case
from cosim.studies.worker import Outcome

T = TypeVar("T")


class Batch:
    """Its workers, and its count of the cases, last from one call of `run` to the next."""

    def __init__(
        self,
        folder: Path | None,
        workers: int | None,
        scheduler: str | None,
        progress: Callable[[int, int], object] | None,
    ) -> None:
        if workers is not None and not 1 <= workers <= 1024:
            raise InputError("--workers: should be from 1 to 1024.")
        self.folder, self.progress = folder, progress or (lambda *_: None)
        self.workers = Cluster(scheduler) if scheduler else LocalWorkers(workers)
        self._earlier = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.workers.close()

    def run(self, cases: Sequence[Case]) -> dict[Case, Outcome]:
        return self.digest(cases, lambda _, outcome: outcome)

    def digest(self, cases: Sequence[Case], keep: Callable[[Case, Outcome], T]) -> dict[Case, T]:
        """`keep` gives what is wanted of an outcome, once that is saved."""
        folder, outcomes, earlier = self.folder, {}, self._earlier
        inputs = {case.variant.scenario.file for case in cases if case.variant.scenario}
        for case in cases:
            if case.variant.error:
                outcomes[case] = keep(case, invalid := Outcome("invalid", case.variant.error))
                if folder:
                    save_case(folder, case, invalid)
            elif folder and (saved := load_case(folder, case)):
                outcomes[case] = keep(case, saved)
            elif folder:
                check_case(folder, case, inputs)
        self._earlier += len(cases)
        if cases:
            self.progress(earlier + len(outcomes), self._earlier)
        if pending := [case for case in cases if case not in outcomes]:
            with closing(self.workers.run(pending)) as running:
                for case, outcome in running:
                    if folder:
                        save_case(folder, case, outcome)
                    outcomes[case] = keep(case, outcome)
                    self.progress(earlier + len(outcomes), self._earlier)
        return outcomes
