"""`sweep --storms`, against exact enumeration and hand calculation."""

import json
import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from conftest import save_study
from models import circuit, line, load, switch

import cosim
from cosim.opendss.reading.loading import read_model
from cosim.storms.estimates import distribution, saving
from cosim.studies import worker
from cosim.studies.chance import chances_of_damage, draw_storms

# Three feeders with no tie: a customer is off until the crews have repaired that feeder's line.
CUSTOMERS, KM = {"a": 30, "b": 20, "c": 10}, {"a": 1, "b": 2, "c": 4}
MODEL = circuit(
    *(
        part
        for name, customers in CUSTOMERS.items()
        for part in (
            switch(f"breaker_{name}", "source", f"{name}1"),
            line(name, f"{name}1", f"{name}2", km=KM[name]),
            load(name, f"{name}2", 10 * customers, more=f"numcust={customers}"),
        )
    )
)
KEYS = {"repair": {"minutes": 60}, "storm": {"damage_per_km": {"Line.*": 0.2}}}
CHANCES = {f"Line.{name}": 1 - math.exp(-0.2 * km) for name, km in KM.items()}


def every_storm():
    for hits in product((False, True), repeat=3):
        chance = math.prod(
            p if hit else 1 - p for p, hit in zip(CHANCES.values(), hits, strict=True)
        )
        yield [name for name, hit in zip(CHANCES, hits, strict=True) if hit], chance


def chances(path):
    scenario = cosim.load_scenario(path)
    return chances_of_damage(read_model(scenario).network, scenario)


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    folder = tmp_path_factory.mktemp("season")
    path = save_study(folder, MODEL, **KEYS)
    result = cosim.sweep(path, folder / "out", storms=2000, seed=1, vary={"repair.crews": [1, 2]})
    return path, folder / "out", result


def test_the_drawn_figures_agree_with_enumeration(season):
    path, _, result = season
    exact, summary = {}, result.summary()["storms"]
    for crews, drawn in zip((1, 2), summary["studies"], strict=True):
        figures = exact[crews] = {"faults": sum(CHANCES.values())}
        for faults, chance in (storm for storm in every_storm() if storm[0]):
            overrides = {"repair.crews": crews}
            plan = cosim.plan(cosim.load_scenario(path, faults=faults, overrides=overrides))
            for key in ("customer_minutes", "unserved_kwh"):
                figures[key] = figures.get(key, 0) + chance * getattr(plan, key)
        for key, mean in figures.items():
            assert drawn[key]["low"] < mean < drawn[key]["high"] < 1.15 * mean
    saved = 100 * (1 - exact[2]["customer_minutes"] / exact[1]["customer_minutes"])
    assert summary["differences"][0]["low"] < saved < summary["differences"][0]["high"]
    assert result.answers[0].startswith("A second crew saves ")
    assert summary["undamaged"] / 2000 == pytest.approx(math.exp(-0.2 * 7), abs=0.02)


def test_equal_storms_are_planned_once_and_each_variant_meets_the_same(season):
    _, _, result = season
    assert len(result.table) == 2 * 7
    one, other = (own.faults.tolist() for _, own in result.season.storms.groupby("study"))
    assert one == other
    assert result.table.storms.sum() == 2 * sum(map(bool, one))


def test_the_curve_and_the_blame_add_up_to_the_mean(season):
    _, out, result = season
    figures = result.season.figures[0]
    curve = pd.read_csv(out / "resilience.csv")
    assert list(curve)[:5] == [
        "minute",
        *(f"customers_off_{word}" for word in ("mean", "p5", "p50", "p95")),
    ]
    curve, mean = curve[curve.study == figures["study"]], figures["customer_minutes"]["mean"]
    assert curve.customers_off_mean.sum() == pytest.approx(mean, rel=1e-3)
    assert (curve.customers_off_p5.max(), curve.customers_off_p95.max()) == (0, 50)
    blame = result.season.costliest.query("study == @figures['study']").set_index("element")
    assert blame.customer_minutes.sum() == pytest.approx(mean, rel=1e-4)
    # The largest feeder is repaired first, so its customers wait about 60 minutes in any storm.
    assert blame.customer_minutes["Line.a"] / (30 * blame.storms["Line.a"] / 2000) == pytest.approx(
        62, abs=2
    )


def test_the_same_seed_gives_the_same_tables_on_one_worker_or_two(study, tmp_path):
    path, options = study(MODEL, **KEYS), {"storms": 6, "draw": {"cold_load.peak": (1.5, 3)}}
    for workers, seed in ((1, 3), (2, 3), (2, 4)):
        cosim.sweep(path, tmp_path / f"{workers}_{seed}", seed=seed, workers=workers, **options)
    for name in ("storms", "resilience", "costliest"):
        one, two, other = (
            (tmp_path / f / f"{name}.csv").read_text() for f in ("1_3", "2_3", "2_4")
        )
        assert one == two != other


def test_a_longer_season_resumes_a_shorter_one(study, tmp_path):
    path, calls = study(MODEL, **KEYS), []
    first = cosim.sweep(path, tmp_path / "out", storms=4, workers=1)
    more = cosim.sweep(path, tmp_path / "out", storms=40, progress=lambda *now: calls.append(now))
    assert more.season.storms.head(4).equals(first.season.storms)
    assert calls[0] == (len(first.table), len(more.table))


