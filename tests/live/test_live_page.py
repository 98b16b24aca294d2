"""`cosim live` as a process of its own: its guards, and the page in a browser."""

import http.client
import json
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from conftest import save_study
from models import QUICK_TO_COOL, amps_for, two_feeders

import cosim

HOSTILE = "Line.<img/src/onerror:alert>"  # the tie
MODEL = two_feeders(amps=amps_for(950)).replace("Line.tie", f'"{HOSTILE}"')


class Live:
    def __init__(self, link):
        self.link, self.parts = link, urlsplit(link)

    def ask(self, path, body=None, query=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.parts.port, timeout=60)
        text = body if isinstance(body, str | None) else json.dumps(body)
        target = f"/{path}?{self.parts.query if query is None else query}"
        connection.request("GET" if body is None else "POST", target, text, headers)
        with connection.getresponse() as response:
            answer = response.status, response.read()
        connection.close()
        return answer


@contextmanager
def started(scenario, steps):
    command = [sys.executable, "-m", "cosim", "live", scenario, "--steps", steps]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield Live(run.stdout.readline().strip())
        finally:
            run.terminate()  # a shell that runs the tests in the background ignores Ctrl-C
        assert "Traceback" not in run.stderr.read()


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return save_study(tmp_path_factory.mktemp("live"), MODEL, **QUICK_TO_COOL)


@pytest.fixture(scope="module")
def live(scenario):
    with started(scenario, scenario.parent / "steps.json") as server:
        yield server


OPEN = {"action": "open", "element": "sw_a3"}


def kept(file):
    return [(step["minute"], step["action"]) for step in json.loads(file.read_text())["steps"]]


@pytest.mark.parametrize(
    ("query", "headers", "said"),
    [
        ("", {}, "token"),
        ("token=guess", {}, "token"),
        ("token=%C3%A9", {}, "token"),
        (None, {"Host": "elsewhere.example"}, "only under the link"),
        (None, {"Origin": "http://elsewhere.example"}, "another page"),
        (None, {"Origin": "http://127.0.0.1:1"}, "another page"),
        (None, {"Origin": "null"}, "another page"),
    ],
)
def test_each_guard_refuses(live, scenario, query, headers, said):
    for path, body in (("", None), ("order.xlsx", None), ("do", OPEN), ("other", None)):
        status, text = live.ask(path, body, query, **headers)
        assert (status, said in text.decode()) == (403, True)
    assert kept(scenario.parent / "steps.json") == []


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the table of sockets")
def test_it_listens_on_the_loopback_address_alone(live):
    tables = "".join(file.read_text() for file in Path("/proc/net").glob("tcp*"))
    assert re.findall(rf": (\w+):{live.parts.port:04X} 0+:0000 0A", tables) == ["0100007F"]


@pytest.mark.parametrize(
    ("path", "body", "status", "said"),
    [
        ("do", "{", 400, "one JSON object"),
        ("do", [1], 400, "one JSON object"),
        ("do", {"action": "open"}, 400, "do: element: Missing"),
        ("do", OPEN | {"file": "steps.json"}, 400, "do: file: Unexpected"),
        ("do", OPEN | {"element": "sw_a9"}, 400, 'no element "sw_a9"'),
        ("wait", {"minutes": -1}, 400, "0 or more"),
        ("wait", {"minutes": 999}, 400, "past the horizon"),
        ("undo", {}, 400, "no step to take back"),
        ("follow", {}, 400, "no plan to carry out"),
        ("do", None, 405, "Method Not Allowed"),
        ("steps.json", None, 404, "no such page"),
        ("../study.toml", None, 404, "no such page"),
        ("_changed", {}, 404, "no such page"),
    ],
)
def test_a_bad_request_gets_a_clear_message_and_the_page_goes_on(live, path, body, status, said):
    got, text = live.ask(path, body)
    assert (got, said in text.decode()) == (status, True), text
    assert json.loads(live.ask("what_if", OPEN)[1])["holds"]


def test_a_port_that_is_taken_and_a_file_of_the_users_are_refused(scenario, cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("live", scenario, "--steps", "new.json", "--port", taken.getsockname()[1])
    assert (done.returncode, "leave --port out" in done.stderr) == (2, True)
    (own := tmp_path / "plan.json").write_text('{"steps": []}')
    assert "not a file of cosim live" in cli("live", scenario, "--steps", own).stderr
    assert own.read_text() == '{"steps": []}'
    in_the_model = scenario.parent / "model" / "steps.json"
    assert "the model's folder" in cli("live", scenario, "--steps", in_the_model).stderr


class Page:
    def __init__(self, browser):
        self.browser = browser

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def shows(self, selector, text):
        from selenium.common import WebDriverException
        from selenium.webdriver.support.wait import WebDriverWait

        waiting = WebDriverWait(self.browser, 30, 0.05, [WebDriverException])
        ready = "return document.readyState == 'complete'"
        waiting.until(lambda b: text in self.find(selector).text and b.execute_script(ready))

    def click_the_switch(self, name, answer):
        switches = self.browser.find_elements("css selector", "#diagram .switch")
        next(each for each in switches if each.get_attribute("data-switch") == name).click()
        self.shows("#answer", answer)

    def press(self, button, then):
        self.find(button).click()
        self.shows("#verdict", then)


def test_an_outage_is_restored_by_hand_and_its_sheet_validates(scenario, browser, tmp_path):
    page, file = Page(browser), tmp_path / "steps.json"
    browser.set_window_size(1200, 1100)
    with started(scenario, file) as live:
        browser.get(live.link)
        page.click_the_switch("Line.sw_a3", "It holds.")
        page.press("#do", "At minute 1")
        page.click_the_switch(HOSTILE, "It does not hold.")
        assert re.fullmatch(r"Line.backup is at 11\d\.\d %.*", page.find(".of-trial text").text)
        assert page.find("#trial").is_displayed()
        page.press("#do", "do not hold")
        assert "Line.backup" in page.find(".of-trial text").text
        page.press("#undo", "At minute 1")
        page.click_the_switch("Line.sw_a4", "It holds.")
        page.press("#do", "At minute 2")
        page.click_the_switch(HOSTILE, "200 kW come back")
        page.press("#do", "200 of 500 kW")
        page.find("#minutes").clear()
        page.find("#minutes").send_keys("30")
        page.press("#wait button", "At minute 33")
        browser.refresh()
        page.shows("#verdict", "At minute 33, 200 of 500 kW")
    with started(scenario, file) as live:
        browser.get(live.link)
        page.find("#step").send_keys("close sw_a4\n")
        page.shows("#answer", "It holds. At minute 33, 300 kW come back")
        page.press("#do", "500 of 500 kW")
        folder = {"behavior": "allow", "downloadPath": str(tmp_path)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", folder)
        page.find("#download").click()
        page.press("#undo", "200 of 500 kW")
        page.find("#plan").click()
        page.shows("#suggestion", "restores 300 kW more")
        page.press("#follow", "500 of 500 kW")
        assert HOSTILE in page.find("#order").text
        assert not browser.find_elements("css selector", "img")
        assert [each for each in browser.get_log("browser") if each["level"] == "SEVERE"] == []
    for order, last in ((tmp_path / "order.xlsx", 33), (file, 34)):
        checked = cosim.validate(scenario, order)
        assert (checked.holds, checked.restored_kw, checked.steps[-1].minute) == (True, 500, last)
