"""One limit of the linear model."""

from dataclasses import dataclass

from cosim.linear.flow import Regime
from cosim.linear.routes import Route


@dataclass(frozen=True)
class Limit:
    """One side of one gauge's range, for as long as this route feeds it."""

    route: Route
    place: int  # among the route's gauges
    side: int  # 1 for an upper limit, -1 for a lower one
    degrees: int
    regime: Regime
    is_rise: bool  # an upper limit on a voltage

    @property
    def gauge(self) -> int:
        return int(self.route.response.gauges[self.place])
