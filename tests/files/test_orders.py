import csv
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from support import ROOT

import dcopt

CASE = ROOT / "tests" / "files" / "order-list" / "model.toml"
SHOP = {"price": 3, "cost": 1.1, "unmet": "lost", "base_demand": dcopt.Uniform(12, 12)}
ITEMS = {
    "item": ["007", "=1+1", "full", "née", "loose"],
    "channel": ["shop"] * 5,
    "supplier": ["zeta", "Beta", "alpha", "alpha", ""],
    "barcode": ["4006381333931"] * 5,
    "group": ["1.10", "1.1", "2", "2", "2"],
    "kg": [0.25, 2, 3, 4, None],
    "packs": ["box", "bag", "box", "box", "box"],
    "case_pack": [6, 4, 1, 1, 0],
    "on_hand": [0, 4, 20, 9, 0.5],
}
HEADER = ["item", "channel", "supplier", "barcode", "group", "kg", "packs (item table)"]
HEADER += ["on_hand", "order", "packs", "order_cost"]
FURTHER = ["due", "demand_to_cover", "lasts", "check", "override"]
ROWS = [
    ["née", "shop", "alpha", "4006381333931", "2", 4, "box", 9, 3, 3, 3.3],
    ["=1+1", "shop", "Beta", "4006381333931", "1.1", 2, "bag", 4, 8, 2, 8.8],
    ["007", "shop", "zeta", "4006381333931", "1.10", 0.25, "box", 0, 12, 2, 13.2],
    ["loose", "shop", None, "4006381333931", "2", None, "box", 0.5, 11.5, None, 12.65],
]


@pytest.fixture(scope="module")
def plan():
    return dcopt.solve(dcopt.build(discount=0, items=ITEMS, channels={"shop": SHOP}))


def test_packs_under_a_budget_go_to_a_supplier(run, tmp_path):
    done = run("solve", CASE, "--orders", tmp_path / "orders.csv")
    assert "slack" not in done.out
    assert "Cost of the orders: 180.00" in done.out
    table = pd.read_csv(tmp_path / "orders.csv")
    assert list(table) == ["item", "channel", "supplier", "title", "on_hand", "order", "packs", "order_cost", *FURTHER]
    assert table.order_cost.sum() == 180 == 6 * table.order.sum()
    assert list(table.order / table.packs) == [{"Mug": 6, "Jug": 12}[title] for title in table.title]


def test_the_list_as_csv_and_as_a_frame(plan, tmp_path):
    dcopt.write_orders(plan, tmp_path / "orders.csv")
    with (tmp_path / "orders.csv").open(encoding="utf-8-sig") as file:
        written = [row[: -len(FURTHER)] for row in csv.reader(file)]
    assert written == [HEADER, *([{None: "", "=1+1": "'=1+1"}.get(cell, str(cell)) for cell in row] for row in ROWS)]
    assert list(plan.order_list().order_cost) == [row[-1] for row in ROWS]
    assert plan.to_dict()["order_cost"] == pytest.approx(37.95)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_list_is_read_back_whatever_its_items_are_called(plan, run, suffix, tmp_path):
    dcopt.save(plan.model, tmp_path / "model.toml")
    dcopt.write_orders(plan, tmp_path / f"orders.{suffix}")
    assert "the regret is 0 " in run("evaluate", tmp_path / "model.toml", "--levels", tmp_path / f"orders.{suffix}").out


def test_the_workbook_is_ready_to_use(plan, tmp_path):
    dcopt.write_orders(plan, tmp_path / "orders.xlsx")
    (sheet,) = openpyxl.load_workbook(tmp_path / "orders.xlsx")
    assert [[cell or None if cell == "" else cell for cell in row[: -len(FURTHER)]] for row in sheet.values] == [
        HEADER,
        *ROWS,
    ]
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", "A1:P5")
    assert {(cell.data_type, cell.number_format) for cell in sheet["A"]} == {("s", "@")}
    assert [sheet[place].number_format for place in ("F2", "J2", "K2")] == ["General", "#,##0", "#,##0.00"]
    assert sheet.column_dimensions["D"].width > len("4006381333931")
    assert (sheet["A1"].alignment.horizontal, sheet["K1"].alignment.horizontal) == (None, "right")
    assert (sheet["K1"].font.name, sheet["K1"].font.bold) == (sheet["K2"].font.name, True)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_with_nothing_to_order_the_list_is_its_header(suffix, run, tmp_path):
    path = tmp_path / f"orders.{suffix}"
    done = run("solve", CASE, "--set", "constraints.cash.max=0", "--orders", path)
    assert "nothing to order" in done.err
    assert (pd.read_csv if suffix == "csv" else pd.read_excel)(path).shape == (0, 13)


def test_a_bad_name_for_the_list_is_refused_before_anything_is_written(run, tmp_path):
    same = tmp_path / "a.csv"
    assert "is one of the inputs" in run("solve", CASE, "--orders", CASE.with_name("items.csv")).err
    assert "must end in .csv or .xlsx" in run("solve", CASE, "--orders", tmp_path / "a.json", "--output", same).err
    assert "same name" in run("solve", CASE, "--orders", same, "--output", same).err
    assert not list(tmp_path.iterdir())


def test_the_example_shop_leads_to_an_order_list_and_a_backtest(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = run("example", "shop", "--output", "my shops/first").out.splitlines()[1:]
    fit, solve, backtest = (shlex.split(step)[1:] for step in steps)
    fitted, solved, replayed = run(*fit), run(*solve), run(*backtest, "--periods", 2)
    assert (fitted.code, solved.code, replayed.code) == (0, 0, 0)
    assert all("stock effect" in line or "the fit saw" in line for line in solved.out.splitlines() if "Warning" in line)
    assert "percentile" in replayed.out
    orders = pd.read_excel("my shops/first/orders.xlsx").query("kind == 'purchase'")
    orders = orders.merge(pd.read_csv("my shops/first/items.csv"), on=["item", "channel", "supplier"])
    assert orders.supplier.nunique() > 1
    assert orders.supplier.is_monotonic_increasing
    assert (orders.packs * orders.case_pack == orders.order).all()
    assert 1000 < (orders.order * orders.cost).sum() <= 3000


def test_the_example_shop_replaces_no_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [run("example", "shop").code for _ in range(2)] == [0, 0]
    Path("shop/sales.csv").unlink()
    Path("shop/prices.toml").write_text("mine")
    done = run("example", "shop")
    assert (done.code, Path("shop/prices.toml").read_text(), Path("shop/sales.csv").exists()) == (2, "mine", False)
    assert "prices.toml exists already" in done.err
    assert "cannot be used as a folder" in run("example", "shop", "--output", "shop/prices.toml").err
    assert "Did you mean 'shop'?" in run("example", "shops").err
