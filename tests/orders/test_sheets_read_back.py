"""Every sheet that cosim writes validates, to the same figures."""

import random
import tempfile
from dataclasses import replace
from pathlib import Path

from conftest import fewer_examples
from hypothesis import given
from hypothesis import strategies as st
from random_networks import networks

import cosim
from cosim.report import tables
from cosim.report.sheet import Sheet
from cosim.report.summary import to_json
from cosim.report.workbook import write_workbook

FIGURES = "verified", "lost_kw", "restored_kw", "operations", "unserved_kwh", "customer_minutes"


def drawn_keys(net, dice):
    """Any kind of outage, with any of the rules that change what a sheet says."""
    switches = [text.split()[1] for text in net.lines if "switch=yes" in text]
    spans = [text.split()[1] for text in net.lines if "length=" in text]
    keys = dice.choice(
        [
            {},
            {"faults": dice.sample(switches, 1)},
            {"faults": [dice.choice(switches), dice.choice(spans)]},
            {"faults": ["Vsource.source"]},
            {"faults": [], "work": [dice.choice(spans + switches)]},
            {"repair.minutes": dice.choice([20, 45.5]), "repair.crews": dice.randint(1, 2)},
        ]
    )
    options = {
        "cold_load.peak": 1.3,
        "switching.protective": dice.choice([["Line.*"], ["Line.x_?0sw"]]),
        "switching.manual": ["Line.x_?1sw"],
        "switching.crews": 2,
        "switching.remote_minutes": dice.choice([0.5, 1.001, 1 / 3]),
        "switching.switchable_loads": ["Load.*p?"],
        "switching.transfer": "closed",
        "switching.load_break_amps": {"Line.x_?1sw": dice.choice([0, 30])},
        "control.regulators": "planned",
    }
    return keys | {key: value for key, value in options.items() if dice.random() < 0.35}


def assert_it_reads_back(scenario, result, folder, start, **log):
    summary = result.summary()
    write_workbook(Sheet(result._record, start), summary, folder / "order.xlsx")
    tables.write_csv(result.order(), folder / "plan.csv")
    (folder / "plan.json").write_text(to_json(summary))
    for name in ("order.xlsx", "plan.csv", "plan.json"):
        again = cosim.validate(scenario, folder / name, **log)
        assert {key: again.summary()[key] for key in FIGURES} == {k: summary[k] for k in FIGURES}
        assert [(s.minute, s.action, s.element) for s in again.steps] == [
            (s.minute, s.action, s.element) for s in result.steps
        ]


@fewer_examples()
@given(networks, st.integers(0, 10**6).map(random.Random))
def test_a_plan_a_re_plan_and_a_failing_order_read_back(net, dice):
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), dice.choice([None, "14:05", "23:50"])
        scenario = cosim.load_scenario(net.save(folder), overrides=drawn_keys(net, dice))
        plan = cosim.plan(scenario)
        assert_it_reads_back(scenario, plan, folder, start)
        own = [step for step in plan.steps if step.purpose != "trip"]
        if len(own) > 1:
            last = dice.choice(own[:-1]).minute
            done = [step for step in own if step.minute <= last]
            assert_it_reads_back(
                scenario, cosim.plan(scenario, done=done), folder, start, done=done
            )
            hurried = [replace(step, minute=step.minute // 2 + 1) for step in own[1:]]
            assert_it_reads_back(scenario, cosim.validate(scenario, hurried), folder, start)
