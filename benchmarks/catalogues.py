"""Catalogues drawn from the ranges of the paper's Table 2, with a tenth of the items held at a bound."""

from dataclasses import replace

import numpy as np

import dcopt
from dcopt.analysis.paper.printed import TABLE2

(A1, A2), (B1, B2) = TABLE2["a"], TABLE2["b"]  # the paper writes the cross effects a2 and b1 as positive numbers
RANGES = {  # (store, online)
    "price": TABLE2["r"],
    "cost": TABLE2["c"],
    "holding": TABLE2["h"],
    "penalty": TABLE2["l"],
    "low": TABLE2["v"],
    "high": TABLE2["u"],
    "effect_store": (A1, (-A2[1], -A2[0])),
    "effect_online": ((-B1[1], -B1[0]), B2),
    "volume": ((0.5, 2), (0.5, 2)),
}


def catalogue(items, limits=3, normal=False, seed=0):
    """A model whose shared limits all bind: money, then space, then the store's shelves."""
    rng = np.random.default_rng(seed)
    table = {key: rng.uniform(*np.transpose(spans), (items, 2)).round(4) for key, spans in RANGES.items()}
    table["capacity"], table["on_hand"] = np.full((items, 2), 1000.0), np.zeros((items, 2))
    table["capacity"][9::20, 0] = 250
    table["on_hand"][19::20, 1] = 450
    if normal:
        low, high = table.pop("low"), table.pop("high")
        table |= {"mean": (low + high) / 2, "sd": ((high - low) / 12**0.5).round(4)}
    columns = {
        "item": [f"item{at}" for at in range(items) for _ in "12"],
        "channel": ["store", "online"] * items,
    }
    demand = {"distribution": "normal" if normal else "uniform"}
    model = dcopt.build(
        discount=0.9,
        items=columns | {key: values.ravel() for key, values in table.items()},
        channels={
            "store": {"unmet": "lost", "base_demand": demand},
            "online": {"unmet": "backorder", "base_demand": demand},
        },
    )
    # Limits that a plan uses up at positive prices are sure to bind, so take them from such a plan.
    weights = {"cash": model.cost, "space": table["volume"], "shelves": np.tile([1.0, 0.0], (items, 1))}
    weights = dict(list(weights.items())[:limits])
    charge = sum(price * each for price, each in zip((0.15, 1.5, 2.0), weights.values(), strict=False))
    dearer = {  # these changes together charge for each unit of a level, and for nothing else
        "cost": model.cost + charge,
        "holding": model.holding + model.discount * charge,
        "penalty": model.penalty - model.discount * charge * model.backorder,
    }
    levels = dcopt.solve(replace(model, **dearer)).levels
    used = {name: round(float(np.sum(each * levels))) for name, each in weights.items()}
    kinds = {
        "cash": lambda: dcopt.Budget(max=used["cash"]),
        "space": lambda: dcopt.Linear(weights="volume", max=used["space"]),
        "shelves": lambda: dcopt.Linear(where={"channel": "store"}, max=used["shelves"]),
    }
    return model.with_constraints(**{name: kinds[name]() for name in weights}), [(weights[n], used[n]) for n in weights]
