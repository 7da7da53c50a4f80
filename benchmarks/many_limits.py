"""Whole packs under many limits, and the report on such a plan. Rewrites three tables of docs/performance.md.

Each measurement runs alone in a new process. CP-SAT needs `pip install ortools`. Name any of budgets, six and report
for those tables alone.
"""

import importlib.util
import json
import sys
import tempfile

import numpy as np
import shop
from channels_by_hand import solve_channels
from pages import publish
from processes import measure, measure_here, seconds

import dcopt

PAGE = "docs/performance.md"
SHOPS = {"plain": "No more", "terms": "Suppliers' terms", "shared": "A web shop that ships from the store"}


def with_budgets(kind, packs, seed=0):
    """4,000 items under a budget for each of 200 suppliers, and a shared one."""
    rows, terms = shop.table(4000, seed=seed, packs=packs, suppliers=200), None
    spend = (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum()
    if kind == "terms":
        rows, terms = shop.with_terms(rows)
    elif kind == "shared":
        rows = shop.shipped_from_store(rows)
    return shop.model(rows, terms, supplier=dcopt.Budget(by="supplier", on="orders", max=0.93 * spend))


def with_six_limits(seed):
    """60 items under a budget, three suppliers' budgets, space and units, near what the budget alone would take.

    It gives the model, its table, and its limits as weights on the orders and their maxima.
    """
    rows = shop.table(60, seed=seed, packs=True, suppliers=3)
    orders = dcopt.solve(loose := shop.model(rows.assign(case_pack=0))).orders
    cost, volume, supplier = (rows[key].to_numpy().reshape(2, -1).T for key in ("cost", "volume", "supplier"))
    spend = {name: cost * (supplier == name) for name in np.unique(supplier)}
    weights = {**spend, "space": volume, "units": np.ones(orders.shape)}
    shares = dict(zip(weights, (0.97, 1.01, 1.3, 0.93, 0.93), strict=True))
    most = {name: float(shares[name] * np.sum(each * orders)) for name, each in weights.items()}
    model = shop.model(
        rows,
        supplier=dcopt.Budget(by="supplier", on="orders", max={name: most[name] for name in spend}),
        space=dcopt.Linear(weights="volume", on="orders", max=most["space"]),
        units=dcopt.Linear(on="orders", max=most["units"]),
    )
    return model, rows, [(cost, loose.constraints["cash"].max), *((weights[name], most[name]) for name in weights)]


def work(job, case, *by_hand):
    """A function that does the job once, and returns the profit and the gap."""
    model, *table = with_six_limits(case) if isinstance(case, int) else [with_budgets(*case)]
    if by_hand:
        return lambda: (solve_channels(model, *table, *by_hand), None)
    if job == "solve":
        return lambda: ((plan := dcopt.solve(model, solver="native")).objective, plan.gap)
    plan = dcopt.solve(model)

    def write():
        with tempfile.TemporaryDirectory() as folder:
            dcopt.write_report(plan, f"{folder}/report.html")

    return write


def timed(*case, patience=None):
    return measure(__file__, *case, patience=patience)


def ratio(run, base):
    return f"{run['seconds'] / base['seconds']:.1f}"


def budgets():
    rows = []
    for kind, seed in (("plain", 0), ("plain", 1), ("plain", 2), ("terms", 0), ("shared", 0)):
        fractions, packs = (timed("solve", [kind, each, seed]) for each in (False, True))
        gap = f"{packs['objective'][1]:.0e}"
        rows.append([SHOPS[kind], seed, seconds(fractions), seconds(packs), ratio(packs, fractions), gap])
    publish(
        PAGE, "budgets", ["4,000 items, 201 budgets, and", "Seed", "Fractions", "Packs", "Ratio", "Proven gap"], rows
    )


def six():
    rows, solvers = [], ["HiGHS", *(["CP-SAT"] if importlib.util.find_spec("ortools") else [])]
    for seed in range(6):
        run, best = timed("solve", seed), None
        patience = 4 + 10 * run["seconds"]  # with time to start, and to build the catalogue
        for solver, presolve in ((each, presolve) for each in solvers for presolve in (True, False)):
            if found := timed("solve", seed, solver, presolve, patience=patience):
                if abs(found["objective"][0] / run["objective"][0] - 1) > 2e-6:
                    raise SystemExit(f"the profits differ: {found['objective']} and {run['objective']}")
                if best is None or found["seconds"] < best["seconds"]:
                    best = found | {"name": f"{solver}, presolve {'on' if presolve else 'off'}"}
        by_hand = (f"{seconds(best)} ({best['name']})", ratio(best, run)) if best else ("stopped", "over 10")
        rows.append([seed, seconds(run), f"{run['objective'][1]:.0e}", *by_hand])
    publish(PAGE, "six limits", ["Seed", "dcopt", "Proven gap", "The quickest by hand", "Times faster"], rows)


def report():
    cases = {"60 items, six limits": 0, "4,000 items, 201 budgets": ["plain", True]}
    cases |= {f"The same, and {SHOPS[kind].lower()}": [kind, True] for kind in ("terms", "shared")}
    rows = []
    for label, case in cases.items():
        solve, write = timed("solve", case), timed("report", case)
        rows.append([label, seconds(solve), seconds(write), ratio(write, solve)])
    publish(PAGE, "report", ["In packs", "Solve", "Report", "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        job, case, *by_hand = json.loads(sys.argv[1])
        if by_hand[:1] == ["CP-SAT"]:  # imports are left out of the times
            importlib.import_module("ortools.linear_solver.python.model_builder")
        elif not by_hand:
            work(job, 1)()
        measure_here(lambda: work(job, case, *by_hand), repeats=2 if isinstance(case, int) and not by_hand else 1)
    else:
        for name in sys.argv[1:] or ("budgets", "six", "report"):
            globals()[name]()
