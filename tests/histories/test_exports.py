"""Exports as shops have them: with slips, without codes or quantities, and in several files."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcopt

CASES = Path(__file__).parent / "cases"
STORE = {"price": 5, "cost": 1, "holding": 1, "unmet": "lost"}
SHOP = {"discount": 0.99, "channels": {"store": STORE}}
STICKERS = {"Fox sticker": 19.1, "Owl print": 7.5, "Moth pin": 3.1}


def case(name, history="history.csv", **options):
    return dcopt.fit(CASES / name / history, CASES / name / "prices.toml", **options)


def means(fit):
    return {row["item"]: row["mean_base_demand"] for row in fit.rows}


def said(result, words):
    return any(words in warning for warning in result.warnings)


def stickers():
    return pd.read_csv(CASES / "mostly-empty-sku" / "history.csv")


@pytest.mark.parametrize(
    ("name", "history", "note"),
    [
        ("empty-sku-merges-items", "history.csv", "'Item Name' tells the item"),
        ("mostly-empty-sku", "history.csv", "'Item Name' tells the item"),
        ("no-quantity-column", "history.csv", "each line counts as one unit"),
        ("folder-of-exports", "days", "with 2 more files"),
    ],
)
def test_three_products_stay_three(name, history, note):
    fit = case(name, history, every="week")
    assert means(fit) == pytest.approx(STICKERS)
    assert said(fit, note)


@pytest.mark.parametrize("header", ["Lineitem name", "Title", "Description", "product-name"])
def test_a_row_with_no_code_takes_that_of_its_name(header):
    table = stickers().rename(columns={"Item Name": header})
    codes = table[header].str[:3].str.upper()
    fit = dcopt.fit(table.assign(SKU=codes.mask(table.index % 5 == 0, "N/A")), SHOP, every="week")
    assert means(fit) == pytest.approx({name[:3].upper(): mean for name, mean in STICKERS.items()})


def test_the_price_list_may_know_one_item_by_code_and_the_others_by_name():
    prices = SHOP | {"items": {"item": ["Fox sticker", "Owl print", "PIN1"]}}
    assert list(means(dcopt.fit(stickers(), prices, every="week")).values()) == pytest.approx([19.1, 7.5, 3.1])


def test_an_empty_code_with_no_name_beside_it_is_pointed_out():
    table = stickers().rename(columns={"Item Name": "Was"}).assign(SKU="")
    assert said(dcopt.fit(table, SHOP, every="week"), "all rows count as one item")


def test_lines_are_no_units_if_a_column_could_hold_quantities():
    table = stickers().rename(columns={"Quantity": "Stk"})
    with pytest.raises(dcopt.InputError, match="no column 'sales'"):
        dcopt.fit(table, SHOP, every="week")


def test_a_status_undoes_an_order_from_its_first_line():
    table = stickers()
    undone = table["Order ID"] % 3 == 0
    status = np.where(table["Order ID"].duplicated(), "", np.where(undone, "Cancelled", "Paid"))
    fit = dcopt.fit(table.assign(Status=status), SHOP, every="week")
    kept = dcopt.fit(table.assign(Quantity=table["Quantity"] * ~undone), SHOP, every="week")
    assert means(fit) == means(kept) != pytest.approx(STICKERS, rel=0.1)
    assert said(fit, "'Cancelled', so it counts as no sale")


def test_files_may_overlap_and_differ_in_kind(tmp_path, run):
    table = stickers()
    table[:200].to_csv(tmp_path / "a.csv", index=False, sep=";")
    table[150:].iloc[:, ::-1].to_excel(tmp_path / "b.xlsx", index=False)
    prices = CASES / "folder-of-exports" / "prices.toml"
    fit = run("fit", tmp_path / "a.csv", tmp_path / "b.xlsx", "--model", prices, "--every", "week", "--format", "json")
    assert {row["item"]: row["mean_base_demand"] for row in fit.json["rows"]} == pytest.approx(STICKERS)
    assert any("b.xlsx, row 2" in each and "(and 49 more)" in each for each in fit.json["warnings"])


def test_a_bad_cell_is_named_with_its_own_file(file, tmp_path):
    with pytest.raises(dcopt.InputError, match="this folder has no file"):
        dcopt.fit(tmp_path, SHOP)
    files = [file("a.csv", "date,sales\n2025-01-06,1\n"), file("b.csv", "date,sales\n2025-01-07,2\n2025-01-08,x\n")]
    with pytest.raises(dcopt.InputError, match=r"b\.csv, row 3, column 'sales'"):
        dcopt.fit(files, SHOP)


def test_wide_files_join_by_their_dates(file):
    files = [file("a.csv", "item,2025-01-06,2025-01-13\na,1,2\n"), file("b.csv", "item,2025-01-20\na,6\n")]
    assert means(dcopt.fit(files, SHOP)) == pytest.approx({"a": 3})


def test_one_late_date_is_left_out_and_named():
    fit = case("one-late-date", every="week")
    assert (means(fit)["A"], fit.period) == (pytest.approx(20, rel=0.03), "2025-02-24")
    assert said(fit, "row 62, column 'date'")
    kept = case("one-late-date", missing="unknown")
    assert (kept.period, said(kept, "row 62, column 'date'")) == ("2025-07-14", True)


def test_the_pauses_of_a_slow_seller_are_no_stray_dates():
    rng, flagged = np.random.default_rng(0), 0
    for _ in range(40):
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(rng.geometric(0.1, rng.integers(10, 60))), "D")
        flagged += said(dcopt.fit({"date": days, "sales": [1] * days.size}, SHOP, every="week"), "lies apart")
    assert flagged <= 1


def test_dates_that_span_ages_are_refused_and_shown():
    with pytest.raises(dcopt.InputError, match="from 1930-01-19 to 2029-12-20"):
        case("century-of-dates", every="week")
    with pytest.raises(dcopt.InputError, match="0001-01-01"):
        case("date-span", every="day")
    with pytest.raises(dcopt.InputError, match="none between 1950-01-02 and 2999-12-30"):
        dcopt.fit({"date": ["1950-01-01", "1950-01-02", "2999-12-30"], "sales": [1, 1, 2]}, SHOP)
    recent = pd.read_csv(CASES / "century-of-dates" / "history.csv").query("OrderDate > '2000'")
    with pytest.raises(dcopt.InputError, match="over 25 years of order lines"):
        dcopt.fit(recent, SHOP, every="week")


def test_zeros_that_another_branch_explains_do_not_make_gaps_unknown():
    table = pd.read_csv(CASES / "branch-columns-missing-days" / "history.csv")
    fit = case("branch-columns-missing-days", columns={"sales": "North"})
    assert sum(means(fit).values()) == pytest.approx(14.6, rel=0.15)
    long = table.melt(["date", "item"], var_name="channel", value_name="sales")
    both = dcopt.fit(long, {"discount": 0.99, "channels": {"north": STORE, "web": STORE}})
    assert both.model.demand.mean[:, 0].sum() == pytest.approx(14.6, rel=0.15)
    unexplained = table.assign(Web=np.random.default_rng(0).permutation(table["Web"]))
    assert said(dcopt.fit(unexplained, SHOP, columns={"sales": "North"}), "they count as unknown")


@pytest.mark.parametrize("odd", ["Corner Cafe", "Ann's (old) till", "US$ & more"])
def test_a_suggested_flag_can_be_pasted(odd, run, file):
    folder = CASES / "channel-hint-unquoted"
    history = file("history.csv", (folder / "history.csv").read_text().replace("Corner Cafe", odd))
    words = ["fit", history, "--model", folder / "prices.toml"]
    flag = re.search(r"(--channels .*?)\. Likewise", run(*words).err)[1]
    assert run(*words, *shlex.split(flag)).code == 0


def test_a_replay_charges_for_no_day_that_the_fit_takes_as_closed():
    folder = CASES / "pop-up-days"
    result = dcopt.backtest(folder / "history.csv", folder / "prices.toml")
    open_days = set(pd.read_csv(folder / "history.csv")["Date"].str[:10])
    assert {row["date"] for row in result.by_period if row["holding"]} == open_days & set(result.dates)
    profits = {row["policy"]: row["profit"] for row in result.rows}
    assert profits["dcopt"] == max(profits.values())


@pytest.mark.parametrize("items", [None, ["a", "b"]])
@pytest.mark.parametrize("dated", [False, True])
def test_a_channel_with_counts_and_no_sales_keeps_its_stock(items, dated):
    prices = {"discount": 0.99, "channels": {"store": STORE, "depot": STORE}}
    prices |= {"items": {"item": items * 2, "channel": ["store"] * 2 + ["depot"] * 2}} if items else {}
    dates = pd.date_range("2025-01-06", periods=12, freq="7D")
    sales = pd.DataFrame({"date": dates.repeat(2), "item": ["a", "b"] * 12, "channel": "store", "sales": 3})
    counts = pd.DataFrame({"item": ["a", "b", "a", "b"], "channel": ["store"] * 2 + ["depot"] * 2})
    counts["stock"] = [5, 6, 70, 80]
    if dated:
        counts = pd.concat(
            [counts.assign(date=dates[-1] + pd.Timedelta(weeks=1)), counts.assign(date=dates[0], stock=9)]
        )
    model = dcopt.fit(sales, prices, stock=counts).model
    assert (model.on_hand.tolist(), model.demand.mean.tolist()) == ([[5, 70], [6, 80]], [[3, 0], [3, 0]])
    assert not any("no rows" in doubt for doubt in model.doubts)
    if items:
        with pytest.raises(dcopt.InputError, match="no rows for channel 'depot'"):
            dcopt.fit(sales, prices, stock=counts.query("channel == 'store'"))
