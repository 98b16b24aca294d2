"""The files of a plan."""

import json
import math

import pandas as pd
import pytest
from conftest import compared
from models import FAULT, QUICK_TO_COOL, two_feeders
from oracle import solves_of

import cosim


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    cosim.plan("example:riverside_generator").save(folder, figures="svg", parquet=True)
    return folder


def test_the_files_start_with_the_promised_fields(saved):
    plan = json.loads((saved / "plan.json").read_text())
    assert list(plan)[:6] == [
        "format",
        "verified",
        "lost_kw",
        "restored_kw",
        "operations",
        "unserved_kwh",
    ]
    order, volts = pd.read_csv(saved / "plan.csv"), pd.read_csv(saved / "voltages.csv")
    assert list(order)[:3] == ["minute", "action", "element"]
    assert list(order.element) == [step["element"] for step in plan["steps"]]
    assert list(volts)[:4] == ["minute", "bus", "phase", "voltage_pu"]
    assert not volts.duplicated(["minute", "bus", "phase"]).any()
    assert list(pd.read_parquet(saved / "voltages.parquet").voltage_pu) == list(volts.voltage_pu)
    assert {path.stem for path in saved.glob("*.svg")} == {
        "one_line",
        "feeder_load",
        "voltage_range",
        "voltage_profile",
        "customers_off",
    }


def test_a_dead_node_is_plainly_dead(saved):
    volts = pd.read_csv(saved / "voltages.csv")
    assert set(map(tuple, volts[volts.bus == "n1"][["voltage_pu", "status"]].to_numpy())) == {
        (0, "dead")
    }
    assert set(volts.status) == {"ok", "dead"}


@pytest.mark.parametrize(
    "name", ["riverside", "riverside_generator", *compared("four_feeder_staged")]
)
def test_replay_dss_gives_the_same_voltages_in_a_fresh_engine(tmp_path, name):
    cosim.plan(f"example:{name}").save(tmp_path)
    table = pd.read_csv(tmp_path / "voltages.csv", dtype={"bus": str}).query("status != 'dead'")
    found = solves_of(tmp_path / "replay.dss")
    for (minute, moment), rows in table.groupby(["minute", "moment"]):
        start = (
            "! settled"
            if moment == "settled"
            else f"! minute {minute:g}: {'after' if minute else 'the trip'}"
        )
        (volts,) = (each for label, each in found.items() if label.startswith(start))
        ours = [volts[f"{row.bus}.{row.phase}"] for row in rows.itertuples()]
        assert ours == pytest.approx(list(rows.voltage_pu), abs=2e-5)


def test_an_interval_shows_the_decay(study):
    plan = cosim.plan(study(two_feeders(), **QUICK_TO_COOL))
    kw = plan.sources(interval=4).set_index("minute").kw
    assert list(kw.index[:6]) == [0, 1, 2, 4, 8, 12]
    for minute in (8, 20, 40):
        assert kw[minute] == pytest.approx(
            100 + 500 * (1 + math.exp(-0.1 * max(0, minute - 12))), rel=0.005
        )
    amps = plan.loadings(buses=["B2"]).query("element == 'Line.backup'").amps
    assert amps.iloc[-1] == pytest.approx(600 / 12.47 / 3**0.5, rel=0.005)
    assert set(plan.voltages(buses=["a?"]).bus) == {"a1", "a2", "a3", "a4"}


@pytest.mark.parametrize("options", [{"interval": 0}, {"interval": 1e-6}, {"buses": ["nowhere"]}])
def test_bad_export_options_are_refused(study, options):
    with pytest.raises(cosim.InputError):
        cosim.plan(study(two_feeders(), **FAULT)).voltages(**options)
