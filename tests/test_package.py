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


def test_layers_import_only_downwards():
    forbidden = {"_parts": ("_method", "_edges"), "_method": ("_edges", "astropy")}
    for layer, names in forbidden.items():
        paths = list((ROOT / layer).glob("*.py"))
        assert paths
        assert not [
            (p.name, i) for p in paths for i in imports(p) if i.lstrip(".").startswith(names)
        ]


def test_one_module_imports_photutils():
    users = {p.name for p in ROOT.rglob("*.py") if any("photutils" in i for i in imports(p))}
    assert users == {"background.py"}
