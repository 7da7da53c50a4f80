"""The keys `elasticity` and `usual_level`, wherever a key works. The differential test checks the optimum itself."""

import json
from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from support import EVERY, ROOT

import dcopt

STORED = ROOT / "tests" / "stored" / "elasticity"
POWER = {"elasticity": 0.3, "usual_level": 80}
ITEMS = {"item": ["a", "b"], "price": [10, 8], "cost": [5, 5], "mean": [40, 90], "sd": [10, 20]}


def shop(*, discount=0, constraints=None, suppliers=None, look_ahead=None, **keys):
    keys = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Uniform(0, 200), **POWER, **keys}
    top = {"constraints": constraints, "suppliers": suppliers, "look_ahead": look_ahead}
    return dcopt.build(discount=discount, channels={"shop": keys}, **top)


def table(channel=(), plain_columns=None, **columns):
    keys = {"unmet": "lost", "holding": 0.5, "base_demand": {"distribution": "normal"}, **dict(channel)}
    return dcopt.build(discount=0.95, items=ITEMS | columns, channels={"s": keys}, plain_columns=plain_columns)


def by_hand(level, penalty=0):
    """The profit of `shop`, for levels within the range of their demand."""
    top = 200 * (level / 80) ** 0.3
    short = (top - level) ** 2 / (2 * top)
    return 10 * (top / 2 - short) - 6 * level - penalty * short


BEST = 80 * (200 * 0.4 / (1 - 0.3 / 2) / 80) ** (1 / 0.7)  # where the slope of that is 0


@pytest.mark.parametrize("route", EVERY)
def test_every_solver_finds_the_level(route):
    plan = dcopt.solve(shop(), **route)
    assert plan.status == "optimal"
    assert plan.levels.item() == pytest.approx(BEST, rel=1e-3)
    assert plan.profit == pytest.approx(by_hand(BEST), rel=1e-7)


def test_both_plugins_and_an_exported_program_find_it_too(tmp_path):
    part = dcopt.cvxpy.formulate(shop())
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, part.level <= 70])
    problem.solve(solver="CLARABEL")
    assert part.plan().profit == pytest.approx(by_hand(70), rel=1e-6)
    assert dcopt.refine(problem, part).status == "optimal"
    assert problem.value == pytest.approx(by_hand(70), rel=1e-7)
    assert part.expected_demand.value.item() == pytest.approx(100 * (70 / 80) ** 0.3)

    m = pyo.ConcreteModel()
    m.stock = dcopt.pyomo.formulate(shop())
    m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    assert dcopt.refine(m, m.stock).profit == pytest.approx(by_hand(BEST), rel=1e-7)

    dcopt.export(shop(), tmp_path / "shop.lp")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "shop.lp"))
    highs.run()
    assert highs.getInfo().objective_function_value == pytest.approx(by_hand(BEST), rel=1e-6)


def test_a_users_limit_under_which_demand_loses_money_is_not_called_optimal():
    part = dcopt.cvxpy.formulate(shop(penalty=4))
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, part.level <= 10])
    plan = dcopt.refine(problem, part)
    assert plan.status == "feasible"
    assert problem.value == pytest.approx(by_hand(plan.levels.item(), 4))
    problem.solve(solver="CLARABEL")
    assert "took less demand" in part.plan().warnings[0]


def test_a_tight_capacity_with_a_penalty_leaves_the_shelf_empty_and_says_so():
    assert by_hand(np.linspace(0.01, 10), 4).max() < 0
    plan = dcopt.solve(shop(penalty=4, capacity=10))
    assert (plan.status, plan.levels.item(), plan.profit) == ("optimal", 0, 0)
    assert "no stock" in plan.warnings[0]


def test_figures_agree_with_a_simulation():
    model = shop(penalty=1)
    given = dcopt.evaluate(model, [[60]])
    assert given.profit == pytest.approx(by_hand(60, 1))
    assert given.parts["revenue"] - sum(list(given.parts.values())[1:]) == pytest.approx(given.profit)
    played = dcopt.simulate(model, [[60]], periods=1, paths=200_000).plays["levels"]
    assert played.profit == pytest.approx(given.profit, abs=1.5)
    assert played.service_level == pytest.approx(given.service_level, abs=0.004)
    assert played.fill_rate == pytest.approx(given.fill_rate, abs=0.004)
    assert dcopt.heuristic(shop()).levels.item() == pytest.approx(80)


