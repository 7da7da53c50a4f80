"""Expressions by scenario and by selection, against counts and programs written from the books."""

import runpy

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from support import MODELS, awkward, cash_flows, reference

import dcopt

CATALOGUE = dcopt.load(MODELS / "catalogue.toml")
N = 40


def both(model, **options):
    """A part and a block, each at its optimum."""
    part, m = dcopt.cvxpy.formulate(model, **options), pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(model, **options)
    m.goal = pyo.Objective(expr=m.s.profit, sense=pyo.maximize)
    return part, dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part), m, dcopt.refine(m, m.s)


def counted(model, levels, scenarios):
    demand = np.einsum("ijk,ik->ij", model.stock_effect, levels)[..., None] + scenarios
    left = levels[..., None] - demand
    return {"scenario_demand": demand, "scenario_shortage": (-left).clip(0), "scenario_leftover": left.clip(0)}


def count_variables(block):
    return len(list(block.component_data_objects(pyo.Var)))


def values(expressions):
    return np.array([pyo.value(each) for each in expressions.values()])


@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
@pytest.mark.parametrize("model", [CATALOGUE, reference("three_channels"), *(awkward(seed) for seed in (3, 8))])
def test_each_expression_equals_a_direct_count(model, formulation):
    model = model.with_constraints(**dict.fromkeys(model.constraints))
    scenarios = dcopt.sample(model, 12, seed=1)
    part, plan, m, other = both(model, scenarios=scenarios, formulation=formulation)
    assert part.scenario_profit.value == pytest.approx(cash_flows(model, plan.levels, scenarios), abs=1e-4)
    assert values(m.s.scenario_profit) == pytest.approx(cash_flows(model, other.levels, scenarios), abs=1e-4)
    for name, expected in counted(model, plan.levels, scenarios).items():
        assert getattr(part.at(), name).value == pytest.approx(expected, abs=1e-5)
    for name, expected in counted(model, other.levels, scenarios).items():
        assert values(getattr(m.s, name)) == pytest.approx(expected.ravel(), abs=1e-5)


def test_profit_by_item_is_what_each_item_earns_alone():
    model = CATALOGUE.with_constraints(cash=None, shelves=None, promise=None)
    scenarios = dcopt.sample(model, N)
    part, plan, m, _ = both(model, scenarios=scenarios)
    only = np.eye(len(model.items))[:, :, None]
    expected = [cash_flows(model, plan.levels * one, scenarios * one[..., None]) for one in only]
    assert part.item_profit.value == pytest.approx(np.mean(expected, axis=1), abs=1e-4)
    assert values(m.s.item_profit) == pytest.approx(np.mean(expected, axis=1), abs=1e-4)
    assert part.at(model.items[2]).scenario_profit.value == pytest.approx(expected[2], abs=1e-4)
    assert part.at(model.items[:2]).profit.value == pytest.approx(np.mean(expected[0] + expected[1]))


BRIGHTWELL = CATALOGUE.columns["supplier"].text == "Brightwell"


@pytest.mark.parametrize(
    ("wanted", "index"),
    [
        ({"item": "kettle", "channel": "online"}, (0, 1)),
        ({"item": ["toaster", "kettle"]}, [1, 0]),
        ({"item": ("toaster", "kettle"), "channel": "Store"}, ([1, 0], 0)),
        ({"channel": ["online"]}, (slice(None), [1])),
        ({"supplier": "brightwell"}, BRIGHTWELL),
        ({"channel": "store", "supplier": ["Brightwell"]}, (BRIGHTWELL[:, 0], 0)),
        ({"unmet": "lost", "cost": 22}, ([0], 0)),
    ],
)
def test_both_plugins_select_the_same_rows(wanted, index):
    part, block = (each.formulate(CATALOGUE, samples=3, cuts=1) for each in (dcopt.cvxpy, dcopt.pyomo))
    part.level.value = marks = np.arange(24.0).reshape(12, 2)
    for variable, mark in zip(block.level.values(), marks.flat, strict=True):
        variable.set_value(mark, skip_validation=True)
    ours, theirs = part.at(**wanted), block.at(**wanted)
    assert np.array_equal(ours.level.value, marks[index])
    assert np.array_equal(marks[ours.index], marks[index])
    assert ours.scenario_shortage.shape == (*marks[index].shape, 3)
    assert ours.rows == theirs.rows
    assert len(theirs.scenario_demand) == 3 * marks[index].size
    assert list(values(theirs.level) if marks[index].ndim else [theirs.level.value]) == list(marks[index].flat)


def test_item_codes_may_be_given_as_numbers():
    shop = {"price": 3, "cost": 1, "unmet": "lost", "base_demand": dcopt.Poisson(9)}
    model = dcopt.build(discount=0, items={"item": [70, 8], "channel": ["shop"] * 2}, channels={"shop": shop})
    assert dcopt.cvxpy.formulate(model, cuts=1).at(np.array([8, 70]), "shop").rows == [("8", "shop"), ("70", "shop")]


