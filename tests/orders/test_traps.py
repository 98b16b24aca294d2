"""Small ordinary inputs that are easy to get wrong. The cases and their answers are in traps/."""

import json
import shlex
import shutil
import tomllib

import pytest
from conftest import TESTS
from typer.testing import CliRunner

from cosim.base.errors import InputError
from cosim.cli import app

HOME = TESTS / "traps"
TRAPS = tomllib.loads((HOME / "traps.toml").read_text("utf-8"))
VARIATIONS = tomllib.loads((HOME / "variations.toml").read_text("utf-8"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", [*TRAPS, *VARIATIONS])
def test_trap(name, tmp_path, monkeypatch):
    trap = TRAPS.get(name) or VARIATIONS[name] | {"folder": "variations", "run": "plan warm.toml"}
    here = shutil.copytree(HOME / trap.get("folder", name), tmp_path / "case")
    for path in here.glob("*.dss"):
        path.write_bytes(path.read_bytes().replace(b"{here}", bytes(here)))
    arguments = [*shlex.split(trap["run"]), "--json"]
    if "commands" in trap:
        commands = trap["commands"].replace("{here}", str(here))
        arguments += ["--set", f"commands={json.dumps([commands])}"]
    monkeypatch.chdir(here)
    before, done = contents(here), CliRunner().invoke(app, arguments)
    refusal = done.exception if isinstance(done.exception, InputError) else None
    assert refusal or isinstance(done.exception, SystemExit | None), done.exc_info
    summary = json.loads(done.stdout or "{}")
    said = f"{done.stderr} {refusal or ''}".lower()
    names = {
        "status": 2 if refusal else done.exit_code,
        "near": lambda value, wanted: abs(value - wanted) <= 0.01 * wanted,
        "said": lambda word: word in said,
        "refused": lambda word: bool(refusal) and word in said,
        "untouched": before == contents(here),
    }
    figures = {key: summary.get(key) for key in ("lost_kw", "restored_kw", "v_min", "v_max")}
    assert eval(trap["right"], figures | summary | names), (trap["why"], figures, said)
