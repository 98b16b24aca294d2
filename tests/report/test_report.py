"""The sheet, as a workbook and as a page in a real browser."""

import base64
import io
import re

import openpyxl
import pandas as pd
import pytest
from models import FAULT, WARM, amps_for, line, load, two_feeders
from pypdf import PdfReader

import cosim

HOSTILE = "<img/src/onerror>$x^$&amp;"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    plan, folder = cosim.plan("example:paper_1_dg", alternatives=2), tmp_path_factory.mktemp("out")
    plan.save(folder, start="23:50")
    return plan, folder


@pytest.fixture
def hostile(study, tmp_path):
    odd = line("odd", "b2", "@sum"), line("odder", "b2", "+cmd|x"), load("odd", "+cmd|x", 1)
    model = two_feeders(*odd).replace("breaker_b", HOSTILE).replace("Line.tie", "Line.</script>")
    cosim.plan(study(model, **FAULT)).save(tmp_path / "out", figures="png")
    return tmp_path / "out"


def test_names_stay_text(hostile):
    assert {"'@sum", "'+cmd|x"} <= set(pd.read_csv(hostile / "voltages.csv").bus)
    page = (hostile / "report.html").read_text()
    assert "<img" not in page
    assert page.count("</script>") == 3


def rows_of(path):
    rows = list(openpyxl.load_workbook(path).active.iter_rows(values_only=True))
    header = next(row for row in rows if row[0] == "Step")
    steps = [
        dict(zip(header, row, strict=True)) for row in rows[rows.index(header) + 1 :] if row[2]
    ]
    return steps, [row[0] for row in rows if row[0] and not row[2]]


def test_the_workbook_has_what_an_operator_needs(study, tmp_path):
    model = (
        two_feeders()
        .replace("Load.far", "Load.far numcust=7")
        .replace("Load.near", "Load.near numcust=5")
    )
    cosim.plan(study(model, switching={"manual": ["Line.sw_a3"]}, **FAULT)).save(
        tmp_path / "out", start="14:05"
    )
    (trip, isolate, restore), texts = rows_of(tmp_path / "out" / "order.xlsx")
    assert [row["Time"] for row in (trip, isolate, restore)] == ["14:05", "14:35", "14:36"]
    assert (isolate["Step"], isolate["Buses"], isolate["Worked"]) == (
        "1",
        "a2 - a3",
        "switching crew 1",
    )
    assert [row["Customers back (+), off (-)"] for row in (trip, isolate, restore)] == [
        -12,
        None,
        12,
    ]
    assert (restore["kW back (+), off (-)"], restore["Amps to expect"]) == (
        500,
        round(amps_for(1000)),
    )
    assert (restore["Done by"], restore["Done at"]) == (None, None)
    assert "Line.fault" in texts[1]
    assert texts[2].startswith("Verified")
    assert texts[-1].endswith("Still to be opened: none")


def test_isolation_points_that_are_still_closed_are_told_apart(study, tmp_path):
    cosim.validate(study(two_feeders(), **FAULT), []).save(tmp_path / "out")
    assert rows_of(tmp_path / "out" / "order.xlsx")[1][-4:] == [
        "Line.breaker_a, at source - a1",
        "Opened by this order: none",
        "Still to be opened:",
        "Line.sw_a3, at a2 - a3",
    ]


def test_validate_reads_the_workbook_back_over_midnight_and_with_every_load(saved):
    plan, folder = saved
    again = cosim.validate(plan.scenario, folder / "order.xlsx")
    assert (again.holds, again.steps) == (True, plan.steps)
    assert sum(step.element.startswith("Load.") for step in plan.steps) > 20


@pytest.mark.parametrize("start", [None, "9:00"])
@pytest.mark.parametrize("example", ["tap_twice", "three_transfers"])
def test_taps_and_fractions_of_a_second_are_read_back(tmp_path, request, example, start):
    path = request.config.rootpath / "tests" / "cases" / "hard" / f"{example}.toml"
    scenario = cosim.load_scenario(path, overrides={"switching.remote_minutes": 0.013})
    (plan := cosim.plan(scenario)).save(tmp_path, start=start)
    assert cosim.validate(scenario, tmp_path / "order.xlsx").steps == plan.steps


def test_a_name_is_never_a_formula(study, tmp_path):
    path = study(two_feeders().replace("b2", "+b2"), name="=1+1", **FAULT)
    cosim.plan(path).save(tmp_path / "out")
    page = openpyxl.load_workbook(tmp_path / "out" / "order.xlsx").active
    cells = [cell for row in page.iter_rows() for cell in row if str(cell.value)[0] in "=+"]
    assert [(cell.value[:4], cell.data_type) for cell in cells] == [("=1+1", "s"), ("+b2 ", "s")]


def test_a_start_that_is_no_time_is_refused_before_any_work(cli):
    done = cli("plan", "example:riverside", "--start", "25:61")
    assert (done.returncode, done.stderr.strip()) == (
        2,
        'error: start: should be a time of day such as 14:05, not "25:61".',
    )


