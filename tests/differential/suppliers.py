"""The differential test of suppliers' terms: `python -m differential.suppliers FIRST LAST`, from the folder `tests`.

A small draw is checked against brute force, which follows the distribution of stock period by period. An untidy one
has every key, and there the native solver, HiGHS, the saved model and the plan's own figures must agree.
"""

import itertools
import sys
import tempfile
from collections import Counter, defaultdict
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from differential.trial import solved

import dcopt

TODAY = date(2026, 3, 2)


def _terms(rng, turnover):
    """One supplier's, for orders of about this value."""
    chances = {"fee": (0.6, 0.02, 0.3), "free_from": (0.4, 0.5, 3), "min_value": (0.4, 0.3, 2.5)}
    return {
        key: round(turnover * rng.uniform(*span), 2) for key, (share, *span) in chances.items() if rng.random() < share
    }


def small(seed):
    """Up to three rows with a few possible demands and orders each."""
    rng = np.random.default_rng(seed)
    rows = []
    for at in range(rng.integers(1, 4)):
        cost, lost = round(rng.uniform(1, 20), 1), bool(rng.random() < 0.5)
        pack, lead_time = int(rng.choice([1, 1, 2, 3])), int(rng.choice([0, 0, 1, 2]))
        start = int(rng.integers(2, 9))
        row = {
            "item": f"i{at}",
            "supplier": str(rng.choice(["a", "a", "b", ""])),
            "unmet": "lost" if lost else "backorder",
            "cost": cost,
            "price": round(cost * rng.uniform(1.2, 2.5), 1),
            "holding": round(cost * rng.uniform(0.01, 0.2), 2),
            "penalty": round(cost * rng.uniform(0, 0.8), 1),
            "case_pack": pack,
            "min_order": int(rng.choice([0, 0, 4])),
            "on_hand": int(rng.integers(0 if lost else -3, 6)),
            "capacity": int(rng.integers(6, 15)) + 0.5,
            "lead_time": lead_time,
            "on_order": " ".join(map(str, rng.integers(0, 5, 4) * (rng.random(4) < 0.25))),
            "distribution": "samples",
            "values": " ".join(map(str, rng.integers(0, 6, 3))),
            "order_every": int(rng.choice([1, 1, 2, 3])),
            "next_order": int(rng.random() < 0.1),
            "setup_cost": round(cost * rng.uniform(0, 2), 1) * (rng.random() < 0.3),
            "price_breaks": f"{start}:{0.93 * cost:.2f} {start + 3}:{0.85 * cost:.2f}" * (rng.random() < 0.4),
            "sells_until": lead_time + int(rng.integers(1, 4)) if rng.random() < 0.2 else None,
            "salvage": round(cost * rng.uniform(0, 0.7), 1),
        }
        rows.append(row)
    turnover = sum(3 * row["cost"] for row in rows)
    suppliers = {name: _terms(rng, turnover) for name in sorted({row["supplier"] for row in rows} - {""})}
    budget = round(turnover * rng.uniform(0.8, 2.5), 2) if rng.random() < 0.5 else None
    return {"discount": float(rng.choice([0.9, 0.99, 1])), "rows": rows, "suppliers": suppliers, "budget": budget}


def model_of(draw):
    return dcopt.build(
        discount=draw["discount"],
        items={key: [row[key] for row in draw["rows"]] for key in draw["rows"][0]},
        channels={"shop": {}},
        suppliers=draw["suppliers"],
        look_ahead=False,
        constraints={} if draw["budget"] is None else {"cash": dcopt.Budget(max=draw["budget"], on="orders")},
    )


def _cycle_profit(row, order, discount):
    """The discounted profit until the row's next order can arrive, and the mean level once this one has."""
    demands, due = [float(each) for each in row["values"].split()], [0, *map(float, row["on_order"].split()), *[0] * 9]
    arrival, lost = row["lead_time"], row["unmet"] == "lost"
    end = min(arrival + (row["next_order"] or row["order_every"]), row["sells_until"] or np.inf)
    stocks, total, level = {row["on_hand"]: 1.0}, 0.0, 0.0
    for period in range(end):
        later = defaultdict(float)
        worth = row["salvage"] if period + 1 == row["sells_until"] else row["cost"]
        for (stock, chance), demand in itertools.product(stocks.items(), demands):
            start, chance = stock + due[period] + order * (period == arrival), chance / len(demands)
            left, short = max(start - demand, 0), max(demand - start, 0)
            owed = 0 if lost else short
            cash = row["price"] * (start - left) - row["cost"] * start - row["holding"] * left - row["penalty"] * short
            cash += discount * (worth * left + (row["price"] - row["cost"]) * owed)
            total += (period >= arrival) * discount ** (period - arrival) * chance * cash
            level += (period == arrival) * chance * start
            later[left - owed] += chance
        stocks = later
    return total, level


