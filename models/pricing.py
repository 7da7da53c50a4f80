"""A price and a level chosen together, in Pyomo with Ipopt.

Demand falls in a straight line as the price rises, and is base demand at the model's own price. Revenue is price times
sales, which is not concave. So Ipopt's optimum is only local, and the plan's status and notes say so.
"""

import pyomo.environ as pyo

import dcopt

shop = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Normal(100, 20)}
model = dcopt.build(discount=0, channels={"shop": shop})
row = "item", "shop"

m = pyo.ConcreteModel()
m.price = pyo.Var(bounds=(6, 20), initialize=10)  # within these, the scale cannot be negative
m.stock = dcopt.pyomo.formulate(model, demand_scale={row: 2 - 0.1 * m.price})

sales = m.stock.expected_demand[row] - m.stock.expected_shortage[row]
m.goal = pyo.Objective(expr=m.stock.profit + (m.price - shop["price"]) * sales, sense=pyo.maximize)
plan = dcopt.refine(m, m.stock)

print(plan)  # its profit is at the model's own price
print(f"Price: {m.price.value:.2f}. Profit at that price: {pyo.value(m.goal):,.2f}")
print("The optimum is global." if plan.status == "optimal" else "The optimum is local, and not proved to be global.")