@pytest.mark.parametrize("route", [{}, {"solver": "highs"}])
@pytest.mark.parametrize(
    ("kind", "side", "limit"),
    [(dcopt.Budget, "max", 400), (dcopt.ServiceLevel, "min", 0.8), (dcopt.FillRate, "min", 0.9)],
)
def test_shadow_prices_are_slopes(kind, side, limit, route):
    low, plan, high = (
        dcopt.solve(shop(constraints={"it": kind(**{side: limit * share})}), **route) for share in (0.999, 1, 1.001)
    )
    assert plan.constraints["it"].value == pytest.approx(limit)
    assert plan.constraints["it"].shadow_price == pytest.approx((high.profit - low.profit) / (0.002 * limit), rel=0.01)


@pytest.mark.parametrize("route", EVERY)
def test_the_price_of_a_capacity_is_a_slope(route):
    plan = dcopt.solve(shop(capacity=70), **route)
    assert plan.capacity_price.item() == pytest.approx((by_hand(70.01) - by_hand(69.99)) / 0.02, rel=1e-3)


@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
def test_a_floor_on_risk_follows_the_scale(formulation):
    base = np.linspace(20, 200, 20)
    levels = np.linspace(1, 200, 200_000)[:, None]
    profits = 10 * np.minimum(levels, (levels / 80) ** 0.3 * base) - 6 * levels
    allowed = profits[:, :4].mean(axis=1) >= 0
    model = shop(constraints={"floor": dcopt.CVaR(tail=0.2, min=0)})
    plan = dcopt.solve(model, scenarios=base.reshape(1, 1, -1), formulation=formulation)
    assert plan.constraints["floor"].binding
    assert plan.objective == pytest.approx(profits.mean(axis=1)[allowed].max(), rel=1e-4)


