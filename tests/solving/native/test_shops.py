"""Catalogues like a real shop's, held against HiGHS and against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import shop
from scipy import stats

import dcopt
from dcopt.model.catalogue import cover_matrix
from dcopt.model.problem import Problem
from dcopt.model.profit import profits
from dcopt.solving import feasibility
from dcopt.solving.effort import Effort
from dcopt.solving.native.decomposition import lagrangian_of
from dcopt.solving.native.integer.search import Search
from dcopt.solving.native.pricing import column_generation
from dcopt.solving.native.pricing.lagrangian import Lagrangian
from dcopt.solving.native.solver import solve_native
from dcopt.solving.native.subproblem.dual_simplex import pivot
from dcopt.solving.native.subproblem.fractions import best_fractions


def limits(rows):
    spend = (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum()
    return {
        "suppliers": dcopt.Budget(by="supplier", on="orders", max=0.93 * spend),
        "trucks": dcopt.Linear(by="supplier", weights="volume", on="orders", max=400),
        "each": dcopt.FillRate(min=0.7),
        "all": dcopt.FillRate(min=0.93, aggregate=True, by="channel"),
        "promise": dcopt.ServiceLevel(min=0.6, where={"channel": "online"}),
    }


@pytest.mark.parametrize("seed", range(9))
def test_any_mix_of_limits_agrees_with_highs(seed, monkeypatch):
    monkeypatch.setattr(column_generation, "_FEW_ITEMS", 0)
    rng = np.random.default_rng(seed)
    rows = shop.table(30, 2 + seed % 3, seed, suppliers=4, family=["negative_binomial", "gamma"][seed % 2])
    chosen = {name: each for name, each in limits(rows).items() if rng.random() < 0.5 and name != "trucks"}
    model = shop.model(rows, **chosen)
    plan = dcopt.solve(model, solver="native")
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(dcopt.solve(model, solver="highs").profit, rel=1e-8)


def test_hundreds_of_limits_agree_with_highs():
    rows = shop.table(400, suppliers=150)
    model = shop.model(rows, **{name: limits(rows)[name] for name in ("suppliers", "trucks")})
    plan = dcopt.solve(model, solver="native")
    assert sum(each.binding for each in plan.constraints.values()) > 100
    assert plan.profit == pytest.approx(dcopt.solve(model, solver="highs").profit, rel=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_whole_orders_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    items, channels = [(4, 1), (2, 2), (1, 4), (1, 3)][seed % 4]
    rows = shop.table(items, channels, seed, suppliers=2)
    rows["mean"], rows["sd"] = rng.uniform(2, 9, len(rows)), 3.5
    rows["case_pack"], rows["min_order"] = rng.choice([2, 3, 5], len(rows)), rng.choice([0, 0, 4, 7], len(rows))
    rows["on_hand"] = rng.integers(0, 4, len(rows)) - 3 * (rows["unmet"] == "backorder")
    for name in rows["channel"].unique():
        rows[f"effect_{name}"] = rng.uniform(0, 0.2, len(rows)) * np.where(rows["channel"] == name, 0.1, -1)
    options = {
        "cash": dcopt.Budget(max=rng.uniform(0.7, 1.6) * (rows["cost"] * rows["mean"]).sum(), on="orders"),
        "least": dcopt.Linear(min=rng.uniform(0, 9), by="supplier", on="orders"),
        "each": dcopt.FillRate(min=0.5, where={"channel": "store"}),
        "all": dcopt.FillRate(min=0.8, aggregate=True),
        "promise": dcopt.ServiceLevel(min=0.5, where={"item": rows["item"][0]}),
    }
    rows["capacity"] = 22
    model = replace(shop.model(rows), constraints={name: each for name, each in options.items() if rng.random() < 0.6})
    allowed = [
        [stock + order for order in range(0, 30, int(pack)) if not 0 < order < least and 0 <= stock + order <= 22]
        for stock, pack, least in zip(model.on_hand.flat, model.case_pack.flat, model.min_order.flat, strict=True)
    ]
    levels = np.reshape(list(itertools.product(*allowed)), (-1, *model.shape))
    for each in model.constraints.values():
        levels = levels[each.room(Problem(model), levels) >= 0] if len(levels) else levels
    if not len(levels):
        with pytest.raises(dcopt.InfeasibleError):
            dcopt.solve(model, solver="native")
        return
    plan = dcopt.solve(model, solver="native")
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(profits(model, levels).sum(axis=(1, 2)).max(), rel=1e-6)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_the_quick_methods_agree_with_the_simplex_method(channels):
    rng, rows = np.random.default_rng(channels), shop.table(150, channels)
    for name in rows["channel"].unique():
        rows[f"effect_{name}"] = rng.uniform(0, 0.3, len(rows)) * np.where(rows["channel"] == name, 0.1, -1 / channels)
    model = replace(shop.model(rows), constraints={"fill": dcopt.FillRate(min=0.97, where={"supplier": "s001"})})
    lagrangian, _ = lagrangian_of(Problem(model), 3 * Problem(model).size + model.lowest)
    quick, slow = (
        lagrangian.items.value(lagrangian.gains, method(lagrangian.items, lagrangian.gains))
        for method in (best_fractions, pivot)
    )
    assert quick == pytest.approx(slow, rel=1e-8, abs=1e-8)


def test_a_singular_item_is_solved_too():
    model = dcopt.paper_model(a1=0.5, b1=0.5, a2=0.5, b2=0.5, M1=700, M2=300)
    assert np.linalg.matrix_rank(cover_matrix(model)[0]) == 1
    assert dcopt.solve(model, solver="native").profit == pytest.approx(dcopt.solve(model, solver="highs").profit)


def test_cells_of_many_items_and_of_one_agree(monkeypatch):
    model = shop.model(shop.table(300, family="normal"))
    twice = model.with_constraints(again=dcopt.Linear(max=0.9 * dcopt.solve(model).levels.sum()))
    both = dcopt.solve(twice)
    monkeypatch.setattr(column_generation, "_FEW_ITEMS", 1000)
    assert dcopt.solve(twice).profit == pytest.approx(both.profit, rel=1e-9)


def test_a_budget_that_cuts_whole_packs_is_not_slack():
    model = shop.model(shop.table(300, packs=True))
    low, plan, high = (
        dcopt.solve(model.with_values({"cash.max": share * model.constraints["cash"].max}), mip_gap=1e-5)
        for share in (0.98, 1, 1.02)
    )
    report = plan.constraints["cash"]
    assert report.value < report.max
    assert report.binding
    assert report.shadow_price == pytest.approx((high.profit - low.profit) / (0.04 * report.max), rel=0.1)


def test_out_of_time_a_rounded_plan_comes_with_its_true_gap():
    rows = shop.table(200, packs=True, suppliers=10)
    model = shop.model(rows, suppliers=limits(rows)["suppliers"])
    rounded, better = dcopt.solve(model, time_limit=1e-9), dcopt.solve(model, mip_gap=1e-3)
    assert rounded.status == "time_limit"
    assert not np.any(rounded.orders % model.case_pack)
    assert better.profit - rounded.profit <= rounded.gap * rounded.profit
    assert rounded.gap < 0.02


def test_a_screw_gets_what_the_laptops_leave():
    table = {"item": ["laptop", "screw"], "channel": ["s", "s"], "price": [1000, 0.05], "cost": [600, 0.03]}
    keys = {"unmet": "lost", "case_pack": 1, "base_demand": dcopt.Normal(1000, 250)}
    model = dcopt.build(discount=0, items=table, channels={"s": keys}, constraints={"cash": dcopt.Budget(max=300_300)})
    assert dcopt.solve(model).levels.ravel().tolist() == [500, round(stats.norm(1000, 250).ppf(0.4))]


def test_a_floor_on_risk_that_does_not_bind_stays_native():
    model = shop.model(shop.table(10))
    free = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=0, tail=0.1)), samples=100)
    assert (free.solver, free.constraints["risk"].shadow_price) == ("native", 0)
    assert free.levels == pytest.approx(dcopt.solve(model, samples=100).levels)
    tight = model.with_constraints(risk=dcopt.CVaR(min=free.constraints["risk"].value + 0.01, tail=0.1))
    assert "a cvar constraint that binds" in " ".join(dcopt.solve(tight, samples=100).notes)
    with pytest.raises(dcopt.NotApplicableError, match="risk"):
        dcopt.solve(tight, samples=100, solver="native")


@pytest.mark.parametrize("packs", [False, True])
def test_a_conflict_in_a_catalogue_gets_limits_that_suffice(packs, monkeypatch):
    monkeypatch.setattr(feasibility, "_MOST_ROWS_FOR_HIGHS", 0)
    model = shop.model(shop.table(12, 1, packs=packs), fill=dcopt.FillRate(min=0.99, aggregate=True))
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(model)
    assert caught.value.conflict == ("cash", "fill")
    for path, limit, beyond in (("cash.max", "cash", 0.997), ("fill.min", "fill", 1.002)):
        assert dcopt.solve(model.with_values({path: caught.value.limits[limit]}), mip_gap=0.01).status == "optimal"
        tighter = Problem(model.with_values({path: beyond * caught.value.limits[limit]}))
        with pytest.raises(dcopt.InfeasibleError):
            solve_native(tighter, Effort())


def none_found(*_):
    raise dcopt.InfeasibleError("there is no plan.")


NO_SEARCH = [(Search, "_round", lambda *_: None), (Search, "improve", lambda _: None)]


@pytest.mark.parametrize(
    ("packs", "faults", "solver", "note", "error"),
    [
        (
            False,
            [(column_generation, "_MOST_TRIALS", 1)],
            "clarabel",
            "did not converge on the prices",
            "native did not",
        ),
        (True, NO_SEARCH, "highs", "gave up before it found a plan", "native gave up"),
        (
            False,
            [(Lagrangian, "check", none_found)],
            "clarabel",
            "a second check finds the model feasible",
            "second check",
        ),
    ],
)
def test_a_native_search_that_fails_gives_way_and_says_so(packs, faults, solver, note, error, monkeypatch):
    rows = shop.table(6 if packs else 20, packs=packs, suppliers=3)
    model = shop.model(rows, suppliers=limits(rows)["suppliers"])
    expected = dcopt.solve(model).profit
    for fault in faults:
        monkeypatch.setattr(*fault)
    plan = dcopt.solve(model)
    assert (plan.solver, plan.profit) == (solver, pytest.approx(expected))
    assert note in plan.notes[-1]
    with pytest.raises(dcopt.SolverError, match=error):
        dcopt.solve(model, solver="native")


def test_no_other_solver_gets_the_time_that_the_user_denied_to_native(monkeypatch):
    for fault in NO_SEARCH:
        monkeypatch.setattr(*fault)
    with pytest.raises(dcopt.SolverError, match="native reached the time limit"):
        dcopt.solve(shop.model(shop.table(6, packs=True)), time_limit=1e-9)


def test_a_limit_on_held_items_has_no_price_or_cannot_be_met():
    rows = shop.table(12, suppliers=3)
    problem = Problem(shop.model(rows, suppliers=limits(rows)["suppliers"]))
    lagrangian, _ = lagrangian_of(problem, 16 * problem.size)
    whole = column_generation.solve_dual(lagrangian)
    free = np.flatnonzero(rows["supplier"][:12] != rows["supplier"][0])
    rest = lagrangian.holding(lagrangian.outcome(whole.levels), free)
    assert column_generation.solve_dual(rest).levels == pytest.approx(whole.levels[free], rel=1e-4, abs=1e-4)
    lavish = whole.levels.copy()
    lavish[0] += 1e4
    with pytest.raises(dcopt.InfeasibleError):
        column_generation.solve_dual(lagrangian.holding(lagrangian.outcome(lavish), free))
