"""Carries one day through in AC: the crews' jobs, and a re-plan whenever one is finished."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from cosim.inputs.steps import Step, by_minute
from cosim.network.jobs import Crews
from cosim.network.state import State, is_operation
from cosim.network.stepping import after_steps
from cosim.opendss.judging.replay import Checkpoint
from cosim.opendss.judging.search_replay import SearchReplay
from cosim.planning.carrying_out.moves import delayed_as_needed, timed
from cosim.repairs.order import JobOrder, shifts_for
from cosim.repairs.replanning import Replanner

log = logging.getLogger(__name__)
_MOST_FAILURES = 3  # of a re-plan's steps, between two jobs

# From the state, the state that its switching ends in, the crews and the jobs that wait.
ChooseOrder = Callable[[State, State, Crews, JobOrder], JobOrder]


@dataclass(frozen=True)
class _Agenda:
    """What is still to come. With a checkpoint of the replay, it is a point to go back to."""

    waiting: JobOrder  # the jobs that no crew is bound for
    put_off: JobOrder = ()  # planned work that has to wait until another job is finished
    bound_for: dict[str, int] = field(default_factory=dict)  # the crew on its way to each job
    in_hand: tuple[str, ...] = ()  # planned work whose place is out of service, or about to be
    steps: tuple[Step, ...] = ()  # of the latest re-plan
    finished: tuple[str, ...] = ()  # the jobs that have ended since that re-plan


class Day:
    """`barred` says, for each job that had to be given up, what stood in its way."""

    def __init__(
        self,
        replay: SearchReplay,
        replanner: Replanner,
        jobs: JobOrder,
        found_dead: tuple[str, ...],
        choose: ChooseOrder,
    ) -> None:
        """`found_dead` is the work whose place is dead already. It goes as a repair does."""
        self.replay, self.replanner, self._choose = replay, replanner, choose
        self.jobs, self.horizon = replay.problem.outage.jobs, replay.problem.timeline.horizon
        self.agenda, self.barred = _Agenda(jobs), dict[str, str]()
        self._at_rest: tuple[Checkpoint, _Agenda] = replay.checkpoint(), self.agenda
        self._failures = 0
        self._found_dead = found_dead

    @property
    def state(self) -> State:
        return self.replay.state

    def run(self, first_steps: Sequence[Step]) -> None:
        """The replay is finished afterwards. It has violations if the day does not hold."""
        self.agenda = replace(self.agenda, steps=tuple(first_steps), in_hand=self._found_dead)
        self._send_the_free_crews()
        while steps := self._next_steps():
            if self.state.is_at_rest:
                self._at_rest = self.replay.checkpoint(), self.agenda
            self.replay.advance(steps[0].minute, steps)
            if not self.replay.violations:
                self._strike_off(steps)
            elif not self._go_back(steps):
                return
        self.replay.finish()

    def _next_steps(self) -> list[Step]:
        """Those of the next minute in which anything is done. None at the end of the day."""
        event = self._next_start_or_finish()
        if self.state.is_at_rest and not (event and event.minute == self.state.minute):
            self._plan_anew()
            event = self._next_start_or_finish()
        _, planned = next(by_minute(self.agenda.steps), (0, []))
        opening = self._next_clearance_opening(planned) if self.state.is_at_rest else None
        switching = [opening] if opening else planned
        if event and not (switching and switching[0].minute <= event.minute):
            return [event]
        return switching if switching and switching[0].minute <= self.horizon else []

    def _plan_anew(self) -> None:
        """After a job, and before planned work."""
        if (finished := self.agenda.finished) and not self._being_vacated():
            steps = self.replanner.after_jobs(self.replay, finished, self.agenda.in_hand)
            steps = self.agenda.steps if steps is None else steps
            waiting = (*self.agenda.waiting, *self.agenda.put_off)
            self.agenda = replace(
                self.agenda, steps=tuple(steps), finished=(), waiting=waiting, put_off=()
            )
            self._send_the_free_crews()
        while not self.agenda.steps and (job := next(self._work_to_vacate(), None)):
            self._vacate(job, self.state.repair_crews.arrival(self.agenda.bound_for[job], job))

    def _being_vacated(self) -> list[str]:
        """While such a place is still live, no other plan may take over."""
        vacated = (job for job in self.agenda.in_hand if job not in self._found_dead)
        return [job for job in vacated if not self.state.is_clear(job)]

    def _work_to_vacate(self) -> Iterator[str]:
        work = (job for job in self.agenda.bound_for if job in self.state.work)
        return (job for job in work if job not in self.agenda.in_hand)

    def _vacate(self, job: str, arrival: float) -> None:
        agenda = self.agenda
        work = self.replanner.work_together_with(job, self.state)
        steps, obstacle = self.replanner.before_work(self.replay, work, agenda.in_hand, arrival)
        if obstacle:
            self.agenda = replace(agenda, put_off=(*agenda.put_off, job))
            self._give_up(job, obstacle)
        else:
            self.barred.pop(job, None)
            self.agenda = replace(agenda, steps=tuple(steps), in_hand=(*agenda.in_hand, *work))

    def _send_the_free_crews(self) -> None:
        agenda, state, crews = self.agenda, self.state, self.state.repair_crews
        for job, crew in agenda.bound_for.items():
            crews = crews.after_start(max(state.minute, crews.arrival(crew, job)), crew, job)
        order = self._choose(state, after_steps(state, agenda.steps), crews, agenda.waiting)
        busy, bound_for = {shift.crew for shift in crews.at_work.values()}, dict(agenda.bound_for)
        for shift in shifts_for(order, crews, state.minute, self.horizon):
            if shift.crew not in busy:
                busy.add(shift.crew)
                bound_for[shift.job] = shift.crew
        waiting = tuple(job for job in order if job not in bound_for)
        self.agenda = replace(agenda, waiting=waiting, bound_for=bound_for)

    def _next_start_or_finish(self) -> Step | None:
        state, crews = self.state, self.state.repair_crews
        events = [Step(self._finish_minute(job), "finish", job, "job") for job in crews.at_work]
        events += [
            Step(math.ceil(crews.arrival(crew, job) - 1e-6), "start", job, "job", crew=crew)
            for job, crew in self.agenda.bound_for.items()
            if state.is_clear(job) and (job in state.faults or job in self.agenda.in_hand)
        ]
        first = min(events, key=lambda step: step.minute, default=None)
        if first is None or first.minute > self.horizon:
            return None
        return replace(first, minute=round(max(float(first.minute), state.minute), 6))

    def _finish_minute(self, job: str) -> float:
        """Rule 12: a load that goes off in the very minute in which its work ends is sacrificed."""
        state, due = self.state, self.state.repair_crews.due(job)
        has_just_gone_off = (~state.on & (state.off_since == state.minute)).any()
        return max(due, state.minute + 1) if job in state.work and has_just_gone_off else due

    def _next_clearance_opening(self, planned: Sequence[Step]) -> Step | None:
        """Such a switch is dead. It is opened while the operator is idle, or just in time."""
        state, rules = self.state, self.state.outage.rules
        needed = sorted(
            (state.repair_crews.arrival(crew, job), name)
            for job, crew in self.agenda.bound_for.items()
            for name in self.jobs.clearance(job)
            if name in state.closed and job in (*state.faults, *self._found_dead)
        )
        if not needed:
            return None
        (opening,) = timed([Step(0, "open", needed[0][1], "clearance")], state)
        if not planned:
            return opening
        fits_before = timed([opening, *planned[-1:]], state)[-1].minute <= planned[0].minute
        arrival = needed[0][0]
        takes = sum(rules.minutes(name) for due, name in needed if due <= arrival)
        return opening if fits_before or planned[0].minute + takes > arrival else None

    def _strike_off(self, steps: list[Step]) -> None:
        agenda, step = self.agenda, steps[0]
        if step.action == "start":
            bound_for = {job: crew for job, crew in agenda.bound_for.items() if job != step.element}
            self.agenda = replace(agenda, bound_for=bound_for)
            if step.element in self.state.work and not agenda.steps:
                steps_meanwhile = self.replanner.during_work(self.replay, agenda.in_hand)
                self.agenda = replace(self.agenda, steps=tuple(steps_meanwhile))
        elif step.action == "finish":
            in_hand = tuple(job for job in agenda.in_hand if job != step.element)
            self.agenda = replace(
                agenda, in_hand=in_hand, finished=(*agenda.finished, step.element)
            )
            self._failures = 0
        elif step in agenda.steps:
            self.agenda = replace(agenda, steps=agenda.steps[len(steps) :])
        else:
            left = _without_the_opening(agenda.steps, step.element, self.state)
            self.agenda = replace(agenda, steps=tuple(delayed_as_needed(left, self.state)))

    def _go_back(self, steps: list[Step]) -> bool:
        """To the last state at rest. Returns whether there is anything else to try from there.

        A step that held in its rehearsal can fail here, since the taps have moved at other minutes.
        """
        broken, step = self.replay.violations[0], steps[0]
        log.info("the day fails at %s", broken)
        self._failures += 1
        checkpoint, agenda = self._at_rest
        needing = [job for job in agenda.bound_for if step.element in self.jobs.clearance(job)]
        is_for_a_crew = step.purpose == "clearance" and needing
        if not (agenda.steps or is_for_a_crew):
            return False
        self.replay.rewind(checkpoint)
        self.agenda = agenda
        if self._being_vacated():
            self.replay.violations.append(broken)
            return False
        if is_for_a_crew:
            self._give_up(needing[0], f"{step.element} has to open, but {broken.message}")
        else:
            is_hopeful = self._failures < _MOST_FAILURES
            again = self.replanner.restore(self.replay, agenda.in_hand) if is_hopeful else ()
            self.agenda = replace(agenda, steps=tuple(again))
        return True

    def _give_up(self, job: str, obstacle: str) -> None:
        self.barred[job] = obstacle
        bound_for = {other: crew for other, crew in self.agenda.bound_for.items() if other != job}
        self.agenda = replace(self.agenda, bound_for=bound_for)
        self._send_the_free_crews()


def _without_the_opening(steps: Sequence[Step], switch: str, state: State) -> list[Step]:
    """The rest of a re-plan, once this switch has been opened ahead of its turn for a repair crew.

    The steps that followed that opening at once move up into its place. From the first step that
    waits, as for load to cool, all keep their minutes.
    """
    left, freed, is_prompt = list[Step](), 0.0, True
    last = steps[0].minute if steps else 0
    for minute, group in by_minute(steps):
        names = [step.element for step in group if is_operation(step, state.network)]
        is_prompt &= minute - last <= max(map(state.outage.rules.minutes, names), default=0)
        moved = minute - freed * is_prompt
        left += [replace(step, minute=moved) for step in group if step.element != switch]
        freed += (minute - last) * (len(group) == 1 and names == [switch])
        last = minute
    return left
