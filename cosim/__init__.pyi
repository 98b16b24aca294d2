from .base.errors import InputError as InputError
from .inputs.scenario import Scenario as Scenario
from .inputs.scenario import load_scenario as load_scenario
from .inputs.steps import Step as Step
from .inputs.steps import Violation as Violation
from .interface.api import plan as plan
from .interface.api import return_to_normal as return_to_normal
from .interface.api import validate as validate
from .interface.api import write_milps as write_milps
from .interface.results import Plan as Plan
from .interface.results import Validation as Validation
from .interface.results import WayBack as WayBack
from .interface.simulation import Simulation as Simulation
from .interface.simulation import Verdict as Verdict
from .interface.simulation import simulate as simulate
from .investment.result import Investment as Investment
from .investment.study import invest as invest
from .studies.pickup import Pickup as Pickup
from .studies.pickup import pickup as pickup
from .studies.sweeping import Sweep as Sweep
from .studies.sweeping import sweep as sweep
from .studies.time_series import Series as Series
from .studies.time_series import series as series

__version__: str
