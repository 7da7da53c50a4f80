"""Classical closed forms, each with a model on which it holds. Run this file to validate them all.

To add one, write it as a function under `@holds_on(model)`. The tests then break it in small ways too.
"""

import sys

import numpy as np
from scipy import optimize, stats

import dcopt

GALLERY = {}  # each formula, with its model and its options for `validate`


def holds_on(model, add_capacities=False, **options):
    def enter(formula):
        GALLERY[formula] = {"model": model, "add_capacities": add_capacities, **options}
        return formula

    return enter


def shop(*, discount=0, items=None, constraints=None, **keys):
    """A model of one channel. By default it has one period, with lost sales."""
    channels = {"shop": {"unmet": "lost", **keys}}
    return dcopt.build(discount=discount, channels=channels, items=items, constraints=constraints)


@holds_on(shop(price=10, cost=6, holding=1, penalty=2, base_demand=dcopt.Gamma(100, 40)), add_capacities=True)
def newsvendor(model):
    """Arrow, Harris and Marschak (1951), "Optimal inventory policy", Econometrica 19."""
    underage = model.price - model.cost + model.penalty
    overage = model.cost + model.holding
    return np.minimum(model.demand.quantile(underage / (underage + overage)), model.capacity)


@holds_on(shop(price=10, cost=6, base_demand=dcopt.WorstCase(mean=100, sd=70)))
def scarf(model):
    """Scarf (1958), "A min-max solution of an inventory problem"."""
    mean, sd = model.demand.mean, model.demand.sd
    markup = model.price / model.cost - 1
    level = mean + sd / 2 * (np.sqrt(markup) - 1 / np.sqrt(markup))
    return np.where(markup > (sd / mean) ** 2, level, 0)


@holds_on(
    shop(
        items={"item": ["coat", "scarf", "hat"], "price": [90, 25, 30], "cost": [50, 8, 12], "mean": [40, 120, 70]},
        base_demand={"distribution": "gamma", "sd": 25},
        constraints={"cash": dcopt.Budget(max=2800)},
    )
)
def hadley_whitin(model):
    """Hadley and Whitin (1963), "Analysis of Inventory Systems": newsvendors who share a budget."""

    def levels(multiplier):
        return model.demand.quantile(np.maximum(1 - (1 + multiplier) * model.cost / model.price, 0))

    def overspent(multiplier):
        return np.sum(model.cost * levels(multiplier)) - model.constraints["cash"].max

    return levels(first_root(overspent))


def first_root(falling):
    """The least multiplier from 0 on at which a falling function is no longer positive."""
    return 0 if falling(0) <= 0 else optimize.brentq(falling, 0, 1e3, xtol=1e-15)


@holds_on(shop(price=10, cost=6, elasticity=0.3, usual_level=80, base_demand=dcopt.Gamma(100, 40)))
def gerchak_wang(model):
    """Gerchak and Wang (1994), "Periodic-review inventory models with inventory-level-dependent demand"."""
    demand, power, usual = model.demand, model.elasticity, model.usual_level

    def marginal_profit(ratio):  # of the level to the scale of demand
        sold_out = 1 - demand.cdf(ratio)
        sales = demand.mean - demand.shortage(ratio)
        return (model.price * ((1 - power) * sold_out + power * sales / ratio) - model.cost).item()

    ratio = optimize.brentq(marginal_profit, 1e-3, 1e9)
    return usual * (ratio / usual) ** (1 / (1 - power))


@holds_on(
    shop(
        discount=1,
        price=10,
        cost=6,
        holding=1,
        penalty=9,
        unmet="backorder",
        lead_time=3,
        on_hand=220,
        on_order=[100, 110],
        base_demand=dcopt.Normal(100, 20),
    )
)
def base_stock(model):
    """Karlin and Scarf (1958), "Inventory models of the Arrow-Harris-Marschak type with time lag"."""
    periods = model.lead_time + 1
    safety = stats.norm.ppf(model.penalty / (model.penalty + model.holding)) * model.demand.sd * np.sqrt(periods)
    position = np.maximum(periods * model.demand.mean + safety, model.on_hand + model.on_order.sum(axis=2))
    return position - model.lead_time * model.demand.mean  # a level is the expected stock on arrival


REGION = {"price": 0, "cost": 0, "holding": 1, "penalty": 9, "unmet": "backorder", "base_demand": dcopt.Normal(100, 15)}
SHIPPED = REGION | {"ships_from": "north", "capacity": 0}


# Each range moves all the channels together, so that they stay equal.
@holds_on(
    dcopt.build(discount=1, channels={"north": REGION, "east": SHIPPED, "south": SHIPPED, "west": SHIPPED}),
    ranges={"holding": (0.5, 2), "penalty": (3, 30), "base_demand.mean": (80, 150), "base_demand.sd": (5, 20)},
)
def eppen(model):
    """Eppen (1979), "Effects of centralization on expected costs in a multi-location newsboy problem"."""
    regions = model.present.sum()
    safety = stats.norm.ppf(model.penalty / (model.penalty + model.holding)) * model.demand.sd * np.sqrt(regions)
    return np.where(model.capacity > 0, regions * model.demand.mean + safety, 0)


# With the paper's own effects, or more spread, a critical ratio would pass 1 in some draws.
@holds_on(dcopt.paper_model(M1=None, M2=None, a1=0.08, b2=0.05), spread=0.2)
def li_zhao_xie(model):
    """Li, Zhao and Xie (2015), doi:10.1057/jors.2014.15, equations (16) to (19), for ratios in (0, 1)."""
    (a1, b1), (a2, b2) = np.abs(model.stock_effect[0])
    (r1, r2), (c1, c2), (h1, h2), (l1, l2) = model.price[0], model.cost[0], model.holding[0], model.penalty[0]
    gamma = model.discount
    delta = (1 - a1) * (1 - b2) - a2 * b1
    s1 = (l1 + ((r1 - c1) * (1 - b2) - (r2 - c2) * a2) / delta) / (r1 + l1 + h1 - gamma * c1)
    s2 = (l2 - gamma * (r2 - c2) + ((r2 - c2) * (1 - a1) - (r1 - c1) * b1) / delta) / ((1 - gamma) * r2 + l2 + h2)
    q1, q2 = model.demand.quantile([s1, s2])[0]
    return np.array([(1 - b2) * q1 - b1 * q2, (1 - a1) * q2 - a2 * q1]) / delta


def main(draws=150):
    """Print each verdict, and return 1 unless all pass."""
    results = [dcopt.validate(formula=formula, draws=draws, **options) for formula, options in GALLERY.items()]
    print(*results, sep="\n\n")
    return int(not all(result.passed for result in results))


if __name__ == "__main__":
    sys.exit(main())
