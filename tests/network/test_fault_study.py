"""What a relay sees of a fault, against the same fault in plain OpenDSS."""

import numpy as np
import pytest
from faulting import FAULT_TYPES, Faulting
from models import circuit, line, load, regulator, switch

import cosim
from cosim.network.protection.fault_study import FaultStudy, FaultType
from cosim.opendss.reading.loading import read_model

HEAD = switch("cb", "source", "a0"), "New Relay.r monitoredobj=Line.cb phasetrip=400"
CHAIN = [line(f"l{n}", f"a{n}", f"a{n + 1}", km=0.1) for n in range(70)]  # of several parts


def transformer(name, one, other, conns, kv=4.16):
    sizes = f"kvs=[12.47 {kv}] kvas=[3000 3000] xhl=5"
    return f"New Transformer.{name} buses=[{one} {other}] conns=[{conns}] {sizes}"


NETWORKS = {  # the elements, and the buses to fault
    "long": (CHAIN, ["a1", "a26", "a45", "a70"]),
    "lateral": ([*CHAIN[:9], line("tap", "a9.2", "end.2", 3, phases=1)], ["end"]),
    "loop": ([*CHAIN, line("round", "a5", "a60", km=4)], ["a30", "a70"]),
    "delta-wye": ([*CHAIN[:9], transformer("t", "a9", "low", "delta wye")], ["low"]),
    "ungrounded": ([*CHAIN[:9], transformer("t", "a9", "low", "delta delta")], ["low"]),
    "grounding bank": ([*CHAIN, transformer("t", "a40", "low", "wye delta")], ["a20", "a70"]),
    "regulator": ([*CHAIN[:9], regulator("t", "a9", "b", 126), line("on", "b", "c")], ["c"]),
}


def compared(study, elements, buses, with_load, tolerance):
    model = circuit(*HEAD, *elements, bases="12.47 4.16")
    network = read_model(cosim.load_scenario(study(model))).network
    faults = FaultStudy(network, with_load).at(buses, network.closed_before)
    plain, relay, count = Faulting(model, "Disable Relay.r"), network.protectors[0], 0
    for (phases, to_ground), ohms in zip(FAULT_TYPES, [0, 1, 15] * 4, strict=False):
        amps = faults.amps(FaultType(phases, to_ground), ohms)
        seen = faults.before(relay) + faults.added_at(relay, amps, np.arange(len(buses)))
        for bus, ours in zip(buses, seen, strict=True):
            if np.isfinite(ours).all():
                theirs = plain.amps("Line.cb", bus, phases, to_ground, ohms)
                assert ours == pytest.approx(theirs, abs=tolerance * abs(theirs).max()), bus
                count += 1
    return count


@pytest.mark.parametrize("name", NETWORKS)
def test_every_type_of_fault_agrees_with_plain_opendss(study, name):
    elements, buses = NETWORKS[name]
    possible = {"lateral": 1, "ungrounded": 4}.get(name, 10) * len(buses)
    assert compared(study, elements, buses, with_load=False, tolerance=0.002) == possible


def test_with_load_the_relay_sees_that_too(study):
    loads = [
        load("wye", "a30", 2000, 0.9, more="model=2"),
        load("delta", "a60", 1500, 0.9, more="model=2 conn=delta"),
        load("one", "a70.1", 300, more="model=2"),
    ]
    assert compared(study, [*CHAIN, *loads], ["a10", "a70"], with_load=True, tolerance=0.02) == 20
