"""Every example in the README, the docs and models/. Run this file to write their output and pictures again."""

import contextlib
import difflib
import io
import itertools
import os
import re
import runpy
import shlex
import shutil
import tempfile
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import MODELS, ROOT

import dcopt
from dcopt.cli import main
from dcopt.solving.general.solvers import SOLVERS

PAGES = [ROOT / "README.md", ROOT / "solvers.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
STEP = re.compile(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE)
TUTORIALS = [page for page in PAGES if page.name.startswith("tutorial-")]
EXAMPLES = [
    pytest.param(kind, text, id=f"{page.stem}-{at}")
    for page in PAGES
    for at, (kind, text) in enumerate(BLOCK.findall(page.read_text("utf-8")))
    if kind not in ("sh", "pycon") and page not in TUTORIALS  # doctests run from their docstrings
]


@pytest.fixture(autouse=True)
def _beside_the_models(tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)


def output_of(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(shlex.split(line, comments=True)[1:])
    assert code == int(line.partition("# exits with ")[2] or 0), err.getvalue()
    return out.getvalue() or err.getvalue()


def steady(text):
    """The lines without what varies between machines: times, and errors near rounding."""
    text = re.sub(r"(?m)^((?:closed-form|saa) .*?)( +[\d,]+){2}$", r"\1", text)
    return [" ".join(line.split()) for line in re.sub(r"\d(\.\d)?e[-+]\d\d", "", text).splitlines()]


@pytest.mark.parametrize(("kind", "text"), EXAMPLES)
def test_an_example_runs_as_shown(kind, text):
    if kind == "python":
        exec(text, {"__name__": "__main__"})
    elif kind == "toml":
        start = "" if "discount" in tomllib.loads(text) else dcopt.example()
        Path("model.toml").write_text(start + text)
        assert dcopt.solve(dcopt.load("model.toml")).status == "optimal"
    else:
        assert kind == "console"
        missing = tuple(f"saa {name}" for name, solver in SOLVERS.items() if not solver.installed)
        for line, shown in COMMAND.findall(text):
            printed = steady(output_of(line))
            assert [each for each in steady(shown) if each not in printed and not each.startswith(missing)] == []


def excerpt(shown, output):
    """All the output; or where `...` stands for some of it, the lines most like those shown."""
    if "...\n" not in shown.splitlines(keepends=True):
        return output if shown else ""
    lines = output.splitlines(keepends=True)
    return "".join(
        line if line == "...\n" else difflib.get_close_matches(line, lines, 1, 0)[0]
        for line in shown.splitlines(keepends=True)
    )


def followed(text):
    """A tutorial with the output that a reader gets, who follows it from the top.

    A block with a title is a file to save. A `text` block is what the Python before it prints.
    """
    names, printed = {"__name__": "__main__"}, io.StringIO()

    def command(match):
        line, shown = match.groups()
        output = Path(line[4:]).read_text("utf-8-sig") if line.startswith("cat ") else output_of(line)
        return f"$ {line}\n{excerpt(shown, output)}"

    def step(block):
        nonlocal printed
        kind, title, body = block.groups()
        if title:
            Path(title).write_text(body, "utf-8")
        elif kind == "python":
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(body, names)
        elif kind == "text":
            return f"```text\n{excerpt(body, printed.getvalue())}```"
        else:
            assert kind == "console"
            return f"```console\n{COMMAND.sub(command, body)}```"
        return block[0]

    return STEP.sub(step, text)


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_goes_as_shown(page):
    shutil.rmtree("models")  # a reader needs no clone
    text = page.read_text("utf-8")
    assert steady(followed(text)) == steady(text)


def anchors(page):
    """As GitHub makes them from headings. One that repeats gets a number."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8").lower())
    found = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
    return {f"{each}-{found[:at].count(each)}".removesuffix("-0") for at, each in enumerate(found)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


@pytest.mark.parametrize(
    "path", sorted(set(MODELS.glob("*.toml")) - {MODELS / "prices.toml"}), ids=lambda path: path.name
)
def test_each_model_solves_alike_on_two_routes(path):
    model = dcopt.load(path)
    assert dcopt.solve(model).profit == pytest.approx(dcopt.solve(model, solver="highs").profit, rel=1e-8)


def test_the_supplier_contract_matches_a_search_over_the_total():
    script = runpy.run_path(str(MODELS / "supplier_tiers.py"))

    def earned(total):
        plan = dcopt.solve(dcopt.paper_model().with_constraints(total=dcopt.Linear(max=total)))
        return plan.profit - 3 * max(total - 700, 0) - 6 * max(total - 850, 0)

    assert script["plan"].profit - script["surcharge"].value == pytest.approx(max(map(earned, range(700, 1000, 10))))


def test_the_store_choice_matches_enumeration():
    script = runpy.run_path(str(MODELS / "store_choice.py"))
    model, rent = script["model"], script["RENT"]

    def earned(towns):
        capacity = np.array([[600 * (town in towns), np.inf] for town in model.items])
        return dcopt.solve(replace(model, capacity=capacity)).profit - sum(rent[town] for town in towns)

    best = max((towns for size in range(3) for towns in itertools.combinations(rent, size)), key=earned)
    assert script["opened"] == list(best)
    assert script["m"].goal() == pytest.approx(earned(best), rel=1e-6)


def rewrite(block):
    if block[1] != "console":
        return block[0]
    commands = [(line, output_of(line), shown) for line, shown in COMMAND.findall(block[2])]
    return "```console\n" + "".join(f"$ {line}\n{output if shown else ''}" for line, output, shown in commands) + "```"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(MODELS, Path(folder) / "models")
        os.chdir(folder)
        for page in PAGES:
            text = page.read_text("utf-8")
            with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty if page in TUTORIALS else folder):
                page.write_text(followed(text) if page in TUTORIALS else BLOCK.sub(rewrite, text), "utf-8")
        for words, name in ((["solve", "models/budget.toml"], "plan"), (["policy", "models/paper.toml"], "policy")):
            output_of(shlex.join(["dcopt", *words, "--plot", str(ROOT / "docs" / f"{name}.png")]))
        os.chdir(ROOT)
