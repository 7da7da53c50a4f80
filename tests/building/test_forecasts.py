"""Quantiles and scenarios as keys, tables and files."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import dcopt
from dcopt import InputError
from dcopt.demand.quantiles import Quantiles

SHOP = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost"}
STORED = ROOT / "tests" / "stored"


def from_table(columns, shop=None, **keys):
    table = pd.DataFrame(columns)
    table.insert(0, "item", list("abcd")[: len(table)])
    return dcopt.build(discount=0, items=table, channels={"shop": SHOP | (shop or {})}, **keys)


def described(model):
    return [model.demand.describe(at) for at in np.flatnonzero(model.present)]


def quantiles(chances, values):
    return {"distribution": "quantiles", "chances": chances, "values": values}


@pytest.mark.parametrize(
    ("headers", "chances"),
    [
        ("q10;q50;q90", [0.1, 0.5, 0.9]),
        ("P10;P50;P90", [0.1, 0.5, 0.9]),
        ("0.1;0.5;0.9", [0.1, 0.5, 0.9]),
        ("0,1;0,5;0,9", [0.1, 0.5, 0.9]),
        ("2.5%;50%;97.5%", [0.025, 0.5, 0.975]),
        ("q05;median;q95", [0.05, 0.5, 0.95]),
        ("q1;q5;q99", [0.01, 0.05, 0.99]),
        ("q025;q500;q975", [0.025, 0.5, 0.975]),
        ("q0.5;q50;q99.5", [0.005, 0.5, 0.995]),
        ("q0;q50;q100", [0, 0.5, 1]),
        ("q_0.1;q_0.5;q_0.9", [0.1, 0.5, 0.9]),
        ("quantile_0.07;quantile_0.5;quantile_0.93", [0.07, 0.5, 0.93]),
        ("y_q0.100;y_q0.500;y_q0.900", [0.1, 0.5, 0.9]),
        ("TimeGPT-q-10;TimeGPT-q-50;TimeGPT-q-90", [0.1, 0.5, 0.9]),
        ("NHITS-lo-80.0;NHITS-median;NHITS-hi-80.0", [0.1, 0.5, 0.9]),
        ("AutoETS-lo-95;AutoETS-lo-80;AutoETS-hi-95", [0.025, 0.1, 0.975]),
        ("Lo 80;Hi 80;Hi 95", [0.1, 0.9, 0.975]),
        ("Lo.80;Hi.80;Hi.95", [0.1, 0.9, 0.975]),
    ],
)
def test_headers_of_forecasting_packages(headers, chances):
    low, middle, high = headers.split(";")
    others = {"group10": [1], "vat 20%": [1], "sales_q1": [5], "sales_q2": [3], "price_median": [2], "2025": [1]}
    model = from_table({high: [40], **others, low: [10], middle: [20]})
    assert described(model) == [quantiles(chances, [10, 20, 40])]
    assert len(model.columns) == len(others)


def test_the_level_is_the_quantile_at_the_critical_ratio():
    plan = dcopt.solve(from_table({"q10": [10, 0, 3], "q50": [20, 0, 3], "q90": [40, 2, 9]}))
    assert plan.levels.ravel() == pytest.approx([np.interp(4 / 11, [0.1, 0.5], [10, 20]), 0, 3])
    assert plan.service_level.ravel() == pytest.approx([4 / 11, 0.5, 0.5])


@pytest.mark.parametrize("seed", range(6))
def test_the_solvers_agree_on_quantiles_with_ties_effects_and_limits(seed):
    rng = np.random.default_rng(seed)
    values = np.sort(rng.poisson(rng.choice([0.7, 4, 60], (8, 1)), (8, 5)), axis=1)
    table = pd.DataFrame(values, columns=["q5", "q25", "q50", "q75", "q95"])
    table = table.assign(item=np.repeat(list("abcd"), 2), channel=["store", "web"] * 4, cost=rng.uniform(2, 8, 8))
    keys = SHOP | {"stock_effect": {"store": 0.03}, "lead_time": seed % 3, "case_pack": seed // 5}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys, "web": keys | {"unmet": "backorder"}})
    promised = model.with_constraints(promise=dcopt.ServiceLevel(min=0.3))
    spent = np.sum(dcopt.solve(promised).levels * model.cost)
    for each in (model, promised.with_constraints(cash=dcopt.Budget(max=0.97 * spent))):
        plan = dcopt.solve(each)
        assert plan.objective == pytest.approx(dcopt.solve(each, solver="highs").objective, rel=2e-6)
    assert plan.service_level.min() >= 0.3 - 1e-9


def test_a_row_takes_its_lists_then_its_columns_then_its_channel():
    columns = {"values": ["1 2", None, None, [3, 4, 5]], "chances": [None, None, None, "0.1 0.6 0.7"]}
    columns |= {"q10": [None, 5, None, None], "q50": [None] * 4, "q90": [None, 8, None, None]}
    assert described(from_table(columns, {"base_demand": Quantiles([0.2, 0.8], [7, 9])})) == [
        quantiles([0.2, 0.8], [1, 2]),
        quantiles([0.1, 0.9], [5, 8]),
        quantiles([0.2, 0.8], [7, 9]),
        quantiles([0.1, 0.6, 0.7], [3, 4, 5]),
    ]


def test_such_columns_mean_nothing_to_another_distribution():
    columns = {"distribution": ["poisson", "quantiles"], "mean": [4, 9], "q10": ["n/a", 1], "q90": [2, 3]}
    model = from_table(columns | {"chances": ["good", None]})
    assert described(model) == [{"distribution": "poisson", "mean": 4}, quantiles([0.1, 0.9], [1, 3])]
    assert model.columns["q10"].text[0, 0] == "n/a"
    again = model.with_values({"discount": 0, "look_ahead": None})
    assert (described(again), again.columns["chances"].text[0, 0]) == (described(model), "good")
    crossing = from_table({"mean": [4], "q10": [5], "q90": [2]}, {"base_demand": {"distribution": "poisson"}})
    assert (list(crossing.columns), crossing.warnings) == (["q10", "q90"], ())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"q10": [1, 5, 7], "q90": [2, 4, 6]}, "row 2, column 'q90': for item 'b', the quantiles cross: 4 .*row 3"),
        ({"chances": ["0.1 0.9"] * 2, "values": ["1 2", "2 1"]}, "row 2, column 'values': .* cross"),
        ({"chances": ["0.1 0.9"] * 2, "values": ["1 2", "2"]}, "row 2, column 'values': there are 2 chances and 1"),
        ({"chances": ["10 90"], "values": ["1 2"]}, "row 1, .* from 0 to 1"),
        ({"values": ["1 2"]}, "row 1, column 'chances': chances is missing"),
        ({"q10": [1, 5], "q90": [2, None]}, "row 2, .* at least two"),
        ({"q10": [1, None], "q90": [2, None]}, "row 2, .* values is missing.* q10, q50 and q90"),
        ({"q10": [1, 5], "q90": [2, "x"]}, "row 2, column 'q90': 'x' is not a number"),
        ({"q10": [1], "q90": [np.inf]}, "row 1, column 'q90': .* finite"),
        ({"q10": [1], "p10": [2]}, "0.1 is given twice"),
        ({"Q1": [1], "Q2": [2], "Q3": [3]}, "values is missing"),
        ({"A-lo-80": [1], "A-hi-80": [2], "B-lo-80": [1], "B-hi-80": [2]}, "'A-lo-80' and 'B-lo-80' .* two forecasts"),
    ],
)
def test_bad_quantiles_are_errors_that_name_the_row(columns, message):
    with pytest.raises(InputError, match=message):
        from_table(columns, {"base_demand": {"distribution": "quantiles"}})


def test_crossing_rows_can_be_skipped():
    assert from_table({"q10": [1, 5, 1], "q90": [2, 4, 6]}, skip_bad_rows=True).items == ("a", "c")


LONG = {"item": [7, 7, 12, 12], "scenario": [1, 2, 2, 1], "demand": [3, 5, 10, 30]}


def test_scenarios_need_no_distribution_and_no_item_table():
    model = dcopt.build(discount=0, channels={"shop": SHOP}, scenarios=pd.DataFrame(LONG))
    assert (dcopt.sample(model, 2).tolist(), model.warnings) == ([[[3, 5]], [[30, 10]]], ())
    merged = pd.DataFrame({"item": [12, 7]}).merge(dcopt.solve(model).to_frame(), on="item")
    assert merged["order"].tolist() == [10, 3]
    lone = dcopt.build(discount=0, channels={"shop": SHOP}, scenarios=[[[3, 5]]], season=[2, 1])
    assert dcopt.sample(lone, 2).tolist() == [[[6, 10]]]
    both = from_table({"mean": [1]}, {"base_demand": dcopt.Poisson(1)}, scenarios=[[[3, 5]]])
    assert "distributions that it also gives are not used" in both.warnings[0]


def test_an_error_in_the_scenarios_names_their_row_and_skips_no_item():
    with pytest.raises(InputError, match="table of scenarios, row 1, column 'item': the model has no item '7'"):
        from_table({"cost": [1, 2]}, scenarios=LONG, skip_bad_rows=True)


def test_a_skipped_item_takes_its_scenarios_with_it():
    items = {"item": [7, 12], "cost": ["?", 5]}
    model = dcopt.build(discount=0, channels={"shop": SHOP}, items=items, scenarios=LONG, skip_bad_rows=True)
    assert (model.items, sorted(dcopt.sample(model, 2).ravel())) == (("12",), [10, 30])


def test_values_change_and_sweep_under_scenarios():
    scenarios = np.random.default_rng(0).gamma(9, 30, (1, 2, 25))
    model = dcopt.paper_model().with_demand(scenarios)
    swept = dcopt.sweep(model, "r1", [30, 50])
    for price, plan in zip(swept.values, swept.plans, strict=True):
        assert plan.profit == dcopt.solve(dcopt.paper_model(r1=price).with_demand(scenarios)).profit
        assert np.array_equal(dcopt.sample(plan.model, 25), scenarios)
    for path in ("u1", "store.base_demand.mean", "items.item.store.mean", "eps2"):
        with pytest.raises(InputError, match="the model's demand is its scenarios"):
            model.with_values({path: 3})
    assert dcopt.validate(model, draws=3).passed


def test_a_channel_may_still_be_called_scenarios():
    model = dcopt.build(discount=0, channels={"scenarios": SHOP | {"base_demand": dcopt.Poisson(3)}})
    assert model.with_values({"scenarios.price": 11}).price.item() == 11


@pytest.mark.parametrize("folder", ["forecasts", "plain"])
def test_stored_files_still_open(folder):
    for name, profit in json.loads((STORED / folder / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(STORED / folder / name)).profit == pytest.approx(profit, rel=1e-6)


@pytest.mark.parametrize("name", ["words", "numbers"])
def test_a_model_saved_before_its_columns_had_a_meaning_stays_whole(name, tmp_path):
    model = dcopt.load(STORED / "plain" / f"{name}.toml")
    (warning,) = model.warnings
    assert "saved before 'lead_time'" in warning
    dcopt.save(model.with_values({"discount": 0.99, "look_ahead": None}), tmp_path / "again.toml")
    again = dcopt.load(tmp_path / "again.toml")
    with (STORED / "plain" / f"{name}.items.csv").open() as file:
        rows = list(csv.DictReader(file))
    for column in {"lead_time", "season", "fit_doubts", "chances"} & set(rows[0]):
        assert again.columns[column].text.ravel().tolist() == [row[column].lstrip("'") for row in rows]
    assert (again.warnings, dcopt.solve(again).profit) == ((), dcopt.solve(model).profit)
    timed = model.with_values({"shop.lead_time": 2}).with_values({"discount": 0.9, "look_ahead": None})
    assert (timed.delay.tolist(), timed.columns["lead_time"].text[0, 0]) == ([[2]] * 3, rows[0]["lead_time"])
    if name == "words":
        uneven = replace(model, lead_time=[[1], [2], [0]]).with_values({"discount": 0.9, "look_ahead": None})
        assert (uneven.delay.tolist(), uneven.columns["lead_time_as_written"].text[0, 0]) == (
            [[1], [2], [0]],
            "2 weeks",
        )


def test_such_columns_are_read_once_the_user_says_so(tmp_path):
    shutil.copytree(STORED / "plain", tmp_path, dirs_exist_ok=True)
    text = (path := tmp_path / "words.toml").read_text()
    path.write_text("plain_columns = []\n" + text)
    with pytest.raises(InputError, match="needs the length of a period"):
        dcopt.load(path)
    path.write_text('period = "week"\n' + text)
    assert dcopt.load(path).delay.ravel().tolist() == [2, 2, 0]


def test_a_column_added_to_a_saved_table_is_read(tmp_path):
    dcopt.save(from_table({"q10": [1, 2], "q90": [3, 4]}), tmp_path / "m.toml")
    pd.read_csv(table := tmp_path / "m.items.csv").assign(lead_time=[1, 2]).to_csv(table, index=False)
    assert dcopt.load(tmp_path / "m.toml").delay.ravel().tolist() == [1, 2]
