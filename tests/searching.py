"""The search with some of its mechanisms left out, and its parts on their own."""

import math
from contextlib import contextmanager

import cosim
from cosim.base.budget import Mechanism
from cosim.base.clock import Clock
from cosim.interface.api import plan_against
from cosim.interface.situation import SituationReader
from cosim.linear.routes import RouteMap
from cosim.opendss.judging.search_replay import SearchReplay

QUICK_STARTS = Mechanism.SIMPLE_PLANS, Mechanism.GREEDY
FINISHING = Mechanism.RETIMING, Mechanism.PRUNING


def plan_without(path, *mechanisms):
    return plan_against(Clock(60), cosim.load_scenario(path), without=mechanisms)


def search_replay(model, problem):
    return SearchReplay(model, problem, Clock(math.inf))


def route_map_from(replay):
    ranges, at_start = replay.planning_ranges, replay.frames[0].values
    return RouteMap(replay.problem, ranges, at_start, False, Clock(math.inf))


@contextmanager
def search_replay_of(path):
    situation = SituationReader(cosim.load_scenario(path)).situation()
    with search_replay(situation.model, situation.problem) as replay:
        yield replay
