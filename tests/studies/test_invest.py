"""`invest` and the load points, against RBTS Bus 2's published figures and exhaustive search."""

import json
import random
import re
import tomllib
from itertools import combinations

import networkx as nx
import pandas as pd
import pytest
from conftest import ROOT, compared
from models import amps_for, circuit, line, load, riverside, switch, tie

import cosim

BARE = str(ROOT / "dss_models" / "rbts_bus2" / "bare.dss")
NO_FUSES = {"switching.protective": ["Line.cb_*"]}
RBTS = {  # SAIFI, SAIDI in hours, and kWh not supplied, by failure-mode analysis
    "A": ({}, 0.248, 3.613, 37_746),
    "B": (NO_FUSES | {"network": BARE}, 0.602, 22.50, None),
    "C": ({"network": BARE}, 0.248, 4.163, 43_824),
    "D": (NO_FUSES, 0.602, 6.75, None),
    "E": ({"reliability.repair_hours.Transformer.*": 9}, 0.248, 0.766, 8_844),
    "F": (NO_FUSES | {"switching.locked": ["Line.fuse_*", "Line.tie_*"]}, 0.602, 9.93, None),
}


@pytest.mark.parametrize("case", ["A", *compared(*"BCDEF")])
def test_rbts_bus_2(case, tmp_path):
    changes, saifi, hours, kwh = RBTS[case]
    study = cosim.sweep("example:rbts_bus2", tmp_path, n_minus_1=True, overrides=changes, workers=1)
    year, points = study.reliability.iloc[0], pd.read_csv(tmp_path / "load_points.csv")
    assert (year.saifi, year.saidi_minutes / 60) == pytest.approx((saifi, hours), rel=0.005)
    assert year.ens_kwh == pytest.approx(kwh or points.ens_kwh.sum(), rel=0.005)
    assert list(points)[:3] == ["load", "interruptions_per_year", "hours_per_year"]
    assert points.hours_per_year @ points.customers / 1908 == pytest.approx(hours, rel=0.005)
    assert points.interruptions_per_year @ points.customers / 1908 == pytest.approx(
        saifi, rel=0.005
    )
    if case == "A":
        assert points.set_index("load").hours_per_year["Load.lp8"] == pytest.approx(
            0.543, rel=0.005
        )
        assert points.load[points.hours_per_year.idxmax()] in (tmp_path / "report.html").read_text()


class FailureModes:
    """What disconnectors and ties save on RBTS Bus 2, with no power flow and no optimiser.

    After a fault on a main section, a load that can be joined to the source is off 4 hours less.
    """

    def __init__(self):
        text = open(BARE).read()  # noqa: PTH123, SIM115
        self.ends = {n: e for n, *e in re.findall(r"Line\.(\w+) bus1=(\w+) bus2=(\w+)", text)}
        self.ends |= {n: e for n, *e in re.findall(r"Transformer\.(\w+) buses=.(\w+) (\w+)", text)}
        self.loads = re.findall(r"Load\.\w+ bus1=(\w+) \S+ kw=(\d+) \S+ numcust=(\d+)", text)
        self.mains = re.findall(r"Line\.s\d+ bus1=(\w+) bus2=m\d+ \S+ length=([\d.]+)", text)

    def saved(self, built, index):
        ties = {"tie_12": ("m10", "m14"), "tie_34": ("m24", "m34")}
        normal, total = nx.Graph(self.ends.values()), 0
        wires = nx.Graph(e for n, e in self.ends.items() if n not in built and n[:2] != "cb")
        for bus, km in self.mains:
            feeder = nx.node_connected_component(nx.restricted_view(normal, ["b2"], []), bus)
            whole = nx.Graph([*self.ends.values(), *(ties[name] for name in built if name in ties)])
            whole.remove_nodes_from(nx.node_connected_component(wires, bus))
            back = feeder & nx.node_connected_component(whole, "b2")
            for at, kw, customers in self.loads:
                weight = int(kw) if index == "ens_kwh" else 60 * int(customers) / 1908
                total += 0.065 * float(km) * 4 * weight * (at in back)
        return total

    def best(self, costs, budget, index):
        """The two pairs of feeders have nothing to do with each other."""
        first = {"sw_4", "sw_7", "sw_10", "sw_14", "tie_12"}
        one, other = (
            [
                (sum(costs[name] for name in built), self.saved(built, index))
                for size in range(len(names) + 1)
                for built in combinations(names, size)
            ]
            for names in (first, costs.keys() - first)
        )
        return max(a + b for x, a in one for y, b in other if x + y <= budget)


