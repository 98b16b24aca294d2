import faulthandler
import importlib.util
import json
import shutil
import sys
from pathlib import Path

import forked
import pytest
import tomli_w
from hypothesis import HealthCheck, Phase, settings

from cosim.base.startup import tune_process

tune_process()
TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SHARED = ROOT.parent / "shared"

# A network comes from one seed, which there is no use in shrinking.
_quiet = {
    "phases": [Phase.generate],
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=8, derandomize=True, **_quiet)
settings.register_profile("long", max_examples=250, derandomize=True, **_quiet)
settings.load_profile("quick")


def fewer_examples():
    """For a property whose examples are slow. The long run has as many as any other."""
    return settings(max_examples=5) if settings().max_examples < 100 else settings()


def compared(*cases):
    """Further cases of a slow comparison, which run with the benchmark."""
    values = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*each, marks=pytest.mark.comparison) for each in values]


def save_study(folder, model, name="study", log=None, **keys):
    """Writes a model, a scenario for it and any log, and returns the scenario's path."""
    if log is not None:
        (folder / f"{name}.done.json").write_text(json.dumps({"steps": log}), "utf-8")
        keys["done"] = f"{name}.done.json"
    (folder / "model").mkdir(exist_ok=True)
    (folder / "model" / f"{name}.dss").write_text(model, "utf-8")
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps({"network": f"model/{name}.dss", **keys}), "utf-8")
    return path


@pytest.fixture(scope="session", autouse=True)
def forked_workers():
    """Makes every sweep fork its workers. Its value is the real `_start`, for the tests of that."""
    from cosim.studies import worker

    with pytest.MonkeyPatch.context() as patch:
        start = worker._start
        if sys.platform == "linux":
            patch.setattr(worker, "_start", forked.Worker)
        yield start


@pytest.fixture
def study(tmp_path):
    return lambda model, **keys: save_study(tmp_path, model, **keys)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "referee.py").is_file():
        pytest.skip("the public feeders and the referee are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def referee():
    """Judges steps independently; None where the referee is not beside this checkout."""
    if not (SHARED / "referee.py").is_file():
        return None
    spec = importlib.util.spec_from_loader("referee", loader=None)
    module = importlib.util.module_from_spec(spec)
    exec((SHARED / "referee.py").read_text(), vars(module))  # an import would write a cache there
    return lambda scenario, steps: module.Referee(scenario).judge(list(steps))


@pytest.fixture
def checked(referee):
    """Plans a scenario file, and has the plan confirmed by `validate` and by the referee."""
    import cosim

    def plan(path):
        found = cosim.plan(path)
        assert found.verified
        assert cosim.validate(path, found).holds
        if referee:
            verdict = referee(path, found.summary()["steps"])
            assert verdict["problems"] == []
            for key in (
                "lost_kw",
                "restored_kw",
                "operations",
                "unserved_kwh",
                "customer_minutes",
                "normal",
            ):
                assert verdict[key] == pytest.approx(getattr(found, key), abs=0.11)
        return found

    return plan


@pytest.fixture
def cli(tmp_path):
    def run(*arguments, from_scratch=False):
        how = forked.run_in_a_new_process if from_scratch else forked.run
        done = how(list(map(str, arguments)), tmp_path)
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def browser():
    binary, driver = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        pytest.skip("Chromium and chromedriver are not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")  # no sandbox, because CI runs as root
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def show(browser):
    def at_a_width(page, width=1400, touch=False):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": touch})
        browser.get(page if isinstance(page, str) else (page / "report.html").as_uri())
        return lambda selector: browser.find_elements("css selector", selector)

    return at_a_width


@pytest.hookimpl(trylast=True)
def pytest_configure():
    if sys.platform == "win32":  # there it prints a stack for each error that the engine handles
        faulthandler.disable()
