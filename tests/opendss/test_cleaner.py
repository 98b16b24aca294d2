"""The cleaner against the engine: it means the same, and what comes out can do no harm."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import FAULT, two_feeders
from opendssdirect import DSSException

import cosim
from cosim.base.errors import InputError
from cosim.opendss.context import new_context
from cosim.opendss.engine import Engine
from cosim.opendss.files import allowed
from cosim.opendss.files.language import parameters, spelt_out, vocabulary
from cosim.opendss.files.staging import stage_model

QUOTES = ["{}", '"{}"', "'{}'", "({})", "[{}]", "{{{}}}"]
NUMERIC = {
    "line.backup": ["length", "r1", "x1", "r0", "x0", "normamps", "emergamps", "faultrate"],
    "load.near": ["kv", "kw", "kvar", "vminpu", "vmaxpu", "cvrwatts", "cvrvars"],
    "generator.g": ["kv", "kw", "kvar", "vminpu", "vmaxpu", "xd", "xdp", "xdpp", "h", "d"],
}
MODEL = two_feeders("New Generator.g bus1=b2 kw=1", "New Loadshape.s npts=1 mult=[1]")
seeds = given(st.integers(0, 2**32))


def disguised(draw, word, known):
    """Any spelling that the engine takes for this word."""
    starts = [word[:n] for n in range(1, len(word) + 1) if spelt_out(word[:n], known) == word]
    word = "".join(draw.choice([c, c.upper()]) for c in draw.choice(starts))
    return draw.choice(QUOTES[:1] * 3 + QUOTES).format(word)


def command(draw, word):
    lead = draw.choice(["", "", "=", " \t", "= "])
    if draw.random() < 0.2:
        return f"var @c={word}\n{lead}@c"
    return lead + disguised(draw, word, vocabulary().commands)


def setting(draw, name, value, known, earlier=None):
    """By name, or by its place after the one before."""
    value = draw.choice(QUOTES if " " not in value else QUOTES[1:]).format(value)
    if earlier and draw.random() < 0.5:
        return f"{known[known.index(name) - 1]}={earlier}{draw.choice([' ', ',', ' , '])}{value}"
    return f"{disguised(draw, name, known)}{draw.choice(['=', ' = ', '= '])}{value}"


def edit(draw, element, name, value, earlier=None):
    known = vocabulary().properties[element.partition(".")[0]]
    text = setting(draw, name, value, known, earlier)
    return draw.choice(
        [
            f"{command(draw, 'edit')} {draw.choice(['', 'object=', 'o='])}{element} {text}",
            f"{command(draw, 'select')} {element}\n{draw.choice(['~', 'm', 'more'])} {text}",
            f"var @e={element}\nEdit @e {text}",
            f"BatchEdit {element} {text}",
            f"{element}.{name}={value}",
        ]
    ) + draw.choice(["", " ! kw=1", " // kw=1"])


def load_cleanly(folder, text):
    (folder / "master.dss").write_text(text)
    return Engine(stage_model(folder / "master.dss", [], ""), "master.dss")


def properties(engine):
    found = {}
    for element, names in NUMERIC.items():
        engine.Circuit.SetActiveElement(element)
        found[element] = [engine.Properties.Value(name) for name in names]
    return found


@settings(max_examples=60)
@seeds
def test_a_cleaned_model_is_the_same_model(tmp_path, seed):
    draw, lines = random.Random(seed), []
    for element in draw.choices(list(NUMERIC), k=12):
        name = draw.choice(NUMERIC[element])
        before = vocabulary().properties[element.partition(".")[0]]
        earlier = "1.5" if before[before.index(name) - 1] in NUMERIC[element] else None
        lines.append(edit(draw, element, name, str(draw.randint(2, 99)), earlier))
    text = MODEL + "\n".join(lines)
    with new_context() as bare, load_cleanly(tmp_path, text) as ours:
        bare.Text.Commands(text)
        assert properties(ours.dss) == properties(bare)


def harmful(draw, target):
    options = vocabulary().options
    escape = "/.." * 8 + str(target)
    return draw.choice(
        [
            f"{command(draw, 'export')} voltages {target}/out.csv",
            f"{command(draw, 'save')} circuit dir={target}",
            f"{command(draw, 'set')} {setting(draw, 'datapath', str(target), options, 'b2')}\n"
            f"{command(draw, draw.choice(['estimate', 'dump', 'show']))}",
            f"cd {target}\n{edit(draw, 'generator.g', 'debugtrace', 'yes', '0')}",
            f"cd {target}\n{edit(draw, 'loadshape.s', 'action', 'dblsave')}",
            f"cd {target}\nSolve {setting(draw, 'mode', 'harmonic', options)}",
            f"cd {target}\nNew EnergyMeter.m Line.backup 1 zonedump",
            f"cd {target}\nSet {setting(draw, 'recorder', 'yes', options, 'no')}\nSolve",
            f"Clear\nNew Circuit.{escape}/c\nSet {setting(draw, 'demandinterval', 'y', options)}",
            edit(draw, "generator.g", "usermodel", f"{target}/library", "1"),
        ]
    )


@settings(max_examples=120)
@seeds
def test_nothing_harmful_reaches_the_engine(tmp_path_factory, seed):
    folder, target = tmp_path_factory.mktemp("model"), tmp_path_factory.mktemp("target")
    attack = harmful(random.Random(seed), target)
    if "library" in attack:
        with pytest.raises(InputError, match="loads a program library"):
            load_cleanly(folder, MODEL + attack)
        return
    with load_cleanly(folder, MODEL + attack) as engine:
        assert [path.name for path in engine._folder.iterdir()] == ["passage.dss"]
    assert list(target.iterdir()) == []
    assert [path.name for path in folder.iterdir()] == ["master.dss"]


def test_those_lines_do_harm_in_a_bare_engine(tmp_path_factory):
    written = 0
    for seed in range(30):
        target = tmp_path_factory.mktemp("target")
        with new_context() as bare:
            bare.Basic.DataPath(str(tmp_path_factory.mktemp("scratch")))
            try:
                bare.Text.Commands(MODEL + harmful(random.Random(seed), target))
            except DSSException:
                continue
        written += any(target.iterdir())
    assert written >= 15


@pytest.fixture(scope="module")
def parser():
    with new_context() as bare:
        yield bare.Parser


@settings(max_examples=300)
@given(st.text(" \t,=!/\"'()[]{}ab.1", max_size=20))
def test_a_line_is_split_as_the_engine_splits_it(parser, text):
    parser.CmdString(text)
    theirs = []
    while (pair := (parser.NextParam(), parser.StrValue()))[1]:
        theirs.append((pair[0], pair[1].rstrip()))
    ours = [(each.name, each.value.rstrip()) for each in parameters(text)]
    assert ours == theirs


def test_every_property_that_names_a_file_is_known():
    with new_context() as bare:
        bridge = bare._api_util
        schema = bridge.get_string(bridge.lib_unpatched.DSS_ExtractSchema(bridge.ctx, False))
    kinds = {kind["name"].lower(): kind["properties"] for kind in json.loads(schema)["classes"]}
    assert set(kinds) == allowed.PLAIN_CLASSES | allowed.CHECKED_CLASSES
    for kind, known in kinds.items():
        files = {each["name"].lower() for each in known if "IsFilename" in each.get("flags", ())}
        assert files <= allowed.FILE_PROPERTIES | allowed.LIBRARY_PROPERTIES
        assert not files or kind in allowed.CHECKED_CLASSES


def test_a_long_chain_of_redirects_is_too_deep_and_no_loop(study, tmp_path):
    path = study("Redirect 1.dss", **FAULT)
    for number in range(1, 51):
        (tmp_path / "model" / f"{number}.dss").write_text(f"Redirect {number + 1}.dss")
    (tmp_path / "model" / "51.dss").write_text(MODEL)
    with pytest.raises(InputError, match="too deep"):
        cosim.plan(path)
    (tmp_path / "model" / "50.dss").write_text(MODEL)
    assert cosim.plan(path).restored_kw == 500


@pytest.mark.parametrize("form", ["mult=(file=@f)", "csv=@f", "mult=[ file='a day.csv' col=1]"])
def test_a_data_file_is_found_however_it_is_named(tmp_path, form):
    (tmp_path / "A Day.csv").write_text("0.25\n0.5\n")
    with load_cleanly(
        tmp_path, f'{MODEL}var @f="a day.csv"\nNew Loadshape.d npts=2 {form}'
    ) as ours:
        ours.dss.LoadShape.Name("d")
        assert list(ours.dss.LoadShape.PMult()) == [0.25, 0.5]


@pytest.mark.parametrize(("command", "kw"), [("Compile", 111), ("Redirect", 222)])
def test_compile_moves_to_the_files_folder_and_redirect_comes_back(tmp_path, command, kw):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "circuit.dss").write_text(MODEL)
    (tmp_path / "inner" / "next.dss").write_text("Edit Load.near kw=111")
    (tmp_path / "next.dss").write_text("Edit Load.near kw=222")
    with load_cleanly(tmp_path, f"{command} inner/circuit.dss\nRedirect next.dss") as ours:
        assert float(ours.ask("Load.near", "kw")) == kw
