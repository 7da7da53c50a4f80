"""Programs drawn from cvxpy's convex atoms and Pyomo's kinds of variable, on a part and written by hand."""

import os

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from support import needs, table2

import dcopt

DRAWS = range(int(os.environ.get("DCOPT_DRAWS", "40")))
# Each takes a vector of about 1 and is convex where it is positive.
ATOMS = {
    "abs": lambda x: cp.sum(cp.abs(x - 1)),
    "entr": lambda x: -cp.sum(cp.entr(x)),
    "exp": lambda x: cp.sum(cp.exp(x)),
    "geo_mean": lambda x: -cp.geo_mean(x),
    "harmonic_mean": lambda x: -cp.harmonic_mean(x),
    "huber": lambda x: cp.sum(cp.huber(x - 0.5, 0.3)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "kl_div": lambda x: cp.kl_div(x[0], x[1]),
    "lambda_max": lambda x: cp.lambda_max(cp.bmat([[x[0], 0.3], [0.3, x[1]]])),
    "log": lambda x: -cp.sum(cp.log(x)),
    "log1p": lambda x: -cp.log1p(400 * x[0]),
    "log_sum_exp": lambda x: cp.log_sum_exp(4 * x),
    "logistic": lambda x: cp.sum(cp.logistic(x)),
    "max": cp.max,
    "min": lambda x: -cp.min(x),
    "norm1": lambda x: cp.norm1(x - 1),
    "norm2": lambda x: cp.norm(x - 0.5),
    "pnorm": lambda x: cp.pnorm(x, 3),
    "pos": lambda x: cp.sum(cp.pos(x - 1.1)),
    "power": lambda x: cp.sum(cp.power(x, 1.5)),
    "quad_form": lambda x: cp.quad_form(x, np.array([[2, 0.5], [0.5, 1]])),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[0], x[1]),
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "sum_largest": lambda x: cp.sum_largest(x, 1),
    "sum_squares": lambda x: cp.sum_squares(x - 0.8),
    "tv": cp.tv,
}
ATTRIBUTES = [{}, {"nonneg": True}, {"nonpos": True}, {"bounds": [0, 0.2]}, {"bounds": [-np.inf, 0.1]}]


def books(model, level, short, mean):
    """Profit from the cash flows, for one item's levels and expected shortages."""
    profit = 0
    for at in range(2):
        price, cost, holding, penalty, waits = (
            float(each[0, at]) for each in (model.price, model.cost, model.holding, model.penalty, model.backorder)
        )
        left = cover(model, level, at) - float(mean[at]) + short[at]
        late = model.discount * waits * (price - cost) - penalty
        profit += (price - cost) * level[at] + (model.discount * cost - price - holding) * left + late * short[at]
    return profit


def cover(model, level, at):
    return level[at] - sum(float(model.stock_effect[0, at, other]) * level[other] for other in range(2))


def with_atoms(seed, profit, level, constraints):
    """The same terms and limits on either kind of levels."""
    rng = np.random.default_rng([seed, 1])
    own = cp.Variable(2, **ATTRIBUTES[rng.integers(len(ATTRIBUTES))])
    x = level / 400 + own
    *terms, limit = (ATOMS[name] for name in rng.choice(list(ATOMS), rng.integers(2, 4)))
    cost = sum(10 ** rng.uniform(0, 3) * term(x) for term in terms) + 10 ** rng.uniform(2, 4) * cp.sum_squares(own)
    far = np.array([rng.choice([500, 1e6, 1e12, np.inf]), rng.choice([350, 1e9, np.inf])])
    constraints = [*constraints, level <= far, x >= 0.05]
    if rng.random() < 0.6:
        constraints.append(limit(x) <= limit(cp.Constant(rng.uniform(0.7, 1.3, 2))).value + 0.05)
    return cp.Problem(cp.Maximize((profit - cost) * rng.choice([1, 1e-3])), constraints), far


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", DRAWS)
def test_a_cvxpy_program_agrees_with_the_same_by_hand(seed):
    symbols = table2(np.random.default_rng(seed))
    model = dcopt.paper_model(**symbols)
    hundreds, short = cp.Variable(2), cp.Variable(2)
    low, high = (np.array([symbols[f"{end}{at}"] for at in (1, 2)]) for end in "vu")
    rows = [hundreds >= 0, hundreds <= 10]
    for at in range(2):  # the shortage of a uniform demand is a Huber function
        width, gap = (high[at] - low[at]) / 100, high[at] / 100 - cover(model, hundreds, at)
        rows.append(short[at] >= cp.huber(cp.pos(gap), width) / (2 * width))
    level = 100 * hundreds
    by_hand, far = with_atoms(seed, books(model, level, 100 * short, (low + high) / 2), level, rows)
    near = [
        hundreds <= np.minimum(far, 1000) / 100 if each is by_hand.constraints[4] else each
        for each in by_hand.constraints
    ]
    by_hand = cp.Problem(by_hand.objective, near)
    by_hand.solve(solver="SCS", eps=1e-8, max_iters=200_000)

    part = dcopt.cvxpy.formulate(model)
    problem, _ = with_atoms(seed, part.profit, part.level[0], part.constraints)
    if by_hand.status == "infeasible":
        with pytest.raises(dcopt.InfeasibleError, match=r"constraints\[\d\] conflicts"):
            dcopt.refine(problem, part)
        return
    plan = dcopt.refine(problem, part)
    assert (plan.status, problem.value) == ("optimal", pytest.approx(by_hand.value, rel=1e-5))
    assert plan.levels[0] == pytest.approx(level.value, abs=0.5)


