"""Exported programs, read and solved by other software."""

import re
import shutil
import subprocess

import highspy
import pytest
from support import MODELS, reference

import dcopt

CATALOGUE = dcopt.load(MODELS / "catalogue.toml")
WHOLE = {"store.case_pack": 24, "online.min_order": 350}
CASES = {
    "promise": (reference("space_and_promise"), {}),
    "hinges": (reference("fill_rate"), {"samples": 50, "formulation": "scenarios"}),
    "integers": (reference("budget").with_values(WHOLE | {"name": "1 é,(x)"}), {"samples": 40}),
    "packs alone": (reference("overstocked_store").with_values({"online.case_pack": 70}), {}),
    "cvar": (dcopt.paper_model().with_constraints(**{"10% risk": dcopt.CVaR(min=5500, tail=0.1)}), {"samples": 50}),
    "long names": (
        dcopt.paper_model()
        .with_values({"name": "x" * 200})
        .with_constraints(**{"e1" + "y" * 80: dcopt.ServiceLevel(min=0.95), "nothing": dcopt.Linear(weights=0, max=1)}),
        {},
    ),
    "groups": (
        CATALOGUE.with_constraints(
            cash=dcopt.Budget(max=7000, by="supplier"), fill=dcopt.FillRate(min=0.8, aggregate=True, by="channel")
        ),
        {},
    ),
    "lead time": (reference("budget").with_values({"store.lead_time": 1, "online.lead_time": 1}), {"samples": 100}),
}


def read_by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(path))
    highs.run()
    return highs


def output_of(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    return subprocess.run(words, check=True, capture_output=True, text=True, timeout=60).stdout


def by_highs(path):
    return read_by_highs(path).getObjectiveValue()


def by_cbc(path):
    log = output_of("cbc", path, "solve", "solution", found := path.with_suffix(".txt"))
    assert "###" not in log
    return float(re.match(r"Optimal - objective value (\S+)", found.read_text())[1])


def by_glpk(path):
    output_of("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", found := path.with_suffix(".txt"))
    return float(re.search(r"OPTIMAL\nObjective: .* = (\S+)", found.read_text())[1])


@pytest.fixture(scope="module", params=CASES)
def exported(request, tmp_path_factory):
    (model, options), folder = CASES[request.param], tmp_path_factory.mktemp("exported")
    for suffix in ("lp", "mps"):
        dcopt.export(model, folder / f"program.{suffix}", **options)
    return folder, dcopt.solve(model, **options)


@pytest.mark.parametrize("optimum", [by_highs, by_cbc, by_glpk])
@pytest.mark.parametrize(("suffix", "sign"), [("lp", 1), ("mps", -1)])
def test_another_solver_finds_the_plans_objective(exported, suffix, sign, optimum):
    folder, plan = exported
    assert sign * optimum(folder / f"program.{suffix}") == pytest.approx(plan.objective, rel=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize(
    ("case", "level", "row"),
    [("integers", "level(1_e_x_,store)", "cash_max"), ("groups", "level(kettle,store)", "cash_max(Brightwell)")],
)
def test_names_are_readable_and_values_are_in_real_units(case, level, row, suffix, tmp_path):
    model, options = CASES[case]
    dcopt.export(model, path := tmp_path / f"program.{suffix}", **options)
    highs = read_by_highs(path)
    found = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert found[level] == pytest.approx(dcopt.solve(model, **options).levels[0, 0], abs=0.1)
    assert row in highs.getLp().row_names_
