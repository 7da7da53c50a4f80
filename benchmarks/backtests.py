"""Replays of real sales, with the defaults. Rewrites the tables of docs/backtest.md.

    python benchmarks/backtests.py FOLDER [vn2|shops|short]

The folder holds the data sets that the page describes.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pages import publish

import dcopt

PAGE, WEEKS = "docs/backtest.md", 26


def prices(*, short, left, lead_time=0, discount=1):
    """Whole units, at these costs for each one lost and each one left."""
    keys = {"price": 1 + short, "cost": 1, "unmet": "lost", "lead_time": lead_time, "case_pack": 1}
    return {"discount": discount, "channels": {"store": keys | {"holding": left - (1 - discount)}}}


def official_target(sales, weeks):
    """The challenge's benchmark: four weeks of the last 13 weeks' mean, under one profile by week of the year."""
    of_year = weeks.isocalendar().week.to_numpy()
    profile = sales.mean().groupby(of_year[: sales.shape[1]]).mean()
    factors = (profile / profile.mean()).reindex(of_year, fill_value=1).to_numpy()
    level = (sales / factors[: sales.shape[1]]).iloc[:, -13:].mean(axis=1).fillna(0)
    return level.to_numpy() * factors[sales.shape[1] :][:4].sum()


def official_cost(sales, first):
    """The game, written apart from dcopt's replay but from the same opening stock. Weeks out of stock are NaN."""
    weeks = pd.date_range(sales.columns[0], periods=sales.shape[1] + 4, freq="7D")
    stock = coming = sales.iloc[:, first - 13 : first].mean(axis=1).fillna(0).round().to_numpy()
    cost = 0.0
    for week in range(first, sales.shape[1]):
        order = np.maximum(official_target(sales.iloc[:, :week], weeks) - stock - coming, 0).round()
        left = stock - sales.iloc[:, week].fillna(0).to_numpy()
        cost += np.maximum(-left, 0.2 * left).sum()
        stock, coming = np.maximum(left, 0) + coming, order
    return cost


def costs(result, short, left):
    return {
        row["policy"]: short * row["units_lost"] + left * row["mean_stock"] * len(result.dates) for row in result.rows
    }


def span(result):
    return f"{result.dates[0]} to {result.dates[-1]}"


def vn2(folder):
    sales, stocked = (
        pd.read_csv(folder / f"vn2_{name}.csv", index_col=[0, 1]).copy() for name in ("sales", "in_stock")
    )
    rows = []
    for end in range(sales.shape[1], 2 * WEEKS + 1, -WEEKS):
        known = sales.iloc[:, :end]
        result = dcopt.backtest(
            known.reset_index(),
            prices(short=1, left=0.2, lead_time=2),
            periods=WEEKS,
            in_stock=stocked[known.columns].reset_index(),
            columns={"item": "Store+Product"},
        )
        found, official = costs(result, 1, 0.2), official_cost(known.where(stocked[known.columns]), end - WEEKS)
        figures = [f"{cost:,.0f}" for cost in (*found.values(), official)]
        rows.append([span(result), *figures, f"{found['dcopt'] / official - 1:+.1%}"])
    publish(PAGE, "vn2", ["Weeks", "dcopt", "percentile", "cover", "Official benchmark", "dcopt against it"], rows)


def shops(folder):
    lines, meals = pd.read_csv(folder / "online_retail_lines.csv"), pd.read_csv(folder / "yaz.csv")
    dishes = {"columns": {"item": "+".join(meals.columns[-7:])}}
    trials = [
        ("Web shop", lines, {"every": "week"}, WEEKS, 0, 1),
        ("Web shop", lines, {"every": "week"}, WEEKS, 2, 1),
        ("Web shop", lines[lines["InvoiceDate"] < "2011-06-06"], {"every": "week"}, 13, 0, 1),
        ("Restaurant", meals, dishes, 182, 0, 0),
        ("Restaurant", meals[:-182], dishes, 182, 0, 0),
        ("Restaurant", meals[:-364], dishes, 182, 0, 0),
    ]
    rows = []
    for name, table, options, periods, lead_time, discount in trials:
        model = prices(short=4, left=1, lead_time=lead_time, discount=discount)
        result = dcopt.backtest(table, model, periods=periods, **options)
        found = costs(result, 4, 1)
        figures = [f"{cost:,.0f}" for cost in found.values()]
        rows.append([name, span(result), lead_time, *figures, f"{found['dcopt'] / found['percentile'] - 1:+.1%}"])
    publish(
        PAGE,
        "shops",
        ["Data", "Periods", "Lead time", "dcopt", "percentile", "cover", "dcopt against percentile"],
        rows,
    )


def short_and_sparse(folder):
    """Each kind of history in several stretches, with the last half of each replayed. Costs are summed over them."""
    lines, meals = pd.read_csv(folder / "online_retail_lines.csv"), pd.read_csv(folder / "yaz.csv")
    weekly = pd.read_csv(folder / "vn2_sales.csv", index_col=[0, 1])
    weekly.index = pd.Index([f"{store}_{product}" for store, product in weekly.index], name="item")
    slow = weekly[(weekly > 0).mean(axis=1) < 0.3]
    rare = lines[lines.groupby("StockCode")["StockCode"].transform("size") < 60]
    dishes, by_week = {"columns": {"item": "+".join(meals.columns[-7:])}}, {"every": "week"}

    def weeks(table, length, step):
        return [table.iloc[:, at : at + length].reset_index() for at in range(0, table.shape[1] - length + 1, step)]

    def months(table, length, step):
        starts = pd.date_range("2011-01-01", "2011-12-01", freq="MS").astype(str)
        ends = zip(starts[::step], starts[length::step], strict=False)
        return [table[table["InvoiceDate"].between(first, last)] for first, last in ends]

    trials = [
        ("VN2, 12 weeks", weeks(weekly, 12, 24), {}, 1),
        ("VN2, 26 weeks", weeks(weekly, 26, 26), {}, 1),
        ("VN2, 10 items for 26 weeks", [weeks(weekly[at::60], 26, 26)[at] for at in range(6)], {}, 1),
        ("VN2, selling in under 30% of 52 weeks", weeks(slow, 52, 52), {}, 1),
        ("Web shop, 3 months by week", months(lines, 3, 2), by_week, 1),
        ("Web shop, 1 month by day", months(lines, 1, 2), {}, 1),
        ("Web shop, under 60 lines a year, by week", [rare], by_week, 1),
        ("Web shop, a year by month", [lines], {"every": "month"}, 1),
        ("Restaurant, 4 weeks", [meals[at : at + 28] for at in range(0, 730, 91)], dishes, 0),
    ]
    rows = []
    for name, tables, options, discount in trials:
        model = prices(short=4, left=1, discount=discount)
        found = pd.DataFrame([costs(dcopt.backtest(table, model, **options), 4, 1) for table in tables])
        total, won = found.sum(), (found["dcopt"] <= found["percentile"]).sum()
        figures = [f"{cost:,.0f}" for cost in total]
        rows.append([name, *figures, f"{total['dcopt'] / total['percentile'] - 1:+.1%}", f"{won} of {len(found)}"])
    publish(PAGE, "short", ["Data", "dcopt", "percentile", "cover", "dcopt against percentile", "No worse in"], rows)


if __name__ == "__main__":
    for part in sys.argv[2:] or ("vn2", "shops", "short"):
        {"vn2": vn2, "shops": shops, "short": short_and_sparse}[part](Path(sys.argv[1]))
