"""The shape of the package: its public names, and its layers."""

import ast
from pathlib import Path

import crrhoads

ROOT = Path(crrhoads.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            yield from (f"{getattr(node, 'module', None) or ''}.{a.name}" for a in node.names)


def test_only_the_promised_names_are_public():
    public = {name for name in vars(crrhoads) if not name.startswith("_")}
    assert public == set(crrhoads.__all__)
    assert "10.1086/316559" in crrhoads.__citation__


# Each may import only from those before it.
LAYERS = "_arrays _locks _groups _checks theory _measure _detect _joint _simulate _plots _api"
LAYERS += " _fits _review _demo _cli"


def own_imports(path):
    """Yield the layers that a module imports as it loads."""
    depth = len(path.relative_to(ROOT).parts)
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else [a.name for a in node.names]


def test_layers_import_only_downwards():
    order = LAYERS.split()
    paths = [path for path in ROOT.rglob("*.py") if not path.name.startswith("__")]
    layers = {path: path.relative_to(ROOT).parts[0].removesuffix(".py") for path in paths}
    assert set(layers.values()) == set(order)
    upward = [
        (path.name, name)
        for path, layer in layers.items()
        for name in own_imports(path)
        if name in order[order.index(layer) + 1 :]
    ]
    assert not upward


def test_the_methods_know_nothing_of_files_or_units():
    edges = ("astropy.io", "astropy.nddata", "astropy.units", "matplotlib")
    paths = [*(ROOT / "_measure").rglob("*.py"), *(ROOT / "_detect").rglob("*.py")]
    assert not [(p.name, name) for p in paths for name in imports(p) if name.startswith(edges)]
