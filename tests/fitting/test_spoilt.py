"""Clean histories, spoilt as people spoil them. Each order stays near the clean one, or the fit names the rows."""

import numpy as np
import pandas as pd
import pytest

import dcopt

MOST = 3  # times an item's largest sale, for each period that its order covers


def clean(rng):
    """A few items by day, week or month, slow and fast, even and lumpy."""
    freq, items, periods = rng.choice(["D", "7D", "MS"]), rng.choice([1, 4, 15]), rng.integers(24, 110)
    means = rng.lognormal(2.5, 1, (1, items)) * np.exp(np.cumsum(rng.normal(0, 0.01, (periods, items)), axis=0))
    shape = rng.choice([4, 30])
    return pd.DataFrame(
        {
            "date": pd.date_range("2015-06-01", periods=periods, freq=freq).repeat(items),
            "SKU": np.tile([f"S{each}" for each in range(items)], periods),
            "Product name": np.tile([f"thing {each}" for each in range(items)], periods),
            "sales": rng.poisson(means * rng.gamma(shape, 1 / shape, means.shape)).ravel(),
        }
    )


def wild_quantities(table, rng):
    rows = rng.choice(len(table), rng.integers(1, 4), replace=False)
    table.loc[rows, "sales"] = (table.loc[rows, "sales"] + 1) * rng.choice([11, 100, 10**4, 10**11], rows.size)
    return rows, {}


def stray_dates(table, rng):
    rows, step = rng.choice(len(table), rng.integers(1, 3), replace=False), table["date"].diff().max()
    late = rng.random(rows.size) < 0.7
    ends = np.where(late, table["date"].max(), table["date"].min())
    table.loc[rows, "date"] = [
        end + side * step * rng.integers(5, 40) for end, side in zip(ends, np.where(late, 1, -1), strict=True)
    ]
    return rows, {}


def control_of_other_items(table, rng):
    others = table["SKU"] != "S0"
    table["promo"] = 1 * (others & (rng.random(len(table)) < 0.1))
    table["sales"] += table["promo"] * rng.poisson(2 * table["sales"])
    return [], {"controls": ["promo", *["weekday"] * (table["date"].diff().max().days == 1)], "at": {"promo": 0}}


def emptied_column(table, rng):
    table.loc[rng.random(len(table)) < rng.choice([0.1, 0.9, 1]), "SKU"] = ""
    return [], {}


def planned(table, lead_time, **options):
    """The fit, and each item's order in the order of the clean table."""
    keys = {"price": 5, "cost": 1, "holding": 0.3, "unmet": "lost", "lead_time": lead_time}
    fit = dcopt.fit(table, {"discount": 0.99, "channels": {"store": keys}}, **options)
    numbers = [int("0" + "".join(filter(str.isdigit, name))) for name in fit.model.items]
    return fit, dcopt.solve(fit.model).orders.ravel()[np.argsort(numbers)]


def check(spoil, seed):
    rng = np.random.default_rng(seed)
    table, lead_time = clean(rng), int(rng.choice([0, 2]))
    before = planned(table, lead_time)[1]
    rows, options = spoil(table, rng)
    try:
        fit, after = planned(table, lead_time, **options)
    except dcopt.InputError as error:
        return any(f"row {row + 1}," in str(error) for row in rows)
    said = " ".join(fit.warnings)
    named = {table["SKU"][row] for row in rows if f"row {row + 1}," in said}
    near = np.abs(after - before) <= 0.3 * before + 2
    return all(near[at] or f"S{at}" in named for at in range(before.size)) and np.all(after <= 2 * before + 5)


@pytest.mark.parametrize("spoil", [wild_quantities, stray_dates, control_of_other_items, emptied_column])
def test_orders_stay_near_or_the_rows_are_named(spoil):
    assert [seed for seed in range(15) if not check(spoil, seed)] == []


@pytest.mark.parametrize("seed", range(8))
def test_no_order_passes_a_multiple_of_the_largest_sale_without_a_warning_on_its_line(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 60), 40
    demand = rng.poisson(rng.lognormal(1, 2, 40) * rng.lognormal(0, rng.uniform(0, 2, 40), shape))
    stock = np.ceil(demand.mean(axis=0) * rng.uniform(0, 1, shape) * rng.choice([1, 3, 20], 40))
    sales = np.minimum(demand + np.round(rng.choice([0, 0.2]) * stock), stock)
    dates = pd.date_range("2024-01-01", periods=shape[0], freq="7D").repeat(40)
    table = {"date": dates, "item": np.tile(np.arange(40), shape[0]), "sales": sales.ravel(), "stock": stock.ravel()}
    lead_time = int(rng.choice([0, 3]))
    keys = {"price": 50, "cost": 1, "holding": rng.choice([0.001, 1, 15]), "lead_time": lead_time, "on_hand": 0}
    model = dcopt.fit(table, {"discount": 0.999, "channels": {"s": keys | {"unmet": "lost"}}}, stock_at="start").model
    warned = np.any([rows for doubt, rows in model.doubts.items() if "times the most" in doubt] or False, axis=0)
    assert np.all((dcopt.solve(model).orders <= MOST * (lead_time + 1) * sales.max(axis=0)[:, None]) | warned)
