"""Catalogues with short histories and known stock effects, for benchmarks/fitting.py and the tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

import dcopt

SHOP = {"discount": 0.999, "channels": {"shop": {"price": 10, "cost": 6, "holding": 1.2, "unmet": "lost"}}}
PLANNERS = ("steady", "knows the level", "follows sales", "lets stock run down", "stocks for a season")


def catalogue(seed, effect=0.2, planner="steady", items=80, periods=40, cover=3.0, size=3.0):
    """Monthly rows, and each item's true mean base demand in the next month. Its spread is half of that mean.

    `effect` is one number or one for each item. Stock varies by 40% around `cover` times base demand.
    """
    rng = np.random.default_rng(seed)
    means = rng.lognormal(size, 0.6, items) * np.ones((periods + 2, 1))
    if planner == "knows the level":
        means *= np.exp(np.cumsum(rng.normal(0, 0.08, means.shape), axis=0))
    if planner == "stocks for a season":
        means *= 1 + np.outer(np.arange(periods + 2) % 12 == 10, rng.choice([0, 1.5], items))
    base = rng.gamma(4, means / 4)
    stock, sales = np.zeros((2, *means.shape))
    belief, left = means[0].copy(), np.zeros(items)
    for period in range(periods + 2):
        target = cover * (belief if planner == "follows sales" else means[period]) * rng.uniform(0.6, 1.4, items)
        if planner == "lets stock run down":
            target = np.where(left < 0.6 * cover * means[period], 1.5 * target, left)
        stock[period] = np.ceil(target)
        sales[period] = np.minimum(np.round(base[period] + effect * stock[period]), stock[period])
        left = stock[period] - sales[period]
        belief += 0.2 * (np.maximum(sales[period] - effect * stock[period], 0.3 * belief) - belief)
    table = {
        "date": pd.date_range("2021-01-01", periods=periods, freq="MS").repeat(items),
        "item": np.tile([f"i{each:04}" for each in range(items)], periods),
        "sales": sales[:periods].ravel(),
        "stock": stock[:periods].ravel(),
        "next": stock[1 : periods + 1].ravel(),
    }
    return pd.DataFrame(table), means[periods]


def fitted(table, stock=None):
    """The fit of a catalogue, perhaps with another column as its stock."""
    table = table.assign(stock=table["stock"] if stock is None else stock).drop(columns="next")
    return dcopt.fit(table, SHOP, stock_at="start")


def shuffled(table, seed):
    """Each item's stock in another order."""
    rng = np.random.default_rng(seed)
    return table.groupby("item")["stock"].transform(rng.permutation)


def profits(table, means, effect, fit):
    """Profit lost against the true optimum, and the planned and true gains over a plan that knows no effect.

    All plans keep to the stock that was seen, and start from none.
    """
    items = {"item": fit.model.items, "distribution": ["gamma"] * means.size, "mean": means, "sd": means / 2}
    true = dcopt.build(**SHOP, items=items | {"effect_shop": np.broadcast_to(effect, means.shape)})
    flags = table[["date", "item", "sales"]].assign(in_stock=table["sales"] < table["stock"])
    true, model, blind = (
        replace(each, capacity=fit.model.seen_max, on_hand=0 * each.on_hand)
        for each in (true, fit.model, dcopt.fit(flags, SHOP).model)
    )
    plans = dcopt.solve(model).levels, dcopt.solve(blind).levels
    planned, earned = ([dcopt.evaluate(each, levels).profit for levels in plans] for each in (model, true))
    best = dcopt.solve(true).profit
    return 1 - earned[0] / best, (planned[0] - planned[1]) / best, (earned[0] - earned[1]) / best