def _row_options(row, suppliers, discount):
    """Each possible order, with its cost and its profit before the supplier's fee."""
    terms = suppliers.get(row["supplier"], {})
    charged = terms.get("fee") or terms.get("min_value") or row["setup_cost"] or row["price_breaks"]
    position = row["on_hand"] + sum(map(float, row["on_order"].split()[: row["lead_time"]]))
    least = 0 if charged or row["next_order"] else max(-position, 0)
    breaks = [tuple(map(float, each.split(":"))) for each in row["price_breaks"].split()]
    for order in range(0, 1 if row["next_order"] else 40, row["case_pack"]):
        profit, level = _cycle_profit(row, order, discount)
        if order >= least and (order == 0 or (order >= row["min_order"] and level <= row["capacity"] + 1e-9)):
            paid = order * min([row["cost"], *(cost for start, cost in breaks if order >= start)])
            yield order, paid, profit + row["cost"] * order - paid - row["setup_cost"] * (order > 0)


def brute_force(draw):
    """The best objective, or None if no orders are possible."""
    rows, best = draw["rows"], None
    for options in itertools.product(*(list(_row_options(row, draw["suppliers"], draw["discount"])) for row in rows)):
        total = sum(profit for _, _, profit in options)
        for name, terms in draw["suppliers"].items():
            if value := sum(paid for row, (_, paid, _) in zip(rows, options, strict=True) if row["supplier"] == name):
                total -= terms.get("fee", 0) * (value < terms.get("free_from", np.inf) - 1e-9)
                total -= np.inf if value < terms.get("min_value", 0) - 1e-9 else 0
        affordable = draw["budget"] is None or sum(paid for _, paid, _ in options) <= draw["budget"] + 1e-9
        if affordable and total > (-np.inf if best is None else best):
            best = total
    return best


def against_brute_force(seed, routes=("native", "highs", "pyomo", "refine-cvxpy", "refine-pyomo")):
    """A sentence for each route that does not find the best objective."""
    draw = small(seed)
    model, best = model_of(draw), brute_force(draw)
    for route in routes:
        try:
            plan = solved(route, model)
        except dcopt.InfeasibleError:
            if best is not None:
                yield f"{route} finds no plan, where {best} is possible"
            continue
        if best is None or abs(plan.objective - best) > 1e-5 * max(abs(best), 10) or plan.status != "optimal":
            yield f"{route} gives {plan.objective} as {plan.status}, where brute force gives {best}"


