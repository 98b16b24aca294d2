"""Each page opens with the answer that its reader came for. Tried in a real browser."""

import base64
import io
import re

import openpyxl
import pytest
from conftest import save_study
from models import FAULT, WARM, amps_for, circuit, line, load, steps_of, switch, tie, two_feeders
from pages import STUDY, box_in_view, overlap
from pypdf import PdfReader
from selenium.webdriver import Keys
from selenium.webdriver.common.print_page_options import PrintOptions

import cosim
from cosim.assessment import reasons
from cosim.studies.start_hours import try_start_hours

EVENING = "New Loadshape.day npts=4 interval=6 mult=[0.3 0.3 1 0.3]\nBatchEdit Load..* daily=day"


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """The folder that has one of each kind."""
    folder, models = tmp_path_factory.mktemp("answers"), tmp_path_factory.mktemp("models")
    cosim.plan("example:riverside", alternatives=2).save(folder / "fault")
    cosim.plan("example:riverside_storm").save(folder / "storm", start="8:00")
    weak = two_feeders(load("lost", "a2", 50), amps=amps_for(400))
    cosim.sweep(save_study(models, weak, "weak", **WARM), folder / "n_1", n_minus_1=True, workers=1)
    shaped = two_feeders(EVENING, amps=amps_for(400))
    keys = {"time": {"shapes": "daily"}, "switching": {"horizon_minutes": 180}}
    path = save_study(models, shaped, "work", work=["Line.fault"], repair={"minutes": 30}, **keys)
    try_start_hours(cosim.load_scenario(path), folder / "when", 6, 1, None)
    path = save_study(models, two_feeders(EVENING, amps=amps_for(80)), "series", **keys)
    cosim.series(path, folder / "series", hours=24, interval=360)
    new_tie = {"name": "tie_ab", "cost": 1, "commands": tie("tie", "b2", "a4").split("\n")}
    rates = {"failures_per_year": {"Line.fault": 1}, "repair_hours": 4}
    path = save_study(
        models, two_feeders(tied=""), "invest", candidate=[new_tie], reliability=rates
    )
    cosim.invest(path, 1, folder / "invest", workers=1)
    storms = {"storm": {"damage": {"Line.fault": 0.5}}, "repair": {"minutes": 60}}
    path = save_study(models, weak, "season", **storms)
    cosim.sweep(path, folder / "season", storms=20, vary={"limits.max_loading": [100, 300]})
    cosim.pickup(save_study(models, weak, "pickup"), [60], folder / "pickup")
    return folder


def search(find, name):
    find("#search")[0].clear()
    find("#search")[0].send_keys(name, Keys.ENTER)
    return find("#found")[0].text


def cells(row):
    return [cell.text for cell in row.find_elements("css selector", "td")]


def test_each_dark_zone_has_a_name_and_a_checked_reason(show, study, tmp_path, monkeypatch):
    monkeypatch.setattr(reasons, "_LEAST_PROBES", 1)  # as if the network were large
    monkeypatch.setattr(reasons, "_PROBED_NODES", 1)
    parts = [switch("breaker", "source", "b1"), line("backup", "b1", "b2", amps=amps_for(50))]
    for n in range(3):
        parts += [switch(f"head{n}", "source", f"f{n}"), switch(f"in{n}", f"f{n}", f"near{n}")]
        parts += [switch(f"on{n}", f"near{n}", f"far{n}"), tie(f"tie{n}", "b2", f"near{n}")]
        parts += [load(f"near{n}", f"near{n}", 100), load(f"far{n}", f"far{n}", 100)]
    cosim.plan(study(circuit(*parts), faults=["Bus.f?"])).save(tmp_path / "out")
    rows = map(cells, show(tmp_path / "out")("#why-not-more + table tbody tr"))
    why = {zone: reason for _, zones, reason in rows for zone in zones.split(", ")}
    for n in range(3):
        assert why.pop(f"Bus.f{n}") == "it is faulted"
        for zone in (f"Bus.near{n}", f"Bus.far{n}"):
            assert re.search(rf"through Line.tie{n}.*, Line.backup is at \d+", why.pop(zone))
    assert why == {}


