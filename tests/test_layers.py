"""The packages form layers, as docs/architecture.md lists them."""

import re
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).resolve().parents[1]


def imports():
    graph = nx.DiGraph()
    for file in (ROOT / "cosim").glob("*/*.py"):
        own = f"{file.parent.name}.{file.stem}"
        for package, module, names in re.findall(
            r"^ *from cosim\.(\w+)(?:\.(\w+))? import (.*)", file.read_text("utf-8"), re.MULTILINE
        ):
            modules = [module] if module else names.split(", ")
            graph.add_edges_from((own, f"{package}.{each}") for each in modules)
    return graph


def test_no_modules_import_each_other():
    assert list(nx.simple_cycles(imports())) == []


def test_a_package_imports_only_those_listed_before_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    layers = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    assert sorted(layers) == sorted(f.parent.name for f in (ROOT / "cosim").glob("*/__init__.py"))
    for importer, imported in imports().edges:
        own, other = (layers.index(name.partition(".")[0]) for name in (importer, imported))
        assert own >= other, f"{importer} imports {imported}"
