"""Shipping as one linear program over scenarios, written from the cash flows. It shares no formula with dcopt."""

import numpy as np
from scipy import optimize, sparse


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
