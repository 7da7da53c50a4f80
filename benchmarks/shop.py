"""A made-up shop for benchmarks: a long tail of slow movers, mixed prices, suppliers, packs and stock on hand."""

import numpy as np
import pandas as pd

import dcopt


def table(items, channels=2, seed=0, packs=False, suppliers=20, family="negative_binomial"):
    rng = np.random.default_rng(seed)
    names = ["store", "online", "market", "outlet"][:channels]
    cost = np.exp(rng.normal(2.3, 0.9, items)).round(2) + 0.2
    price = (cost * rng.uniform(1.3, 2.4, items)).round(2)
    rate = np.exp(rng.normal(1.8, 1.3, items))
    common = {
        "item": [f"sku{i:07}" for i in range(items)],
        "supplier": [f"s{s:03}" for s in rng.integers(suppliers, size=items)],
        "price": price,
        "cost": cost,
        "holding": (cost * 0.01 + 0.02).round(3),
        "penalty": (price * 0.1).round(2),
        "case_pack": rng.choice([1, 1, 4, 6, 6, 12, 24], items) * packs,
        "volume": rng.uniform(0.2, 3, items).round(2),
        "distribution": family,
    }
    effect, parts = rng.uniform(0, 0.08, items), []
    for name in names:
        mean = (rate * rng.uniform(0.4, 1.2, items)).round(3) + 0.01
        own = {
            "channel": name,
            "unmet": "lost" if name == "store" else "backorder",
            "on_hand": np.floor(mean * rng.uniform(0, 1.2, items)),
            "mean": mean,
            "sd": np.sqrt(1.2 * mean + (0.3 * mean) ** 2).round(3),
        }
        effects = {f"effect_{n}": (effect * (0.3 if n == name else -0.1 / (channels - 1))).round(4) for n in names}
        parts.append(pd.DataFrame(common | own | effects))
    return pd.concat(parts, ignore_index=True)


def with_terms(rows, seed=0):
    """A fifth of the suppliers get each kind of terms, and a tenth of the rows a price break."""
    rng, suppliers = np.random.default_rng(seed), {}
    for name, turnover in (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum().items():
        fee = {"fee": round(turnover * rng.uniform(0.02, 0.15))}
        suppliers[name] = (
            fee,
            fee | {"free_from": round(turnover * rng.uniform(1, 4))},
            {"min_value": round(turnover * rng.uniform(0.5, 3))},
            {"order_every": int(rng.choice([2, 4])), "next_order": int(rng.choice([0, 0, 1]))},
            {},
        )[rng.integers(5)]
    breaks = [f"{int(3 * mean) + 6}:{0.95 * cost:.2f}" for mean, cost in zip(rows["mean"], rows["cost"], strict=True)]
    return rows.assign(price_breaks=np.where(rng.random(len(rows)) < 0.1, breaks, "")), suppliers


def shipped_from_store(rows, own_stock=False):
    """The web shop sells from the store's shelf."""
    web = rows["channel"] == "online"
    rows = rows.assign(ships_from=np.where(web, "store", ""), ship_cost=0.05 * rows["cost"])
    return rows if own_stock else rows.assign(capacity=np.where(web, 0, np.inf), on_hand=rows["on_hand"] * ~web)


def model(rows, terms=None, /, **constraints):
    """The catalogue under a binding budget on orders, and any further constraints."""
    cash = dcopt.Budget(max=float(0.9 * (rows["cost"] * rows["mean"]).sum()), on="orders")
    channels = {name: {} for name in rows["channel"].unique()}
    keys = {"constraints": {"cash": cash, **constraints}} | ({"suppliers": terms} if terms else {})
    return dcopt.build(discount=0.98, items=rows, channels=channels, **keys)
