"""Small made-up copies of real shops' files, from the history to the orders."""

from pathlib import Path

import pandas as pd
import pytest

import dcopt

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


STORE = {"discount": 0.99, "channels": {"store": {"price": 10, "cost": 6, "unmet": "lost"}}}


def steady(days_apart, item="a"):
    return pd.DataFrame(
        {"date": pd.date_range("2025-01-06", periods=28, freq=f"{days_apart}D"), "item": item, "sales": 3}
    )


def test_the_price_lists_period_is_the_fits():
    weekly, lines = STORE | {"period": "week"}, pd.concat([steady(1)] * 2).assign(order_id=range(56))
    for history, mean in ((steady(1), 21), (lines, 42), (steady(7), 3)):
        fit = dcopt.fit(history, weekly)
        assert (fit.model.period, fit.model.demand.mean.item()) == ("week", pytest.approx(mean, rel=0.02))
    with pytest.raises(dcopt.InputError, match='--every is month, but the model has period = "week"'):
        dcopt.fit(lines, weekly, every="month")
    with pytest.raises(dcopt.InputError, match='rows by week, but the model has period = "day"'):
        dcopt.backtest(steady(7), STORE | {"period": "day"})
    assert [said(dcopt.fit(lines, STORE, every=every).warnings, "summed by") for every in (None, "week")] == [1, 0]


def test_a_new_item_keeps_its_quantiles():
    items = {"item": ["a", "new"], "q10": [None, 10], "q50": [None, 15], "q90": [None, 20]}
    model = dcopt.fit(steady(1), STORE | {"items": items}).model
    assert model.demand.mean.ravel() == pytest.approx([3, 15], rel=0.02)


def test_a_fit_says_that_it_drops_correlation_and_draws_demand():
    model = dcopt.build(**STORE, items={"item": ["a", "b"]}, scenarios=[[[1, 9]], [[2, 8]]])
    fit = dcopt.fit(pd.concat([steady(1), steady(1, "b")]), model)
    assert said(fit.warnings, "correlation") == 1
    assert dcopt.plot(fit).axes[0].lines[0].get_xdata() == pytest.approx([3, 3], rel=0.02)


def test_a_repelling_effect_has_its_own_reason(shop):
    [effect] = shop("growth-as-stock-effect")[0]["effects"]
    assert (effect["high"] < 0, effect["effect"], "5 standard errors" in effect["reason"]) == (True, 0, True)


def test_no_order_and_no_effect_is_no_extrapolation():
    model = dcopt.build(**STORE, scenarios=[[[3, 4]]]).with_values({"store.seen_min": 20})
    warnings = [dcopt.solve(model.with_values({"store.on_hand": stock})).warnings for stock in (0, 10)]
    assert [said(each, "extrapolated") for each in warnings] == [1, 0]
