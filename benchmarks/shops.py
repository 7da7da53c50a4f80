"""The native solver on catalogues like a real shop's. Rewrites the tables on shops in docs/performance.md.

Each measurement runs alone in a new process, on a model that has just been built. CP-SAT needs `pip install ortools`.
Name tables to measure only those.
"""

import importlib.util
import json
import sys
from dataclasses import replace

import numpy as np
import shop
from packs_by_hand import solve_packs
from pages import publish
from processes import measure, measure_here, megabytes, seconds

import dcopt

PAGE = "docs/performance.md"


def three_limits(rows):
    """Weights on the orders and their maximum: the budget, and room and units a little below what it leaves."""
    model = shop.model(rows)
    columns = {"cost": rows["cost"].to_numpy(), "volume": rows["volume"].to_numpy(), "one": np.ones(len(rows))}
    charge = (0.05 * columns["cost"] + 0.15 * columns["volume"] + 0.2)[:, None]
    dearer = replace(model, cost=model.cost + charge, holding=model.holding + model.discount * charge, constraints={})
    orders = dcopt.solve(replace(dearer, price=np.maximum(model.price, dearer.cost))).orders[:, 0]
    return [(weights, float(np.floor(weights @ orders)) + 0.5) for weights in columns.values()]


def catalogue(kind, items):
    """The table, the model, and the options of `solve`."""
    keys = {
        "normal": {"family": "normal"},
        "gamma": {"family": "gamma"},
        "packs": {"packs": True},
        "limits": {"packs": True, "channels": 1},
        "channels": {"channels": 3},
        "suppliers": {"suppliers": 500},
    }
    rows, constraints, options = shop.table(items, **keys.get(kind, {})), {}, {}
    if kind == "packs":
        options = {"mip_gap": 1e-5}
    elif kind == "limits":
        (_, cash), (_, space), (_, units) = three_limits(rows)
        constraints = {
            "cash": dcopt.Budget(max=cash, on="orders"),
            "space": dcopt.Linear(weights="volume", max=space, on="orders"),
            "units": dcopt.Linear(max=units, on="orders"),
        }
    elif kind == "suppliers":
        spend = (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum()
        constraints = {"supplier": dcopt.Budget(by="supplier", on="orders", max=0.93 * spend)}
    elif kind != "plain" and kind not in keys:
        constraints = {
            "fill": {"it": dcopt.FillRate(min=0.85)},
            "aggregate": {"it": dcopt.FillRate(min=0.955, aggregate=True)},
            "slack linear": {"it": dcopt.Linear(weights="volume", max=1e9)},
            "slack fill": {"it": dcopt.FillRate(min=0.5, aggregate=True, by="supplier")},
            "slack cvar": {"it": dcopt.CVaR(min=0, tail=0.05)},
            "sampled": {},
        }[kind]
        options = {"samples": 2000} if kind == "sampled" else {}
    return rows, shop.model(rows, **constraints), options


def work(kind, items, solver=None, presolve=None):
    """A function that does the job once, and returns the profit."""
    rows, model, options = catalogue(kind, items)
    if presolve is not None:
        limits = three_limits(rows)
        return lambda: solve_packs(model, rows, limits, solver, presolve)
    model = shop.model(rows, **model.constraints)  # nothing is remembered from setting the limits

    def job():
        plan = dcopt.solve(model, solver=solver, **options)
        if plan.status != "optimal" or plan.solver != (solver or "native"):
            raise SystemExit(f"{kind}: the plan is {plan.status}, by {plan.solver}")
        if any(each.binding == kind.startswith("slack") for name, each in plan.constraints.items() if name[0] in "iu"):
            raise SystemExit(f"{kind}: a limit binds that should not, or the other way round")
        return plan.profit

    return job


def timed(*case, patience=None):
    return measure(__file__, *case, patience=patience)


def times(run, base):
    return f"{run['seconds'] / base['seconds']:,.1f}"


def agree(run, other, gap):
    if abs(run["objective"] / other["objective"] - 1) > gap:
        raise SystemExit(f"the profits differ: {run['objective']} and {other['objective']}")


def sizes():
    runs = {
        (kind, items): timed(kind, items)
        for kind, counts in {"normal": (), "gamma": (), "plain": (1000,), "packs": (1000,)}.items()
        for items in (*counts, 10_000, 100_000)
    }
    labels = {
        "normal": ("Normal demand", None),
        "gamma": ("Gamma demand", "normal"),
        "plain": ("Negative binomial demand", "normal"),
        "packs": ("The same in whole packs, gap 1e-5", "plain"),
    }
    rows = []
    for (kind, items), run in runs.items():
        label, base = labels[kind]
        tenth, base = runs.get((kind, items // 10)) if items == 100_000 else None, runs.get((base, items))
        against = f"{times(run, base)} × {'fractions' if kind == 'packs' else 'normal'}" if base else ""
        growth = f"{times(run, tenth)}, {run['grown'] / tenth['grown']:.1f}" if tenth else ""
        rows.append([label, f"{items:,}", seconds(run), megabytes(run["peak"]), against, growth])
    headers = [
        "Two channels, a budget",
        "Items",
        "Time",
        "Whole process",
        "Against",
        "Time and memory, against a tenth",
    ]
    publish(PAGE, "shop sizes", headers, rows)


def kinds():
    plain, rows = timed("plain", 10_000), []
    for kind, label in {
        "fill": "A fill rate on each row",
        "aggregate": "An aggregate fill rate",
        "channels": "Three channels",
        "suppliers": "500 supplier budgets",
    }.items():
        run = timed(kind, 10_000)
        general = timed(kind, 10_000, "clarabel", patience=(patience := 20 + 45 * run["seconds"]))
        if general:
            agree(run, general, 1e-6)
        clarabel = (seconds(general), times(general, run)) if general else (f"stopped at {patience:.0f} s", "over 45")
        rows.append([label, seconds(run), times(run, plain), *clarabel])
    headers = ["10,000 items, a budget, and", "Time", f"Against the budget alone ({seconds(plain)})", "Clarabel"]
    publish(PAGE, "shop kinds", [*headers, "Times faster"], rows)


def slack():
    rows = []
    for label, kind, base, items in (
        ("A linear limit, 10,000 items", "slack linear", "plain", 10_000),
        ("Fill rates by supplier, 10,000 items", "slack fill", "plain", 10_000),
        ("CVaR, 50 items, 2,000 scenarios", "slack cvar", "sampled", 50),
    ):
        run, without = timed(kind, items), timed(base, items)
        rows.append([label, seconds(run), seconds(without), times(run, without)])
    publish(PAGE, "shop slack", ["A constraint that does not bind", "With it", "Without", "Ratio"], rows)


def packs():
    rows, solvers = [], ["HiGHS", *(["CP-SAT"] if importlib.util.find_spec("ortools") else [])]
    for items in (10_000, 100_000):
        run, hand = timed("limits", items), {}
        patience = 14 + 12 * run["seconds"]  # with time to start, and to build the catalogue
        for solver in reversed(solvers):
            for presolve in (False, True):
                if found := timed("limits", items, solver, presolve, patience=patience):
                    agree(run, found, 2e-6)
                    hand[f"{solver}, presolve {'on' if presolve else 'off'}"] = found
                    patience = min(patience, 8 + found["seconds"])
        name, best = min(hand.items(), key=lambda each: each[1]["seconds"], default=(None, None))
        by_hand = (
            (f"{seconds(best)} ({name})", times(best, run)) if best else (f"stopped at {patience:.0f} s", "over 12")
        )
        rows.append([f"{items:,}", seconds(run), *by_hand])
    publish(PAGE, "shop packs", ["Items", "dcopt", "The quickest by hand", "Times faster"], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        kind, items, *rest = json.loads(sys.argv[1])
        if rest[:1] == ["CP-SAT"]:  # imports are left out of the times
            importlib.import_module("ortools.sat.python.cp_model")
        elif rest[:1] == ["clarabel"]:
            dcopt.solve(dcopt.paper_model(), solver="clarabel")
        else:
            dcopt.solve(catalogue("packs", 30)[1])
        measure_here(lambda: work(kind, items, *rest), repeats=1 if rest else 3)
    else:
        for name in sys.argv[1:] or ("sizes", "kinds", "slack", "packs"):
            globals()[name]()