@pytest.mark.parametrize("plugin", [dcopt.cvxpy, dcopt.pyomo])
def test_a_selection_that_cannot_be_made_says_why(plugin):
    part = plugin.formulate(CATALOGUE, cuts=1)
    for wanted, message in (
        ({"suplier": "Brightwell"}, "Did you mean 'supplier'"),
        ({"item": ["mug", "ketle"]}, "Did you mean 'kettle'"),
        ({"item": []}, "is empty"),
        ({"item": "kettle", "cost": 19}, "no row of that item"),
    ):
        with pytest.raises(dcopt.InputError, match=message):
            part.at(**wanted)
    with pytest.raises(dcopt.InputError, match="Give samples or scenarios"):
        part.scenario_profit[0]


def test_a_block_builds_only_the_scenarios_that_are_used():
    block = dcopt.pyomo.formulate(CATALOGUE, samples=N)
    before = count_variables(block)
    assert len(block.scenario_demand["mug", "store", :]) == len(block.scenario_profit) == N
    assert count_variables(block) == before == 3 * 24
    block.scenario_shortage["mug", "store", 0], block.scenario_leftover["mug", "store", 1]
    assert count_variables(block) == before + N
    for key in (("mug", "store", N), ("mug", "store", -1), ("mug", "shop", 0), 0):
        with pytest.raises(KeyError):
            block.scenario_shortage[key]


def test_cvxpy_refuses_the_direction_that_is_not_convex():
    part = dcopt.cvxpy.formulate(dcopt.paper_model(), samples=N)
    store = part.at("item", "store")
    for wrong in (part.scenario_profit <= 9000, store.scenario_leftover >= 10, store.scenario_shortage >= 1):
        with pytest.raises(dcopt.InputError, match="not convex"):
            dcopt.refine(cp.Problem(cp.Maximize(part.profit), [*part.constraints, wrong]), part)


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_a_function_for_solve_can_limit_each_scenario(backend):
    def never_short(part):
        short = part.at("item", "online").scenario_shortage
        return short <= 0 if backend == "cvxpy" else [each <= 0 for each in short.values()]

    model = dcopt.paper_model()
    scenarios = dcopt.sample(model, N)
    plan = dcopt.solve(model, scenarios=scenarios, constraints=never_short, backend=backend)
    counts = counted(model, plan.levels, scenarios)
    assert counts["scenario_demand"][0, 1].max() == pytest.approx(plan.levels[0, 1])


def most_cvar_in_cvxpy(model, scenarios, tail):
    part, cutoff = dcopt.cvxpy.formulate(model, scenarios=scenarios), cp.Variable()
    problem = cp.Problem(cp.Maximize(cutoff - cp.mean(cp.pos(cutoff - part.scenario_profit)) / tail), part.constraints)
    rough = problem.solve(solver="HIGHS")
    assert not [each for each in part.plan().warnings if "not valid" in each]
    plan = dcopt.refine(problem, part)
    assert rough == pytest.approx(problem.value, rel=1e-6)
    return plan, problem.value


def most_cvar_in_pyomo(model, scenarios, tail):
    m = pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(model, scenarios=scenarios)
    m.cutoff, m.earned, m.below = pyo.Var(), pyo.Var(m.s.scenarios), pyo.Var(m.s.scenarios, bounds=(0, None))
    m.books = pyo.Constraint(m.s.scenarios, rule=lambda m, s: m.earned[s] == m.s.scenario_profit[s])
    m.tail = pyo.Constraint(m.s.scenarios, rule=lambda m, s: m.below[s] >= m.cutoff - m.earned[s])
    m.goal = pyo.Objective(expr=m.cutoff - sum(m.below.values()) / (tail * N), sense=pyo.maximize)
    plan = dcopt.refine(m, m.s)
    assert values(m.earned) == pytest.approx(cash_flows(model, plan.levels, scenarios))
    return plan, m.goal()


@pytest.mark.parametrize("most_cvar", [most_cvar_in_cvxpy, most_cvar_in_pyomo])
@pytest.mark.parametrize("model", [reference("fill_rate"), reference("three_channels")])
def test_the_most_cvar_is_the_highest_floor_that_the_constraint_can_hold(model, most_cvar):
    scenarios = dcopt.sample(model, N)
    plan, most = most_cvar(model, scenarios, 0.1)
    assert plan.status == "optimal"
    assert most == pytest.approx(np.sort(cash_flows(model, plan.levels, scenarios))[:4].mean(), rel=1e-7)

    def floored(share):
        return dcopt.solve(model.with_constraints(r=dcopt.CVaR(min=share * most, tail=0.1)), scenarios=scenarios)

    assert floored(1 - 1e-6).constraints["r"].value == pytest.approx(most, rel=2e-6)
    with pytest.raises(dcopt.InfeasibleError):
        floored(1 + 1e-5)


