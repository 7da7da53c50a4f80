"""What an elasticity costs in time, and how good its approximation over many periods is. Rewrites docs/moved-demand.md.

A catalogue is solved with and without in turn, in one process, and the least processor time of each counts.
"""

import itertools
import time
from dataclasses import replace

import numpy as np
from catalogues import catalogue
from pages import publish

import dcopt

PAGE = "docs/moved-demand.md"
ITEMS = 10_000
REPEATS = 5


def shop(distribution, penalty, share):
    """One channel, under a budget that buys this share of mean demand."""
    rng = np.random.default_rng(0)
    mean, cost = 10 ** rng.uniform(0.5, 2.5, ITEMS), 10 ** rng.uniform(0, 1.5, ITEMS)
    items = {"item": np.arange(ITEMS), "cost": cost, "price": cost * rng.uniform(1.2, 2.2, ITEMS), "mean": mean}
    items |= {"holding": cost / 20, "penalty": penalty * cost * rng.random(ITEMS)}
    items |= {} if distribution == "poisson" else {"sd": mean * rng.uniform(0.15, 0.4, ITEMS)}
    channels = {"shop": {"unmet": "lost", "base_demand": {"distribution": distribution}}}
    cash = dcopt.Budget(max=share * float(cost @ mean))
    return dcopt.build(discount=0.95, items=items, channels=channels, constraints={"cash": cash})


def timed(model):
    fresh = replace(model)  # with nothing cached
    start = time.process_time()
    plan = dcopt.solve(fresh)
    return time.process_time() - start, plan


def compared(label, linear):
    elasticity = np.random.default_rng(1).uniform(0.08, 0.26, linear.shape)
    elastic = replace(linear, elasticity=elasticity, usual_level=1.3 * linear.demand.mean)
    runs = [[timed(model) for model in (linear, elastic)] for _ in range(REPEATS)]
    before, after = (min(seconds for seconds, _ in each) for each in zip(*runs, strict=True))
    plan = runs[0][1][1]
    if not plan.constraints["cash"].binding:
        raise SystemExit(f"{label}: the budget does not bind")
    return [label, f"{before:.3f} s", f"{after:.3f} s", f"{after / before:.1f}", f"{max(plan.gap, 1e-10):.0e}"]


def against_rules(label, fee=0, **timing):
    """How much less the plans earn than the best rule of a simple kind, which is searched on the same demand."""
    losses = []
    for holding, penalty in ((0.3, 0), (1.0, 3)):
        keys = {"price": 10, "cost": 6, "holding": holding, "penalty": penalty, "unmet": "lost", "on_hand": 200}
        keys |= {"base_demand": dcopt.Gamma(100, 30), "elasticity": 0.17, "usual_level": 150, "supplier": "one"}
        model = dcopt.build(discount=0.995, channels={"shop": keys | timing}, suppliers={"one": {"fee": fee}})

        def earned(policy, model=model):
            return dcopt.simulate(model, policy, periods=60, paths=60, seed=1).profit

        levels = np.geomspace(150, 900, 10 if fee else 40)
        rules = itertools.product(np.geomspace(50, 300, 8) if fee else [np.inf], levels)
        best = max(earned(lambda stock, _, low=low, up=up: np.where(stock < low, up, stock)) for low, up in rules)
        losses.append(f"{1 - earned('optimal') / best:.1%}")
    return [label, *losses]


def approximation():
    rows = [
        against_rules("A lead time of 1", lead_time=1),
        against_rules("A lead time of 3", lead_time=3, on_order=[100, 100]),
        against_rules("An order every 3 periods", order_every=3),
        against_rules("Every 2, with a lead time of 2", order_every=2, lead_time=2, on_order=[200]),
        against_rules("A fee of 150", fee=150),
    ]
    publish(PAGE, "approximation", ["Terms", "Loss at holding 0.3", "At holding 1 and penalty 3"], rows)


def speed():
    rows = [
        compared("Normal demand", shop("normal", 0, 1.05)),
        compared("Normal, with penalties", shop("normal", 1, 1.05)),
        compared("The same, with a tight budget", shop("normal", 1, 0.6)),
        compared("Gamma, with penalties", shop("gamma", 1, 1.05)),
        compared("Poisson, with penalties", shop("poisson", 1, 1.05)),
        compared("The paper's two channels, with their stock effects", catalogue(ITEMS, 1, normal=True)[0]),
    ]
    publish(PAGE, "speed", ["10,000 items under a budget", "Linear", "Elastic", "Ratio", "Gap"], rows)


if __name__ == "__main__":
    approximation()
    speed()
