"""Turns a move into switching steps, each within its switch's duty (rules 13 and 14)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.inputs.steps import Step
from cosim.linear.routes import Route
from cosim.network.stepping import take_steps
from cosim.network.supply import trace
from cosim.opendss.judging.frames import Frame
from cosim.planning.carrying_out.moves import Move, timed
from cosim.planning.carrying_out.position import Position


@dataclass(frozen=True)
class MoveSteps:
    dead_steps: list[Step]  # on dead switches, so no customer notices them
    live_steps: list[Step]  # which follow each other at once
    in_parallel: bool = False  # a closed transfer


class StepWriter:
    """For one move. It parts its sections from all else, breaks their supply, and makes the new."""

    def __init__(
        self, move: Move, position: Position, frame: Frame, duties: Mapping[str, float]
    ) -> None:
        """`frame` is the latest AC solution. `duties` are those that AC has shown to be less."""
        self.move, self.position, self.frame, self._duties = move, position, frame, duties
        self.state, self.rules, feeding = frame.state, frame.state.outage.rules, position.feeding
        self.old_routes = [feeding[r.section] for r in move.routes if r.section in feeding]

    def steps(self) -> MoveSteps | None:
        """None if the rules leave no way to make the whole move."""
        dead_steps, breaks = self._partings()
        if not all(self.state.may_operate(step.element) for step in dead_steps):
            return None
        makes: dict[Route, list[Step]] = {}
        heads = self.move.heads
        for route in self.move.routes:
            purpose = "transfer" if route.section in self.position.feeding else "restore"
            closing = (name for name in route.switches if name not in self.state.closed)
            closes = [Step(0, "close", name, purpose) for name in closing]
            if route in heads:
                makes[route] = closes
            else:
                (breaks if self.old_routes else dead_steps).extend(closes)
        if self.rules.scenario.switching.crews:  # remote switching goes on while the crews travel
            dead_steps.sort(key=lambda step: self.rules.minutes(step.element))
        closes = [step for steps in makes.values() for step in steps]
        if self._may_run_in_parallel(closes, breaks):
            return MoveSteps(dead_steps, closes + breaks, in_parallel=True)
        if (live_steps := self._within_duty(breaks, makes)) is None:
            return None
        has_more_steps = len(live_steps) > len(breaks) + len(closes)
        if has_more_steps and self._break_a_rule([*dead_steps, *live_steps]):
            return None
        return MoveSteps(dead_steps, live_steps)

    def duty(self, switch: str) -> float:
        return self._duties.get(switch, self.rules.duty(switch))

    def amps_made(self, head: Route, by: Move | None = None) -> float:
        """What the forecast expects through the switch of this head of the move, or of a piece."""
        forecast, minute = self.position.forecast, self.state.minute + 1
        since = forecast.since_after(self.position.change_by(by or self.move), minute)
        return forecast.flow.amps_into(head, forecast.flow.columns.levels(since, minute))

    def is_too_much_for(self, head: Route, piece: Move | None = None) -> bool:
        duty = min(map(self.duty, head.switches))
        return duty < np.inf and self.amps_made(head, piece) > duty

    def _partings(self) -> tuple[list[Step], list[Step]]:
        """The openings of dead switches, and those that break the old supply."""
        routes, state = self.move.routes, self.state
        used, old_links = ({route.link for route in each} for each in (routes, self.old_routes))
        purposes = dict.fromkeys(self._to_isolate_first(), "isolate")
        breaks = [Step(0, "open", r.generator, "transfer") for r in self.old_routes if r.generator]
        at_a_fault = {
            link: link in route.section.fault_links
            for route in routes
            for link in (*route.section.fault_links, *route.section.links)
        }
        for link, isolates in at_a_fault.items():
            for name in (n for n in link.switches if n in state.closed and link not in used):
                if link in old_links:
                    breaks.append(Step(0, "open", name, "transfer"))
                else:
                    purposes.setdefault(name, "isolate" if isolates else "sectionalise")
        return [Step(0, "open", name, purpose) for name, purpose in purposes.items()], breaks

    def _to_isolate_first(self) -> Iterator[str]:
        move = self.move
        blocks = [move.load[1]] if move.load else [b for r in move.routes for b in r.blocks]
        for block in blocks if self.state.darkened else ():
            yield from self.state.to_isolate_for(block.loads)

    def _may_run_in_parallel(self, closes: list[Step], breaks: list[Step]) -> bool:
        """Only AC knows the current of the loop, so any switch but a disconnector may try it."""
        routes = *self.old_routes, *self.move.heads
        return (
            self.rules.scenario.switching.transfer == "closed"
            and self.move.in_parallel
            and len(breaks) == len(closes) == 1
            and not any(route.lineage[0].generator for route in routes)
            and all(self.rules.duties.get(step.element, 1) for step in (*closes, *breaks))
        )

    def _within_duty(
        self, breaks: list[Step], makes: Mapping[Route, list[Step]]
    ) -> list[Step] | None:
        """An open transfer or a pick-up. A switch that cannot carry its step is worked dead."""
        network, supply = self.state.network, self.state.supply
        too_weak = [s for s in breaks if s.action == "open" and not self._can_carry(s.element)]
        steps = [step for step in breaks if step.action == "open" and step not in too_weak]
        for step in too_weak:
            live = trace(network, self.state.closed.difference(s.element for s in steps)).live
            near = min(network.switches[step.element].zones, key=lambda z: len(supply.path(z)))
            if not (dead := self._while_dead([step], near) if live[near] else [step]):
                return None
            steps += dead
        steps += [step for step in breaks if step.action == "close"]
        for head, closes in makes.items():
            if (made := self._closing(head, closes)) is None:
                return None
            steps += made
        return steps

    def _closing(self, head: Route, closes: list[Step]) -> list[Step] | None:
        """A bank closes one pole at a time, so it closes dead too."""
        is_bank = len(closes) > 1
        if not (is_bank or self.is_too_much_for(head)):
            return closes
        pieces = (piece for piece in self.move.in_pieces() if head in piece.routes[0].lineage)
        if not (is_bank or any(self.is_too_much_for(piece.routes[0], piece) for piece in pieces)):
            return None  # to take the pieces one after the other interrupts no one
        if not (head.link and head.parent):
            return None
        zone = next(zone for zone in head.link.zones if zone in head.parent.section.zones)
        return self._while_dead(closes, zone, self.amps_made(head))

    def _while_dead(self, steps: list[Step], zone: int, amps_added: float = 0) -> list[Step] | None:
        """The supply of the zone goes off meanwhile, at the nearest switch that can do that."""
        for name, *other_poles in reversed(self.state.supply.path(zone)):
            if (
                not other_poles
                and self.state.may_operate(name)
                and self._can_carry(name, amps_added)
            ):
                if name in self.rules.manual and not self.rules.allow_an_interruption_for([name]):
                    continue
                purpose = "restore" if steps[0].action == "close" else "transfer"
                return [Step(0, "open", name, "transfer"), *steps, Step(0, "close", name, purpose)]
        return None

    def _can_carry(self, switch: str, amps_added: float = 0) -> bool:
        duty = self.duty(switch)
        return duty == np.inf or self.frame.amps_through(switch) + amps_added <= duty

    def _break_a_rule(self, steps: Sequence[Step]) -> bool:
        """As by keeping healthy load off for too long, or by dropping load that is restored."""
        state = self.state.copy()
        return any(take_steps(state, step.minute, [step]) for step in timed(steps, self.state))