def from_the_books(model, scenarios, fee=None):
    """Each scenario's cash for one item, with a store that loses sales and an online channel that owes them."""
    (base,), level, n = scenarios, cp.Variable(2, nonneg=True), scenarios.shape[-1]
    sold, left, short = (cp.Variable((2, n), nonneg=True) for _ in range(3))
    shipped = cp.Variable(n, nonneg=True)
    price, cost, holding, penalty = (each[0] for each in (model.price, model.cost, model.holding, model.penalty))
    demand = [model.stock_effect[0, at] @ level + base[at] for at in range(2)]
    balances = [
        sold[0] + shipped + left[0] == level[0],
        sold[1] + left[1] == level[1],
        sold[0] + short[0] == demand[0],
        sold[1] + shipped + short[1] == demand[1],
        level <= model.capacity[0],
        *([shipped == 0] if fee is None else []),
    ]
    later = cost @ left + (price[1] - cost[1]) * short[1]
    now = price @ sold + (price[1] - (fee or 0)) * shipped - cost @ level - holding @ left - penalty @ short
    return now + model.discount * later, balances


def test_ship_from_store_matches_a_two_stage_program():
    script = runpy.run_path(str(MODELS / "ship_from_store.py"))
    model, scenarios, plain = script["model"], script["scenarios"], script["plain"]
    cash, balances = from_the_books(model, scenarios, script["FEE"])
    assert script["earned"] == pytest.approx(cp.Problem(cp.Maximize(cp.mean(cash)), balances).solve("HIGHS"), rel=1e-9)
    assert script["earned"] > plain.objective + 10
    counts = counted(model, script["plan"].levels, scenarios)
    can_ship = np.minimum(counts["scenario_leftover"][:, 0], counts["scenario_shortage"][:, 1])
    assert script["shipped"] == pytest.approx(can_ship, abs=1e-5)

    plan, earned, shipped = script["with_shipping"](model, scenarios, 1000)
    assert (earned, shipped.max()) == pytest.approx((plain.objective, 0), rel=1e-9, abs=1e-7)
    assert plan.levels == pytest.approx(plain.levels)


def test_the_frontier_matches_a_two_stage_program():
    script = runpy.run_path(str(MODELS / "cvar_frontier.py"))
    cash, balances = from_the_books(script["model"], script["scenarios"])
    worst = round(script["TAIL"] * cash.size)
    for weight, mean, cvar in script["frontier"]:
        mix = (1 - weight) * cp.mean(cash) + weight * cp.sum_smallest(cash, worst) / worst
        cp.Problem(cp.Maximize(mix), balances).solve("HIGHS")
        assert (mean, cvar) == pytest.approx((cash.value.mean(), np.sort(cash.value)[:worst].mean()), rel=1e-6)


def test_a_models_own_scenarios_need_no_argument():
    scenarios = np.random.default_rng(0).uniform(100, 400, (1, 1, N)) * [[[1], [0.8]]]
    model = dcopt.paper_model().with_demand(scenarios)
    part, plan, m, other = both(model)
    assert part.scenario_profit.value == pytest.approx(cash_flows(model, plan.levels, scenarios))
    assert values(m.s.scenario_profit) == pytest.approx(cash_flows(model, other.levels, scenarios))
    comparison = dcopt.compare(model.with_constraints(r=dcopt.CVaR(min=0, tail=0.1)))
    assert (comparison.reference.samples, comparison.sampling_error["profit_lost"]) == (N, pytest.approx(0, abs=1e-4))


def test_with_a_lead_time_each_scenario_meets_its_own_stock():
    timing = {"lead_time": 1, "on_hand": 450}
    model = dcopt.paper_model().with_values({f"{c}.{key}": timing[key] for c in ("store", "online") for key in timing})
    scenarios = dcopt.sample(model, N)
    part, _, m, _ = both(model, scenarios=scenarios)
    names = ("scenario_demand", "scenario_shortage", "scenario_leftover")
    for profit, demand, short, left in (
        (part.scenario_profit.value, *(getattr(part.at(), name).value for name in names)),
        (values(m.s.scenario_profit), *(values(getattr(m.s, name)).reshape(1, 2, N) for name in names)),
    ):
        stock = demand - short + left
        assert stock.std(axis=2).min() > 10
        for at in range(N):
            levels, base = stock[..., at], scenarios[..., at : at + 1]
            assert demand[..., at] == pytest.approx(counted(model, levels, base)["scenario_demand"][..., 0])
            assert profit[at] == pytest.approx(cash_flows(model, levels, base)[0])
