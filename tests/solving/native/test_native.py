from dataclasses import replace

import numpy as np
import pytest
from catalogues import catalogue
from scipy import optimize, stats
from support import EVERY, awkward, textbook_lp

import dcopt
from dcopt.model.selection import chosen, weights_of


def by_hand(model):
    """The model's constraints as plain weights and covers."""
    limits, promises = [], []
    for each in model.constraints.values():
        mask = chosen(model, each.where)
        if each.kind == "service_level":
            promises += [(at, model.demand.quantile(each.min).flat[at]) for at in np.flatnonzero(mask)]
            continue
        weights = weights_of(model, getattr(each, "weights", "cost"), mask)
        offset = np.sum(weights * model.on_hand) if each.on == "orders" else 0
        limits.append(
            (weights, -np.inf if each.min is None else each.min, np.inf if each.max is None else each.max + offset)
        )
    return limits, promises


@pytest.mark.parametrize("seed", range(300))
def test_native_agrees_with_a_textbook_program_in_highs(seed):
    model = awkward(seed)
    scenarios = dcopt.sample(model, 2 + seed % 15, seed=seed)
    expected = textbook_lp(model, scenarios, *by_hand(model))
    if expected is None:
        with pytest.raises(dcopt.InfeasibleError):
            dcopt.solve(model, scenarios=scenarios, solver="native")
        return
    plan = dcopt.solve(model, scenarios=scenarios, solver="native")
    assert plan.objective == pytest.approx(expected, rel=1e-7, abs=1e-5)
    assert plan.gap < 1e-6


@pytest.mark.parametrize("seed", range(300, 400))
def test_native_agrees_with_refined_cuts_on_true_distributions(seed):
    model = awkward(seed)
    if textbook_lp(model, dcopt.sample(model, 1), *by_hand(model)) is None:
        model = replace(model, constraints={})
    plan = dcopt.solve(model, solver="native")
    assert plan.profit == pytest.approx(dcopt.solve(model, solver="highs").profit, rel=1e-7, abs=1e-5)


@pytest.mark.parametrize("seed", range(400, 460))
def test_native_prices_lie_between_the_one_sided_differences(seed):
    model = awkward(seed)
    try:
        plan = dcopt.solve(model, solver="native")
    except dcopt.InfeasibleError:
        plan = dcopt.solve(model := replace(model, constraints={}), solver="native")

    def slope(changed, step):
        try:
            return (dcopt.solve(changed, solver="native").profit - plan.profit) / step
        except dcopt.InfeasibleError:
            return -np.inf / step

    at = np.unravel_index(np.argmax(plan.capacity_price), model.shape)
    wider = model.capacity.copy()
    wider[at] += 0.01
    assert slope(replace(model, capacity=wider), 0.01) <= plan.capacity_price[at] + 0.01
    for name, each in model.constraints.items():
        if each.max is not None:
            up, down = (
                slope(model.with_constraints(**{name: replace(each, max=each.max + s)}), s) for s in (0.1, -0.1)
            )
            price = plan.constraints[name].shadow_price
            assert up - 0.01 <= price <= down + 0.01 if price is not None else plan.constraints[name].binding


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize(("share", "zeros"), [(0.8, 0), (0.15, 20)])
def test_a_budgeted_newsvendor_matches_its_lagrange_multiplier(share, zeros, route):
    rng = np.random.default_rng(0)
    cost, mean = rng.uniform(5, 20, 40), rng.uniform(50, 200, 40)
    price, demand = cost * rng.uniform(1.2, 3, 40), stats.gamma(16, scale=mean / 16)

    def levels(multiplier):
        return demand.ppf(np.maximum(1 - cost * (1 + multiplier) / price, 0))

    budget = share * cost @ levels(0)
    multiplier = optimize.brentq(lambda m: cost @ levels(m) - budget, 0, 3, xtol=1e-15)
    items = {"item": range(40), "channel": ["shop"] * 40, "price": price, "cost": cost, "mean": mean, "sd": mean / 4}
    channels = {"shop": {"unmet": "lost", "base_demand": {"distribution": "gamma"}}}
    model = dcopt.build(discount=0, items=items, channels=channels, constraints={"cash": dcopt.Budget(max=budget)})
    plan = dcopt.solve(model, **route)
    expected = levels(multiplier)
    marginal = np.argmin(np.abs(price / cost - 1 - multiplier))  # its level jumps, and takes what is left
    expected[marginal] += (budget - cost @ expected) / cost[marginal]
    assert plan.levels[:, 0] == pytest.approx(expected, abs=0.02)
    assert plan.constraints["cash"].shadow_price == pytest.approx(multiplier, rel=1e-4)
    assert np.sum(plan.levels == 0) >= zeros


