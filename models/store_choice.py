"""Which stores to open, in Pyomo, with binaries.

Each town is an item with a store and its own share of the online trade. A closed store holds no
stock and pays no rent, and its customers are lost. The figures are made up.
"""

import pyomo.environ as pyo

import dcopt

VISITS = {"Northgate": 320, "Riverside": 240, "Old Town": 150, "Airport": 90}
RENT = {"Northgate": 2600, "Riverside": 3300, "Old Town": 1200, "Airport": 2100}
ROOM, MOST_STORES = 600, 2

means = [mean for visits in VISITS.values() for mean in (visits, 0.6 * visits)]
model = dcopt.build(
    discount=0.9,
    items={
        "item": [town for town in VISITS for _ in range(2)],
        "channel": ["store", "online"] * len(VISITS),
        "distribution": ["gamma"] * len(means),
        "mean": means,
        "sd": [mean / 4 for mean in means],
    },
    channels={
        "store": dcopt.Channel(price=36, cost=20, holding=2, unmet="lost", capacity=ROOM, stock_effect={"store": 0.1}),
        "online": dcopt.Channel(
            price=32, cost=16, holding=1.5, penalty=8, unmet="backorder", stock_effect={"store": -0.05}
        ),
    },
)

m = pyo.ConcreteModel()
m.stock = dcopt.pyomo.formulate(model, cuts=32)
m.open = pyo.Var(list(VISITS), domain=pyo.Binary)
m.only_if_open = pyo.Constraint(list(VISITS), rule=lambda m, town: m.stock.level[town, "store"] <= ROOM * m.open[town])
m.staff = pyo.Constraint(expr=sum(m.open.values()) <= MOST_STORES)
m.goal = pyo.Objective(expr=m.stock.profit - sum(RENT[town] * m.open[town] for town in VISITS), sense=pyo.maximize)

plan = dcopt.refine(m, m.stock)

opened = [town for town in VISITS if m.open[town].value > 0.5]
print(plan)
print(f"Open {' and '.join(opened)}. Profit after rent: {pyo.value(m.goal):,.2f}")
