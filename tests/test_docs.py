"""The manual's commands and examples run, and its references match the code."""

import json
import re
import shlex
import subprocess
import sys

import pytest
from conftest import TESTS

import cosim
from cosim.inputs.examples import copy_examples, list_examples
from cosim.inputs.scenario import scenario_keys

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(sh|python|toml|csv) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_commands_and_examples_run(page, cli, tmp_path):
    for language, name, text in blocks(page):
        if language == "sh":
            for command in map(shlex.split, text.splitlines()):
                assert command[0] == "cosim"
                # With no folder to write, a command puts off imports that a fork has made.
                done = cli(*command[1:], from_scratch="-o" not in command and "--json" in command)
                assert done.returncode == 0, done.stderr
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], cwd=tmp_path, check=True)
        elif language == "toml" and not name:
            copy_examples(tmp_path / "demo")
            (tmp_path / "page.toml").write_text(text)
            assert cosim.plan(
                cosim.load_scenario(tmp_path / "page.toml", faults="Line.n1_n2")
            ).verified
        else:
            (tmp_path / name).write_text(text)


def test_the_readme_shows_what_its_command_prints(cli):
    sample = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    assert cli("plan", "example:riverside", from_scratch=True).stdout.startswith(sample)


def test_the_scenario_reference_has_every_key_with_its_default():
    rows = dict(
        re.findall(r"^\| `([\w.]+)` \| `?(.*?)`? \|", (ROOT / "docs/scenario.md").read_text(), re.M)
    )
    assert list(rows) == scenario_keys()
    unit = {"name": "g", "bus": "b", "kw": 1, "kvar": 1}
    offer = {"name": "c", "cost": 1, "switch": ["x"]}
    defaults = cosim.Scenario(
        network="x",
        generator=[unit],
        candidate=[offer],
        measured=[{"element": "e", "kw": 1}],
        trip=[{"element": "e"}],
    ).model_dump(mode="json")
    defaults["generator"], defaults["trip"] = defaults["generator"][0], defaults["trip"][0]
    defaults["candidate"] = defaults["candidate"][0] | {"switch": []}
    defaults["measured"] = defaults["measured"][0] | {"kw": None}
    for key, written in rows.items():
        table, _, name = key.partition(".")
        if written != "required":
            assert json.loads(written) == (defaults[table][name] if name else defaults[table]), key


def test_the_outputs_page_names_every_key_of_plan_json():
    text = (ROOT / "docs/outputs.md").read_text()
    assert [
        key for key in cosim.plan("example:riverside").summary() if f"`{key}`" not in text
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", list_examples())
def test_a_bundled_example_gives_no_warning(name):
    with cosim.simulate(f"example:{name}") as simulation:
        assert simulation._record().warnings == ()