def test_an_alternative_has_its_report_and_sheet_one_click_away(show, pages):
    find = show(pages / "fault")
    kw = cells(find("#alternatives tbody tr")[0])[1]
    report, sheet = find("#alternatives a")[:2]
    workbook = pages / "fault" / sheet.get_dom_attribute("href")
    assert "alternative 1" in openpyxl.load_workbook(workbook).active["A1"].value
    assert f"{cosim.validate('example:riverside', workbook).restored_kw:,.0f}" == kw
    report.click()
    assert find("h1")[0].text == "Switching order: riverside, alternative 1"
    assert f"restores {kw} of" in find("#verdict")[0].text


@pytest.mark.parametrize("cm", [(21.0, 29.7), (21.59, 27.94)], ids=["A4", "Letter"])
@pytest.mark.parametrize("page", ["fault", "storm"])
def test_each_printed_page_says_that_it_is_a_study_and_has_a_number(show, pages, browser, page, cm):
    show(pages / page)
    paper = PrintOptions()
    paper.page_width, paper.page_height = cm
    printed = PdfReader(io.BytesIO(base64.b64decode(browser.print_page(paper)))).pages
    assert len(printed) > 2
    for number, each in enumerate(printed, start=1):
        text = " ".join(each.extract_text().split())
        assert STUDY in text
        assert f"Page {number} of {len(printed)}" in text


def test_a_bus_is_found_with_its_phase_and_the_view_stays(show, pages):
    find = show(pages / "fault")
    assert search(find, "Bus.s2.1") == "Marked: Bus.s2"
    for _ in range(3):
        find("#closer")[0].click()
    view = box_in_view(find)
    for _ in range(3):
        find("#later")[0].click()
        assert box_in_view(find) == pytest.approx(view, abs=0.01)
    assert overlap(find("#marker circle")[0].rect, find("#diagram")[0].rect)


def test_a_failing_order_opens_at_the_step_that_fails(show, study, tmp_path):
    path = study(two_feeders(amps=amps_for(400)), **WARM)
    cosim.validate(path, steps_of("1 open sw_a3; 2 close tie; 3 open sw_a4")).save(tmp_path / "out")
    find = show(tmp_path / "out")
    assert find("#minute")[0].text == "Step 2, minute 2"
    assert find("#diagram .breach.now")


def test_a_re_plan_says_what_now_is_and_what_is_locked(show, study, tmp_path):
    log = [{"minute": 1, "action": "open", "element": "Line.sw_a3"}]
    path = study(two_feeders(), log=log, now=20, switching={"locked": ["Line.sw_a4"]}, **FAULT)
    cosim.plan(path).save(tmp_path / "out", start="14:05")
    now, locked = show(tmp_path / "out", 390)("#key-figures div")[:2]
    assert (now.text, locked.text) == ("Now\n14:25, with 1 step done", "Locked\nLine.sw_a4")
    assert locked.rect["y"] < 600


def test_a_battery_has_its_energy_at_the_last_step_and_at_the_horizon(show, study, tmp_path):
    battery = {"name": "store", "bus": "a4", "kw": 600, "kvar": 300, "kwh": 2000}
    keys = WARM | {"generator": [battery], "switching": {"horizon_minutes": 62}}
    steps = [
        *steps_of("1 open sw_a3"),
        {"minute": 2, "action": "close", "element": "Generator.store"},
    ]
    cosim.validate(study(two_feeders(tied=""), **keys), steps).save(tmp_path / "out")
    assert show(tmp_path / "out")("#key-figures div")[-1].text == (
        "Energy left in Generator.store\n"
        "2,000 kWh at the last step (minute 2), and 1,500 kWh at the horizon (minute 62)"
    )


def test_a_load_is_found_with_its_times_and_what_it_waits_for(show, study, tmp_path):
    cosim.plan(study(two_feeders(tied=""), repair={"minutes": 60}, **FAULT)).save(
        tmp_path / "out", start="8:00"
    )
    find = show(tmp_path / "out")
    back = find("#order .time")[-1].text
    assert search(find, "far") == (
        f"Marked: Load.far. Off at 08:00, back at {back}: it waits for the repair of Line.fault."
    )
    assert search(find, "neighbour") == "Marked: Load.neighbour. It keeps its supply."


def test_each_crew_has_a_name_and_a_list_of_its_own(show, pages):
    find = show(pages / "storm")
    lists = {
        table.text.partition("\n")[0]: list(
            map(cells, table.find_elements("css selector", "tbody tr"))
        )
        for table in find("#crews table")
    }
    assert list(lists) == ["Repair crew 1", "Repair crew 2", "Switching crew 1"]
    for crew, jobs in lists.items():
        rows = (cells(row) for row in find("#order [data-scene]"))
        on_the_sheet = [row[0] for row in rows if row[3] == crew.lower()]
        assert ", ".join(steps for steps, _, _ in jobs) == ", ".join(on_the_sheet) != ""