def test_a_drawn_key_reaches_the_plan_and_a_count_stays_whole(study, cli, tmp_path):
    draws = "--draw", "repair.minutes=30:90", "--draw", "repair.crews=1:3"
    path = study(MODEL, storm={"damage": {"Line.a": 1}})
    done = cli("sweep", path, "--storms", 9, *draws, "-o", "out", "--json")
    storms = pd.read_csv(tmp_path / "out" / "storms.csv")
    assert (set(storms["repair.crews"]), storms["repair.minutes"].nunique()) == ({1, 2, 3}, 9)
    waits = storms.customer_minutes / 30 - storms["repair.minutes"]
    assert waits.between(0, 3).all()
    summary = json.loads(done.stdout)["storms"]
    assert (summary["count"], summary["undamaged"], summary["faults"]["mean"]) == (9, 0, 1)


def test_a_key_is_drawn_for_each_case_of_any_sweep(study):
    result = cosim.sweep(study(MODEL), n_minus_1=True, draw={"load_scale": (0.5, 1)}, workers=1)
    row = result.table.set_index("faults").loc["Bus.a1"]
    assert row.lost_kw == pytest.approx(300 * row.load_scale, abs=0.01)
    assert result.table.load_scale.is_unique


def test_a_failed_case_is_counted_and_named(study, monkeypatch):
    run = worker.Worker.run

    def failing(self, scenario, files):
        is_worst = len(scenario.faults) == 3
        return worker.Outcome("crashed", "it died") if is_worst else run(self, scenario, files)

    monkeypatch.setattr(worker.Worker, "run", failing)
    result = cosim.sweep(study(MODEL, **KEYS), storms=200, workers=1)
    (case,) = result.table.query("status == 'crashed'").itertuples()
    figures = result.summary()["storms"]
    assert (figures["count"], figures["failed"], result.failed) == (200, case.storms, 1)
    assert f"for {case.storms} of 200 storms: {case.case}. The costs leave" in result.answers[-1]


def test_a_season_with_no_damage_has_its_page(study, cli, tmp_path):
    done = cli("sweep", study(MODEL, storm={"damage": 0}), "--storms", 5, "-o", "out")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "Nothing is damaged in 5 storms.")
    assert pd.read_csv(tmp_path / "out" / "resilience.csv").customers_off_p95.max() == 0


@pytest.mark.parametrize(
    "table",
    [
        "element,chance\nLine.b,0.25\n",
        "\ufeffAsset ID;Probability of failure\r\nLINE.B ;0,25\r\n\r\n",
        "Fragility, 2026\nLine,Chance (%)\nb,25\n",
        "element\tchance\nLine.b\t25 %\n",
    ],
)
def test_a_table_overrules_the_chance_and_the_rate(study, tmp_path, table):
    (tmp_path / "fragility.csv").write_text(table, "utf-8")
    storm = KEYS["storm"] | {"damage": {"Line.?": 0.5}, "file": "fragility.csv"}
    either = {name: 1 - 0.5 * (1 - chance) for name, chance in CHANCES.items()}
    assert chances(study(MODEL, storm=storm)) == pytest.approx(either | {"Line.b": 0.25})


def test_one_more_line_leaves_the_damage_of_the_others_as_it_was(study):
    def drawn(model):
        scenario = cosim.load_scenario(study(model, **KEYS))
        storms = draw_storms(read_model(scenario).network, scenario, 50, 0)
        return [set(faults) - {"Line.added"} for faults in storms]

    added = MODEL.replace("New Load.a", f"{line('added', 'a2', 'a3')}\nNew Load.a")
    assert drawn(added) == drawn(MODEL)


@pytest.mark.parametrize(
    ("storm", "flags", "message"),
    [
        ({"damage": {"Line.*": 1.5}}, (), "study.toml: storm.damage.Line.*: should be less than"),
        ({"damage": {"Pole.*": 0.1}}, (), 'study.toml: storm.damage: no element "Pole.*"'),
        ({"damage_per_km": {"Line.d": 1}}, (), 'storm.damage_per_km: no line "Line.d"'),
        ({}, (), "study.toml: storm: --storms needs one of"),
        ({"file": "above.csv"}, (), "chance: should be from 0 to 1"),
        ({"file": "unknown.csv"}, (), 'element: no element "Line.x"'),
        ({"file": "twice.csv"}, (), "has another chance above"),
        ({"damage": 0.1}, ("--draw", "load_scale=2"), "write KEY=LOW:HIGH"),
        ({"damage": 0.1}, ("--draw", "load_scale=2:1"), "give the lowest value first"),
        ({"damage": 0.1}, ("--draw", "load_scale=-1:1"), "load_scale: should be greater than 0"),
        ({"damage": 0.1}, ("--n-1",), "cannot go with --n-1"),
    ],
)
def test_bad_input_is_refused_before_any_work(study, cli, tmp_path, storm, flags, message):
    rows = {"above": "Line.a,2", "unknown": "Line.x,0.1", "twice": "Line.a,0.1\nline.a,0.2"}
    for name, text in rows.items():
        (tmp_path / f"{name}.csv").write_text(f"element,chance\n{text}\n")
    done = cli("sweep", study(MODEL, storm=storm), "--storms", 5, *flags, "-o", "out")
    assert (done.returncode, (tmp_path / "out").exists()) == (2, False)
    assert message in done.stderr


def test_the_intervals_are_students():
    """With 3 degrees of freedom, t is 3.182."""
    found = distribution(np.array([10.0, 12, 14, 16]))
    assert found["high"] == pytest.approx(13 + 3.182 * math.sqrt(20 / 3) / 2, abs=0.01)
    before = np.array([0.0, 10, 500, 90])
    assert saving(before, 0.8 * before) == {"saved_percent": 20, "low": 20, "high": 20}