@pytest.mark.parametrize("pack", [0, 6])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_catalogue_under_limits_agrees_with_a_general_solver(channels, pack):
    rng = np.random.default_rng(channels)
    rows = 24
    mean = rng.uniform(20, 100, rows)
    items = {"item": np.arange(rows) // channels, "channel": np.array(["a", "b", "c"])[np.arange(rows) % channels]}
    items |= {"price": rng.uniform(8, 12, rows), "mean": mean, "sd": mean / 4, "usual_level": mean}
    items |= {"elasticity": rng.choice([0, 0.1, 0.3], rows), "on_hand": rng.choice([0, 20], rows)}
    keys = {"cost": 5, "holding": 1, "unmet": "lost", "case_pack": pack, "base_demand": {"distribution": "gamma"}}
    tied = {name: keys | {"stock_effect": {"a": -0.02}} for name in "abc"[:channels]}
    limits = {"cash": dcopt.Budget(max=5 * mean.sum()), "room": dcopt.Linear(max=40 * channels, where={"item": "1"})}
    model = dcopt.build(discount=0.9, items=items, channels=tied, constraints=limits)
    native, general = (dcopt.solve(model, solver=name, mip_gap=1e-4) for name in ("native", "highs"))
    assert native.status == general.status == "optimal"
    assert native.profit == pytest.approx(general.profit, rel=1e-4 if pack else 1e-7)


@pytest.mark.parametrize("solver", ["native", "highs"])
@pytest.mark.parametrize("fee", [50, 400])
def test_one_periods_fee_is_exact(fee, solver):
    plan = dcopt.solve(shop(supplier="s", suppliers={"s": {"fee": fee}}, look_ahead=False), solver=solver)
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(max(by_hand(BEST) - fee, 0), rel=1e-6)


@pytest.mark.parametrize("timing", [{"lead_time": 2, "on_order": [100]}, {"order_every": 2}])
def test_lead_times_and_cycles_come_close_to_the_best_base_stock(timing):
    model = shop(discount=0.99, holding=0.6, on_hand=200, base_demand=dcopt.Gamma(80, 25), elasticity=0.17, **timing)
    best = max(dcopt.simulate(model, [[level]], periods=16, paths=40).profit for level in range(150, 600, 25))
    assert dcopt.simulate(model, "optimal", periods=16, paths=40).profit > 0.99 * best
    assert any("approximated" in note for note in dcopt.solve(model).notes)


def test_an_order_is_explained_and_can_be_overridden():
    assert dcopt.solve(shop()).explain("item").parts["shop"]["what stock on show adds"] == pytest.approx(BEST - 80)
    assert dcopt.solve(shop(), overrides={"shop": 50}).override_cost == pytest.approx(by_hand(BEST) - by_hand(50))


def test_a_saved_model_and_changed_values_keep_the_keys(tmp_path):
    many = table(elasticity=[0.17, 0], usual_level=[50, None])
    changed = table().with_values({"items.a.s.elasticity": 0.17, "items.a.s.usual_level": 50})
    by_document = table().with_values({"items.a.s.elasticity": 0.17, "items.a.s.usual_level": 50, "s.unmet": "lost"})
    for model in (shop(), many, changed, by_document):
        dcopt.save(model, tmp_path / "model.toml")
        loaded = dcopt.load(tmp_path / "model.toml")
        assert loaded.elasticity.tolist() == ([[0.17], [0]] if len(model.items) > 1 else [[0.3]])
        assert loaded.usual_level.tolist() == model.usual_level.tolist()
        assert not loaded.warnings


@pytest.mark.parametrize(
    "columns",
    [
        {"elasticity": [-1.5, -0.8]},
        {"elasticity": ["high", "low"]},
        {"elasticity": [1.5, 0.8]},
        {"usual_level": ["top", "eye"]},
        {"elasticity": [-1.5, -0.8], "usual_level": [30, 40]},
    ],
)
def test_a_label_of_that_name_keeps_its_plan(columns, tmp_path):
    model = table(**columns)
    dcopt.save(model.with_values({"s.unmet": "lost"}), tmp_path / "model.toml")
    for each in (model, dcopt.load(tmp_path / "model.toml")):
        assert dcopt.solve(each).profit == dcopt.solve(table()).profit
        assert each.columns.keys() == columns.keys()
        assert not each.warnings


def test_a_label_gives_way_to_values_that_need_its_place(tmp_path):
    labelled = table(elasticity=[-1.5, -0.8])
    for values in ([[0.2], [0.2]], [[0.1], [0.2]]):
        dcopt.save(replace(labelled, elasticity=values, usual_level=[[40], [90]]), tmp_path / "model.toml")
        loaded = dcopt.load(tmp_path / "model.toml")
        assert loaded.elasticity.tolist() == values
        assert [each.numbers.min() for each in loaded.columns.values()] == [-1.5]


def test_a_column_that_looks_meant_gets_a_warning():
    assert "no usual_level" in table(elasticity=[0.17, 0.2]).warnings[0]
    assert not table(elasticity=[0.17, 0.2], plain_columns=["elasticity"]).warnings


def test_stored_files_still_open():  # labels.toml and prices.toml are from before the columns had a meaning
    for name, profit in json.loads((STORED / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(STORED / name)).profit == pytest.approx(profit)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shop(elasticity=-1.5), "no price elasticity"),
        (lambda: shop(elasticity=1), "below 1"),
        (lambda: shop(usual_level=None), "usual_level is 0, but must be above 0 where there is an elasticity"),
        (lambda: table(elasticity=[0.2, 1.5], usual_level=[9, 9]), "row.*elasticity is 1.5"),
        (lambda: table().with_values({"elasticity": 0.2}), "usual_level"),
        (lambda: dcopt.solve(shop(discount=0.98, elasticity=0.99)), "so near 1"),
        (lambda: dcopt.solve(shop(), horizon=3), "an elasticity"),
        (lambda: dcopt.closed_form(shop()), "an elasticity"),
        (lambda: dcopt.solve(shop(discount=1, base_demand=dcopt.Uniform(5, 9))), "no maximum"),
        (lambda: dcopt.solve(shop(discount=0.9, stock_effect={"shop": 0.5})), "no maximum"),
        (lambda: dcopt.solve(shop(capacity=50, constraints={"it": dcopt.ServiceLevel(min=0.9)})), "at most 0.2878"),
        (
            lambda: dcopt.solve(shop(order_every=2, discount=0.9, constraints={"it": dcopt.CVaR(tail=0.1, min=0)})),
            "cvar",
        ),
        (
            lambda: dcopt.solve(
                dcopt.paper_model().with_values({"elasticity": 0.1, "usual_level": 9, "online.ships_from": "store"})
            ),
            "share stock",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, words):
    with pytest.raises(dcopt.DcoptError, match=words):
        make()


def test_validate_varies_both_keys():
    def held(key):
        return lambda model: dcopt.solve(replace(model, **{key: [[POWER[key]]]})).levels

    for key in POWER:
        assert not dcopt.validate(shop(), formula=held(key), draws=3).passed
