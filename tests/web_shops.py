"""A store and a web shop that ships from it, under lead times and order cycles, played apart from dcopt's simulator."""

import numpy as np

import dcopt


def drawn(seed, cycle=1, own_stock=False):
    rng = np.random.default_rng([seed, cycle])
    lead, unmet, counted = int(rng.integers(cycle == 1, 4)), str(rng.choice(["lost", "backorder"])), rng.random() < 0.5
    channels = {}
    for name in ("store", "web"):
        mean = float(np.exp(rng.normal(1.5 if counted else 3.5, 0.7)))
        demand = dcopt.Poisson(mean) if counted else dcopt.Gamma(mean, mean * rng.uniform(0.2, 0.6))
        channels[name] = {"price": rng.uniform(14, 22), "cost": 10, "holding": rng.uniform(0.2, 0.8), "unmet": unmet}
        channels[name] |= {"penalty": rng.uniform(3, 9) * (unmet == "backorder"), "base_demand": demand}
        channels[name] |= {"lead_time": lead, "order_every": cycle, "case_pack": int(counted)}
    means = {name: keys["base_demand"].mean for name, keys in channels.items()}
    for name, mean in means.items() if own_stock else [("store", sum(means.values()))]:
        channels[name]["on_hand"] = round(mean * (lead + rng.uniform(0, 0.6)))
    channels["web"] |= {"ships_from": "store", "ship_cost": rng.uniform(0, 3)} | ({} if own_stock else {"capacity": 0})
    return dcopt.build(discount=0.99, channels=channels)


def played(plan, paths=100_000):
    """Service levels, fill rates and units shipped over the cycle of today's order. Arrays are (channels,)."""
    model, rng = plan.model, np.random.default_rng(0)
    lead, cycle, waits = model.delay[0, 0], model.order_every[0, 0], model.backorder[0, 0]
    worth = ((1 - model.discount * waits) * (model.margin - model.ship_cost) + model.penalty)[0]
    web_first = model.capacity[0, 1] == 0 and worth[1] > worth[0]
    stock = np.tile(model.on_hand[0], (paths, 1))
    ever, unmet, shipped, wanted = np.zeros((4, paths, 2))
    for period in range(lead + cycle):
        stock += plan.orders[0] * (period == lead)
        demand = model.demand.quantile(rng.random((paths, 1, 2)))[:, 0]
        if model.capacity[0, 1] == 0:  # a backlog is met before new demand
            stock[:, 0], stock[:, 1] = stock.sum(axis=1), 0
        spare = np.maximum(stock[:, 0] - demand[:, 0] * (not web_first), 0)
        sent = np.minimum(np.maximum(demand[:, 1] - stock[:, 1], 0), spare)
        stock += sent[:, None] * [-1, 1]
        short = np.maximum(demand - np.maximum(stock, 0), 0)
        stock = stock - demand if waits else np.maximum(stock - demand, 0)
        if period >= lead:
            ever, unmet, wanted = np.maximum(ever, short > 1e-9), unmet + short, wanted + demand
            shipped[:, 1] += sent
    return 1 - ever.mean(axis=0), 1 - unmet.mean(axis=0) / wanted.mean(axis=0), shipped.mean(axis=0)