def untidy(seed):
    """The keys of `build` for a catalogue with stock effects, seasons, dates and limits."""
    rng = np.random.default_rng([seed, 1])
    count, channels = int(rng.choice([1, 2, 5, 12])), ["store", "online"][: rng.integers(1, 3)]
    packs, effects, rows = rng.choice([0, 0.5, 1]), rng.random() < 0.5, []

    def sometimes(share, value):
        return value if rng.random() < share else None

    for at in range(count):
        cost, supplier = round(np.exp(rng.normal(2, 1.2)), 2) + 0.05, str(rng.choice(["a", "b", "c", ""]))
        lead_time = int(rng.choice([0, 1, 3]))
        for channel in channels[: 1 + (rng.random() < 0.85)]:
            mean, lost = round(np.exp(rng.normal(1.5, 1.5)), 2) + 0.02, rng.random() < 0.6
            family = str(rng.choice(["poisson", "negative_binomial", "gamma", "normal", "lognormal", "worst_case"]))
            start = round(mean * rng.uniform(1, 8)) + 2
            row = {"item": f"i{at}", "channel": channel, "supplier": sometimes(0.9, supplier) or "c", "cost": cost}
            row |= {"price": round(cost * rng.uniform(1.2, 2.5), 2), "holding": cost * rng.uniform(0.005, 0.04)}
            row |= {"unmet": "lost" if lost else "backorder", "penalty": cost * rng.uniform(0.05, 0.5)}
            row |= {"distribution": family, "mean": mean, "lead_time": lead_time}
            row["sd"] = {"poisson": None, "negative_binomial": np.sqrt(1.5 * mean + 0.1 * mean**2)}.get(
                family, 0.3 * mean
            )
            row["on_hand"] = round(mean * rng.uniform(0 if lost else -0.5, lead_time + 3))
            row["case_pack"] = int(rng.choice([1, 1, 6, 24])) * (rng.random() < packs)
            row["min_order"] = sometimes(0.1, round(2 * mean))
            row["capacity"] = sometimes(0.2, round(mean * rng.uniform(2, 10)) + 60)
            row["order_every"] = sometimes(0.1, str(rng.choice(["2", "3 weeks"])))
            row["setup_cost"] = sometimes(0.15, round(cost * mean * rng.uniform(0.01, 0.3), 2))
            row["price_breaks"] = sometimes(0.2, f"{start}:{cost * 0.97:.3f} {3 * start}:{cost * 0.94:.3f}")
            row["sells_until"] = sometimes(0.15, TODAY + timedelta(int(rng.integers(-10, 120))))
            row["salvage"] = sometimes(0.5, round(0.4 * cost, 2))
            row |= {
                f"effect_{name}": effects * rng.uniform(0, 0.006) * (1 if name == channel else -0.3)
                for name in channels
            }
            rows.append(row)
    turnover = sum(row["cost"] * row["mean"] for row in rows)
    suppliers = {}
    for name in sorted({row["supplier"] for row in rows}):
        suppliers[name] = _terms(rng, sum(row["cost"] * row["mean"] for row in rows if row["supplier"] == name))
        suppliers[name] |= {
            "order_every": sometimes(0.3, int(rng.choice([2, 4]))),
            "next_order": sometimes(0.15, TODAY + timedelta(8)),
        }
    placed = [row for row in rows if rng.random() < 0.3]
    orders = {key: [row[key] for row in placed] for key in ("item", "channel")}
    orders["quantity"] = [round(row["mean"] * rng.uniform(1, 6)) for row in placed]
    orders["due"] = [TODAY + timedelta(int(rng.integers(-7, 50))) for _ in placed]
    limits = {
        "cash": dcopt.Budget(max=turnover * rng.uniform(0.7, 4), on="orders"),
        "each": dcopt.Budget(max=turnover * rng.uniform(0.5, 2), on="orders", by="supplier"),
        "space": dcopt.Linear(max=sum(row["mean"] for row in rows) * rng.uniform(3, 8) + 30),
        "promise": dcopt.ServiceLevel(min=rng.uniform(0.6, 0.95)),
        "fill": dcopt.FillRate(min=rng.uniform(0.8, 0.97), aggregate=bool(rng.random() < 0.4)),
    }
    return {
        "discount": float(rng.choice([0.98, 0.999])),
        "period": "week",
        "today": TODAY,
        "items": {key: [row[key] for row in rows] for key in rows[0]},
        "channels": {name: {} for name in channels},
        "season": sometimes(0.3, rng.uniform(0.3, 2, 6).round(2).tolist()),
        "suppliers": suppliers,
        "open_orders": sometimes(0.7, orders),
        "look_ahead": sometimes(0.15, False),
        "constraints": {name: each for name, each in limits.items() if rng.random() < 0.2},
    }


def disagreements(seed, other="highs"):
    """A sentence for each fault of an untidy draw. One that starts with "unproved" is honest."""
    model = dcopt.build(**untidy(seed))
    plans = {}
    for route in ("default", other):
        try:
            plans[route] = solved(route, model)
        except (dcopt.InfeasibleError, dcopt.UnboundedError) as error:
            plans[route] = type(error)
    ours, theirs = plans.values()
    if isinstance(ours, type) or isinstance(theirs, type):
        if ours is not theirs:
            yield f"the routes end in {ours} and {theirs}"[:300]
        return
    for (route, plan), witness in zip(plans.items(), (theirs, ours), strict=True):
        if plan.status != "optimal":
            yield f"unproved: {route} has the gap {plan.gap}"
        size = max(abs(plan.objective), 1e-3 * float(np.sum(model.price * plan.expected_demand)), 1)
        if plan.gap is not None and witness.objective > plan.objective + (plan.gap + 1e-5) * size:
            yield f"{route} earns {plan.objective} with the gap {plan.gap}, where {witness.objective} is possible"
    yield from _faults_of(ours, model)


def _faults_of(ours, model):
    if not np.isfinite([ours.profit, *ours.fill_rate.flat, *ours.service_level.flat]).all():
        yield "a figure is not finite"
    if np.any(ours.orders[model.next_order > 0] != 0):
        yield "there is an order between order days"
    for name, order in ours.suppliers.items():
        if order.decision == "order" and order.value < model.suppliers[name].min_value * (1 - 1e-6):
            yield f"the order from {name} is below its minimum"
    with tempfile.TemporaryDirectory() as folder:
        dcopt.save(model, Path(folder) / "model.toml")
        if not np.allclose(dcopt.solve(dcopt.load(Path(folder) / "model.toml")).orders, ours.orders, rtol=1e-6):
            yield "the saved model has other orders"


if __name__ == "__main__":
    tally = Counter()
    for seed, check in itertools.product(range(*map(int, sys.argv[1:3])), (against_brute_force, disagreements)):
        try:
            faults = list(check(seed))
        except Exception as error:
            faults = [f"failed: {error!r}"[:300]]
        for fault in faults:
            print(f"seed {seed}, {check.__name__}: {fault}", flush=True)
        honest = all(fault.startswith("unproved") for fault in faults)
        tally[check.__name__, "wrong or failed" if not honest else "unproved" if faults else "right"] += 1
    print(dict(tally))
