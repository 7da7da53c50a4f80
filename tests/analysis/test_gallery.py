"""The gallery of closed forms passes, and each small break of one is caught. Run this file to try every break."""

import ast
import copy
import inspect
import runpy

import numpy as np
import pytest
from support import MODELS

import dcopt

SCRIPT = runpy.run_path(str(MODELS / "closed_forms.py"))
GALLERY = SCRIPT["GALLERY"]
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.Pow: ast.Mult}


def expression(text):
    return ast.parse(text, mode="eval").body


def breaks(node, given):
    """By kind, what may stand in place of this node."""
    text = ast.unparse(node)
    if isinstance(node, ast.BinOp) and type(node.op) in SWAPS:
        yield "wrong operator", ast.BinOp(node.left, SWAPS[type(node.op)](), node.right)
        yield "term left out", node.left
    is_input = isinstance(node, ast.Attribute) and text.startswith("model.")
    if is_input and isinstance(eval(text, {"model": given}), float | np.ndarray):
        yield "input 10% off", expression(f"(1.1 * {text})")
        yield "input held at its given value", expression(text.replace("model", "GIVEN", 1))


class Replacing(ast.NodeTransformer):
    def __init__(self, old, new):
        self.old, self.new = old, new

    def visit(self, node):
        return self.new if node is self.old else self.generic_visit(node)


def mutants(formula):
    """Each kind of break, words for it, and the formula with that one break."""
    given = GALLERY[formula]["model"]
    [tree] = ast.parse(inspect.getsource(formula)).body
    tree.decorator_list = []
    for at, node in enumerate(ast.walk(tree)):
        for kind, new in breaks(node, given):
            broken = copy.deepcopy(tree)
            broken = Replacing(list(ast.walk(broken))[at], new).visit(broken)
            exec(ast.unparse(broken), names := SCRIPT | {"GIVEN": given})
            yield kind, f"{ast.unparse(node)} to {ast.unparse(new)}", names[formula.__name__]


def verdict(mutant, formula):
    """Most breaks show at once, so few draws go first. They are the first of the usual 150."""
    for draws in (3, 15, 150):
        with np.errstate(all="ignore"):
            result = dcopt.validate(formula=mutant, draws=draws, **GALLERY[formula])
        if result.counterexample:
            break
    return result


def test_one_command_validates_them_all(capsys):
    assert SCRIPT["main"](draws=9) == 0
    assert capsys.readouterr().out.count(" passed (9 draws") == len(GALLERY) >= 5


@pytest.mark.parametrize("formula", GALLERY, ids=lambda formula: formula.__name__)
def test_a_break_of_each_kind_is_caught(formula):
    rng = np.random.default_rng(0)
    every = list(mutants(formula))
    chosen = {kind: (words, mutant) for kind, words, mutant in (every[at] for at in rng.permutation(len(every)))}
    assert len(chosen) == 4
    assert [words for words, mutant in chosen.values() if not verdict(mutant, formula).counterexample] == []


if __name__ == "__main__":
    for formula in GALLERY:
        results = [(words, verdict(mutant, formula)) for _, words, mutant in mutants(formula)]
        wrong = sum(bool(result.counterexample) for _, result in results)
        print(f"{formula.__name__}: {wrong} of {len(results)} are WRONG", flush=True)
        for words, result in results:
            if not result.counterexample:
                print(f"  {'PASSED' if result.passed else 'untested'}: {words}")
