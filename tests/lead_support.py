"""dcopt's orders for the items of lost_sales.py, and what they cost beyond the optimum."""

import csv
from pathlib import Path

import numpy as np
from lost_sales import Item
from scipy import optimize

import dcopt

TEST_BED = Path(__file__).parent / "reference" / "lost_sales_test_bed.csv"


def published():
    """Zipkin's (2008) cases, each with its row of published costs."""
    rows = csv.DictReader(TEST_BED.read_text().splitlines())
    return [(Item(5, 5 if r["demand"] == "poisson" else 30, int(r["p"]), int(r["lead_time"])), r) for r in rows]


def orders_of(item, look_ahead=True):
    """The function from states to the packs that dcopt orders."""
    cost = 1
    counts = (
        dcopt.Poisson(item.mean)
        if item.variance == item.mean
        else dcopt.NegativeBinomial(item.mean, item.variance**0.5)
    )
    shop = dcopt.Channel(price=cost + item.underage, cost=cost, holding=1 - (1 - item.discount) * cost, unmet="lost")
    shop |= {"base_demand": counts, "lead_time": item.lead_time, "case_pack": item.pack if item.pack > 1 else 0}

    def orders(states):
        items = {"item": range(len(states)), "channel": ["shop"] * len(states), "on_hand": states[:, 0]}
        items["on_order"] = (item.pack * states[:, 1:]).tolist()
        model = dcopt.build(discount=item.discount, items=items, channels={"shop": shop}, look_ahead=look_ahead)
        packs = dcopt.solve(model).orders[:, 0] / item.pack
        assert np.abs(packs - np.round(packs)).max() < 1e-6
        return np.round(packs).astype(int)

    return orders


def excess_cost(item, look_ahead=True):
    best = item.optimal_orders()
    return item.cost_of(orders_of(item, look_ahead)) / item.cost_of(lambda states: best[tuple(states.T)]) - 1


def random_item(rng, packs, most_states=20_000):
    """Means of 0.1 to 15, variances of up to 5 times that, lead times of up to 5, and discounts from 0.7."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    while True:
        mean = between(0.1, 15)
        pack = max(2, round(mean * between(1, 50))) if packs else 1
        underage = max(1.5, pack / mean / 2) * between(0.8, 12) if packs else between(1.5, 100)
        lead_time, discount = int(rng.integers(not packs, 6)), float(rng.choice([1, 1, 0.99, 0.95, 0.9, 0.7]))
        item = Item(mean, mean * rng.choice([1, 1, 1.5, 2.5, 5]), underage, lead_time, discount, pack)
        if np.prod(item.shape) <= most_states and item.shape[0] <= 300:
            return item


def paper_with(lead_time):
    """The paper's example, with stock on hand and on order for about its usual demand."""
    start = {"store": (600, 420), "online": (400, 290)}
    values = {f"{name}.lead_time": lead_time for name in start}
    for name, (on_hand, each) in start.items():
        values |= {f"{name}.on_hand": on_hand, f"{name}.on_order": [each] * (lead_time - 1)}
    return dcopt.paper_model().with_values(values)


def best_position(model, periods, paths):
    """The fixed inventory positions that earn most in the simulator."""
    start = (model.demand.mean * (model.delay + 1.5)).ravel()
    found = optimize.minimize(
        lambda position: -dcopt.simulate(model, position, periods=periods, paths=paths).profit,
        start,
        method="Nelder-Mead",
        options={"xatol": 2, "fatol": 2},
    )
    return found.x
