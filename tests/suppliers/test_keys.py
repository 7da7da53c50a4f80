"""Suppliers' terms and open orders in files, tables and `with_values`."""

import json
import pickle
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from support import MODELS, ROOT

import dcopt
from dcopt.cli import main
from dcopt.model.catalogue import arrivals

STORED = ROOT / "tests" / "stored" / "suppliers"
DATED = {"period": "week", "today": "2026-03-02"}


def shop(top=None, channel=None, **columns):
    keys = {"price": 10, "cost": 5, "unmet": "lost", "base_demand": dcopt.Poisson(5)} | (channel or {})
    items = {"item": ["a", "b", "c"], "supplier": ["x", "X ", ""]} | columns
    return dcopt.build(discount=0.99, items=items, channels={"s": keys}, **top or {})


def flat(values):
    return np.ravel(values).tolist()


def test_a_cell_comes_before_its_supplier_and_that_before_the_channel(tmp_path):
    top = DATED | {"suppliers": {"x": {"lead_time": "10 days", "order_every": 3}}}
    model = shop(top, {"lead_time": 5, "order_every": 2}, lead_time=[0, None, None], order_every=[1, None, None])
    dcopt.save(model, tmp_path / "model.toml")
    for each in (model, dcopt.load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert (flat(each.delay), flat(each.order_every)) == ([0, 2, 5], [1, 3, 2])
        changed = each.with_values({"suppliers.x.lead_time": 4, "suppliers.x.order_every": "6 weeks"})
        assert (flat(changed.delay), flat(changed.order_every)) == ([0, 4, 5], [1, 6, 2])


@pytest.mark.parametrize(
    "given",
    [
        {"x": {"fee": 5, "Min Value": 80}},
        {"supplier": ["x"], "fee": [5], "min_value": ["80"], "free_from": [None]},
        pd.DataFrame({"Supplier": ["x"], "Fee": [5.0], "Min value": [80], "next_order": [pd.NaT]}),
    ],
)
def test_suppliers_are_a_mapping_or_a_table(given):
    supplier = shop({"suppliers": given}).suppliers["x"]
    assert (supplier.fee, supplier.min_value, supplier.free_from) == (5, 80, np.inf)


def test_a_single_item_names_its_supplier_in_its_channel():
    channel = {"price": 10, "cost": 5, "unmet": "lost", "base_demand": dcopt.Poisson(5), "supplier": "x"}
    model = dcopt.build(discount=0.99, channels={"s": channel}, suppliers={"x": {"fee": 3}})
    assert dcopt.solve(model.with_values({"suppliers.x.fee": 9})).fees == 9


@pytest.mark.parametrize(
    "given", ["100:4.50 500:4.20", "500: 4,2; 100: 4,50", {100: 4.5, 500: 4.2}, [(100, 4.5), (500, 4.2)]]
)
def test_price_breaks_are_text_or_pairs(given):
    for model in (
        shop(channel={"price_breaks": given}),
        shop(price_breaks=[given, None, None]),
        shop().with_values({"s.price_breaks": given}),
    ):
        assert model.price_breaks[0, 0].tolist() == [[100, 4.5], [500, 4.2]]


def test_dates_fall_into_the_period_that_holds_them():
    days = ["2026-03-08", date(2026, 3, 9), pd.Timestamp("2026-02-20")]
    model = shop(DATED, {"order_every": 4}, next_order=days, sells_until=days)
    assert (flat(model.next_order), flat(model.sells_until)) == ([0, 1, 2], [1, 2, -1])
    assert flat(model.in_period(3).next_order) == [2, 3, 0]
    monthly = shop(
        {"period": "month", "today": date(2026, 1, 1)}, sells_until=["2026-02-28", "2026-03-01", "31 Mar 2026"]
    )
    assert flat(monthly.sells_until) == [2, 3, 3]


def test_open_orders_arrive_for_the_first_period_that_starts_after_their_date():
    orders = {"item": ["a", "a", "b", "c", "d"], "quantity": [1, 2, 4, 8, 16]}
    model = shop(DATED | {"open_orders": orders | {"due": ["2026-03-02", "2026-03-10", "2026-02-01", 1, 1]}})
    assert arrivals(model)[:, :, 0].tolist() == [[1, 0, 0], [0, 4, 8], [2, 0, 0]]
    assert "row 5, column 'item': the model has no item 'd'" in model.warnings[0]
    late = [(each["item"], each["problem"]) for each in dcopt.solve(model).to_dict()["late_orders"]]
    assert late == [("a", "too late"), ("b", "overdue"), ("c", "too late")]


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ({"suppliers": {"x": {"fee": -1}}}, "suppliers.x.fee: '-1' is not a sum"),
        ({"suppliers": {"x": {"fees": 1}}}, "Did you mean 'fee'"),
        ({"suppliers": {"x": {"order_every": "2 weeks"}}}, "needs the length of a period"),
        ({"period": "week", "suppliers": {"x": {"next_order": "2026-03-02"}}}, "needs the date"),
        ({"suppliers": {"x": {}, "X": {}}}, "earlier supplier"),
        ({"suppliers": {"supplier": ["x", "y"], "min_value": [1, "lots"]}}, "row 2, column 'min_value'"),
        ({"suppliers": 3}, "suppliers must be"),
        ({"today": "soon"}, "today must be a date"),
        ({"open_orders": {"item": ["a"], "quantity": [-1], "due": [1]}}, "row 1, column 'quantity'"),
        ({"open_orders": {"item": ["a"], "quantity": [1], "due": [None]}}, "row 1, column 'due'"),
        ({"open_orders": {"item": ["a"], "quantity": [1], "due": ["2026-03-02"]}}, "needs the length"),
        (DATED | {"open_orders": {"item": ["a"], "quantity": [1], "due": ["03/04/2026"]}}, "more than one way"),
        ({"open_orders": {"item": ["a"], "qty": [1], "units": [1], "due": [1]}}, "Did you mean 'qty' or 'units'"),
    ],
)
def test_bad_terms_are_refused_with_their_place(top, words):
    with pytest.raises(dcopt.InputError, match=words):
        shop(top)


