"""On small random networks with relays, against the same faults in plain OpenDSS."""

import random
import tempfile

import numpy as np
from conftest import fewer_examples
from faulting import Faulting
from hypothesis import given
from random_networks import networks

import cosim

PICKUPS = 150, 400, 900, 1400


@fewer_examples()
@given(networks)
def test_a_plan_holds_past_any_relays_and_a_group_loses_nothing(drawn):
    dice, heads = random.Random(drawn.model), {}
    for head in (line.split()[1] for line in list(drawn.lines) if "bus1=source" in line):
        pickup = heads[head] = 100 if head == "Line.x_00sw" else dice.choice(PICKUPS)
        settings = f"phasetrip={pickup} phaseinst={pickup + dice.randint(20, 150)}"
        drawn.lines.append(f"New Relay.{head[5:]} monitoredobj={head} {settings}")
    drawn.generators = []
    group = {"device": "Relay.*", "name": "cold", "pickup_amps": 250, "instantaneous_amps": 0}
    with tempfile.TemporaryDirectory() as folder:
        plain = cosim.plan(drawn.save(folder))
        plan = cosim.plan(path := drawn.save(folder, protection={"group": [group]}))
        assert (plain.verified, plan.verified, cosim.validate(path, plan).holds) == (True,) * 3
    assert plan.restored_kw >= 0.99 * plain.restored_kw
    if any(step.action == "group" for step in plan.steps):
        assert (plan.restored_kw, -plan.operations) > (plain.restored_kw, -plain.operations)

    # Each bus that the plan has brought back gives its new relay the pickup.
    steps = (step for step in plan.steps if step.action != "group")
    switching = [f"{step.action} {step.element} 1" for step in steps]
    unloaded = "Disable Relay.*", "Disable PVSystem.*", "Disable RegControl.*"
    engine = Faulting(drawn.model, *unloaded, *switching)
    for load in plan.restoration().dropna(subset="back_minute").load[:6]:
        engine.dss.Circuit.SetActiveElement(load)
        bus = engine.dss.CktElement.BusNames()[0].partition(".")[0]
        seen = [np.abs(engine.amps(head, bus, (1,), True)).max() / heads[head] for head in heads]
        assert max(seen) > 0.95
