"""The file that keeps the steps of a live page. `validate` reads it as it reads a plan."""

import json
from pathlib import Path

from cosim.base.errors import InputError
from cosim.base.files import read_text
from cosim.base.names import listing
from cosim.base.output import check_folder
from cosim.inputs.steps import FORMAT, Step
from cosim.interface.simulation import Simulation
from cosim.report.summary import to_json

_CLOCK = "live_minute"  # which also marks the file as one that may be written over


class KeptSteps:
    def __init__(self, file: Path, simulation: Simulation) -> None:
        self.file, self._simulation = file, simulation
        situation = simulation._situation
        self._faults = list(situation.problem.outage.known_faults)
        check_folder(file.absolute().parent, (), situation.model.files.paths)

    def resume(self) -> None:
        """Carries out what the file has, if it exists."""
        if not self.file.exists():
            return
        try:
            kept = json.loads(read_text(self.file))
            minute, faults = float(kept[_CLOCK]), list(kept["faults"])
            steps = [Step(**step | {"minute": float(step["minute"])}) for step in kept["steps"]]
        except (ValueError, KeyError, TypeError):
            cause = "not a file of cosim live, so it is left as it is. Name another"
            raise InputError(f"{self.file}: {cause}.") from None
        if faults != self._faults:
            cause = f"its steps are for a fault on {listing(faults) or 'nothing'}"
            raise InputError(f"{self.file}: faults: {cause}. Give --fault, or name another file.")
        try:
            self._simulation.follow(steps)
            self._simulation.wait(max(0, minute - self._simulation.minute))
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None

    def save(self) -> None:
        """All of it or none, even if the machine stops."""
        simulation, scratch = self._simulation, self.file.with_name(f".{self.file.name}.new")
        kept = {"format": FORMAT, _CLOCK: simulation.minute, "faults": self._faults}
        self.file.parent.mkdir(parents=True, exist_ok=True)
        steps = [step.as_dict() for step in simulation.steps]
        scratch.write_text(to_json(kept | {"steps": steps}), "utf-8")
        scratch.replace(self.file)
