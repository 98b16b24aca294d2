"""The packages form layers, as docs/architecture.md lists them."""

import re

import networkx as nx
from conftest import TESTS

ROOT = TESTS.parent


def imports():
    graph = nx.DiGraph()
    for file in (ROOT / "cosim").glob("*/**/*.py"):
        own = ".".join(file.relative_to(ROOT / "cosim").with_suffix("").parts)
        text = file.read_text("utf-8")
        for module, names in re.findall(r"^ *from cosim\.([\w.]+) import (.*)", text, re.MULTILINE):
            is_a_package = (ROOT / "cosim").joinpath(*module.split(".")).is_dir()
            modules = (
                [f"{module}.{name}" for name in names.split(", ")] if is_a_package else [module]
            )
            graph.add_edges_from((own, each) for each in modules)
    return graph


def test_no_modules_import_each_other():
    assert list(nx.simple_cycles(imports())) == []


def test_a_package_imports_only_those_listed_before_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    layers = re.findall(r"^\| `(\w+)/` \|", page.partition("\n## ")[0], re.MULTILINE)
    assert sorted(layers) == sorted(f.parent.name for f in (ROOT / "cosim").glob("*/__init__.py"))
    for importer, imported in imports().edges:
        own, other = (layers.index(name.partition(".")[0]) for name in (importer, imported))
        assert own >= other, f"{importer} imports {imported}"
