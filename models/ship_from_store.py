"""What it is worth to serve online orders from the store's stock, in cvxpy, with a decision in each scenario.

Stock is ordered first. Once demand is known, the store may ship units to online customers for a fee each.
The key `ships_from` does the same. This is the way to write such a thing yourself.
"""

from pathlib import Path

import cvxpy as cp

import dcopt

FEE, SAMPLES = 3.0, 1000


def with_shipping(model, scenarios, fee):
    """The plan, its mean profit with shipping, and the units shipped by item and scenario."""
    part = dcopt.cvxpy.formulate(model, scenarios=scenarios)
    store, online = part.at(channel="store"), part.at(channel="online")
    shipped = cp.Variable(store.scenario_demand.shape, nonneg=True)

    # The online channel takes a unit over at its own cost. "shipped <= scenario_leftover" would not be convex, so
    # shipping moves stock instead; the store's own customers are worth too much to be robbed of it.
    profit = (model.cost[online.index] - model.cost[store.index] - fee) @ shipped
    for rows, received in ((store, -shipped), (online, shipped)):
        surplus = rows.level[:, None] + received - rows.scenario_demand
        margin, overage, mismatch = (each[rows.index] for each in (model.margin, model.overage, model.mismatch))
        profit += margin @ rows.scenario_demand - overage @ surplus - mismatch @ cp.neg(surplus)

    problem = cp.Problem(cp.Maximize(cp.mean(profit)), part.constraints)
    return dcopt.refine(problem, part, solver="highs"), problem.value, shipped.value


model = dcopt.load(Path(__file__).parent / "paper.toml")
scenarios = dcopt.sample(model, SAMPLES)
plain = dcopt.solve(model, scenarios=scenarios)
plan, earned, shipped = with_shipping(model, scenarios, FEE)
by_key = dcopt.solve(model.with_values({"online.ships_from": "store", "online.ship_cost": FEE}), scenarios=scenarios)

print(f"Without shipping: levels {plain.levels.round(1)}, profit {plain.objective:,.2f}")
print(f"With shipping:    levels {plan.levels.round(1)}, profit {earned:,.2f}, {shipped.mean():.1f} units shipped")
print(f"With ships_from:  levels {by_key.levels.round(1)}, profit {by_key.objective:,.2f}")
print(f"Ship-from-store is worth {earned - plain.objective:,.2f} per period.")