def test_when_names_the_hours_to_take_and_to_avoid(show, pages):
    """The backup line can carry the work's load at any time but the evening's peak."""
    find = show(pages / "when")
    assert find("h1")[0].text == "When to do the work on Line.fault"
    take, avoid = (each.text for each in find("#verdict div")[:2])
    assert take.startswith("Start the work on Line.fault from 00:00 to 12:00: ")
    assert avoid.startswith("Avoid a start at 18:00: ")
    assert [cells(row)[:2] for row in find("#jobs .avoid")] == [["avoid", "18:00"]]
    assert len(find("#jobs .take")) == 3
    axis = find("figure svg")[0].get_attribute("innerHTML")
    assert (">18:00<" in axis, "start_hour" in axis) == (True, False)


def test_n_minus_1_names_the_weak_feeder_the_worst_fault_and_the_main_limit(show, pages):
    find = show(pages / "n_1")
    assert [each.text for each in find("#verdict div")] == [
        "The feeder of Line.breaker_a lacks backup most: a fault on it leaves up to 300 kW off "
        "outside the faulted zone.",
        "The worst fault is Bus.source: 0 kW stay off in the faulted zone, and 650 kW outside it. "
        "On a feeder it is Bus.a1: 50 kW stay off in the faulted zone, and 300 kW outside it.",
        "The main limit is the want of a tie: it keeps load off in 1 case, 650 kW in all.",
    ]
    assert cells(find("#backup tbody tr")[0])[:5] == [
        "Line.breaker_a",
        "550",
        "Bus.a1",
        "50",
        "300",
    ]


def test_a_series_says_which_limit_is_broken_where_and_when(show, pages):
    find = show(pages / "series")
    assert find("#verdict div")[0].text == "A rating is exceeded at Line.backup, at 18:00 on day 1."
    assert len(find("#breaches tbody tr")) == 1
    assert "highest loading" in find("#loading svg")[0].get_attribute("innerHTML")


def test_invest_says_what_to_build_in_words(show, pages):
    find = show(pages / "invest")
    assert find("#verdict")[0].text.startswith("Build a tie from b2 to a4 (tie_ab).")
    assert find("#to-build li")[0].text == "a tie from b2 to a4 (tie_ab)"


def test_a_season_opens_with_the_difference_and_its_interval(show, pages):
    assert re.match(
        r"Against limits.max_loading = 100, limits.max_loading = 300 saves \d+ % of the "
        r"customer minutes \(\d+ to \d+ %\)",
        show(pages / "season")("#verdict")[0].text,
    )


@pytest.mark.parametrize(
    "page", ["fault", "storm", "n_1", "when", "series", "invest", "season", "pickup"]
)
def test_on_a_phone_each_chart_is_in_view_and_can_be_read(show, pages, browser, page):
    show(pages / page, 390)
    flaws = """
        const isShown = (text) => text.getBoundingClientRect().width > 0;
        const flaws = document.documentElement.scrollWidth > 390 ? ["the page scrolls"] : [];
        for (const chart of document.querySelectorAll("figure svg, svg.map, #diagram")) {
          const frame = chart.getBoundingClientRect();
          if (frame.right > 390) flaws.push("a chart is cut");
          const texts = frame.width ? [...chart.querySelectorAll("text")].filter(isShown) : [];
          const boxes = texts.map((text) => text.getBoundingClientRect());
          boxes.forEach((box, n) => {
            const { a, b } = texts[n].getScreenCTM();
            const pixels = parseFloat(getComputedStyle(texts[n]).fontSize) * Math.hypot(a, b);
            const isCut = box.left < frame.left - 1 || box.right > frame.right + 1;
            const overprints = boxes.slice(0, n).some((other) =>
              box.left < other.right - 1 && other.left < box.right - 1 &&
              box.top < other.bottom - 3 && other.top < box.bottom - 3);
            if (pixels < 8.5 || isCut || overprints) flaws.push(texts[n].textContent);
          });
        }
        return flaws"""
    assert browser.execute_script(flaws) == []
    assert browser.get_log("browser") == []
