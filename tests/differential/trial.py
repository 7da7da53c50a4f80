"""Holds dcopt against the oracle on a range of seeds.

    PYTHONPATH=tests python -m differential.trial 0 3000 --log trial.jsonl

With a log, a run that was stopped goes on where it left off. The exit code is 1 if a plan was wrong in silence,
or if the default route failed.
"""

import argparse
import json
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

import cvxpy as cp
import pyomo.environ as pyo
from differential import oracle
from differential.draws import Draw, draw
from differential.keys import read, shop_of

import dcopt
from dcopt.solving.general.solvers import SOLVERS

REGRESSIONS = Path(__file__).parent / "regressions"
ROUTES = {
    "default": {},
    "native": {"solver": "native"},
    "ecos": {"solver": "ecos"},
    "clarabel": {"solver": "clarabel"},
    "highs": {"solver": "highs", "backend": "cvxpy"},
    "pyomo": {"solver": "highs", "backend": "pyomo"},
    "ipopt": {"solver": "ipopt"},
}
PLUGINS = {
    "refine-cvxpy": {},
    "refine-pyomo": {},
    "refine-ecos": {"solver": "ecos"},
    "refine-ipopt": {"solver": "ipopt"},
}


def solved(route, model, scenarios=None):
    """The plan by one route. With a plugin, it comes from the plainest program that a user could write."""
    if route in ROUTES:
        return dcopt.solve(model, scenarios=scenarios, **ROUTES[route])
    if route in ("refine-cvxpy", "refine-ecos"):
        part = dcopt.cvxpy.formulate(model, scenarios=scenarios)
        program = cp.Problem(cp.Maximize(part.profit), part.constraints)
    else:
        program = pyo.ConcreteModel()
        program.stock = part = dcopt.pyomo.formulate(model, scenarios=scenarios)
        program.goal = pyo.Objective(expr=part.profit, sense=pyo.maximize)
    return dcopt.refine(program, part, **PLUGINS[route])


def regression(name):
    """A draw that once showed a fault, from its model file."""
    keys, scenarios = read(REGRESSIONS / f"{name}.toml")
    return Draw(keys, scenarios, shop_of(keys, scenarios), feasible=True)


def trial(drawn, routes=tuple(ROUTES)):
    """For each route that applies: "right", "unproved" (and it says so), "failed" or "wrong"; why; and CPU seconds."""
    model, shop = dcopt.build(**drawn.keys), drawn.shop
    verdicts, plans, seconds = {}, {}, {}
    for route in routes:
        solver, start = SOLVERS.get((ROUTES | PLUGINS)[route].get("solver")), time.process_time()
        if solver and not (solver.installed and (solver.integers or not shop.integer)):
            continue
        try:
            plans[route] = solved(route, model, drawn.scenarios)
        except (dcopt.InfeasibleError, dcopt.UnboundedError) as error:
            right = isinstance(error, dcopt.InfeasibleError) and not drawn.feasible
            verdicts[route] = ("right", "") if right else ("wrong", repr(error))
        except Exception as error:
            if not (route == "native" and isinstance(error, dcopt.NotApplicableError)):
                verdicts[route] = "failed", repr(error)
        seconds[route] = round(time.process_time() - start, 3)
    if drawn.feasible:
        verdicts |= judge(shop, plans)
    else:
        verdicts |= dict.fromkeys(plans, ("wrong", "there is no plan"))
    return {route: (*verdict, seconds[route]) for route, verdict in verdicts.items()}


def in_turn(seed):
    """The default route, and one of the general solvers that can take this draw, through `solve` or a plugin."""
    whole = ["highs", "pyomo", "refine-cvxpy", "refine-pyomo"]
    others = whole if draw(seed).shop.integer else ["ecos", "clarabel", "ipopt", *whole]
    return "default", others[seed % len(others)]


def judge(shop, plans):
    """A verdict on each plan, and its reason. Each plan that holds is also a witness against the others."""
    levels = {route: plan.levels[shop.item, shop.channel] for route, plan in plans.items()}
    faults = {route: oracle.broken(shop, each) for route, each in levels.items()}
    # Where a limit is dear, passing it within the tolerance earns more than the optimum, so such a plan is no witness.
    exact = [route for route, each in levels.items() if not oracle.broken(shop, each, 1e-9)]
    profits = {route: shop.profits(levels[route]).sum() for route in exact or levels if not faults[route]}
    best = oracle.best_near(shop, levels[max(profits, key=profits.get)]) if profits else None
    verdicts, by_item = {}, {}
    for route, plan in plans.items():
        if not faults[route] and plan.gap is not None:
            faults[route] += oracle.short_in_total(shop, levels[route], plan.gap, best)
        if not faults[route] and plan.status == "optimal":
            if (key := levels[route].tobytes()) not in by_item:
                by_item[key] = short_by_item(shop, levels[route], plan, plans.values())
            faults[route] += by_item[key]
            if plan.gap is None or plan.gap > 1.001e-6:
                faults[route].append(f"is called optimal with gap {plan.gap}")
        if plan.status != "optimal" and not plan.warnings:
            faults[route].append(f"is {plan.status}, with no warning")
        unproved = ("unproved", f"{plan.status}, gap {plan.gap}") if plan.status != "optimal" else ("right", "")
        verdicts[route] = ("wrong", "; ".join(faults[route][:3])) if faults[route] else unproved
    return verdicts


def short_by_item(shop, levels, plan, others):
    """The items that could do better. Any one set of prices at which none can proves the plan.

    An item with a straight stretch of profit gains from an error in a price's fifth digit, though its level is right.
    So another route's prices may serve, as long as the plan's own come within a hundred times the tolerance.
    """

    def at_prices_of(each, tolerance=1):
        prices = {name: report.shadow_price for name, report in each.constraints.items()}
        return oracle.short_by_item(shop, levels, prices, tolerance, each.levels[shop.item, shop.channel])

    faults = at_prices_of(plan)
    if faults and not shop.integer and not at_prices_of(plan, 100):
        return faults if all(at_prices_of(other) for other in others if other is not plan) else []
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int, help="the seed after the last")
    parser.add_argument("--routes", nargs="+", choices=ROUTES | PLUGINS, default=list(ROUTES))
    parser.add_argument("--in-turn", action="store_true", help="the default route and one other for each seed")
    parser.add_argument("--log", type=Path)
    given = parser.parse_args()
    lines = given.log.read_text().splitlines() if given.log and given.log.exists() else []
    done, tally, seconds = dict(map(json.loads, lines)), defaultdict(Counter), Counter()
    for seed in range(given.first, given.end):
        if seed not in done:
            done[seed] = trial(draw(seed), in_turn(seed) if given.in_turn else given.routes)
            if given.log:
                with given.log.open("a") as log:
                    print(json.dumps([seed, done[seed]]), file=log)
        for route, (verdict, reason, spent) in done[seed].items():
            tally[route][verdict] += 1
            seconds[route] += spent
            if verdict != "right":
                print(f"seed {seed}, {route}: {verdict}: {reason[:300]}", flush=True)
    for route, counts in tally.items():
        print(f"{route}: {dict(counts)} in {seconds[route]:.0f} s")
    return any(counts["wrong"] for counts in tally.values()) or tally["default"]["failed"] > 0


if __name__ == "__main__":
    sys.exit(int(main()))
