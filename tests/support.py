"""Models to test on, and answers that share no code with the package."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import dcopt
from dcopt.solving.general.solvers import SOLVERS

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "models"
REFERENCE = ROOT / "tests" / "reference"
# From the paper's cash flows by SLSQP: levels to 0.01, profit to 0.001, shadow prices to 1%.
ANSWERS = json.loads((REFERENCE / "answers.json").read_text())


def route(solver, backend=None):
    missing = solver in SOLVERS and not SOLVERS[solver].installed
    return pytest.param(
        {"solver": solver, "backend": backend},
        id=f"{solver}-{backend}" if backend else solver,
        marks=pytest.mark.skipif(missing, reason=f"{solver} is not installed"),
    )


def needs(solver):
    return pytest.mark.skipif(not SOLVERS[solver].installed, reason=f"{solver} is not installed")


GENERAL = [route("ecos"), route("clarabel"), route("highs", "cvxpy"), route("highs", "pyomo"), route("ipopt")]
EVERY = [route("native"), *GENERAL]
INSTALLED = [each.values[0] for each in GENERAL if SOLVERS[each.values[0]["solver"]].installed]
VARIANTS = [(one, other) for one in ("lost", "backorder") for other in ("lost", "backorder")]


def reference(name):
    return dcopt.load(REFERENCE / f"{name}.toml")


def table2(rng, **fixed):
    """The paper's symbols, drawn from the ranges of its Table 2."""
    ranges = {
        "a1": (0.1, 0.2), "b1": (0.01, 0.1), "r1": (30, 36), "c1": (16, 20), "h1": (1.5, 2), "l1": (30, 36),
        "v1": (100, 150), "u1": (400, 500), "a2": (0.01, 0.05), "b2": (0.05, 0.1), "r2": (26, 32),
        "c2": (12, 16), "h2": (1, 1.5), "l2": (18, 24), "v2": (100, 150), "u2": (300, 400),
    }  # fmt: skip
    return {symbol: rng.uniform(*span) for symbol, span in ranges.items()} | fixed


def cash_flows(model, levels, scenarios):
    """Each scenario's profit in one period, from the books: (n,)."""
    y = levels[:, :, None]
    demand = np.einsum("ijk,ik->ij", model.stock_effect, levels)[:, :, None] + scenarios
    price, cost, holding, penalty, waits = (
        each[:, :, None] for each in (model.price, model.cost, model.holding, model.penalty, model.backorder)
    )
    left, short = np.maximum(y - demand, 0), np.maximum(demand - y, 0)
    revenue = price * (np.minimum(y, demand) + model.discount * waits * short)
    carried = model.discount * cost * (left - waits * short)
    return (revenue - cost * y + carried - holding * left - penalty * short).sum(axis=(0, 1))


def textbook_lp(model, scenarios, limits=(), promises=()):
    """The optimum of the sample average by SciPy's HiGHS, with variables for sales, leftovers and shortages.

    `limits` are (weights, low, high) on levels, and `promises` are (position, lowest cover).
    Returns None if there is no plan.
    """
    rows, n = model.price.size, scenarios.shape[-1]
    price, cost, holding, penalty, waits = (
        each.ravel() for each in (model.price, model.cost, model.holding, model.penalty, model.backorder)
    )
    left_gain = -price - holding + model.discount * cost
    short_gain = model.discount * waits * (price - cost) - penalty
    gain = np.concatenate([price - cost, np.repeat(left_gain, n) / n, np.repeat(short_gain, n) / n])
    cover = sparse.eye(rows) - sparse.block_diag(list(model.stock_effect))
    hinge = sparse.eye(rows * n)
    balance = sparse.hstack([sparse.kron(cover, np.ones((n, 1))), -hinge, hinge])
    constraints = [optimize.LinearConstraint(balance, scenarios.ravel(), scenarios.ravel())]
    padding = np.zeros(2 * rows * n)
    for weights, low, high in limits:
        constraints.append(optimize.LinearConstraint(np.append(weights, padding), low, high))
    for position, lowest in promises:
        constraints.append(optimize.LinearConstraint(np.append(cover.toarray()[position], padding), lowest))
    low = np.maximum(model.on_hand, 0)
    bounds = optimize.Bounds(np.append(low, padding), np.append(np.maximum(model.capacity, low), padding + np.inf))
    result = optimize.milp(-gain, constraints=constraints, bounds=bounds)
    return -result.fun if result.success else None


