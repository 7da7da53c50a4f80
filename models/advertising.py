"""An advertising budget in cvxpy: how to split it between two items, and what to stock for the demand that it brings.

Spending x on an item multiplies its demand by 1 + response × √x. That is not affine, so the scale is a variable of its
own, held below that curve. The program is convex, so its optimum is global provided that the scales reach their curves.
They do wherever more demand pays.
"""

import cvxpy as cp
import numpy as np

import dcopt

model = dcopt.build(
    discount=0,
    items={"item": ["coat", "scarf"], "price": [90, 25], "cost": [50, 8], "mean": [40, 120], "sd": [12, 30]},
    channels={"shop": {"unmet": "lost", "base_demand": {"distribution": "normal"}}},
)
response = np.array([[0.03], [0.02]])
budget = 400

spend = cp.Variable(model.shape, nonneg=True)
scale = cp.Variable(model.shape, nonneg=True)
reach = 1 + cp.multiply(response, cp.sqrt(spend))
part = dcopt.cvxpy.formulate(model, demand_scale=scale)

mine = [scale <= reach, cp.sum(spend) <= budget]
problem = cp.Problem(cp.Maximize(part.profit - cp.sum(spend)), part.constraints + mine)
plan = dcopt.refine(problem, part)
is_global = plan.status == "optimal" and np.allclose(scale.value, reach.value, rtol=1e-6)

print(plan)
print(f"Advertising by item: {spend.value.ravel().round(2)}. Profit after it: {problem.value:,.2f}")
print("The optimum is global." if is_global else "The optimum is not proved.")
