"""docs/reference.md, which is made from the docstrings of the public names. Run this file to write it again."""

import inspect
import json
import re
import subprocess
import sys
from functools import cached_property

import pyomo.environ as pyo
import pytest
from support import ROOT

import dcopt

PAGE = ROOT / "docs" / "reference.md"
PINNED = json.loads((ROOT / "tests" / "public.json").read_text())
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dcopt, dcopt.cvxpy, dcopt.pyomo)
    for name in module.__all__
}
SECTIONS = {
    "Models": "load save example write_shop build Channel paper_model Model sample",
    "Demand": "Uniform Normal LogNormal Gamma Beta Triangular Poisson NegativeBinomial WorstCase Samples Quantiles",
    "Constraints": "Budget Linear ServiceLevel FillRate CVaR",
    "Planning": "solve Plan HorizonPlan explain Explanation sweep variants Sweep",
    "Histories": "fit Fit backtest Backtest",
    "Checking": "closed_form evaluate heuristic Evaluation validate Validation compare Comparison convergence "
    "Convergence reproduce Reproduction",
    "Many periods": "policy Policy simulate Simulation",
    "Output": "write plot write_orders write_purchase_orders write_report export",
    "Plugins": "cvxpy.formulate cvxpy.Part cvxpy.Selection pyomo.formulate pyomo.StockBlock pyomo.ipopt refine",
    "Errors": "DcoptError InputError NotApplicableError InfeasibleError UnboundedError SolverError",
}
CONSTRUCTED = {f"dcopt.{name}" for section in ("Demand", "Constraints") for name in SECTIONS[section].split()}
EVERYWHERE = {"rows", "warnings", "to_frame", "to_dict", "exit_code"}  # the top of the page has them
LIKE_A_PLAN = ("dcopt.HorizonPlan", "dcopt.Evaluation")
ENTRY = re.compile(r"(\w+(?:, \w+)*): (.*)")
TOP = """# Reference

Every public name, as `help` shows it. [Python](python.md) says what stays the same between releases.
This page is made from the docstrings by `python tests/test_reference.py`.

Arrays are shaped (items, channels), stock and demand are in units, and time is in the model's periods, unless an entry
says otherwise. Every result prints as the command's table, and shows as one in a notebook. It has `rows` with a dict
for each row of that table, `to_frame()` for a DataFrame, `warnings`, and `to_dict()` for the command's JSON.
"""


def signature(name, thing):
    given = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(docstring):
    """Lines of `name: meaning` become a list, and an example becomes a block."""
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
            continue
        lines = re.sub(r"(?<=\w)\*", r"\\*", paragraph.replace("\n    ", " ")).splitlines()
        if all(entries := [ENTRY.fullmatch(line) for line in lines]):
            lines = [f"- `{each[1].replace(', ', '`, `')}`: {each[2]}" for each in entries]
        yield "\n".join(lines)


def described_members(name):
    """The methods and properties that have docstrings, each with its title."""
    for member in sorted(set(PINNED[name]) - EVERYWHERE - set(PINNED["dcopt.Plan"] if name in LIKE_A_PLAN else ())):
        found = inspect.getattr_static(PUBLIC[name], member, None)
        if isinstance(found, property | cached_property) and found.__doc__:
            yield member, found.__doc__
        elif inspect.isfunction(found) and found.__doc__:
            yield signature(member, found), found.__doc__


def entry(name):
    thing = PUBLIC[name]
    blocks = [f"### {name}"]
    if inspect.isfunction(thing) or name in CONSTRUCTED:
        blocks.append(f"`{signature(name, thing)}`")
    blocks += markdown(thing.__doc__)
    if inspect.isclass(thing):
        members = {title: list(markdown(text)) for title, text in described_members(name)}
        rows = [f"| `{title}` | {text[0]} |" for title, text in members.items() if len(text) == 1]
        blocks += ["\n".join(["| Member | Meaning |", "| --- | --- |", *rows])] * bool(rows)
        blocks += [f"`{title}`: " + "\n\n".join(text) for title, text in members.items() if len(text) > 1]
    return "\n\n".join(blocks)


def page():
    index, body = ["| Subject | Names |", "| --- | --- |"], []
    for section, names in SECTIONS.items():
        links = (f"[`{name}`](#dcopt{name.replace('.', '').lower()}{twin(name)})" for name in names.split())
        index.append(f"| {section} | {', '.join(links)} |")
        body += [f"## {section}", *(entry(f"dcopt.{name}") for name in names.split())]
    return "\n\n".join([TOP.strip(), "\n".join(index), *body]) + "\n"


def twin(name):
    """Anchors have no capitals, so the later of `fit` and `Fit` gets a number."""
    alike = [each for each in " ".join(SECTIONS.values()).split() if each.lower() == name.lower()]
    return f"-{alike.index(name)}" if alike.index(name) else ""


def test_the_reference_is_current():
    assert PAGE.read_text("utf-8") == page(), "run python tests/test_reference.py"


def test_the_reference_has_every_public_name_once():
    assert sorted(f"dcopt.{name}" for names in SECTIONS.values() for name in names.split()) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_an_example_and_every_argument_or_member(name):
    thing = PUBLIC[name]
    assert ">>> " in thing.__doc__
    entries = filter(None, map(ENTRY.match, inspect.cleandoc(thing.__doc__).splitlines()))
    described = {word for each in entries for word in each[1].split(", ")}
    if inspect.isfunction(thing):
        assert described == set(inspect.signature(thing).parameters)
    else:
        described |= EVERYWHERE | {title.partition("(")[0] for title, _ in described_members(name)}
        assert set(PINNED[name]) - described - set(PINNED["dcopt.Plan"] if name in LIKE_A_PLAN else ()) == set()


def test_a_block_declares_its_members_for_editors():
    block = dcopt.pyomo.formulate(dcopt.paper_model(), samples=3)
    own = {name for name in set(vars(block)) - set(vars(pyo.Block(concrete=True))) if not name.startswith("_")}
    assert own - {"inner"} | {"error_bound"} == set(PINNED["dcopt.pyomo.StockBlock"])


PROGRAM = """import dcopt
dcopt.Channel(unmet="lost")
dcopt.Channel(unmet="lots")
part = dcopt.cvxpy.formulate(dcopt.paper_model())
part.level, part.at("item").order, part.plan().orders
part.levle
dcopt.pyomo.formulate(dcopt.paper_model()).plan().ordres
"""


def test_mypy_catches_a_users_slips(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "mine.py").write_text(PROGRAM)
    words = [sys.executable, "-m", "mypy", str(tmp_path / "mine.py")]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert re.findall(r"mine.py:(\d+): error", done.stdout) == ["3", "6", "7"], done.stdout + done.stderr


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
