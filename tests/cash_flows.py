"""Shipping as one linear program over scenarios, written from the cash flows. It shares no formula with dcopt."""

import numpy as np
from scipy import optimize, sparse, special, stats

import dcopt


def scenario_profit(model, scenarios, weights=None, levels=None):
    """The best mean profit of a model's one item, and its levels. Each scenario chooses its sales and shipments."""
    price, cost, holding, penalty, fee = (
        getattr(model, key)[0] for key in ("price", "cost", "holding", "penalty", "ship_cost")
    )
    width, n = scenarios.shape
    weights = np.full(n, 1 / n) if weights is None else weights
    effects, source = model.stock_effect[0], model.ships_from[0]
    leftover = model.discount * cost - holding
    unmet = model.backorder[0] * model.discount * (price - cost) - penalty
    sent = (source == np.arange(width)[:, None]) * 1.0
    # Columns: levels, and then own sales and shipments, by channel and scenario.
    on_levels = leftover - cost + effects.T @ unmet
    gains = [
        on_levels,
        np.kron(price - unmet - leftover, weights),
        np.kron(price - unmet - fee - leftover @ sent, weights),
    ]
    each, every = sparse.eye_array(width * n), np.ones((n, 1))
    stock = [sparse.kron(-np.eye(width), every), each, sparse.kron(sent, sparse.eye_array(n))]
    demand = [sparse.kron(-effects, every), each, each]
    low, high = (model.lowest[0], model.highest[0]) if levels is None else (levels, levels)
    shipped = np.column_stack([np.zeros(width * n), np.repeat(np.where(source >= 0, np.inf, 0), n)])
    found = optimize.linprog(
        -np.concatenate(gains),
        sparse.block_array([stock, demand]),
        np.append(np.zeros(width * n), scenarios),
        bounds=np.vstack([np.column_stack([low, high]), np.tile([0, np.inf], (width * n, 1)), shipped]),
        method="highs-ipm" if n > 2000 else "highs",
    )
    assert found.status == 0, found.message
    return unmet @ scenarios @ weights - found.fun, found.x[:width]


def slices(model, channel, count):
    """Values and chances that stand for a row's demand: means of fine quantiles, in slices that favour the tails."""
    scores = np.linspace(-7, 7, 100_001)
    chances, values = np.diff(special.ndtr(scores)), special.ndtr((scores[1:] + scores[:-1]) / 2)
    demand = model.demand.take(np.array([channel]))
    values = demand.quantile(values[:, None])[:, 0]
    if (distinct := np.unique(values)).size <= count:
        return distinct, np.diff(demand.cdf(distinct[:, None])[:, 0], prepend=0)
    group = np.minimum((special.ndtr(scores[1:] / np.sqrt(3)) * count).astype(int), count - 1)
    masses = np.bincount(group, chances)
    means = np.bincount(group, chances * values) / masses
    # A slice's mean hides the spread within it, which stretching gives back. The two tails matter only by their means.
    inner = (group > 0) & (group < count - 1)
    hidden, centred = (
        chances[inner] @ (values - means[group])[inner] ** 2,
        means[1:-1] - np.average(means[1:-1], weights=masses[1:-1]),
    )
    means[1:-1] += centred * (np.sqrt(1 + hidden / (masses[1:-1] @ centred**2)) - 1)
    return means, masses / masses.sum()


def all_scenarios(model, count):
    """Every combination of the channels' slices, and its chance."""
    values, chances = zip(*(slices(model, at, count) for at in range(model.shape[1])), strict=True)
    scenarios, weights = (np.reshape(np.meshgrid(*each), (model.shape[1], -1)) for each in (values, chances))
    return np.maximum(scenarios, 0), weights.prod(axis=0)


def family(name, mean, rng):
    sd = mean * rng.uniform(0.15, 0.22)
    return {
        "normal": dcopt.Normal(mean, sd),
        "gamma": dcopt.Gamma(mean, 3 * sd),
        "lognormal": dcopt.LogNormal(mean, 2 * sd),
        "uniform": dcopt.Uniform(0.3 * mean, 1.7 * mean),
        "triangular": dcopt.Triangular(0.3 * mean, 0.7 * mean, 2 * mean),
        "beta": {"distribution": "beta", "low": 0.3 * mean, "high": 2 * mean, "alpha": 2, "beta": 3},
        "poisson": dcopt.Poisson(mean / 8),
        "negative_binomial": dcopt.NegativeBinomial(mean / 8, np.sqrt(mean / 4)),
        "worst_case": dcopt.WorstCase(mean, sd),
        "constant": {"distribution": "constant", "value": mean},
        "samples": {"distribution": "samples", "values": (mean * rng.uniform(0.4, 1.6, 7)).round(1).tolist()},
        "quantiles": {
            "distribution": "quantiles",
            "chances": [0.1, 0.5, 0.9],
            "values": [0.7 * mean, mean, 1.5 * mean],
        },
        "scipy": stats.weibull_min(2.5, scale=mean),
    }[name]


FAMILIES = (
    *("normal", "gamma", "lognormal", "uniform", "triangular", "beta", "poisson", "negative_binomial"),
    *("worst_case", "constant", "samples", "quantiles", "scipy"),
)


def shop(seed, families, unmet, own_stock):
    """A store, and channels that ship from it. Prices and costs are such that any order of serving turns up."""
    rng, channels = np.random.default_rng(seed), {}
    names = ["store", "web", "market"][: len(families)]
    for name, kind, lost in zip(names, families, unmet, strict=True):
        cost = rng.uniform(5, 7)
        keys = {"price": cost * rng.uniform(1.4, 2.5), "cost": cost, "holding": rng.uniform(0.3, 1.5), "unmet": lost}
        keys |= {"penalty": rng.uniform(1, 5), "base_demand": family(kind, rng.uniform(40, 120), rng)}
        keys["stock_effect"] = {name: rng.uniform(0, 0.02)}
        if name != "store":
            keys |= {"ships_from": "store", "ship_cost": rng.choice([0, 0.5, 2]), "capacity": None if own_stock else 0}
        if kind in ("uniform", "triangular", "beta", "constant", "samples"):  # such demand stays positive
            keys["stock_effect"] |= {other: -rng.uniform(0, 0.02) for other in names if other != name}
        channels[name] = keys
    return dcopt.build(discount=rng.choice([0.9, 0.98]), channels=channels)


def errors(model, count=50, **options):
    """As shares of the program's optimum: what dcopt's levels lose there, and how far off its profit is."""
    scenarios, plan = all_scenarios(model, count), dcopt.solve(model, **options)
    best = scenario_profit(model, *scenarios)[0]
    return 1 - scenario_profit(model, *scenarios, plan.levels[0])[0] / best, abs(plan.profit / best - 1)
