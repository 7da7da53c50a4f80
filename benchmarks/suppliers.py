"""How close dcopt's orders come to the best policy on suppliers' terms. It writes the tables of docs/suppliers.md.

`python benchmarks/suppliers.py` makes them all. Name any of service, policies, fifty and speed for those alone.
"""

import csv
import itertools
import json
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import shop
from pages import ROOT, publish
from processes import measure, measure_here, megabytes, seconds
from scipy import stats
from shop import with_terms

import dcopt

sys.path.insert(0, str(ROOT / "tests"))
from order_cycles import drawn_item, simulated
from replenishment import drawn, excess, from_test_bed

PAGE = "docs/suppliers.md"
FIRST_SEED = 1000
UNUSED_SEED = 3000  # the method was worked out on lower ones


def service(draws=12):
    rows = []
    for unmet, delivered in itertools.product(("lost", "backorder"), (False, True)):
        models = [drawn_item(FIRST_SEED + seed, cycle, unmet) for seed in range(draws) for cycle in range(1, 9)]
        plans = [
            dcopt.solve(each) for each in models if (each.on_order.any() and each.order_every.max() > 1) == delivered
        ]
        gaps = [np.abs(np.subtract(simulated(plan)[:2], (plan.service_level[0], plan.fill_rate[0]))) for plan in plans]
        gaps = 100 * np.hstack(gaps)
        figures = [f"{summary(each):.2f}" for each in gaps for summary in (np.mean, np.max)]
        rows.append([unmet, "yes" if delivered else "no", gaps.shape[1], *figures])
    headers = [
        "Unmet demand",
        "A delivery within the cycle",
        "Rows",
        "Service, mean",
        "Worst",
        "Fill rate, mean",
        "Worst",
    ]
    publish(PAGE, "service", headers, rows)


def policies(draws=50):
    def row(name, found):
        return [name, len(found), *(f"{each:.2%}" for each in (np.mean(found), np.quantile(found, 0.9), np.max(found)))]

    bed = list(csv.DictReader((ROOT / "tests/reference/fees_test_bed.csv").read_text().splitlines()))
    found = [excess(from_test_bed(each), float(each["optimal"])) for each in bed]
    rows = [row("Veinott and Wagner's cases", found[:24]), row("The rest of the test bed", found[24:])]
    kinds = {
        "fee": "A fee",
        "min_value": "A minimum value",
        "free_from": "Free delivery",
        "price_breaks": "Price breaks",
    }
    with ProcessPoolExecutor() as pool:
        for kind, name in kinds.items():
            cases = [drawn(UNUSED_SEED + seed, kind) for seed in range(draws)]
            found = np.array(list(pool.map(excess, cases)))
            single = np.array([len(case.items) == 1 for case in cases])
            rows += [row(f"{name}, one item", found[single]), row(f"{name}, two items", found[~single])]
    publish(PAGE, "policies", ["Suppliers", "Cases", "Mean excess cost", "Nine in ten", "Worst"], rows)


class Rules:
    """A planner's policies for one supplier's Poisson items, which arrive a period after they are ordered."""

    def __init__(self, model):
        self.mean, self.cost, self.pack = model.demand.mean, model.cost, model.case_pack
        self.least = model.suppliers["acme"].min_value

    def _level(self, periods, risk):
        return stats.poisson.ppf(1 - risk, self.mean * periods)

    def _topped_up(self, stock, orders):
        """With the items whose stock would last least long, by bisection on that time."""
        orders = np.ceil(np.maximum(orders, 0) / self.pack) * self.pack

        def lasting(periods):
            return np.maximum(orders, np.round((periods * self.mean - stock) / self.pack) * self.pack)

        low, high = np.zeros((len(stock), 1, 1)), np.full((len(stock), 1, 1), 32.0)
        for _ in range(12 * bool(self.least)):
            middle = (low + high) / 2
            enough = np.sum(lasting(middle) * self.cost, axis=1, keepdims=True) >= self.least
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return stock + (lasting(high) * orders.any(axis=1, keepdims=True) if self.least else orders)

    def fixed_cycle(self, cycle, risk):
        target = self._level(cycle + 1, risk)
        return lambda stock, period: self._topped_up(stock, (target - stock) * (period % cycle == 1 % cycle))

    def reorder_points(self, cycle, risk, can, many):
        """Once so many items are at their reorder points, all that are within `can` periods of theirs are filled up."""
        point, near, target = (self._level(periods, risk) for periods in (2, 2 + can, 2 + cycle))

        def policy(stock, period):
            due = np.sum(stock < point, axis=1, keepdims=True) >= many
            return self._topped_up(stock, (target - stock) * (due & (stock < near)))

        return policy


