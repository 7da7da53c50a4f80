"""Scenario expressions against the same program by hand, in cvxpy. Rewrites the table of docs/plugins.md."""

import sys
import time

import cvxpy as cp
import numpy as np
import shop
from pages import publish
from scipy import sparse

import dcopt

ITEMS, SCENARIOS, TAIL = 20, 1000, 0.1


def mean_and_cvar(profit):
    cutoff = cp.Variable()
    return cp.Maximize(cp.mean(profit) + cutoff - cp.mean(cp.pos(cutoff - profit)) / TAIL)


def by_hand(model, scenarios, solver):
    """Vectorised, with one hinge per row and scenario."""
    base = scenarios.reshape(model.price.size, -1)
    margin, overage, mismatch = (each.ravel() for each in (model.margin, model.overage, model.mismatch))
    level, cover = cp.Variable(len(base)), cp.Variable(len(base))
    short = cp.Variable(base.shape, nonneg=True)
    profit = margin @ level - (margin + overage) @ cover + (margin + overage) @ base - mismatch @ short
    constraints = [
        short >= base - cp.outer(cover, np.ones(base.shape[1])),
        cover == level - sparse.block_diag(list(model.stock_effect), format="csr") @ level,
        level >= model.on_hand.ravel(),
        model.cost.ravel() @ (level - model.on_hand.ravel()) <= model.constraints["cash"].max,
    ]
    with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero
        return cp.Problem(mean_and_cvar(profit), constraints).solve(solver=solver)


def with_part(model, scenarios, solver):
    part = dcopt.cvxpy.formulate(model, scenarios=scenarios)
    return cp.Problem(mean_and_cvar(part.scenario_profit), part.constraints).solve(solver=solver)


def with_refine(model, scenarios, solver):
    part = dcopt.cvxpy.formulate(model, scenarios=scenarios)
    problem = cp.Problem(mean_and_cvar(part.scenario_profit), part.constraints)
    dcopt.refine(problem, part, solver=solver)
    return problem.value


def timed(way, *arguments):
    start = time.process_time()
    return way(*arguments), time.process_time() - start


def main(solvers):
    model, rows = shop.model(shop.table(ITEMS)), []
    scenarios = dcopt.sample(model, SCENARIOS)
    for solver in solvers:
        ways = (by_hand, with_part, with_refine)
        for way in ways:  # keeps imports out of the times
            way(model, scenarios[..., :10], solver)
        values, seconds = zip(*(timed(way, model, scenarios, solver) for way in ways), strict=True)
        ratios = (f"{each / seconds[0]:.2f}" for each in seconds[1:])
        rows.append([solver.lower(), f"{seconds[0]:.1f}", *ratios, f"{np.ptp(values) / abs(values[0]):.0e}"])
    headers = ["Solver", "By hand (s)", "`problem.solve`, ratio", "`refine`, ratio", "Objectives differ by"]
    publish("docs/plugins.md", "scenarios", headers, rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ["CLARABEL", "HIGHS"])
