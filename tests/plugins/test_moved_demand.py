"""`demand_scale` and `demand_shift`, against direct searches and against models with the moved demand written out."""

import runpy

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import MODELS, needs

import dcopt

SHOP = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Normal(100, 20)}
ROW = "item", "shop"
SCALE, SHIFT = np.array([[1.7, 0.4]]), np.array([[-30.0, 55.0]])


def shop(**keys):
    return dcopt.build(discount=0, channels={"shop": SHOP | keys})


def newsvendor(price, cost, mean, sd):
    """The best profit under normal demand."""
    return (price - cost) * mean - price * sd * stats.norm.pdf(stats.norm.ppf(1 - cost / price))


def test_advertising_that_shifts_demand_raises_the_level():
    lift = cp.Variable(nonneg=True)
    part = dcopt.cvxpy.formulate(shop(), demand_shift=lift)
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit - lift**2 / 16), part.constraints), part)
    assert plan.status == "optimal"
    assert plan.levels.item() == pytest.approx(126.93, abs=0.005)
    assert plan.expected_demand.item() == pytest.approx(132, rel=1e-5)
    assert plan.service_level.item() == pytest.approx(0.4, rel=1e-3)


def test_a_variable_in_a_model_is_refused_with_the_way_that_works():
    with pytest.raises(dcopt.InputError, match="demand_scale or demand_shift"):
        shop(base_demand=dcopt.Normal(100 + cp.Variable(), 20))


def test_the_advertising_budget_matches_a_direct_search():
    script = runpy.run_path(str(MODELS / "advertising.py"))
    earned = np.array([newsvendor(90, 50, 40, 12), newsvendor(25, 8, 120, 30)])
    first = np.linspace(0, 400, 4001)
    spent = np.array([first, 400 - first]).T  # each would take more than half
    best = np.max((1 + [0.03, 0.02] * np.sqrt(spent)) @ earned) - 400
    assert script["problem"].value == pytest.approx(best, rel=1e-7)
    assert script["is_global"]


@needs("ipopt")
def test_the_price_matches_a_direct_search_and_is_called_local():
    script = runpy.run_path(str(MODELS / "pricing.py"))
    prices = np.linspace(6.01, 20, 20_001)
    profits = (2 - 0.1 * prices) * newsvendor(prices, 6, 100, 20)
    assert pyo.value(script["m"].goal) == pytest.approx(profits.max(), rel=1e-7)
    assert script["m"].price.value == pytest.approx(prices[profits.argmax()], abs=2e-3)
    assert script["plan"].status == "feasible"
    assert any("only local" in note for note in script["plan"].notes)


def written_out(model):
    low, high = (SCALE * model.demand.parameters[key] + SHIFT for key in ("low", "high"))
    return model.with_values({"base_demand.low": low, "base_demand.high": high})


def in_cvxpy(model, **options):
    scale, shift = cp.Variable(model.shape, nonneg=True), cp.Variable(model.shape)
    part = dcopt.cvxpy.formulate(model, demand_scale=scale, demand_shift=2 * shift, **options)
    return cp.Problem(cp.Maximize(part.profit), [*part.constraints, scale == SCALE, 2 * shift == SHIFT]), part


def in_pyomo(model, **options):
    m = pyo.ConcreteModel()
    m.scale = pyo.Var(model.items, model.channels, within=pyo.NonNegativeReals)
    m.shift = pyo.Var(model.items, model.channels)
    m.stock = dcopt.pyomo.formulate(model, demand_scale=m.scale, demand_shift=m.shift, **options)
    m.held = pyo.ConstraintList()
    for row, scale, shift in zip(m.scale, SCALE.flat, SHIFT.flat, strict=True):
        m.held.add(m.scale[row] == scale)
        m.held.add(m.shift[row] == shift)
    m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    return m, m.stock


LIMITS = {
    "none": {},
    "budget": {"limit": dcopt.Budget(max=16_000)},
    "service": {"limit": dcopt.ServiceLevel(min=0.99)},
    "fill": {"limit": dcopt.FillRate(min=0.9995)},
    "overall": {"limit": dcopt.FillRate(min=0.9995, aggregate=True)},
}


@pytest.mark.parametrize("plugin", [in_cvxpy, in_pyomo])
@pytest.mark.parametrize("limit", [*LIMITS, "packs"])
def test_moved_demand_gives_the_plan_of_that_demand(plugin, limit):
    model = dcopt.paper_model(M1=2000).with_constraints(**LIMITS.get(limit, {}))
    model = model.with_values({"case_pack": 24}) if limit == "packs" else model
    plan, plain = dcopt.refine(*plugin(model)), dcopt.solve(written_out(model))
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(plain.profit, rel=1e-6)
    assert plan.fill_rate == pytest.approx(plain.fill_rate, rel=1e-4)
    for name, report in plain.constraints.items():
        assert report.binding
        assert plan.constraints[name].shadow_price == pytest.approx(report.shadow_price, rel=0.02)


