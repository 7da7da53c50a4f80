"""How close dcopt's orders come to the best policy with lead times. It writes the tables of docs/lead-times.md.

`python benchmarks/lead_times.py` makes them all. Name any of test-bed, random, paper and speed for those alone.
"""

import resource
import sys
import time

import numpy as np
import shop
from pages import ROOT, publish

import dcopt

sys.path.insert(0, str(ROOT / "tests"))
from lead_support import best_position, excess_cost, orders_of, paper_with, published, random_item

PAGE = "docs/lead-times.md"


def simulated_cost(item, paths=200, periods=90):
    """Each order is charged the expected cost of the period of its arrival, which varies far less than a drawn cost."""
    rng, decide, units = np.random.default_rng(0), orders_of(item), np.arange(item.shape[0])
    states, costs = np.full((paths, item.lead_time), round(0.8 * item.mean)), []
    for _ in range(periods):
        stock, due = states[:, 0], np.column_stack([states[:, 1:], decide(states)])
        chances = np.eye(units.size)[stock]
        for arriving in due.T:
            left = units - arriving[:, None]
            chances = np.take_along_axis(chances @ item.leftovers, np.maximum(left, 0), 1) * (left >= 0)
        assert chances.sum(axis=1).min() > 1 - 1e-6
        costs.append(chances @ item.costs)
        demand = item.demand().ppf((rng.permutation(paths) + rng.random(paths)) / paths).astype(int)
        states = np.column_stack([np.maximum(stock - demand, 0) + due[:, 0], due[:, 1:]])
    return np.mean(costs[periods // 3 :])


def spread(excesses):
    return [f"{np.mean(excesses):.2%}", f"{np.max(excesses):.2%}"]


def test_bed():
    rows = []
    for title, against in (("1 to 4", "optimal"), ("6, 8 and 10", "best_known")):
        cases = [(item, row) for item, row in published() if row[against]]
        best = np.array([float(row[against]) for _, row in cases])
        exact = against == "optimal"
        costs = {"**dcopt**": [item.cost_of(orders_of(item)) if exact else simulated_cost(item) for item, _ in cases]}
        rivals = {"Best base stock": "base_stock", "Best capped base stock": "capped_base_stock", "Myopic": "myopic"}
        costs |= {name: [float(row[key]) for _, row in cases] for name, key in rivals.items() if cases[0][1][key]}
        rows += [[title, len(cases), name, *spread(each / best - 1)] for name, each in costs.items()]
    publish(PAGE, "test-bed", ["Lead times", "Cases", "Policy", "Mean excess cost", "Worst"], rows)


def random(count=150):
    rng, rows = np.random.default_rng(2015), []
    for title, packs, mark in (("Single units", False, 0.01), ("Packs that last 1 to 50 periods", True, 0.03)):
        excesses = np.array([excess_cost(random_item(rng, packs)) for _ in range(count)])
        rows.append([title, count, *spread(excesses), f"{np.sum(excesses > mark)} above {mark:.0%}"])
    publish(PAGE, "random", ["Orders in", "Items", "Mean excess cost", "Worst", "Outliers"], rows)


def paper(periods=40, paths=1000):
    rows = []
    for lead_time in (1, 2, 3):
        model = paper_with(lead_time)
        position = best_position(model, periods, paths)
        played = dcopt.simulate(model, "myopic", periods=periods, paths=paths, seed=1, against={"fixed": position})
        loss, _, high = played.loss("fixed")
        best = " and ".join(f"{each:,.0f}" for each in position)
        rows.append([lead_time, f"{played.profit:,.0f}", best, f"{loss:,.0f} ± {high - loss:,.0f}"])
    publish(PAGE, "paper", ["Lead time", "dcopt earns", "Best fixed positions", "They earn less by"], rows)


def speed(items=100_000):
    table, seconds = shop.table(items), []
    for rows in (table, table.assign(lead_time=2, on_order=np.round(table["mean"]))):
        model, start = shop.model(rows), time.process_time()
        dcopt.solve(model)
        seconds.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    row = [f"{items:,}", *(f"{each:.1f} s" for each in seconds), f"{seconds[1] / seconds[0]:.1f}", f"{peak:.1f} GB"]
    publish(PAGE, "speed", ["Items", "No lead time", "Lead time 2", "Ratio", "Peak memory"], [row])


if __name__ == "__main__":
    parts = {"speed": speed, "test-bed": test_bed, "random": random, "paper": paper}
    for name in sys.argv[1:] or parts:
        parts[name]()