KINDS = [
    pyo.Binary,
    pyo.Integers,
    pyo.NonNegativeIntegers,
    pyo.Reals,
    pyo.NonNegativeReals,
    pyo.UnitInterval,
    pyo.RangeSet(0, 3),
]


def with_variables(seed, m, profit, level):
    """Room that can be rented, in steps of each kind, some of them fixed."""
    rng = np.random.default_rng([seed, 2])
    m.own, m.rules = pyo.VarList(), pyo.ConstraintList()
    room = [float(rng.uniform(250, 500)), float(rng.uniform(150, 350))]
    for _ in range(rng.integers(1, 5)):
        variable = m.own.add()
        variable.domain = KINDS[rng.integers(len(KINDS))]
        variable.bounds = (0, [3, 1e12, np.inf, None][rng.integers(4)])
        if rng.random() < 0.5:
            variable.fix(int(rng.integers(2)))
        step = float(rng.uniform(10, 120))
        room[rng.integers(2)] += step * variable
        profit -= step * float(rng.uniform(1.5, 8)) * variable
    for at in range(2):
        m.rules.add(level[at] <= room[at])
    if rng.random() < 0.2:
        level[0].fix(float(rng.uniform(200, 600)))
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize) if rng.random() < 0.5 else pyo.Objective(expr=-profit)


@pytest.mark.parametrize("seed", DRAWS)
def test_a_pyomo_program_agrees_with_the_same_by_hand(seed):
    model = dcopt.paper_model(**table2(np.random.default_rng(seed)))
    scenarios = dcopt.sample(model, 20, seed=seed)
    by_hand = pyo.ConcreteModel()
    by_hand.level = pyo.Var(range(2), bounds=(0, 1000))
    by_hand.short = pyo.Var(range(2), range(20), bounds=(0, None))
    by_hand.hinge = pyo.Constraint(
        range(2), range(20), rule=lambda m, at, n: m.short[at, n] >= scenarios[0, at, n] - cover(model, m.level, at)
    )
    short = [sum(by_hand.short[at, :]) / 20 for at in range(2)]
    with_variables(seed, by_hand, books(model, by_hand.level, short, scenarios[0].mean(axis=1)), by_hand.level)
    results = pyo.SolverFactory("highs").solve(by_hand, load_solutions=False, options={"mip_rel_gap": 0})

    m = pyo.ConcreteModel()
    m.stock = dcopt.pyomo.formulate(model, scenarios=scenarios)
    with_variables(seed, m, m.stock.profit, list(m.stock.level.values()))
    domains = [each.domain for each in m.own.values()]
    if pyo.check_optimal_termination(results):
        by_hand.solutions.load_from(results)
        plan = dcopt.refine(m, m.stock, solver=[None, "appsi_highs"][seed % 2])
        assert (plan.status, pyo.value(m.goal)) == ("optimal", pytest.approx(pyo.value(by_hand.goal), rel=2e-6))
    else:
        with pytest.raises(dcopt.InfeasibleError, match="rules"):
            dcopt.refine(m, m.stock)
    assert domains == [each.domain for each in m.own.values()]


@pytest.mark.parametrize("solver", ["clarabel", "highs", "scs", "scipy", pytest.param("ecos", marks=needs("ecos"))])
@pytest.mark.parametrize("far", [1e9, 1e12, 1e20, np.inf])
def test_a_far_bound_changes_nothing(solver, far):
    part = dcopt.cvxpy.formulate(dcopt.paper_model())
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, part.level <= np.array([[500, far]])])
    best = dcopt.solve(dcopt.paper_model().with_values({"store.capacity": 500}))
    assert dcopt.refine(problem, part, solver=solver).profit == pytest.approx(best.profit, rel=1e-6)


def test_a_far_bound_that_binds_is_kept():
    part, own = dcopt.cvxpy.formulate(dcopt.paper_model()), cp.Variable()
    problem = cp.Problem(cp.Maximize(part.profit + 1e-6 * own), [*part.constraints, limit := own <= 2e8])
    dcopt.refine(problem, part)
    assert (own.value, limit.dual_value) == pytest.approx((2e8, 1e-6), rel=1e-4)
