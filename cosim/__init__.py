"""Switching plans that restore a distribution network after a fault, verified in OpenDSS.

The names listed here are the public interface. Each loads on first use, so that importing the
package waits for no engine and no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.base.errors import InputError
    from cosim.inputs.scenario import Scenario, load_scenario
    from cosim.inputs.steps import Step, Violation
    from cosim.interface.api import plan, return_to_normal, validate
    from cosim.interface.results import Plan, Validation, WayBack
    from cosim.investment.result import Investment
    from cosim.investment.study import invest
    from cosim.studies.sweeping import Sweep, sweep
    from cosim.studies.time_series import Series, series

__version__ = "0.9.0"
__all__ = [
    "InputError",
    "Investment",
    "Plan",
    "Scenario",
    "Series",
    "Step",
    "Sweep",
    "Validation",
    "Violation",
    "WayBack",
    "invest",
    "load_scenario",
    "plan",
    "return_to_normal",
    "series",
    "sweep",
    "validate",
]
_HOMES = {
    "base.errors": ("InputError",),
    "inputs.scenario": ("Scenario", "load_scenario"),
    "inputs.steps": ("Step", "Violation"),
    "interface.api": ("plan", "return_to_normal", "validate"),
    "interface.results": ("Plan", "Validation", "WayBack"),
    "investment.result": ("Investment",),
    "investment.study": ("invest",),
    "studies.sweeping": ("Sweep", "sweep"),
    "studies.time_series": ("Series", "series"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"cosim.{module}"), name)
    raise AttributeError(f"module 'cosim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
