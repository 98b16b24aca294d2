"""The thermal model, beside hand calculation."""

from dataclasses import replace

import numpy as np
import pytest
from models import FAULT, two_feeders

import cosim
from cosim.cold_load.appliances import WATER_HEATER, Debts
from cosim.cold_load.homes import simulate_homes
from cosim.cold_load.houses import BTU_PER_KWH, Equipment, Houses, Indoors
from cosim.inputs.schema import Homes

NONE = Equipment(np.zeros(1), np.zeros(1))
# It loses 500 * (70 - 20) = 25,000 Btu an hour, which is half of what its heater gives.
HOUSE = Houses(
    20,
    *np.array([[500], [7500], [800], [3200], [70], [76], [2]], dtype=float),
    heater=Equipment(np.array([50_000.0]), np.array([50_000 / BTU_PER_KWH])),
    strips=NONE,
    cooler=NONE,
    other_kw=0,
    gain=0,
)


def kw_through(model, minutes, has_supply=True):
    return np.array([model.pass_a_minute(np.array([has_supply]))[0] for _ in range(minutes)])


def test_a_house_with_no_supply_cools_by_two_exponentials():
    """800 * 3200 s**2 + (3200 * 8000 + 800 * 7500) s + 500 * 7500 = 0, per hour."""
    slow, fast = -0.11983, -12.2239
    share = (-500 / 800 - fast) / (slow - fast)  # at first only the air loses heat
    house = Indoors(HOUSE, np.zeros(1))
    for hours in (1, 2, 3, 4):
        assert kw_through(house, 60, has_supply=False).sum() == 0
        expected = 20 + 50 * (share * np.exp(slow * hours) + (1 - share) * np.exp(fast * hours))
        assert house.air.item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("outdoor", "duty"), [(20, 0.5), (45, 0.25), (-40, 1)])
def test_the_duty_cycle_is_the_loss_over_the_heaters_output(outdoor, duty):
    kw = kw_through(Indoors(replace(HOUSE, outdoor=outdoor), np.zeros(1)), 1440)
    assert (kw > 0).mean() == pytest.approx(duty, abs=0.01)


def test_the_energy_owed_is_what_was_missed_less_the_loss_that_a_colder_house_saves():
    house, degree_hours = Indoors(HOUSE, np.zeros(1)), 0
    drawn_kwh = 0
    for minute in range(720):
        drawn_kwh += kw_through(house, 1, has_supply=minute >= 120).item() / 60
        degree_hours += (70 - house.air.item()) / 60
    owed_btu = drawn_kwh * BTU_PER_KWH - 10 * 25_000
    assert owed_btu == pytest.approx(2 * 25_000 - 500 * degree_hours, rel=0.05)
    assert 0.6 < owed_btu / (2 * 25_000) < 0.9


def test_strips_take_over_after_an_outage_and_not_before():
    pump = Equipment(np.array([30_000.0]), np.array([3.0]))
    house = Indoors(replace(HOUSE, heater=pump, strips=HOUSE.heater), np.zeros(1))
    assert kw_through(house, 300).max() == 3
    kw_through(house, 60, has_supply=False)
    assert kw_through(house, 5).min() == HOUSE.heater.kw


@pytest.mark.parametrize(("hours", "kwh"), [(6, 2.5), (48, 8.8)])
def test_a_water_heater_owes_what_was_drawn_up_to_a_whole_tank(hours, kwh):
    """It pays that off at 4.5 kW, less the 10 kWh a day that are drawn meanwhile."""
    heater = Debts(WATER_HEATER, np.ones(1), phase=np.array([10 / 24 / 4.5]))
    kw_through(heater, 60 * hours, has_supply=False)
    assert kw_through(heater, 200).argmin() == pytest.approx(60 * kwh / (4.5 - 10 / 24), abs=1)


def test_mild_weather_gives_a_higher_multiple_of_a_smaller_demand_for_a_shorter_time():
    frost, mild = (simulate_homes(Homes(resistance_heat=1), celsius) for celsius in (-15, 5))
    assert mild.curve.peak > 1.5 * frost.curve.peak > 1.5
    assert mild.normal_kw < 0.6 * frost.normal_kw
    assert mild.curve.cooling_minutes(120) < frost.curve.cooling_minutes(120) / 2
    # All heaters run at the peak, whatever the weather.
    assert mild.curve.peak * mild.normal_kw == pytest.approx(
        frost.curve.peak * frost.normal_kw, rel=0.01
    )
    assert (frost.curve.factors[:, -1] == 1).all()


def test_the_models_temperature_scales_only_the_loads_that_have_homes(study):
    homes = {"resistance_heat": 1}
    keys = {"weather": {"celsius": 5, "model_celsius": -15}}
    keys["cold_load"] = {"group": [{"loads": ["Load.far"], "homes": homes}]}
    plan = cosim.plan(study(two_feeders(), **FAULT, **keys))
    frost, mild = (simulate_homes(Homes(**homes), celsius) for celsius in (-15, 5))
    assert plan.lost_kw == pytest.approx(300 + 200 * mild.normal_kw / frost.normal_kw, abs=0.01)
    said = plan.summary()["cold_load"]["sentence"]
    assert said.startswith("for Load.far, up to")
    assert "simulated homes at 5 °C (100 % resistance heat)" in said
    assert said.endswith(
        "the other loads, up to 2.00 times normal, assumed, since the scenario gives none."
    )


def test_the_example_plans_otherwise_on_a_mild_day():
    scenario = cosim.load_scenario("example:riverside_winter")
    frost, mild = (cosim.plan(scenario.changed({"weather.celsius": c})) for c in (-12, 10))
    assert (frost.verified, mild.verified) == (True, True)
    assert frost.restored_kw / frost.lost_kw < mild.restored_kw / mild.lost_kw or (
        mild.summary()["minutes"] < frost.summary()["minutes"] / 2
    )
    assert not cosim.validate(scenario, mild).holds
