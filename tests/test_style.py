"""Keeps the source readable: variables say what they hold, and shared code says what it does."""

import ast

import pytest

from tests.helpers import ROOT


@pytest.fixture(scope="module")
def modules():
    """The syntax tree of each module, by its dotted name."""
    paths = (path.relative_to(ROOT) for path in sorted((ROOT / "bigms").rglob("*.py")))
    return {".".join(p.with_suffix("").parts): ast.parse((ROOT / p).read_bytes()) for p in paths}


def named_own(modules):
    return [
        f"{module}:{node.lineno}"
        for module, tree in modules.items()
        for node in ast.walk(tree)
        if any(getattr(node, field, None) == "own" for field in ("id", "arg", "attr"))
    ]


def undocumented(modules):
    """The top-level functions and classes that another module uses, and that have no docstring."""
    used = set()
    for tree in modules.values():
        nodes = list(ast.walk(tree))
        imported = {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        used.update(imported.values())
        used.update(
            f"{imported[node.value.id]}.{node.attr}"
            for node in nodes
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in imported
        )
    bare = {
        f"{module}.{node.name}"
        for module, tree in modules.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not ast.get_docstring(node)
    }
    return sorted(bare & used)


def test_the_checks_find_what_they_look_for():
    sample = {
        "p.a": ast.parse("def f(own): ...\nclass G: ...\ndef unused(): ...\ndef h(): 'Do it.'"),
        "p.b": ast.parse("from p import a\nfrom p.a import f, h\na.G()"),
    }
    assert named_own(sample) == ["p.a:1"]
    assert undocumented(sample) == ["p.a.G", "p.a.f"]


def test_no_variable_is_named_own(modules):
    assert "bigms.pipeline.run" in modules
    assert named_own(modules) == []


def test_what_another_module_uses_has_a_docstring(modules):
    assert undocumented(modules) == []
