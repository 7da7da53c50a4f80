"""Small made-up copies of real shops' files, from the history to the orders."""

from pathlib import Path

import pytest

SHOPS = Path(__file__).parent / "shops"


@pytest.fixture
def shop(run, tmp_path):
    def shop(name, *flags, prices=SHOPS / "prices.toml"):
        fitted = tmp_path / "fitted.toml"
        fit = run("fit", SHOPS / f"{name}.csv", "--model", prices, "--output", fitted, "--format", "json", *flags)
        assert fit.code == 0, fit.err
        plan = run("solve", fitted, "--format", "json")
        assert plan.code == 0, plan.err
        return fit.json, {row["item"]: row for row in plan.json["rows"]}, plan.json["warnings"]

    return shop


def said(warnings, words):
    return sum(words in warning for warning in warnings)


def test_no_channel_column(shop):
    fit, rows, warnings = shop("no-channel-column")
    assert (rows["item"]["channel"], rows["item"]["expected_demand"]) == ("store", pytest.approx(20, rel=0.1))
    assert said(fit["warnings"], "every row belongs to 'store'") == said(warnings, "taken as zero") == 1


def test_order_lines(shop, file):
    fit, rows, _ = shop("order-lines")
    assert {item: row["expected_demand"] for item, row in rows.items()} == pytest.approx(
        {"mug": 5 / 3, "jug": 2 / 3}, rel=0.05
    )
    assert said(fit["warnings"], "'Created at' as date") == said(fit["warnings"], "channel=Source") == 1
    assert not said(fit["warnings"], "Duties")

    prices = (SHOPS / "prices.toml").read_text()
    both = file("prices.toml", prices + prices.partition("\n")[2].replace("store", "online"))
    fit, *_ = shop("order-lines", "--channels", "pos=store,web=online", "--every", "day", prices=both)
    assert {(row["item"], row["channel"]): row["mean_base_demand"] for row in fit["rows"]} == pytest.approx(
        {("mug", "store"): 1 / 3, ("mug", "online"): 4 / 3, ("jug", "store"): 2 / 3}, rel=0.05
    )


def test_wide_table(shop):
    fit, rows, _ = shop("wide-table")
    assert [row["expected_demand"] for row in rows.values()] == pytest.approx([63 / 12, 77 / 12], rel=0.1)
    assert fit["period"] == "2025-03-31"


@pytest.mark.parametrize("flags", [(), ("--stock-at", "end")])
def test_closing_stock(shop, flags):
    fit, rows, _ = shop("closing-stock", *flags)
    assert [each["effect"] for each in fit["effects"]] == [0]
    assert rows["item"]["expected_demand"] == pytest.approx(20, rel=0.05)
    assert rows["item"]["level"] - rows["item"]["order"] == pytest.approx(15)
    assert said(fit["warnings"], "--stock-at") == (not flags)


def test_stock_not_carried(shop):
    _, rows, warnings = shop("stock-not-carried")
    assert (rows["item"]["level"], rows["item"]["order"]) == (491, 0)
    assert not said(warnings, "taken as zero")


def test_absent_days(shop):
    fit, rows, _ = shop("absent-days")
    assert (rows["slow"]["order"], rows["gone"]["order"]) == (0, 0)
    assert rows["fast"]["expected_demand"] == pytest.approx(20, rel=0.1)
    assert said(fit["warnings"], "count as zero sales") == 1


def test_fit_output_unreadable(shop):
    assert all(row["order"] > 0 for row in shop("fit-output-unreadable")[1].values())
