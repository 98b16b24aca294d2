"""The indices against a calculation by hand.

    source -breaker- A -remote- B -manual- C

A is 2 km with 100 customers and 100 kW; B 3 km, 200 and 200 kW; C 1 km, 50 and 50 kW.
A has a fused lateral L (0.5 km, 50 customers, 25 kW). C has a remote tie to a feeder that never
fails, with 100 customers. That makes 500 customers.

Lines fail 0.1 times per km and year. A fault takes 60 minutes to locate and 4 hours to repair,
so whoever waits for the repair is off for 300 minutes.
"""

from dataclasses import astuple

import pytest
from models import circuit, line, load, switch, tie

import cosim
from cosim.assessment.indices import Interruption, event_indices

MODEL = circuit(
    switch("breaker", "source", "a1"),
    line("a", "a1", "a2", 2),
    load("a", "a2", 100, more="numcust=100"),
    switch("fuse", "a2", "l1"),
    line("l", "l1", "l2", 0.5),
    load("l", "l2", 25, more="numcust=50"),
    switch("remote", "a2", "b1"),
    line("b", "b1", "b2", 3),
    load("b", "b2", 200, more="numcust=200"),
    switch("manual", "b2", "c1"),
    line("c", "c1", "c2", 1),
    load("c", "c2", 50, more="numcust=50"),
    switch("other", "source", "o"),
    load("o", "o", 80, more="numcust=100"),
    tie("tie", "c2", "o"),
)
SWITCHING = {"protective": ["Line.breaker", "Line.fuse"], "manual": ["Line.manual", "Line.fuse"]}
SWITCHING |= {"isolate_first": False}
RATES = {"failures_per_km_year": 0.1, "repair_hours": 4}


def years(study, model=MODEL, rates=RATES, **keys):
    path = study(model, switching=SWITCHING, reliability=rates, **keys)
    return cosim.sweep(path, n_minus_1=True).reliability.set_index("restoration")


def test_a_year_with_and_without_restoration(study):
    # For each fault: how many a year, and the minutes off of A, L, B and C.
    faults = [
        (0.2, (300, 300, 62, 62)),  # on A: open the remote switch, close the tie
        (0.05, (0, 300, 0, 0)),  # on L: its fuse blows
        (0.3, (62, 62, 300, 93)),  # on B: open remote, close breaker; open manual (30), close tie
        (0.1, (91, 91, 91, 300)),  # on C: open manual (30), close breaker
    ]
    customers, kw = (100, 50, 200, 50), (100, 25, 200, 50)

    def weighted(weights, minutes_of):
        return sum(
            rate * w * minutes_of(m)
            for rate, off in faults
            for w, m in zip(weights, off, strict=True)
        )

    found = years(study)
    for word, minutes_of in (("with", lambda m: m), ("without", lambda m: 300 * bool(m))):
        saifi, saidi = weighted(customers, bool) / 500, weighted(customers, minutes_of) / 500
        assert saifi == pytest.approx(0.485)
        assert found.loc[word].drop("study").to_dict() == pytest.approx(
            {
                "saifi": saifi,
                "saidi_minutes": saidi,
                "caidi_minutes": saidi / saifi,
                "maifi": 0,
                "ens_kwh": weighted(kw, minutes_of) / 60,
            }
        )


def test_one_event_in_which_a_quick_return_is_momentary(study):
    path = study(MODEL, faults=["Line.a"], switching=SWITCHING, reliability=RATES, outage_minutes=3)
    indices = cosim.plan(path).summary()["reliability"]["with_restoration"]
    assert indices == pytest.approx(
        {
            "saifi": 150 / 500,
            "saidi_minutes": 150 * 243 / 500,
            "caidi_minutes": 243,
            "maifi": 250 / 500,  # off for 5 minutes exactly, which is not over 5
            "ens_kwh": (125 * 243 + 250 * 5) / 60,
        }
    )


def test_the_models_own_rates_count_only_on_request(study):
    model = MODEL.replace("units=km", "units=km faultrate=0.2 pctperm=50 repair=4")
    assert years(study, model, {}).empty
    assert years(study, model, {"use_model_rates": True}).saifi["with"] == pytest.approx(0.485)


def test_a_length_without_a_unit_needs_a_word_from_the_user(study):
    model = MODEL.replace("units=km", "")
    with pytest.raises(cosim.InputError, match=r"reliability\.length_unit: .* Line\.a"):
        years(study, model)
    assert years(study, model, RATES | {"length_unit": "mi"}).saifi["with"] == pytest.approx(
        0.485 * 1.609344
    )


def test_a_rate_without_a_repair_time_is_refused(study):
    with pytest.raises(cosim.InputError, match=r"reliability\.repair_hours"):
        years(study, rates={"failures_per_km_year": {"Line.b": 0.3}})


@pytest.mark.parametrize(
    ("end", "restoring", "minutes"),
    [(20, True, 80), (150, True, 160), (None, True, 160), (20, False, 160), (-55, True, 5)],
)
def test_an_interruption_ends_with_its_restoration_or_the_repair(end, restoring, minutes):
    lost = Interruption(-60, end, customers=10, kw=30, lost=True)
    after_the_repair = Interruption(101, 103, customers=10, kw=30, lost=False)
    found = event_indices([lost, after_the_repair], customers=40, repaired=100, restoring=restoring)
    sustained = (0.25, minutes / 4, 0) if minutes > 5 else (0, 0, 0.25)
    assert astuple(found) == pytest.approx((*sustained, minutes / 2))


def test_each_interruption_has_its_start_and_its_end(study):
    order = [
        (1, "open", "remote"),
        (2, "open", "other"),
        (5, "close", "other"),
        (9, "close", "tie"),
    ]
    steps = [dict(zip(("minute", "action", "element"), row, strict=True)) for row in order]
    result = cosim.validate(study(MODEL, faults=["Line.a"], switching=SWITCHING), steps)
    found = result.summary()["reliability"]["interruptions"]
    assert [(i["start"], i["end"], i["customers"], i["lost"]) for i in found] == [
        (2, 5, 100, False),
        (-60, 9, 250, True),
        (-60, None, 150, True),
    ]
