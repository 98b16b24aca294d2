"""Switching plans that restore a distribution network after a fault, verified in OpenDSS.

The names listed here are the public interface. Each loads on first use, so that importing the
package waits for no engine and no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.api import plan, return_to_normal, validate
    from cosim.errors import InputError
    from cosim.investment.study import Investment, invest
    from cosim.results import Plan, Validation, WayBack
    from cosim.scenario import Scenario, load_scenario
    from cosim.steps import Step, Violation
    from cosim.studies.sweeping import Sweep, sweep

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "Investment",
    "Plan",
    "Scenario",
    "Step",
    "Sweep",
    "Validation",
    "Violation",
    "WayBack",
    "invest",
    "load_scenario",
    "plan",
    "return_to_normal",
    "sweep",
    "validate",
]
_HOMES = {
    "api": ("plan", "return_to_normal", "validate"),
    "errors": ("InputError",),
    "investment.study": ("Investment", "invest"),
    "results": ("Plan", "Validation", "WayBack"),
    "scenario": ("Scenario", "load_scenario"),
    "steps": ("Step", "Violation"),
    "studies.sweeping": ("Sweep", "sweep"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"cosim.{module}"), name)
    raise AttributeError(f"module 'cosim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