@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
@pytest.mark.parametrize("plugin", [in_cvxpy, in_pyomo])
def test_scenarios_move_too(plugin, formulation):
    model = dcopt.paper_model(M1=2000).with_constraints(floor=dcopt.CVaR(tail=0.1, min=6850))
    base = dcopt.sample(model, 40)
    moved = SCALE[:, :, None] * base + SHIFT[:, :, None]
    problem, part = plugin(model, scenarios=base, formulation=formulation)
    plan, plain = dcopt.refine(problem, part), dcopt.solve(written_out(model), scenarios=moved)
    assert plan.objective == pytest.approx(plain.objective, rel=1e-6)
    assert plan.constraints["floor"].binding
    demand = (model.stock_effect[0] @ plan.levels[0])[0] + moved[0, 0]
    store = part.at("item", "store")
    views = store.scenario_demand, store.scenario_shortage, part.scenario_profit
    found = [view.value if plugin is in_cvxpy else [pyo.value(each) for each in view.values()] for view in views]
    assert found[0] == pytest.approx(demand)
    assert found[1] == pytest.approx(np.maximum(demand - plan.levels[0, 0], 0), abs=1e-4)
    assert np.mean(found[2]) == pytest.approx(plan.objective)


def test_a_plan_follows_a_users_own_solve_and_a_parameter():
    season = cp.Parameter(nonneg=True)
    part = dcopt.cvxpy.formulate(shop(), demand_scale=season)
    problem = cp.Problem(cp.Maximize(part.profit), part.constraints)
    for season.value in (0.5, 30.0, 0.0):
        problem.solve(solver="CLARABEL")
        assert part.plan().profit == pytest.approx(season.value * newsvendor(10, 6, 100, 20), rel=1e-5, abs=1e-4)
        assert part.expected_demand.value.item() == pytest.approx(100 * season.value, abs=1e-5)
    m, block = in_pyomo(dcopt.paper_model())
    pyo.SolverFactory("highs").solve(m)
    assert block.plan().profit == pytest.approx(dcopt.solve(written_out(dcopt.paper_model())).profit, rel=1e-5)


def test_a_capacity_limits_what_advertising_is_worth():
    def loss(scale):
        score = (110 - 100 * scale) / (20 * scale)
        short = 20 * scale * (stats.norm.pdf(score) - score * stats.norm.sf(score))
        return 6 * 110 + 200 * (scale - 1) ** 2 - 10 * (100 * scale - short)

    scale = cp.Variable(nonneg=True)
    part = dcopt.cvxpy.formulate(shop(capacity=110), demand_scale=scale)
    problem = cp.Problem(cp.Maximize(part.profit - 200 * (scale - 1) ** 2))  # refine adds the part's constraints
    assert dcopt.refine(problem, part).status == "optimal"
    assert problem.value == pytest.approx(-optimize.minimize_scalar(loss, bounds=(1, 3)).fun, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"demand_scale": 1 + cp.Variable()}, "can be negative.*nonneg=True"),
        ({"demand_scale": -1}, "can be negative"),
        ({"demand_scale": cp.sqrt(cp.Variable())}, "must be affine.*scale <= 1"),
        ({"demand_shift": cp.square(cp.Variable())}, "demand_shift must be affine"),
        ({"demand_shift": cp.Variable(3)}, r"shaped \(items, channels\) = \(1, 1\)"),
        ({"demand_shift": {ROW: 1}}, "not a dict"),
        ({"demand_shift": np.nan}, "finite"),
    ],
)
def test_cvxpy_says_how_to_write_it(options, words):
    with pytest.raises(dcopt.InputError, match=words):
        dcopt.cvxpy.formulate(shop(), **options)


def test_pyomo_says_how_to_write_it():
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 30))
    for given, words in [
        ({ROW: 2 - 0.1 * m.price}, "can be negative.*bounds="),
        ({ROW: m.price**2}, "must be affine.*pyo.Var"),
        ({ROW: -1}, "at least 0"),
        ({("item", "shpo"): m.price}, "no channel 'shpo'"),
        (m.price, r"mapping by \[item, channel\]"),
    ]:
        with pytest.raises(dcopt.InputError, match=words):
            dcopt.pyomo.formulate(shop(), demand_scale=given)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"lead_time": 1}, "lead time"),
        ({"order_every": 2}, "several"),
        ({"elasticity": 0.2, "usual_level": 9}, "elast"),
    ],
)
def test_what_cannot_be_moved_is_refused_by_name(keys, words):
    with pytest.raises(dcopt.NotApplicableError, match=words):
        dcopt.cvxpy.formulate(shop(**keys), demand_scale=2)
