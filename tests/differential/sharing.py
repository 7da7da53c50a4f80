"""Untidy shops whose channels share stock, on every route. `python -m differential.sharing FIRST LAST` tries more."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import dcopt

# Each channel's `ships_from` and `supplied_by`.
LAYOUTS = (
    {"store": ("", ""), "web": ("store", "")},
    {"store": ("", ""), "web": ("store", "")},
    {"store": ("", ""), "web": ("store", ""), "market": ("store", "")},
    {"store": ("", ""), "web": ("store", ""), "outlet": ("", "")},
    {"dc": ("", ""), "north": ("", "dc"), "south": ("", "dc")},
    {"dc": ("", ""), "north": ("", "dc"), "south": ("", "dc"), "web": ("dc", "")},
    {"dc": ("", ""), "store": ("", "dc"), "web": ("store", "")},
)


def _demand(rng, counted):
    mean = float(np.exp(rng.normal(1.5 if counted else 3, 1)))
    if counted:
        spread = {"distribution": "negative_binomial", "sd": float(np.sqrt(mean * rng.uniform(1.2, 3)))}
        return {"mean": mean} | (spread if rng.random() < 0.5 else {"distribution": "poisson"})
    kind = str(rng.choice(["normal", "gamma", "lognormal", "uniform", "constant"], p=[0.3, 0.3, 0.2, 0.15, 0.05]))
    keys = {"uniform": {"low": 0.4 * mean, "high": 1.6 * mean}, "constant": {"value": mean}}
    return {"distribution": kind} | keys.get(kind, {"mean": mean, "sd": mean * rng.uniform(0.1, 0.3)})


def _item(rng, name, layout, timed, effects):
    cost, counted, packs = float(np.exp(rng.normal(2, 1))), rng.random() < 0.5, rng.random() < 0.35
    lead, cycle, rows = timed * int(rng.integers(3)), int(rng.choice([1, 1, 1, 2, 3])) if timed else 1, []
    for channel, (ships_from, supplied_by) in layout.items():
        demand = _demand(rng, counted)
        size = demand.get("mean", demand.get("high", demand.get("value")))
        row = {"item": name, "channel": channel, "ships_from": ships_from, "supplied_by": supplied_by, "cost": cost}
        row |= {"holding": cost * rng.uniform(0.005, 0.05), "lead_time": lead, "order_every": cycle, "supplier": "acme"}
        row |= {"on_hand": float(np.round(size * rng.uniform(0, 1.5))), "volume": rng.uniform(0.5, 2)}
        row |= {"ship_cost": cost * rng.choice([0, 0.03, 0.2]), "transfer_cost": cost * rng.choice([0, 0.02])}
        if channel != "dc" or rng.random() < 0.3:
            row |= demand | {"price": cost * rng.uniform(1.3, 2.5), "unmet": str(rng.choice(["lost", "backorder"]))}
            row["penalty"] = cost * rng.uniform(0.1 * (row["unmet"] == "backorder"), 0.6)
        if packs:
            row["case_pack"] = int(rng.choice([1, 1, 1, 2] if supplied_by else [1, 4, 12]))
        if channel == "dc":
            row |= {"on_hand": row["on_hand"] * int(rng.integers(6)), "lead_time": int(rng.integers(4))}
            row["holding"] *= 0.6
        elif supplied_by:
            row["order_every"] = 1
        if ships_from and (ships_from == "dc" or rng.random() < 0.6):
            row |= {"capacity": 0, "on_hand": float(rng.choice([0, 0, 0, 2]))}
        elif rng.random() < 0.2:
            row["capacity"] = float(np.ceil(size * rng.uniform(1, 5)))
        if timed and rng.random() < 0.2:
            row["season"] = " ".join(f"{each:.2f}" for each in rng.uniform(0.5, 1.6, 4))
        if effects:
            shown = [other for other in layout if other != "dc"]
            row |= {f"effect_{other}": rng.uniform(0, 0.004) * (1 if other == channel else -0.5) for other in shown}
        rows.append(row)
    return rows


def _constraints(rng, model):
    plan = dcopt.solve(model, mip_gap=1e-3)
    choices = {
        "cash": dcopt.Budget(max=rng.uniform(0.5, 0.95) * plan.order_cost + 1, on="orders"),
        "space": dcopt.Linear(max=float(np.sum(np.maximum(plan.levels, 0))) * rng.uniform(0.85, 1) + 1),
        "service": dcopt.ServiceLevel(min=rng.uniform(0.7, 0.98), where={"channel": rng.choice(model.channels)}),
        "fill": dcopt.FillRate(min=rng.uniform(0.85, 0.995)),
        "overall": dcopt.FillRate(min=rng.uniform(0.95, 0.998), aggregate=True),
        "risk": dcopt.CVaR(min=plan.profit - abs(plan.profit) * rng.uniform(0.2, 1), tail=0.2),
    }
    return {name: each for name, each in choices.items() if rng.random() < 0.2}


def drawn(seed):
    rng = np.random.default_rng([25, seed])
    layout, timed, effects = LAYOUTS[rng.integers(len(LAYOUTS))], rng.random() < 0.5, rng.random() < 0.4
    rows = [row for at in range(rng.integers(1, 4)) for row in _item(rng, f"item {at}", layout, timed, effects)]
    table = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    terms = {"fee": rng.uniform(1, 30)} if rng.random() < 0.5 else {"min_value": rng.uniform(50, 600)}
    suppliers = {"acme": terms} if timed and rng.random() < 0.3 else None
    model = dcopt.build(discount=float(rng.choice([0.98, 0.995, 1])), items=table, suppliers=suppliers)
    return model.with_constraints(**_constraints(rng, model))


def _attempt(model, **options):
    try:
        return dcopt.solve(model, time_limit=20, **options)
    except (dcopt.InfeasibleError, dcopt.NotApplicableError) as error:
        return type(error)


def faults(seed):
    """What is wrong with this seed's plans."""
    model = drawn(seed)
    risky = {"samples": 100} if "risk" in model.constraints else {}
    plan = _attempt(model, **risky)
    others = [_attempt(model, solver="highs", backend=backend, **risky) for backend in ("cvxpy", "pyomo")]
    if isinstance(plan, type):
        yield from (f"{plan.__name__}, but highs has a plan" for other in others if other is not plan)
        return
    stake = np.sum(model.price * model.demand.mean)
    for other in others:
        if isinstance(other, type):
            yield f"highs gives {other.__name__}"
            continue
        for first, second in ((plan, other), (other, plan)):
            if first.status == "optimal" and second.objective > first.objective + 3e-6 * stake:
                yield f"{first.solver} calls {first.objective} optimal, but {second.solver} has {second.objective}"
    taken = np.array([plan.transfers[:, model.supplied_by[0] == at].sum(axis=1) for at in range(model.shape[1])]).T
    if np.any(taken > np.maximum(model.on_hand, 0) * (1 + 1e-6) + 1e-6) or plan.orders.min() < -1e-6:
        yield "orders are negative, or transfers pass the stock"
    with tempfile.TemporaryDirectory() as folder:
        dcopt.save(model, Path(folder) / "model.toml")
        again = dcopt.evaluate(dcopt.load(Path(folder) / "model.toml"), plan) if not risky else plan
    if abs(again.profit - plan.profit) > 1e-9 * stake or getattr(again, "broken", ()):
        yield f"the saved model gives {again.profit} for {plan.profit}, or breaks {again.broken}"


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            found = list(faults(seed))
        except dcopt.DcoptError as error:
            found = [repr(error)]
        print(seed, *found, flush=True)