@pytest.fixture(scope="module")
def one_folder(tmp_path_factory):
    """The cases of one study serve the next, whatever its budget, index and costs."""
    return tmp_path_factory.mktemp("rbts")


@pytest.mark.comparison
@pytest.mark.parametrize(
    ("budget", "index", "seed", "published"),
    [(4, "ens_kwh", None, 41_379), (7, "saidi_minutes", None, 3.682 * 60), (9, "ens_kwh", 1, None)],
)
def test_the_choice_on_rbts_is_that_of_exhaustive_search(
    one_folder, budget, index, seed, published
):
    scenario, dice = cosim.load_scenario("example:rbts_bus2_invest"), random.Random(seed)
    if seed:
        costs = {
            f"candidate.{each.name}.cost": dice.randint(2, 8) / 2 for each in scenario.candidate
        }
        scenario = scenario.changed(costs)
    found = cosim.invest(scenario, budget, one_folder, index=index, workers=1)
    best = FailureModes().best({each.name: each.cost for each in scenario.candidate}, budget, index)
    assert found.before[index] - found.after[index] == pytest.approx(best, rel=0.001)
    assert (found.proven, found.cost <= budget) == (True, True)
    assert found.after[index] == pytest.approx(published or found.after[index], rel=0.0002)
    assert found.candidates.set_index("name").alone["tie_34"] == 0  # it needs a switch
    assert found.budgets["index"].is_monotonic_decreasing
    assert found.plans < 6 * 27  # of thousands of sets, each with 27 faults or more


MODEL = circuit(
    switch("breaker", "source", "a1"),
    line("a", "a1", "a2", 10),
    load("a", "a2", 100),
    line("joint", "a2", "b1", 0.001),
    line("b", "b1", "b2", 2),
    load("b", "b2", 500),
    switch("sw_c", "b2", "c1"),
    line("c", "c1", "c2", 1),
    load("c", "c2", 300),
    switch("thin", "source", "t1"),
    line("t", "t1", "t2", 0.001, amps_for(250)),
    switch("stout", "source", "s1"),
    line("s", "s1", "s2", 0.001),
)
KEYS = {
    "cold_load": {"peak": 1},
    "switching": {"protective": ["Line.breaker"], "manual": ["Line.sw_*"]},
    "reliability": {"failures_per_km_year": 0.1, "repair_hours": 4},
}
OFFERS = [
    {"name": "near", "cost": 1, "commands": tie("near", "t2", "c2").split("\n")},
    {"name": "far", "cost": 3, "commands": tie("far", "s2", "c2").split("\n")},
    {"name": "split", "cost": 1, "switch": ["Line.joint"]},
    {"name": "recloser", "cost": 1, "protective": ["Line.joint"]},
    {"name": "motor", "cost": 1, "remote": ["Line.sw_c"]},
    {"name": "diesel", "cost": 2, "generator": {"name": "g", "bus": "c2", "kw": 350, "kvar": 100}},
]


def test_a_tie_that_cannot_carry_the_load_is_passed_over(study):
    offers = [OFFERS[0], OFFERS[5]]
    found = cosim.invest(study(MODEL, candidate=offers, **KEYS), 2, index="ens_kwh", workers=1)
    assert (found.chosen, found.candidates.alone[0]) == (("diesel",), 0)
    # 1.2 faults a year, after which 300 kW wait 31 minutes and not 4 hours.
    assert found.candidates.alone[1] == pytest.approx(1.2 * 300 * (240 - 31) / 60, rel=0.001)
    assert re.match(
        r"Build a generator of 350 kW at c2 \(diesel\). That costs 2 of the budget of 2, "
        r"and cuts the kWh not supplied in a year from [\d,.]+ to [\d,.]+, or by [\d.]+ %",
        found.verdict,
    )
    ample = study(MODEL, candidate=offers, limits={"ignore": ["Line.t"]}, **KEYS)
    assert cosim.invest(ample, 2, index="ens_kwh", workers=1).chosen == ("near",)