def test_many_shared_limits():
    rng = np.random.default_rng(0)
    items = {
        "item": range(120),
        "channel": ["shop"] * 120,
        "mean": rng.uniform(3, 40, 120),
        "aisle": np.arange(120) % 20,
    }
    shop = {"price": 9, "cost": 4, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    limits = {f"aisle{at}": dcopt.Linear(max=60 + 5 * at, where={"aisle": at}) for at in range(20)}
    model = dcopt.build(
        discount=0.5, items=items, channels={"shop": shop}, constraints=limits | {"cash": dcopt.Budget(max=7000)}
    )
    plan = dcopt.solve(model)
    assert plan.solver == "native"
    assert plan.profit == pytest.approx(dcopt.solve(model, solver="highs").profit, rel=1e-8)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.999])
def test_a_limit_on_a_tiny_item_is_solved_to_its_own_scale(share):
    def plan(sizes):
        table = {
            "item": ["tiny", "huge"][: len(sizes)],
            "channel": ["s"] * len(sizes),
            "mean": sizes,
            "sd": np.divide(sizes, 5),
        }
        shop = {"price": 9, "cost": 4, "unmet": "lost", "base_demand": {"distribution": "normal"}}
        limit = dcopt.Linear(max=share * stats.norm(1, 0.2).ppf(5 / 9), where={"item": "tiny"})
        return dcopt.solve(dcopt.build(discount=0, items=table, channels={"s": shop}, constraints={"it": limit}))

    alone, beside = plan([1]).constraints["it"], plan([1, 1e6]).constraints["it"]
    assert beside.binding
    assert beside.shadow_price == pytest.approx(alone.shadow_price, abs=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.999])
def test_limits_of_very_different_reach_settle_together(share):
    model, _ = catalogue(5000, limits=2, normal=True)
    most = share * dcopt.solve(model).levels[5].sum()
    plan = dcopt.solve(model.with_constraints(one=dcopt.Linear(max=most, where={"item": "item5"})))
    assert [each.binding for each in plan.constraints.values()] == [True] * 3
    assert plan.gap < 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_overlapping_limits_on_items_of_very_different_worth(seed):
    rng, model = np.random.default_rng(seed), catalogue(100, normal=seed % 2 == 0, seed=seed)[0]
    worth = np.exp(rng.normal(0, 2, (100, 1)))
    model = replace(model, **{key: getattr(model, key) * worth for key in ("price", "cost", "holding", "penalty")})
    levels = dcopt.solve(model.with_constraints(cash=None)).levels
    limits = {"cash": dcopt.Budget(max=0.95 * np.sum(levels * model.cost))}
    for at in range(6):
        some = rng.choice(np.arange(0, 100, 2), rng.choice([1, 3, 30]), replace=False)
        most = levels[some].sum() * rng.choice([0.3, 0.9, 1])
        limits[f"group{at}"] = dcopt.Linear(max=most, where={"item": [model.items[each] for each in some]})
    model = model.with_constraints(**limits)
    plan = dcopt.solve(model, solver="native")
    assert plan.gap < 1e-8
    assert seed > 3 or plan.profit == pytest.approx(dcopt.solve(model, solver="clarabel").profit, rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_stock_that_all_but_sells_itself_fills_a_huge_capacity(seed):
    """With an own effect next to 1, a level of millions leaves a cover of a few units."""
    rng = np.random.default_rng(seed)
    names = "abc"[: 1 + seed % 3]
    shop = {"price": 3, "cost": 2, "holding": 0.1, "unmet": "lost", "base_demand": dcopt.Normal(40, 5)}
    channels = {
        name: shop | {"capacity": 10 ** rng.uniform(7, 10), "stock_effect": {name: 1 + 1e-5 * rng.normal()}}
        for name in names
    }
    model = dcopt.build(discount=0.99, channels=channels)
    assert dcopt.solve(model, solver="native").levels == pytest.approx(model.capacity, rel=1e-12)
