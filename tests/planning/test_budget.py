"""One budget of counted work, and the settings that the manual promises to keep few."""

from conftest import ROOT

from cosim.base import settings
from cosim.base.budget import Budget, Mechanism, work_allowed
from cosim.base.clock import Clock


def test_what_a_share_spends_is_spent_of_the_whole():
    clock = Clock(60)
    whole = Budget(clock, 10)
    clock.work += 3
    share = whole.share(0.2)
    clock.work += 1.5
    assert (share.spent, share.is_spent, whole.spent) == (1.5, False, 4.5)
    clock.work += 0.5
    assert share.is_spent
    assert whole.share_left == 0.5


def test_only_a_time_limit_above_the_usual_one_changes_the_work():
    usual = work_allowed(nodes=1000, faults=2, time_limit=60)
    assert work_allowed(1000, 2, 5) == usual
    assert work_allowed(1000, 2, 180) == 3 * usual


def test_the_manual_names_each_mechanism_and_the_settings_stay_few():
    for page in ("method", "benchmark"):
        text = (ROOT / "docs" / f"{page}.md").read_text("utf-8").lower()
        assert [each for each in Mechanism if each.value not in text] == []
    assert len(Mechanism) <= 12
    assert sum(name.isupper() for name in vars(settings)) <= 40
