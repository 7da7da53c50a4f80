"""`fit` and `backtest` where channels share stock."""

import numpy as np
import pandas as pd
import pytest

import dcopt

WEEKS = pd.date_range("2024-01-01", periods=120, freq="7D")
STORE = {"price": 12, "holding": 0.2, "unmet": "lost", "case_pack": 1}
WEB = {"price": 12, "unmet": "lost", "ship_cost": 1, "capacity": 0}
NETWORK = {
    "depot": {"cost": 5, "holding": 0.05, "lead_time": 3, "case_pack": 6},
    "north": STORE | {"supplied_by": "depot", "lead_time": 1},
    "south": STORE | {"supplied_by": "depot"},
    "web": WEB | {"ships_from": "depot"},
}
MEANS = {"north": 8, "south": 4, "web": 5}


def prices(channels):
    return {"discount": 0.999, "channels": channels}


def sales(items=("mug", "jug"), means=MEANS):
    rng = np.random.default_rng(0)
    rows = [(item, channel, rng.poisson(mean, WEEKS.size)) for item in items for channel, mean in means.items()]
    return pd.concat(pd.DataFrame({"date": WEEKS, "item": i, "channel": c, "sales": sold}) for i, c, sold in rows)


def test_counts_by_location_give_the_plan_of_a_model_with_the_mean_sales():
    counts = pd.DataFrame({"item": "mug", "channel": ["depot", "north", "south"], "on_hand": [30, 6, 1]})
    plan = dcopt.solve(dcopt.fit(sales(), prices(NETWORK), stock=counts).model)
    means = sales().query("item == 'mug'").groupby("channel")["sales"].mean()
    true = NETWORK | {name: NETWORK[name] | {"base_demand": dcopt.Poisson(mean)} for name, mean in means.items()}
    known = dcopt.solve(dcopt.build(discount=0.999, channels=true).with_values({"on_hand": [[30, 6, 1, 0]]}))
    mug, jug = (plan.model.items.index(item) for item in ("mug", "jug"))
    assert plan.orders[mug, 0] == known.orders[0, 0]
    assert plan.orders[mug, 1:] == pytest.approx(known.orders[0, 1:], abs=1)  # the fit is less sure of the mean
    assert plan.orders[jug, 0] > 0  # its warehouse has no count, and so is empty
    assert not plan.transfers[jug].any()


def test_a_warehouse_needs_neither_sales_nor_counts():
    fitted = dcopt.fit(sales(), prices(NETWORK))
    assert fitted.model.present.all()
    assert not any("no rows" in warning for warning in dcopt.solve(fitted.model).warnings)


def test_a_peak_after_the_purchase_arrives_raises_it():
    history = sales(["mug"]).assign(promotion=lambda rows: (rows.index % 7 == 0) * 1)
    history["sales"] *= 1 + 3 * history["promotion"]
    later = WEEKS[-1] + pd.to_timedelta(7 * np.arange(1, 9), "D")

    def purchase(week):
        ahead = [pd.DataFrame({"date": later, "item": "mug", "channel": name}) for name in MEANS]
        ahead = pd.concat(each.assign(promotion=(np.arange(8) == week) * 1) for each in ahead)
        fitted = dcopt.fit(pd.concat([history, ahead]), prices(NETWORK), controls=["promotion"])
        return dcopt.solve(fitted.model).purchases.sum()

    assert purchase(3) > purchase(7) + 30  # the peak adds 51 units


def test_a_web_shop_sells_out_with_its_store():
    rng = np.random.default_rng(1)
    stock = rng.integers(12, 30, WEEKS.size)
    wanted = rng.poisson(10, (2, WEEKS.size))
    sold = np.minimum(wanted.sum(axis=0), stock)
    store = rng.hypergeometric(*wanted, sold)  # customers come in any order
    web = sold - store
    history = pd.concat(
        pd.DataFrame({"date": WEEKS, "channel": name, "sales": sold, "stock": held})
        for name, sold, held in (("store", store, stock), ("web", web, 0))
    )
    channels = {"store": STORE | {"cost": 5}, "web": WEB | {"ships_from": "store"}}
    model = dcopt.fit(history, prices(channels), stock_at="start").model
    assert not model.stock_effect.any()
    assert web.mean() < 9.3
    assert model.base_demand.mean[0] == pytest.approx([10, 10], rel=0.06)


@pytest.mark.parametrize(
    "channels", [NETWORK, {"north": STORE | {"cost": 5, "lead_time": 1}, "web": WEB | {"ships_from": "north"}}]
)
def test_a_backtest_serves_every_channel_from_the_shared_stock(channels):
    history = sales(["mug"], {name: mean for name, mean in MEANS.items() if name in channels})
    periods = pd.DataFrame(dcopt.backtest(history, prices(channels), periods=20).to_dict()["by_period"])
    sums = periods.groupby("policy")[["demand", "units_lost", "ordered"]].sum()
    assert (sums["demand"] == history.loc[history["date"] >= WEEKS[-20], "sales"].sum()).all()
    assert (sums["units_lost"] < 0.1 * sums["demand"]).all()  # the web shop alone has 29% or more
    assert sums["ordered"].to_numpy() == pytest.approx(sums["demand"].to_numpy(), rel=0.15)  # transfers are no orders
