"""The shape of the package, within the layers that `lint-imports` checks."""

import ast
import graphlib
from collections import Counter

import pytest
from support import ROOT

PATHS = sorted((ROOT / "dcopt").rglob("*.py"))
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in PATHS
}


def imported(tree, modules):
    """Every one of the modules that a tree imports: at its top, inside a function, or for types only."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                yield from [name for name in (f"{node.module}.{alias.name}", node.module) if name in modules][:1]


def refuse_circles(trees):
    graphlib.TopologicalSorter({name: set(imported(tree, trees)) for name, tree in trees.items()}).prepare()


def test_no_imports_go_round_in_a_circle():
    refuse_circles(TREES)


def test_a_deferred_import_closes_a_circle_too():
    deferred = ast.parse("def f():\n    from dcopt.building import paper")
    with pytest.raises(graphlib.CycleError):
        refuse_circles(TREES | {"dcopt.model.model": deferred})


def test_no_folder_outgrows_a_dozen_modules():
    assert max(Counter(path.parent for path in PATHS if path.stem != "__init__").values()) <= 13


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def borrowed(tree):
    """The names that a module imports, or takes from objects other than its own."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            yield node.attr


def test_no_module_uses_the_underscored_members_of_another():
    private = {name for tree in TREES.values() for name in defined(tree) if name[0] == "_" and name[-1] != "_"}
    found = {name: (set(borrowed(tree)) & private) - set(defined(tree)) for name, tree in TREES.items()}
    assert {name: members for name, members in found.items() if members} == {}


def test_one_module_reads_the_clock():
    assert [name for name, tree in TREES.items() if any(imported(tree, {"time", "timeit"}))] == ["dcopt.common.clock"]


def test_no_function_is_longer_than_a_screen():
    """Sixty lines, without its signature and its docstring."""
    functions = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    bodies = [(node.name, node.body[bool(ast.get_docstring(node)) :]) for node in functions]
    assert [name for name, body in bodies if body and body[-1].end_lineno - body[0].lineno >= 60] == []
