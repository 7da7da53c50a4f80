"""The trade between mean profit and profit in bad periods, in Pyomo.

CVaR is the mean profit over the worst 10% of scenarios. Each point maximises a mix of the two.
"""

from pathlib import Path

import pyomo.environ as pyo

import dcopt

TAIL, SAMPLES, WEIGHTS = 0.1, 500, (0.01, 0.25, 0.5, 0.75, 0.99)

model = dcopt.load(Path(__file__).parent / "paper.toml")
scenarios = dcopt.sample(model, SAMPLES)

m = pyo.ConcreteModel()
m.stock = dcopt.pyomo.formulate(model, scenarios=scenarios)
# Rockafellar and Uryasev: CVaR is the largest value of cutoff - E(cutoff - profit)+ / tail.
m.cutoff = pyo.Var()
m.below = pyo.Var(m.stock.scenarios, domain=pyo.NonNegativeReals)
m.tail = pyo.Constraint(m.stock.scenarios, rule=lambda m, s: m.below[s] >= m.cutoff - m.stock.scenario_profit[s])
m.cvar = pyo.Expression(expr=m.cutoff - sum(m.below.values()) / (TAIL * SAMPLES))
m.weight = pyo.Param(mutable=True, initialize=0)
m.goal = pyo.Objective(expr=(1 - m.weight) * m.stock.profit + m.weight * m.cvar, sense=pyo.maximize)

frontier = []
print("weight on CVaR       mean       CVaR  levels")
for weight in WEIGHTS:
    m.weight = weight
    plan = dcopt.refine(m, m.stock)
    frontier.append((weight, plan.objective, pyo.value(m.cvar)))
    print(f"{weight:14.2f} {plan.objective:10,.2f} {pyo.value(m.cvar):10,.2f}  {plan.levels[0].round(1)}")