def test_an_unknown_supplier_and_an_unused_one_get_warnings():
    unknown, unused = shop({"suppliers": {"acme": {"fee": 1}, "x": {}}}, supplier=["x", "acne", "acne"]).warnings
    assert "row 2, column 'supplier' (and 1 more): the supplier 'acne' has no terms" in unknown
    assert "Did you mean 'acme'?" in unknown
    assert "from the supplier 'acme'" in unused


def test_labels_under_the_new_names_leave_the_plan_as_it_was(tmp_path):
    labels = {"order_every": ["weekly"] * 3, "sells_until": ["2026-05-01", "", "SS26"], "price_breaks": ["yes"] * 3}
    for model, warnings in ((shop(**labels), 4), (shop({"plain_columns": ["setup_cost"]}, setup_cost=[900] * 3), 0)):
        dcopt.save(model.with_values({"base_demand.mean": 5}), tmp_path / "model.toml")
        for each in (model, dcopt.load(tmp_path / "model.toml")):
            assert (len(each.warnings), dcopt.solve(each).rows) == (warnings, dcopt.solve(shop()).rows)
            assert all(flat(each.columns[name].text) == flat(model.columns[name].text) for name in model.columns)


def test_stored_files_still_open():
    for name, profit in json.loads((STORED / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(STORED / name)).profit == pytest.approx(profit, rel=1e-6)


def test_a_model_saved_before_its_columns_were_terms_keeps_them_as_labels(tmp_path):
    model = dcopt.load(STORED / "labels.toml")
    assert "saved before 'order_every', 'setup_cost'" in model.warnings[0]
    dcopt.save(model, tmp_path / "again.toml")
    again = dcopt.load(tmp_path / "again.toml")
    assert (again.warnings, again.order_every.max(), again.columns["order_every"].text[0, 0]) == ((), 1, "4")


def test_open_orders_on_the_command_line_replace_those_of_the_model(tmp_path, capsys):
    shutil.copytree(MODELS, tmp_path, dirs_exist_ok=True)
    (tmp_path / "now.csv").write_text("Item;Quantity;Due\nkettle;100;02.03.2026\nmug;12;23.02.2026\n")
    assert (
        main(
            ["solve", str(tmp_path / "suppliers.toml"), "--open-orders", str(tmp_path / "now.csv"), "--format", "json"]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert ([each["item"] for each in result["late_orders"]], result["rows"][0]["order"]) == (["mug"], 0)


@pytest.mark.parametrize(
    "top",
    [
        {"open_orders": {"item": ["a", "b"], "quantity": [1, "n/a"], "due": [1, 1]}},
        {"open_orders": {"item": ["a", ""], "quantity": [1, 1], "due": [1, 1]}},
        {"suppliers": {"supplier": ["x", ""], "fee": [1, 1]}},
    ],
)
def test_a_bad_row_of_another_table_skips_no_item(top):
    with pytest.raises(dcopt.InputError, match=r"^the table of \w+( orders)?, row 2[^\n]*$") as caught:
        shop(top | {"skip_bad_rows": True})
    assert "skip-bad-rows" not in str(caught.value)
