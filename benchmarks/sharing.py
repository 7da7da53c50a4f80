"""How close dcopt's plans for shared stock come to the best. It writes the tables of docs/shared-stock.md.

`python benchmarks/sharing.py` makes them all. Name any of shipping, figures, warehouses and speed for those alone.
"""

import csv
import itertools
import json
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import shop
from pages import ROOT, publish
from processes import measure, measure_here, megabytes, seconds
from shop import shipped_from_store

import dcopt

sys.path.insert(0, str(ROOT / "tests"))
import cash_flows
import echelons
import web_shops

PAGE = "docs/shared-stock.md"
UNUSED_SEED = 2000  # the method was worked out on lower ones
LONG_TAILS = {"worst_case", "gamma", "negative_binomial"}  # on 60 slices, the program itself is off by over 1e-4
UNMET = list(itertools.product(("lost", "backorder"), repeat=2))


def against_scenarios(case):
    (at, kind), (mix, unmet), own_stock = case
    other = cash_flows.FAMILIES[(at + 3 * mix) % len(cash_flows.FAMILIES)]
    model = cash_flows.shop([UNUSED_SEED, at, mix], (other, kind), unmet, own_stock)
    return cash_flows.errors(model, 120 if {other, kind} & LONG_TAILS else 60)


def shipping():
    rows = []
    with ProcessPoolExecutor() as pool:
        for own_stock in (False, True):
            cases = list(itertools.product(enumerate(cash_flows.FAMILIES), enumerate(UNMET), [own_stock]))
            worst = np.max(list(pool.map(against_scenarios, cases)), axis=0)
            rows.append(["yes" if own_stock else "no", len(cases), *(f"{each:.0e}" for each in worst)])
    publish(
        PAGE, "shipping", ["Stock of its own", "Cases", "Most profit lost", "Most error in the printed profit"], rows
    )


def figures(draws=30):
    rows = []
    for own_stock, cycle in itertools.product((False, True), (1, 4)):
        plans = [dcopt.solve(web_shops.drawn(UNUSED_SEED + seed, cycle, own_stock)) for seed in range(draws)]
        gaps = [np.subtract(web_shops.played(plan)[:2], (plan.service_level[0], plan.fill_rate[0])) for plan in plans]
        gaps = 100 * np.abs(np.hstack(gaps))
        rows.append(
            ["yes" if own_stock else "no", cycle, *(f"{of(each):.2f}" for each in gaps for of in (np.mean, np.max))]
        )
    publish(PAGE, "figures", ["Stock of its own", "Cycle", "Service, mean", "Worst", "Fill rate, mean", "Worst"], rows)


def against_base_stock(network, paths=150, periods=40):
    """dcopt's cost over that of the echelon base stock, less 1; the same over the lower bound; and its saving."""
    demands = network.demands(paths, network.warm_up + periods)
    ours, alone = (
        network.costs(network.by_dcopt(), demands),
        network.costs(network.by_dcopt(True), demands[:, :30], True),
    )
    saving, ours = 1 - ours[:30].mean() / alone.mean(), ours.mean()
    if network.lost:
        policy, over_bound = network.tuned(network.demands(paths, network.warm_up + periods, seed=1)), np.nan
    else:
        bound, level = network.lower_bound()
        policy = network.base_stock(level)
        # The base stock is quick to play, so its long run takes the sampling error out of the comparison.
        over_bound = network.costs(policy, network.demands(300, 1000, seed=2)).mean() / bound
    excess = ours / network.costs(policy, demands).mean()
    return excess - 1, excess * over_bound - 1, saving


def warehouses(draws=10):
    bed = csv.DictReader((ROOT / "tests/reference/warehouse_test_bed.csv").read_text().splitlines())
    kinds = {"unequal": "Unequal stores", "lost": "Lost sales", "slow": "Slow movers", "packs": "Purchases in packs"}
    cases = {"The test bed": list(map(echelons.from_test_bed, bed))}
    cases |= {name: [echelons.drawn(UNUSED_SEED + seed, kind) for seed in range(draws)] for kind, name in kinds.items()}
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, networks in cases.items():
            excess, over_bound, saving = np.transpose(list(pool.map(against_base_stock, networks)))
            bound = "" if np.isnan(over_bound).any() else f"{over_bound.max():+.2%}"
            rows.append(
                [name, len(networks), f"{excess.mean():+.2%}", f"{excess.max():+.2%}", bound, f"{saving.mean():.0%}"]
            )
    headers = [
        "Networks",
        "Cases",
        "Over the base stock",
        "Worst",
        "Over the lower bound, worst",
        "Saved against buying alone",
    ]
    publish(PAGE, "warehouses", headers, rows)


def web_shop(items, own_stock, packs, shared):
    rows = shop.table(items, packs=packs)
    return shop.model(shipped_from_store(rows, own_stock) if shared else rows)


def chain(items, stores, shared):
    """Poisson items in whole units. Without a warehouse, its row is one more store."""
    rng, dc = np.random.default_rng(0), (np.arange(stores + 1) == 0) & shared
    cost = np.exp(rng.normal(2, 0.7, (items, 1))).repeat(stores + 1, axis=1)
    mean = np.exp(rng.normal(0.5, 1, (items, 1)) + rng.normal(0, 0.5, cost.shape)) * ~dc
    stock = np.where(
        dc, np.round(mean.sum(axis=1, keepdims=True) * rng.uniform(0.3, 2, (items, 1))), rng.poisson(1.2 * mean)
    )
    columns = {"item": np.arange(items)[:, None].astype(str), "channel": np.arange(stores + 1).astype(str)}
    columns |= {"cost": cost, "price": 1.7 * cost, "holding": cost * np.where(dc, 0.004, 0.012), "mean": mean}
    columns |= {"on_hand": stock, "lead_time": 2 * dc, "supplied_by": np.where(dc | (not shared), "", "0")}
    rows = pd.DataFrame({key: np.broadcast_to(values, cost.shape).ravel() for key, values in columns.items()})
    cash = dcopt.Budget(max=0.9 * float(np.sum(cost * mean)), on="orders")
    rows = rows.assign(case_pack=1, unmet="lost", distribution="poisson")
    return dcopt.build(discount=0.995, items=rows, constraints={"cash": cash})


def solving(kind, *sizes):
    """A job that solves a fresh copy, since a model keeps what it has worked out."""
    model = {"web": web_shop, "chain": chain}[kind](*sizes)
    return lambda: dcopt.solve(model.with_constraints(), solver="native").gap


def speed():
    cases = {
        "10,000 items; a web shop with no stock": ("web", 10_000, False, False),
        "The same in packs": ("web", 10_000, False, True),
        "10,000 items; a web shop with stock of its own": ("web", 10_000, True, False),
        "2,000 items; 5 stores": ("chain", 2000, 5),
        "2,000 items; 50 stores": ("chain", 2000, 50),
    }
    rows = []
    for name, case in cases.items():
        plain, run = (measure(__file__, *case, shared) for shared in (False, True))
        ratio = f"{run['seconds'] / plain['seconds']:.1f}"
        rows.append([name, seconds(plain), seconds(run), ratio, megabytes(run["grown"])])
    publish(PAGE, "speed", ["Under a budget on orders", "Separate stocks", "Shared", "Ratio", "Memory added"], rows)


if __name__ == "__main__":
    parts = {"speed": speed, "shipping": shipping, "figures": figures, "warehouses": warehouses}
    if sys.argv[1:] and sys.argv[1].startswith("["):
        measure_here(lambda: solving(*json.loads(sys.argv[1])), 3)
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