def awkward(seed):
    """A small catalogue with whatever makes a price search hard, and limits near its free plan."""
    rng = np.random.default_rng(seed)
    channels, items = ["store", "online"][: rng.choice([1, 2, 2, 2])], int(rng.integers(1, 9))
    strength, rows = rng.choice([0, 0.1, 0.45]), []
    for item in range(items):
        if item and rng.random() < 0.25:  # a twin, for ties
            rows += [row | {"item": f"i{item}"} for row in rows if row["item"] == rows[-1]["item"]]
            continue
        for channel in channels if rng.random() < 0.85 or not item else channels[:1]:
            cost, mean = rng.integers(1, 20), rng.choice([3.0, 40.0, 300.0])
            unmet = rng.choice(["lost", "backorder"])
            row = {
                "item": f"i{item}",
                "channel": channel,
                "cost": cost,
                "price": cost * rng.choice([0.95, 1, 1.2, 2]),
                "holding": rng.choice([0, 0.5, 3]),
                "penalty": rng.choice([0, 2, 30]),
                "unmet": unmet,
                "capacity": mean * rng.choice([0, 0.6, 1.2, 3, 3, 3, 100] if rows else [3, 100]),
                "on_hand": mean * rng.choice([0, 0, 0, 0.6, 1.5, -0.3 if unmet == "backorder" else 0]),
                "volume": rng.choice([0, 1, 2.5]),
                "group": "a" if item % 2 == 0 else "b",
                **{
                    f"effect_{c}": strength * rng.random() * (1 if c == channel else rng.choice([-1, -1, 0, 0.5]))
                    for c in channels
                },
            }
            row |= [
                {"distribution": "normal", "mean": mean, "sd": mean / 4},
                {"distribution": "uniform", "low": mean / 2, "high": mean * 1.5},
                {"distribution": "gamma", "mean": mean, "sd": mean * 0.8},
                {"distribution": "poisson", "mean": mean},
                {"distribution": "negative_binomial", "mean": mean, "sd": mean},
                {"distribution": "samples", "values": (mean * rng.integers(0, 5, 4) / 2).tolist()},
                {"distribution": "uniform", "low": mean, "high": mean},
            ][rng.integers(7)]
            rows.append(row)
    table = {key: [row.get(key) for row in rows] for row in rows for key in row}
    model = dcopt.build(discount=rng.choice([0, 0.9]), items=table)
    free, floor = dcopt.solve(model).levels, model.lowest

    def between(weights):
        return float(np.sum(weights * (floor + rng.choice([0, 0.05, 0.5, 0.7, 0.8, 0.9, 0.95, 1.1]) * (free - floor))))

    volume = np.nan_to_num(model.columns["volume"].numbers)
    first = model.columns["group"].text == "a"
    options = {
        "cash": dcopt.Budget(max=between(model.cost) - np.sum(model.cost * model.on_hand), on="orders"),
        "space": dcopt.Linear(weights="volume", max=between(volume)),
        "group": dcopt.Budget(max=between(model.cost * first), where={"group": "a"}),
        "display": dcopt.Linear(min=between(1.0) * 0.4),
        "promise": dcopt.ServiceLevel(min=rng.choice([0.3, 0.9]), where={"item": "i0", "channel": "store"}),
    }
    return model.with_constraints(**{name: each for name, each in options.items() if rng.random() < 0.5})
