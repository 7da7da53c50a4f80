import csv
import json
import os

import openpyxl
import pytest
from scipy import stats
from support import ANSWERS, MODELS, ROOT, awkward, reference

import dcopt

NAMES = ["=1+1", "<b>&", "007", '-a,"b"', "'@x", "née"]


@pytest.fixture
def plan():
    items = {"item": NAMES, "channel": ["store"] * 6, "mean": range(5, 11)}
    store = {"price": 3, "cost": 1, "unmet": "lost", "capacity": 9, "base_demand": {"distribution": "poisson"}}
    return dcopt.solve(
        dcopt.build(discount=0.5, items=items, channels={"store": store}, constraints={"<i>": dcopt.Budget(max=45)})
    )


def test_text_stays_text_in_a_spreadsheet(plan, tmp_path):
    dcopt.write(plan, tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["rows"]["A"][1:]] == [(name, "s") for name in NAMES]
    assert [cell.value for cell in book["rows"]["C"][1:]] == pytest.approx(plan.levels.ravel())
    dcopt.write(plan, tmp_path / "plan.csv")
    with (tmp_path / "plan.csv").open(encoding="utf-8-sig") as file:
        assert [row["item"] for row in csv.DictReader(file)] == ["'=1+1", "<b>&", "007", '\'-a,"b"', "''@x", "née"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "json"])
def test_a_written_plan_evaluates_to_itself(suffix, plan, run, tmp_path):
    dcopt.save(plan.model, tmp_path / "model.toml")
    dcopt.write(plan, tmp_path / f"plan.{suffix}")
    result = run("evaluate", tmp_path / "model.toml", "--levels", tmp_path / f"plan.{suffix}", "--format", "json").json
    assert [row["item"] for row in result["rows"]] == NAMES
    assert (result["profit"], result["regret"]) == pytest.approx((plan.profit, 0), abs=1e-9)


def test_the_report_is_one_page_with_text_escaped(plan, tmp_path):
    dcopt.write_report(plan, tmp_path / "many.html")
    page = (tmp_path / "many.html").read_text("utf-8")
    assert "<td>&lt;b&gt;&amp;</td>" in page
    assert "<i>" not in page
    dcopt.write_report(dcopt.solve(reference("tight_capacity")), tmp_path / "one.html")
    page = (tmp_path / "one.html").read_text("utf-8")
    for expected in ("9,278.96", "406.19", "14.43", "data:image/svg+xml", "Gain over ignoring stock effects"):
        assert expected in page
    assert "http://" not in page
    assert "https://" not in page


def test_a_failed_write_leaves_the_old_file(plan, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dcopt.InputError, match="No space left"):
        dcopt.write(plan, tmp_path / "plan.csv")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("plan.csv", "old")]


@pytest.mark.parametrize("source", [*ANSWERS, "catalogue", "season", *range(8)])
def test_a_saved_model_loads_as_it_was(source, tmp_path):
    model = (
        awkward(source)
        if isinstance(source, int)
        else reference(source)
        if source in ANSWERS
        else dcopt.load(MODELS / f"{source}.toml")
    )
    dcopt.save(model, tmp_path / "model.toml")
    again = dcopt.load(tmp_path / "model.toml")
    assert again.to_frame().equals(model.to_frame())
    assert again.season.tolist() == model.season.tolist()
    assert dcopt.evaluate(again, model.lowest + 1).to_dict() == dcopt.evaluate(model, model.lowest + 1).to_dict()


def test_a_scipy_distribution_cannot_be_saved(tmp_path):
    with pytest.raises(dcopt.InputError, match="SciPy distribution of channel 'store'"):
        dcopt.save(dcopt.paper_model(eps1=stats.gamma(3, scale=100)), tmp_path / "model.toml")


def test_stored_files_of_format_1_still_open():
    folder = ROOT / "tests" / "stored"
    for name, profit in json.loads((folder / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(folder / name)).profit == pytest.approx(profit, rel=1e-6)


def test_codes_in_further_columns_are_saved_as_written(tmp_path):
    items = {"item": ["a", "b"], "channel": ["shop"] * 2, "group": ["1.10", "1.1"], "price": [3, 3]}
    shop = {"cost": 1, "unmet": "lost", "base_demand": dcopt.Poisson(9)}
    limit = dcopt.Linear(max=2, where={"group": "1.10"})
    dcopt.save(
        dcopt.build(discount=0, items=items, channels={"shop": shop}, constraints={"it": limit}), tmp_path / "m.toml"
    )
    assert dcopt.solve(dcopt.load(tmp_path / "m.toml")).levels.ravel() == pytest.approx([2, 10])


def test_a_report_over_a_horizon_shows_its_value_and_no_one_period_gain(tmp_path):
    plan = dcopt.solve(dcopt.load(MODELS / "season.toml"), horizon=4, grid=33)
    dcopt.write_report(plan, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"{plan.value:,.2f}" in page
    assert "Gain over ignoring" not in page
