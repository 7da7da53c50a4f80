"""A supplier contract with tiered prices, in cvxpy.

The model's own costs are the contract price, which covers the first 700 units across both channels.
The next 150 cost 3 more each, and any further ones 9 more.
"""

from pathlib import Path

import cvxpy as cp

import dcopt

model = dcopt.load(Path(__file__).parent / "paper.toml")
part = dcopt.cvxpy.formulate(model)

tiers = cp.Variable(3, nonneg=True)  # units bought in each tier
contract = [cp.sum(tiers) == cp.sum(part.order), tiers[:2] <= [700, 150]]
surcharge = tiers @ [0, 3, 9]

problem = cp.Problem(cp.Maximize(part.profit - surcharge), part.constraints + contract)
plan = dcopt.refine(problem, part)

print(plan)
print(f"Units by tier: {tiers.value.round(1)}. Profit after surcharges: {plan.profit - surcharge.value:,.2f}")
