"""A sound feeder that was switched off, and `pickup`, beside hand calculation."""

import csv
import json

import pytest
from models import amps_for, circuit, line, load, operations, switch

import cosim

# The factor on return is 1, plus a hundredth for each minute off; and 1 again after half an hour.
TABLE = "minutes_off,minutes_on,factor\n0,0,1\n300,0,4\n300,30,1\n"
COLD = {"cold_load": {"file": "curves.csv"}}


@pytest.fixture
def path(study, tmp_path):
    """Feeder a has 400 and 200 kW on a line for 1,200. Feeder b has room for any cold load."""
    (tmp_path / "curves.csv").write_text(TABLE)
    model = circuit(
        *(switch(f"breaker_{name}", "source", f"{name}1") for name in "ab"),
        line("head_a", "a1", "a2", 0.01, amps_for(1200)),
        switch("sw_a3", "a2", "a3"),
        load("near", "a2", 400),
        load("far", "a3", 200),
        line("head_b", "b1", "b2", 0.01),
        load("other", "b2", 100),
    )
    return lambda **keys: study(model, **COLD | keys)


def test_a_feeder_that_was_switched_off_comes_back_in_parts(path, checked, tmp_path):
    plan = checked(path(switched_off=["line.BREAKER_a"], outage_minutes=150))
    assert operations(plan) == [("open", "sw_a3"), ("close", "breaker_a"), ("close", "sw_a3")]
    assert (plan.lost_kw, plan.restored_kw, plan.normal) == (600, 600, True)
    plan.save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "with Line.breaker_a switched off" in page
    assert "Protection has opened it" not in page
    assert cosim.validate(plan.scenario, tmp_path / "out" / "order.xlsx").steps == plan.steps


@pytest.mark.parametrize(
    ("name", "message"),
    [("Line.head_a", "is not a switch"), ("Line.breaker", "no switch .* Did you mean")],
)
def test_what_is_switched_off_has_to_be_a_switch(path, name, message):
    with pytest.raises(cosim.InputError, match=f"study.toml: switched_off: .*{message}"):
        cosim.plan(path(switched_off=[name]))


def test_each_feeder_after_each_time_off(path, cli, tmp_path):
    done = cli("pickup", path(faults=["Line.head_b"]), "--minutes-off", "150,59,280", "-o", "out")
    assert done.returncode == 0
    with (tmp_path / "out" / "pickup.csv").open() as file:
        rows = list(csv.reader(file))
    assert ",".join(rows[0]).startswith(
        "feeder,minutes_off,in_one_go,operations,minutes,peak_amps,unrestored_kw,limited_by,parts"
    )
    short, long, longest = (dict(zip(rows[0], row, strict=True)) for row in rows[1:4])
    assert [short[key] for key in ("in_one_go", "operations", "limited_by")] == ["true", "1", ""]
    assert float(short["peak_amps"]) == pytest.approx(amps_for(1.6 * 600), abs=0.1)
    assert [long[key] for key in ("in_one_go", "parts", "limited_by")] == [
        "false",
        "2",
        "Line.head_a",
    ]
    assert float(long["peak_amps"]) <= 1.003 * amps_for(1200) < float(long["one_go_amps"])
    assert float(longest["unrestored_kw"]) == 600  # 3.8 * 400 kW are too much
    # A factor of 2 fits, to within 0.3 %: 100 minutes, of which the close takes one.
    assert "Line.breaker_a may stay off for 99 minutes." in done.stdout
    assert "Line.breaker_b comes back in one go, even after 24 hours off." in done.stdout
    feeders = json.loads((tmp_path / "out" / "pickup.json").read_text())["feeders"]
    assert [each["longest_minutes_off"] for each in feeders] == [99, 1440]


@pytest.mark.parametrize("cold", [COLD, {"cold_load": {"peak": 2.5}}])
def test_the_table_that_it_writes_gives_the_same_answers(path, tmp_path, cold):
    first = cosim.pickup(path(**cold), [59, 150], tmp_path / "out")
    again = cosim.pickup(path(cold_load={"file": "out/cold_load.csv"}), [59, 150])
    columns = ["in_one_go", "parts", "one_go_amps"]
    assert again.table[columns].equals(first.table[columns])


def test_a_feeder_that_comes_back_from_its_neighbour_names_the_tie(path):
    tie = ["New Line.tie bus1=b2 bus2=a3 switch=yes", "Open Line.tie 1"]
    found = cosim.pickup(path(commands=tie, switched_off=["Line.breaker_a"]), [280]).table
    assert found.unrestored_kw.tolist() == [0]
    assert (found.in_one_go[0], "close Line.tie" in found.steps[0]) == (False, True)
    assert (found.ties[0] == "Line.tie") == ("open Line.tie" not in found.steps[0])


@pytest.mark.parametrize("minutes", ["an hour", "-5", ""])
def test_bad_minutes_are_refused(path, cli, minutes):
    done = cli("pickup", path(), f"--minutes-off={minutes}")
    assert (done.returncode, "minutes" in done.stderr) == (2, True)
