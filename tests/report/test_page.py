"""The report at a glance, in a real browser: its first screen, the diagram, phones and paper."""

import base64
import io
import math
import re
from itertools import pairwise

import pytest
from models import FAULT, WARM, amps_for, load, steps_of, two_feeders
from pages import STUDY, box_in_view, overlap
from pypdf import PdfReader
from selenium.webdriver import ActionChains, Keys

import cosim
from cosim.inputs.scenario import as_scenario
from cosim.opendss.reading.loading import read_model
from cosim.report.layout import lay_out


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    plan = cosim.plan("example:riverside")
    plan.save(folder / "fault", start="14:05")
    heavier = cosim.load_scenario("example:riverside", overrides={"load_scale": 1.5})
    cosim.validate(heavier, plan.steps).save(folder / "failing")
    cosim.plan("example:riverside_storm").save(folder / "storm", start="8:00")
    cosim.sweep("example:riverside", folder / "sweep", n_minus_1=True, workers=1)
    return {each.name: (each / "report.html").as_uri() for each in folder.iterdir()}


def test_the_first_screen_has_the_key_figures(show, study, tmp_path):
    model = two_feeders(load("lost", "a2", 50, more="numcust=4"), amps=amps_for(1000))
    model = model.replace("Load.far", "Load.far numcust=7")
    plan = cosim.plan(study(model, **WARM))
    plan.save(tmp_path / "out", start="14:05")
    find = show(tmp_path / "out")
    figures = dict(box.text.split("\n") for box in find("#key-figures div"))
    lowest = plan.voltages().query("status != 'dead'").voltage_pu.min()
    assert figures.pop("Lowest voltage").startswith(f"{lowest:.4f} pu on Bus.a3")
    assert figures == {
        "Off": "12 customers, 550 kW",
        "Back": "8 customers, 500 kW; the last at 14:07",
        "Still off": "4 customers, 50 kW",
        "Highest loading": "60.1 % on Line.backup, at 14:07",
    }
    assert max(box.rect["y"] + box.rect["height"] for box in find("#key-figures div")) < 400


def test_a_failing_order_has_one_figure_one_number_and_one_clock(show, study, cli, tmp_path):
    path = study(two_feeders(amps=amps_for(900)), **FAULT)
    steps = steps_of("1 open sw_a3; 2 close tie")
    cosim.validate(path, steps).save(tmp_path / "out", start="23:59")
    find = show(tmp_path / "out")
    (row,) = find("#order .violated")
    reading = re.search(r"Line.backup is at [\d.]+ %", row.text)[0]
    assert row.text.startswith("2 00:01")
    assert f"at 00:01, after step 2: {reading}" in find("#verdict")[0].text
    assert find("#violations td")[0].text == "2"
    terminal = cli("validate", path, "out/plan.json", "--start", "23:59").stdout
    assert re.search(r"^\s*2\s+00:01\s+close\s+Line.tie", terminal, re.MULTILINE)
    assert f"2 00:01 {reading}" in " ".join(terminal.split())
    charts = " ".join(chart.get_attribute("innerHTML") for chart in find("figure svg"))
    assert ("time of day" in charts, ">minute" in charts) == (True, False)


def test_the_page_says_why_it_has_more_steps_than_operations(show, pages):
    text = show(pages["storm"])("#about-the-order")[0].text
    counts = re.search(r"has (\d+) steps: (\d+) operations .*, (\d+) on loads", text)
    steps, operations, others = map(int, counts.groups())
    assert show(pages["storm"])("#order .step")[-1].text == str(steps) == str(operations + others)


def test_an_automatic_layout_draws_no_tie_through_another_zone():
    scenario = as_scenario("example:rbts_bus2")
    network = read_model(scenario).network
    layout = lay_out(network)
    ties = [name for name in layout.switches if not network.switches[name].closed]
    assert (layout.schematic, len(ties) > 1) == (True, True)
    for name in ties:
        others = set(layout.dots) - set(network.switches[name].zones)
        for (x1, y1), (x2, y2) in pairwise(layout.switches[name]):
            along = [(x1 + (x2 - x1) * n / 200, y1 + (y2 - y1) * n / 200) for n in range(201)]
            for zone in others:
                assert min(math.dist(layout.places[zone], at) for at in along) > layout.dots[zone]


