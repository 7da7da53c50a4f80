"""The service that an order gives over its cycle, by a simulation of the same state."""

import numpy as np

import dcopt


def drawn_item(seed, cycle, unmet):
    """One item in one or two channels, with a season, stock on its way, and perhaps stock effects."""
    rng = np.random.default_rng([seed, cycle])
    lead_time, effects, names = int(rng.integers(4)), rng.random() < 0.5, ["store", "online"][: rng.integers(1, 3)]
    channels = {}
    for name in names:
        mean = np.exp(rng.uniform(np.log(3), np.log(200)))
        families = (
            dcopt.Poisson(mean),
            dcopt.NegativeBinomial(mean, np.sqrt(mean + 0.15 * mean**2)),
            dcopt.Gamma(mean, 0.5 * mean),
        )
        channels[name] = dcopt.Channel(
            price=10,
            cost=6,
            holding=rng.uniform(0.1, 0.5),
            penalty=rng.uniform(1, 5),
            unmet=unmet,
            base_demand=families[rng.integers(3)],
            case_pack=1,
            lead_time=lead_time,
            order_every=cycle,
            on_hand=round(mean * (1.5 * lead_time + rng.uniform(0.5, 1.5))),
            on_order=[0] * (lead_time + 1) + [round(mean * rng.uniform(0, 2)) * (rng.random() < 0.3)],
            stock_effect={other: effects * rng.uniform(0, 0.02) * (1 if other == name else -0.1) for other in names},
        )
    season = rng.uniform(0.6, 1.6, 5).tolist() if rng.random() < 0.5 else None
    return dcopt.build(discount=0.995, channels=channels, season=season)


def simulated(plan, paths=100_000):
    """Each channel's chance of no shortage in the whole cycle, its fill rate, and its demand."""
    model, rng = plan.model, np.random.default_rng(0)
    arrival, cycle = int(model.delay.max()), int(model.order_every.max())
    due = np.zeros((arrival + cycle + 9, len(model.channels)))
    due[1 : model.on_order.shape[2] + 1] = model.on_order[0].T
    due[arrival] += plan.orders[0]
    stock, fine, short, wanted = np.tile(model.on_hand[0], (paths, 1)), True, 0, 0
    for period in range(arrival + cycle):
        stock = stock + due[period]
        base = model.in_period(period + 1).demand.quantile(rng.random((paths, *model.shape)))[:, 0]
        demand = np.maximum(stock, 0) @ model.stock_effect[0].T + base
        if period >= arrival:
            fine &= demand <= stock + 1e-9
            short, wanted = (
                short + np.maximum(demand - np.maximum(stock, 0), 0).mean(axis=0),
                wanted + demand.mean(axis=0),
            )
        stock = np.where(model.backorder[0], stock - demand, np.maximum(stock - demand, 0))
    return fine.mean(axis=0), 1 - short / wanted, wanted
