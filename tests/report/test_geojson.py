"""network.geojson: the state of each line and load, for a GIS."""

import json

import pytest
from models import FAULT, load, two_feeders

import cosim

KM_EAST = {"source": 0, "a1": 0, "a2": 1, "a3": 1, "a4": 1, "b1": 0, "b2": 1}
# At 60 degrees north a degree of longitude is 55.6 km.
DEGREES = {bus: (10 + km / 55.6, 60) for bus, km in KM_EAST.items()}
METRES = {bus: (500_000 + 1000 * km, 6_600_000) for bus, km in KM_EAST.items()}
DRAWING = {bus: (10 + 20 * km, 60) for bus, km in KM_EAST.items()}


def mapped(places):
    coordinates = "\n".join(f"SetBusXY bus={b} x={x} y={y}" for b, (x, y) in places.items())
    return two_feeders(load("lost", "a2", 50), after=coordinates)


def test_each_line_and_load_has_its_state_and_its_time(study, tmp_path):
    cosim.plan(study(mapped(DEGREES), **FAULT)).save(tmp_path / "out")
    found = json.loads((tmp_path / "out" / "network.geojson").read_text())
    features = {each["properties"]["element"]: each for each in found["features"]}

    def of(name):
        return tuple(features[name]["properties"][key] for key in ("state", "back_minute"))

    assert [of(f"Load.{name}") for name in ("far", "lost", "neighbour")] == [
        ("restored", 2),
        ("off", None),
        ("on", None),
    ]
    assert [of(f"Line.{name}") for name in ("fault", "sw_a3", "sw_a4", "backup")] == [
        ("faulted", None),
        ("open", None),
        ("live", 2),
        ("live", None),
    ]
    ends = features["Line.backup"]["geometry"]["coordinates"]
    assert ends == [list(DEGREES["b1"]), pytest.approx(DEGREES["b2"])]


@pytest.mark.parametrize(("places", "are_degrees"), [(DEGREES, True), (METRES, 0), (DRAWING, 0)])
def test_it_says_where_the_coordinates_are_not_degrees(study, tmp_path, places, are_degrees):
    cosim.plan(study(mapped(places), **FAULT)).save(tmp_path / "out")
    for name in ("network.geojson", "report.html"):
        text = (tmp_path / "out" / name).read_text()
        assert ("are not longitude and latitude" in text) == (not are_degrees)


def test_a_model_without_coordinates_has_no_map(study, tmp_path):
    cosim.plan(study(two_feeders(), **FAULT)).save(tmp_path / "out")
    assert not (tmp_path / "out" / "network.geojson").exists()