def test_dark_zones_and_steps_have_plain_labels_that_leave_a_generator_clear(show, tmp_path):
    cosim.plan("example:riverside_generator").save(tmp_path)
    find = show(tmp_path)
    shown = [label for label in find(".label text") if label.is_displayed()]
    assert any(re.fullmatch(r"Bus.n\d is dark: [\d,]+ kW", label.text) for label in shown)
    assert any(re.fullmatch(r"Line.sw_n3: step \d+", label.text) for label in shown)
    (symbol,) = find("[data-generator] polygon")
    assert any(label.text.startswith("Generator.") for label in shown)
    assert [label.text for label in shown if overlap(label.rect, symbol.rect)] == []


def test_the_slider_the_sheet_and_the_mark_agree_through_a_zoom(show, pages):
    find = show(pages["fault"])
    row = find("#order [data-element='Line.tie_south_north']")[0]
    row.send_keys(Keys.ENTER)
    for _ in range(4):
        find("#closer")[0].click()
    assert find("#slider")[0].get_property("value") == row.get_dom_attribute("data-scene")
    assert find("#order .current") == [row]
    (switch,) = find("#diagram .switch.now")
    assert switch.get_dom_attribute("data-switch") == "Line.tie_south_north"
    assert overlap(find("#selected circle")[0].rect, switch.rect)
    assert overlap(switch.rect, find("#diagram")[0].rect)


def test_the_diagram_works_by_keyboard(show, pages):
    find = show(pages["fault"])
    (diagram,), opening = find("#diagram"), box_in_view(find)
    diagram.send_keys("++")
    zoomed = box_in_view(find)
    assert zoomed[2] == pytest.approx(opening[2] / 4, rel=1e-3)
    diagram.send_keys(Keys.ARROW_RIGHT)
    assert box_in_view(find)[0] > zoomed[0]
    diagram.send_keys(Keys.PAGE_DOWN)
    assert find("#minute")[0].text.endswith("14:06")


def test_the_diagram_works_by_touch(show, pages, browser):
    find = show(pages["fault"], 390, touch=True)
    ActionChains(browser).scroll_to_element(find(".legend")[0]).perform()
    box = browser.execute_script("return diagram.getBoundingClientRect()")

    def swipe(start, end):
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        middle = [(one + other) / 2 for one, other in zip(start, end, strict=True)]
        for kind, fingers in (("Start", start), ("Move", middle), ("Move", end), ("End", [])):
            points = [{"x": x + dx, "y": y, "id": n} for n, dx in enumerate(fingers)]
            event = {"type": f"touch{kind}", "touchPoints": points}
            browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)
        return box_in_view(find)

    opening, pinched = box_in_view(find), swipe([-30, 30], [-120, 120])
    assert pinched[2] == pytest.approx(opening[2] / 4, rel=0.05)
    assert swipe([60], [-60])[0] > pinched[0]


@pytest.mark.parametrize("width", [1400, 800, 390])
@pytest.mark.parametrize("page", ["fault", "failing", "storm", "sweep"])
def test_nothing_is_cut_off_and_no_name_is_broken(show, pages, browser, page, width):
    show(pages[page], width)
    flaws = """
        const all = (selector) => [...document.querySelectorAll(selector)];
        const edge = document.documentElement.clientWidth;
        const cut = all("html, #order, #order td, #key-figures dd").filter(
            (box) => box.getBoundingClientRect().right > edge || box.scrollWidth > edge);
        const broken = all("td b, td a").filter((name) => name.getClientRects().length > 1);
        return [...cut, ...broken].map((each) => each.textContent.slice(0, 40))"""
    assert browser.execute_script(flaws) == []
    assert browser.get_log("browser") == []


def test_on_paper_each_page_of_an_order_says_that_it_is_a_study(show, pages, browser):
    def sheets(page):
        show(pages[page])
        printed = PdfReader(io.BytesIO(base64.b64decode(browser.print_page()))).pages
        texts = [" ".join(each.extract_text().split()) for each in printed]
        return [text for text in texts if re.search("to pick up|Lock and tag|permit", text)]

    assert len(long := sheets("storm")) > 1
    assert all(STUDY in text and "Done by" in text for text in long)
    assert all(text.count("Apply earths") == text.count("Issue the permit") for text in long)
    (short,) = sheets("fault")
    assert STUDY in short


def test_a_violation_shows_at_its_own_step_and_not_the_one_before(show, study, tmp_path):
    path = study(two_feeders(amps=amps_for(400)), **WARM)
    cosim.validate(path, steps_of("1 open sw_a3; 2 close tie")).save(tmp_path / "out")
    find, shown = show(tmp_path / "out"), []
    find("#slider")[0].send_keys(Keys.HOME)
    for _ in range(3):
        shown.append(bool(find("#diagram .breach.now")))
        find("#later")[0].click()
    assert shown == [False, False, True]