def against_rules(shares, paths=60, periods=104):
    """A row of the table, for terms that are these multiples of a period's purchases."""
    rng = np.random.default_rng(FIRST_SEED)
    cost, mean = np.exp(rng.normal(2, 0.7, 50)).round(2), np.exp(rng.normal(1, 1, 50)).round(2)
    items = {"item": list(map(str, range(50))), "supplier": ["acme"] * 50, "cost": cost, "mean": mean}
    items |= {"price": 1.6 * cost, "holding": 0.01 * cost, "on_hand": np.ceil(4 * mean)}
    items["case_pack"] = rng.choice([1, 1, 4, 6], 50)
    channel = {"unmet": "lost", "lead_time": 1, "base_demand": {"distribution": "poisson"}}
    terms = {key: share * round(cost @ mean, -2) for key, share in shares.items()}
    model = dcopt.build(discount=1, items=items, channels={"shop": channel}, suppliers={"acme": terms})

    def profits(model, policy):
        return next(iter(dcopt.simulate(model, policy, periods=periods, paths=paths).plays.values())).profits

    # On the same demand, with no fee, no holding and no lost sale.
    free = {"holding": 0, "capacity": 1e4, "suppliers.acme.fee": 0, "lead_time": 0}
    ideal = profits(model.with_values(free), np.full(model.shape, 1e4))

    def costs(policy):
        return (ideal - profits(model, policy)) / periods

    rules, risks = Rules(model), (0.01, 0.03, 0.06, 0.1, 0.2)
    fixed = itertools.starmap(rules.fixed_cycle, itertools.product(range(2, 7), risks))
    points = itertools.starmap(rules.reorder_points, itertools.product(range(1, 4), risks[1:], (0, 5), (1, 6, 15, 25)))
    ours = costs("optimal")
    dearer = [(min(map(costs, family), key=np.mean) - ours) / ours.mean() for family in (fixed, points)]
    return [f"{ours.mean():.1f}", *(f"{each.mean():.1%} ± {2 * stats.sem(each):.1%}" for each in dearer)]


def fifty():
    terms = {"A fee": {"fee": 0.08}, "A minimum value": {"min_value": 4}, "Both": {"fee": 0.04, "min_value": 3}}
    with ProcessPoolExecutor() as pool:
        rows = [[name, *row] for name, row in zip(terms, pool.map(against_rules, terms.values()), strict=True)]
    headers = ["Terms", "dcopt's cost", "The best fixed cycle costs more by", "The best reorder points"]
    publish(PAGE, "fifty", headers, rows)


def solving(items, weeks, terms):
    """A job that solves the shop under a budget of so many periods' demand, and gives the gap."""
    rows = shop.table(items, packs=True, suppliers=items // 20)
    cash = dcopt.Budget(max=float(weeks * (rows["cost"] * rows["mean"]).sum()), on="orders")
    rows, suppliers = with_terms(rows) if terms else (rows, None)
    model = dcopt.build(discount=0.98, items=rows, suppliers=suppliers, constraints={"cash": cash})
    return lambda: dcopt.solve(model, solver="native").gap


def speed():
    rows = []
    for items, weeks in ((10_000, 0.9), (10_000, 1.5), (100_000, 0.9)):
        plain, run = (measure(__file__, items, weeks, terms) for terms in (False, True))
        figures = seconds(plain), seconds(run), f"{run['seconds'] / plain['seconds']:.1f}", f"{run['objective']:.0e}"
        rows.append([f"{items:,}", f"{items // 20:,}", weeks, *figures, megabytes(run["peak"])])
    headers = [
        "Items",
        "Suppliers",
        "Budget, in periods of demand",
        "No terms",
        "Terms",
        "Ratio",
        "Proven gap",
        "Peak memory",
    ]
    publish(PAGE, "speed", headers, rows)


if __name__ == "__main__":
    parts = {"speed": speed, "service": service, "policies": policies, "fifty": fifty}
    if sys.argv[1:] and sys.argv[1].startswith("["):
        case = json.loads(sys.argv[1])
        measure_here(lambda: solving(*case), 3 if case[0] < 50_000 else 1)
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
