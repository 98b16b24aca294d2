"""Each feeder's backup in an N-1 sweep, against hand calculation."""

import re

import pandas as pd
import pytest
from models import amps_for, line, load, switch, two_feeders

import cosim

WARM = {"cold_load": {"peak": 1}}


def backup_of(path, folder=None):
    return cosim.sweep(path, folder, n_minus_1=True, workers=1).backup.set_index("feeder")


def test_the_worst_fault_who_helps_and_the_headroom(study, tmp_path):
    # The worst fault takes 600 kW at the head with it, and leaves the far 500 kW to the backup.
    model = two_feeders(load("head", "a2", 600), amps=amps_for(1000), near=0, far=500)
    row = backup_of(study(model, **WARM), tmp_path / "out").loc["Line.breaker_a"]
    assert (row.load_kw, row.worst_fault, row.unrestored_kw) == (1100, "Bus.a1", 600)
    assert (row.helped_by, row.headroom_limit) == ("Line.breaker_b", "Line.backup")
    assert row.headroom_kw == pytest.approx(1100 * (900 / 500 - 1), rel=0.02)
    assert row.no_fault_headroom_kw == pytest.approx(400 / amps_for(1) - 1100, rel=0.03)
    columns = list(pd.read_csv(tmp_path / "out" / "backup.csv"))
    assert columns[:5] == ["feeder", "load_kw", "worst_fault", "unrestored_kw", "headroom_kw"]
    headings = re.findall("<h2>(.*)</h2>", (tmp_path / "out" / "report.html").read_text())
    assert headings[0] == "Each feeder's backup"


@pytest.mark.parametrize(("share", "holds"), [(1, True), (1.03, False)])
def test_the_plan_holds_up_to_the_headroom_with_its_cold_load(study, share, holds):
    def grown(scale):
        head = load("head", "a2", 600 * scale)
        model = two_feeders(head, amps=amps_for(1500), near=0, far=500 * scale)
        return study(model, faults=["Bus.a1"], cold_load={"peak": 2})

    plan, row = cosim.plan(grown(1)), backup_of(grown(1)).loc["Line.breaker_a"]
    assert cosim.validate(grown(1 + share * row.headroom_kw / 1100), plan.steps).holds == holds


def test_a_plan_that_restores_nothing_has_no_headroom_to_tell(study):
    row = backup_of(study(two_feeders(amps=amps_for(1000), tied=""), **WARM)).loc["Line.breaker_b"]
    assert (row.unrestored_kw, pd.isna(row.headroom_kw)) == (100, True)
    assert row.no_fault_headroom_kw == pytest.approx(900, rel=0.02)


def test_no_tie_is_counted_among_the_limits(study, tmp_path):
    more = switch("spur", "b2", "s1"), line("long", "s1", "s2"), load("end", "s2", 70)
    cosim.sweep(study(two_feeders(*more, tied="")), tmp_path / "out", n_minus_1=True, workers=1)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<td>no tie</td>" in page.partition("What limits most often")[2].partition("</table>")[0]