@pytest.mark.comparison
def test_every_kind_is_chosen_as_by_a_sweep_of_each_set(study):
    def swept(names):
        switching = KEYS["switching"] | {
            "extra": ["Line.joint"] * ("split" in names),
            "protective": ["Line.breaker", *["Line.joint"] * ({"split", "recloser"} <= names)],
            "manual": ["Line.sw_c"] * ("motor" not in names),
        }
        commands = [c for each in OFFERS if each["name"] in names for c in each.get("commands", [])]
        units = [OFFERS[5]["generator"]] * ("diesel" in names)
        keys = KEYS | {"switching": switching, "commands": commands, "generator": units}
        return study(MODEL, name="+".join(["with", *sorted(names)]), **keys)

    offers = OFFERS[1:]
    sets = [
        {each["name"] for each in built}
        for size in range(4)
        for built in combinations(offers, size)
        if sum(each["cost"] for each in built) <= 3
    ]
    years = cosim.sweep(list(map(swept, sets)), n_minus_1=True, workers=1).reliability.query(
        "restoration == 'with'"
    )
    path = study(MODEL, candidate=offers, **KEYS)
    for index in ("saifi", "ens_kwh"):
        found = cosim.invest(path, 3, index=index, workers=1)
        assert (found.after[index], found.proven) == (pytest.approx(years[index].min()), True)


@pytest.mark.comparison
def test_it_resumes_and_the_chosen_scenario_sweeps_to_the_same_figures(study, cli, tmp_path):
    path, model = study(MODEL, candidate=OFFERS, **KEYS), tmp_path / "model" / "study.dss"

    def stop(done, _):
        if done == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.invest(path, 5, tmp_path / "out", workers=1, progress=stop)
    finished = {file: file.stat().st_mtime_ns for file in tmp_path.glob("out/cases/*/case.json")}
    found = json.loads(cli("invest", path, "--budget", 5, "-o", "out", "--json").stdout)
    assert len(finished) == 8
    assert finished == {file: file.stat().st_mtime_ns for file in finished}
    assert (found["chosen"], found["cost"]) == (["far", "split", "recloser"], 5)
    year = cosim.sweep(
        tmp_path / "out" / "chosen.toml", n_minus_1=True, workers=1
    ).reliability.iloc[0]
    assert found["after"] == {key: year[key] for key in found["after"]}
    assert (model.read_text(), list(model.parent.iterdir())) == (MODEL, [model])
    assert (tmp_path / "out" / "report.html").read_text().count('class="chosen"') == 3


def test_a_budget_that_buys_nothing_says_so(study):
    path = study(MODEL, candidate=OFFERS[:1], **KEYS)
    assert "the cheapest candidate costs 1" in cosim.invest(path, 0.5, workers=1).verdict
    assert "buys nothing that cuts the minutes off" in cosim.invest(path, 9, workers=1).verdict


@pytest.mark.parametrize(
    ("offer", "cause"),
    [
        ({"switch": ["Line.joint"], "cost": None}, "cost: this key is required"),
        ({}, "needs one of"),
        ({"switch": ["Line.jiont"]}, 'Did you mean "Line.joint"'),
        ({"remote": ["Line.a"]}, 'no switch "Line.a"'),
        ({"commands": ["New Line.x bus1=a2 bus2=s2 linecode=none"]}, "none"),
        ({"commands": tie("x", "a2", "s3").split("\n")}, '"s3", which is no bus'),
        ({"commands": [switch("x", "a2", "s2")]}, "closes a loop"),
        ({"commands": ["Disable Line.c"]}, "without supply"),
        ({"generator": {"name": "g", "bus": "nowhere", "kw": 1, "kvar": 1}}, "nowhere"),
    ],
)
def test_a_bad_candidate_is_named_before_any_work(study, tmp_path, offer, cause):
    offer = {k: v for k, v in ({"name": "odd", "cost": 1} | offer).items() if v is not None}
    with pytest.raises(cosim.InputError, match=f'study.toml: candidate "odd".*{re.escape(cause)}'):
        cosim.invest(study(MODEL, candidate=[OFFERS[2], offer], **KEYS), 5, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_candidates_that_init_suggests_can_be_studied(study, cli):
    study(riverside())
    text = cli("init", "model/study.dss").stdout
    assert "candidate" not in tomllib.loads(text)
    blocks = re.findall(r"(?m)^# \[\[candidate\]\]\n(?:# .*\n){3}", text)
    offers = tomllib.loads(re.sub(r"(?m)^# ", "", "".join(blocks)).replace("cost =", "cost = 1"))[
        "candidate"
    ]
    assert {"name": "switch_s4_s5", "cost": 1, "switch": ["Line.s4_s5"]} in offers
    assert {key for offer in offers for key in offer} == {
        "name",
        "cost",
        "switch",
        "remote",
        "commands",
    }
    keys = {
        "reliability": KEYS["reliability"],
        "switching": {"manual": ["Line.sw_*", "Line.tie_*"]},
    }
    assert len(cosim.invest(study(riverside(), candidate=offers[4:9], **keys), 1).chosen) == 1