def view(browser):
    return [
        float(x) for x in browser.find_element("id", "diagram").get_dom_attribute("viewBox").split()
    ]


def count(browser, selector):
    return len(browser.find_elements("css selector", selector))


def test_the_slider_and_the_zoom_change_the_diagram_and_nothing_is_fetched(browser, saved, hostile):
    from selenium.webdriver import Keys

    for folder, first in ((saved[1], "The trip, 23:50"), (hostile, "The trip, minute 0")):
        browser.get((folder / "report.html").as_uri())
        diagram, opening = browser.find_element("id", "diagram"), view(browser)
        assert browser.find_element("id", "minute").text == first
        outage, dark = diagram.screenshot_as_png, count(browser, "#diagram .dark")
        browser.find_element("id", "slider").send_keys(Keys.END)
        assert count(browser, "#diagram .dark") < dark
        assert diagram.screenshot_as_png != outage
        browser.find_element("id", "closer").click()
        assert view(browser)[2] == pytest.approx(opening[2] / 2, rel=1e-4)
        browser.find_element("id", "outage").click()
        assert view(browser) == opening
        assert browser.get_log("browser") == []
        assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_the_diagram_names_each_step_and_the_search_finds_a_bus(browser, saved):
    from selenium.webdriver import Keys

    plan, folder = saved
    browser.get((folder / "report.html").as_uri())
    labels = {
        text.text for text in browser.find_elements("css selector", ".label:not(.crowded) text")
    }
    for row in rows_of(folder / "order.xlsx")[0][1:]:
        if not row["Device"].startswith("Load."):
            (label,) = (text for text in labels if text.startswith(f"{row['Device']}: "))
            assert row["Step"] in re.findall(r"\d+", label.partition(": ")[2])
    assert f"Fault {plan.scenario.faults[0]}" in labels
    search = browser.find_element("id", "search")
    search.send_keys("A100", Keys.ENTER)
    assert browser.find_element("id", "found").text == "Marked: Bus.a100"
    (left, top, width, height), marker = view(browser), browser.find_element("id", "marker")
    assert width < 1000
    assert left < float(marker.get_dom_attribute("data-x")) < left + width
    assert top < float(marker.get_dom_attribute("data-y")) < top + height
    search.send_keys("nowhere", Keys.ENTER)
    assert browser.find_element("id", "found").text.startswith("Nothing")
    assert not browser.find_element("css selector", "#rounds table").is_displayed()


def test_the_printed_page_starts_with_the_sheet_and_cuts_nothing_off(browser, saved):
    plan, folder = saved
    browser.get((folder / "report.html").as_uri())
    pages = [
        page.extract_text()
        for page in PdfReader(io.BytesIO(base64.b64decode(browser.print_page()))).pages
    ]
    diagram = next(number for number, text in enumerate(pages) if "One-line" in text)
    sheet = "".join("".join(pages[:diagram]).split())
    assert "Switchingorder:" in sheet[:80]  # after the footer, which is printed first
    assert [step.element for step in plan.steps if step.element not in sheet] == []
    assert "Isolationpoints" in sheet
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.execute_script("document.body.style.width = '186mm'")  # A4, less the margins
    too_wide = "return all('body, td').filter(box => box.scrollWidth > box.clientWidth + 1)"
    try:
        assert browser.execute_script(too_wide) == []
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_violations_are_marked_at_their_step_and_on_the_diagram(browser, study, tmp_path):
    steps = cosim.plan(study(two_feeders(), **FAULT)).steps
    cosim.validate(study(two_feeders(amps=amps_for(900)), **FAULT), steps).save(tmp_path / "out")
    browser.get((tmp_path / "out" / "report.html").as_uri())
    (row,) = browser.find_elements("css selector", "#order .violated")
    assert ("Line.tie" in row.text, "Line.backup is at" in row.text) == (True, True)
    row.click()
    assert count(browser, "#diagram .breach.now") == count(browser, ".verdict.fails") == 1


@pytest.mark.parametrize(
    ("options", "keys", "mood", "says"),
    [
        ({}, {}, "holds", "restores 500"),
        ({"tied": ""}, {}, "caution", "no tie reaches it"),
        ({"amps": amps_for(400)}, {"solver": {"time_limit": 0.001}}, "caution", "time limit"),
    ],
)
def test_the_banner_is_green_only_for_good_news(study, tmp_path, options, keys, mood, says):
    cosim.plan(study(two_feeders(**options), **WARM, **keys)).save(tmp_path / "out")
    banner = re.search(
        r'class="verdict (\w+)">(.*)</div>', (tmp_path / "out" / "report.html").read_text()
    )
    assert (banner[1], says in banner[2]) == (mood, True)


def test_a_case_of_a_sweep_leads_to_its_steps(browser, tmp_path):
    cosim.sweep("example:riverside", tmp_path, workers=1)
    browser.get((tmp_path / "report.html").as_uri())
    assert "Line.tie_south_north" not in browser.find_element("tag name", "body").text
    browser.find_element("css selector", "#worst a").click()
    assert "Line.tie_south_north" in browser.find_element("css selector", ".case").text
