"""Run as a script with fork, spawn or threads: plans on every route in workers, which must equal the parent's."""

import multiprocessing
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import dcopt


def packed():
    rng = np.random.default_rng(0)
    mean, cost = rng.uniform(5, 80, 30), rng.uniform(2, 30, 30)
    items = {
        "item": list(range(30)),
        "price": 1.6 * cost,
        "cost": cost,
        "holding": 0.02 * cost,
        "mean": mean,
        "sd": 0.4 * mean,
    }
    shop = {"unmet": "lost", "case_pack": 6, "base_demand": {"distribution": "gamma"}}
    limits = {"cash": dcopt.Budget(max=12_000), "room": dcopt.Linear(max=800)}
    return dcopt.build(discount=0.99, items=items, channels={"shop": shop}, constraints=limits)


def solved(model, **options):
    return dcopt.solve(model, **options)


def beside_new_variables(part):
    import cvxpy as cp

    rented, other = cp.Variable(2, nonneg=True), dcopt.cvxpy.formulate(dcopt.paper_model(r1=30))
    constraints = [*part.constraints, *other.constraints, part.level[0] <= 400 + rented]
    problem = cp.Problem(cp.Maximize(part.profit + other.profit - cp.sum(rented)), constraints)
    return dcopt.refine(problem, [part, other])[0]


def by_the_users_own_call(part):
    import cvxpy as cp

    rented = cp.Variable(nonneg=True)
    cp.Problem(cp.Maximize(part.profit - rented), [*part.constraints, cp.sum(part.level) <= 800 + rented]).solve(
        "HIGHS"
    )
    return part.plan()


def in_a_new_model(block):
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.stock = block
    m.shelf = pyo.Constraint(expr=block.at("item", "store").level <= 500)
    m.goal = pyo.Objective(expr=block.profit, sense=pyo.maximize)
    return dcopt.refine(m, block)


def from_a_plan(plan):
    return dcopt.solve(plan.model.with_values({"on_hand": plan.levels / 2}))


def jobs(plugins):
    from dcopt.solving.general.solvers import SOLVERS

    paper = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=12_000))
    routes = [{"solver": name, "backend": each} for name, it in SOLVERS.items() if it.installed for each in it.backends]
    found = [
        (solved, model, options) for options in ({}, {"solver": "native"}) for model in (dcopt.paper_model(), packed())
    ]
    found += [(solved, paper, options) for options in [*routes, {"solver": "scipy"}] for _ in range(2)]
    if plugins:
        found += [(call, dcopt.cvxpy.formulate(paper), {}) for call in (beside_new_variables, by_the_users_own_call)]
        found += [(in_a_new_model, dcopt.pyomo.formulate(paper), {}), (from_a_plan, dcopt.solve(paper), {})]
    return found


def run(job):
    call, argument, options = job
    return call(argument, **options)


def same(plans, others):
    assert [plan.status for plan in plans] == [plan.status for plan in others]
    assert np.allclose([plan.profit for plan in plans], [plan.profit for plan in others], rtol=1e-9)


def in_threads():
    """First with nothing imported yet, and then with parts and blocks."""
    for plugins in (False, True):
        filters, out = list(warnings.filters), sys.stdout
        with ThreadPoolExecutor(6) as pool:
            plans = list(pool.map(run, jobs(plugins)))
        assert sys.stdout is out
        assert not plugins or warnings.filters == filters
        same(plans, [run(job) for job in jobs(plugins)])


def in_processes(method):
    """The parent goes first, with several threads in HiGHS whatever the machine has."""
    dcopt.solve(dcopt.paper_model(), solver="highs", solver_options={"threads": 3})
    expected = [run(job) for job in jobs(True)]
    with multiprocessing.get_context(method).Pool(1) as pool:
        same(pool.map_async(run, jobs(True)[::-1], chunksize=1).get(60)[::-1], expected)


if __name__ == "__main__":
    in_threads() if sys.argv[1] == "threads" else in_processes(sys.argv[1])
    print("the same")
