"""How well `fit` does. Rewrites the tables of docs/fitting.md.

With no argument it uses simulated histories. With a folder that holds yaz.csv, which docs/backtest.md
describes, it uses that.
"""

import sys
from dataclasses import replace
from pathlib import Path

import effects
import numpy as np
import pandas as pd
from histories import EFFECTS, NOISES, PRICES, history, truth
from pages import publish

import dcopt

PAGE, HISTORIES, CATALOGUES = "docs/fitting.md", 200, 40
SHOP = {"discount": 0, "channels": {"store": {"price": 5, "cost": 1, "unmet": "lost"}}}


def within_seen(model, seen):
    """The model with its levels kept to those that a fit saw."""
    floors = {
        f"{name}_floor": dcopt.Linear(min=low, where={"channel": name})
        for name, low in zip(model.channels, seen.seen_min[0], strict=True)
    }
    return replace(model, capacity=seen.seen_max).with_constraints(**floors)


def simulated():
    rows = []
    for noise in NOISES:
        covered, lost, sold_out, false = [], [], [], []
        for seed in range(HISTORIES):
            fit = dcopt.fit(history(noise, seed), PRICES)
            covered.append(
                [each["low"] <= true <= each["high"] for each, true in zip(fit.effects, EFFECTS.flat, strict=True)]
            )
            true = within_seen(truth(noise, pd.Timestamp(fit.period).day_of_week), fit.model)
            result = dcopt.evaluate(true, dcopt.solve(within_seen(fit.model, fit.model)))
            lost.append(result.regret / result.optimum.profit)
            sold_out.append(fit.rows[0]["sold_out"])
            false.append(dcopt.fit(history(noise, seed, effects=0 * EFFECTS), PRICES).model.stock_effect.any())
        shares = np.mean(covered, axis=0)
        rows.append(
            [
                noise,
                f"{np.mean(sold_out):.0%}",
                f"{shares.mean():.1%}",
                f"{shares[0]:.1%}",
                f"{np.mean(lost):.2%}",
                f"{np.mean(false):.1%}",
            ]
        )
    headers = [
        "Base demand",
        "Sold out",
        "All effects covered",
        "Store on store covered",
        "Profit lost",
        "Effect found where none is",
    ]
    publish(PAGE, "simulated", headers, rows)


def catalogues():
    """80 items for 40 months under each kind of planner, with an effect of 0.2 and with none."""
    rows = []
    for planner in effects.PLANNERS:
        means, money, false = [], [], []
        for seed in range(CATALOGUES):
            table, truths = effects.catalogue(seed, 0.2, planner)
            fit = effects.fitted(table)
            means.append([fit.mean_effects[0][key] for key in ("estimate", "low", "high")])
            money.append(effects.profits(table, truths, 0.2, fit))
            table = effects.catalogue(seed, 0, planner)[0]
            stocks = None, effects.shuffled(table, seed), table["next"]
            false.append([np.mean(effects.fitted(table, each).model.stock_effect != 0) for each in stocks])
        estimate, low, high = np.transpose(means)
        found = f"{estimate.mean():.3f}", f"{np.mean(abs(estimate - 0.2) <= 0.05):.0%}"
        covered = f"{np.mean((low <= 0.2) & (high >= 0.2)):.0%}"
        rows.append([planner, *found, covered, *(f"{each:.1%}" for each in (*np.mean(money, 0), *np.mean(false, 0)))])
    headers = ["Planner", "Mean effect", "Within a quarter", "Covered", "Profit lost", "Planned gain", "True gain"]
    publish(PAGE, "catalogues", [*headers, "None", "Shuffled", "Next"], rows)


def restaurant(folder):
    """Sales capped at the median of demand. The last 165 days are held out, and each weekday gets its own plan."""
    data = pd.read_csv(folder / "yaz.csv", parse_dates=["date"]).query("is_closed == 0")
    seen, unseen, rows = data.iloc[:-165], data.iloc[-165:], []
    for dish in data.columns[-7:]:
        cap, costs = seen[dish].median(), np.zeros(3)
        sales = pd.DataFrame(
            {"date": seen["date"], "channel": "store", "stock": cap, "sales": seen[dish].clip(upper=cap)}
        )
        for day in unseen["date"].iloc[:7]:
            alike, later = (each[each["date"].dt.day_of_week == day.day_of_week][dish] for each in (seen, unseen))
            models = [dcopt.fit(sales, SHOP, period=day).model] + [
                dcopt.build(
                    discount=0, channels={"store": SHOP["channels"]["store"] | {"base_demand": dcopt.Samples(values)}}
                )
                for values in (alike.clip(upper=cap), alike)
            ]
            levels = np.array([dcopt.solve(model).levels[0] for model in models])
            costs += (4 * np.maximum(later.to_numpy() - levels, 0) + np.maximum(levels - later.to_numpy(), 0)).sum(
                axis=1
            )
        rows.append([dish, f"{(sales['sales'] >= cap).mean():.0%}", *(f"{cost / len(unseen):.2f}" for cost in costs)])
    publish(PAGE, "yaz", ["Ingredient", "Sold out", "Fitted", "Sales taken for demand", "True demand known"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        restaurant(Path(sys.argv[1]))
    else:
        simulated()
        catalogues()
