"""What a user would write by hand: the sample-average program in cvxpy, one hinge per scenario, vectorised."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def solve_by_hand(model, limits, scenarios, solver):
    """The optimal objective. `limits` are pairs of weights and a maximum."""
    rows, samples = model.price.size, scenarios.shape[-1]
    base = scenarios.reshape(rows, samples)
    mean = base.mean(axis=1)
    margin = (model.price - model.cost).ravel()
    overage = (model.holding + (1 - model.discount) * model.cost).ravel()
    underage = np.where(model.backorder, 1 - model.discount, 1).ravel() * margin + model.penalty.ravel()
    floor = np.maximum(model.on_hand, 0).ravel()

    level, cover = cp.Variable(rows), cp.Variable(rows)
    shortage = cp.sum(cp.pos(base - cover[:, None]), axis=1) / samples
    profit = margin @ (level - cover + mean) - overage @ (cover - mean) - (underage + overage) @ shortage
    constraints = [
        cover == level - sparse.block_diag(list(model.stock_effect), format="csr") @ level,
        level >= floor,
        level <= np.maximum(model.capacity.ravel(), floor),
        *(weights.ravel() @ level <= most for weights, most in limits),
    ]
    problem = cp.Problem(cp.Maximize(profit), constraints)
    problem.solve(solver=solver)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{solver}: {problem.status}")
    return problem.value
