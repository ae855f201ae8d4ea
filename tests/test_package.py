"""The shape of the package: its public names, and its layers."""

import ast
import doctest
import graphlib
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import crrhoads

ROOT = Path(crrhoads.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            yield from (f"{getattr(node, 'module', None) or ''}.{a.name}" for a in node.names)


def test_only_the_promised_names_are_public():
    public = {name for name in vars(crrhoads) if not name.startswith("_")}
    assert public == set(crrhoads.__all__)
    assert "10.1086/316559" in crrhoads.__citation__


# Each may import only from those before it.
LAYERS = "_arrays _locks _checks theory _measure _detect _joint _simulate _plots _regions _api"
LAYERS += " _fits _batch _review _demo _cli"


def own_imports(path):
    """Yield the package's modules that one imports, even in a function or for types alone."""
    package = module_name(path.with_name("__init__.py"))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{base}.{alias.name}" for alias in node.names if base in MODULES):
                yield name if name in MODULES else base


def test_layers_import_only_downwards():
    order = LAYERS.split()
    paths = [path for path in ROOT.rglob("*.py") if not path.name.startswith("__")]
    layers = {path: path.relative_to(ROOT).parts[0].removesuffix(".py") for path in paths}
    assert set(layers.values()) == set(order)
    upward = [
        (path.name, name)
        for path, layer in layers.items()
        for name in own_imports(path)
        if name.split(".")[1] in order[order.index(layer) + 1 :]
    ]
    assert not upward


def test_there_is_no_import_cycle():
    graph = {name: set(own_imports(path)) for name, path in MODULES.items()}
    assert "crrhoads._plots" in graph["crrhoads._api.detection"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_module_name_occurs_twice():
    counts = Counter(name.rpartition(".")[2].lstrip("_") for name in MODULES)
    assert not [name for name, count in counts.items() if count > 1]


PUBLIC = [
    getattr(module, name) for module in (crrhoads, crrhoads.theory) for name in module.__all__
]


@pytest.mark.parametrize(
    "public", list(filter(callable, PUBLIC)), ids=lambda public: public.__name__
)
def test_each_public_function_and_class_has_an_example_that_runs(public):
    examples = doctest.DocTestParser().get_examples(public.__doc__)
    assert examples
    assert not [example.source for example in examples if example.options.get(doctest.SKIP)]


def test_the_methods_know_nothing_of_files_or_units():
    edges = ("astropy.io", "astropy.nddata", "astropy.units", "matplotlib")
    paths = [*(ROOT / "_measure").rglob("*.py"), *(ROOT / "_detect").rglob("*.py")]
    assert not [(p.name, name) for p in paths for name in imports(p) if name.startswith(edges)]
