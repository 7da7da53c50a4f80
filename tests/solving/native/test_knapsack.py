"""The dynamic programme for whole orders, against brute force and against HiGHS."""

import itertools

import numpy as np
import pytest
import shop

import dcopt
from dcopt.common.clock import NEVER
from dcopt.solving.native.integer import knapsack, search
from dcopt.solving.native.integer.core import Core
from dcopt.solving.native.integer.knapsack import Knapsack


def drawn(seed):
    """Moves in any amounts, or whole ones, of sizes far apart. Some limits have no price, and some start broken."""
    rng = np.random.default_rng(seed)
    limits, item = rng.integers(1, 5), np.repeat(np.arange(7), rng.integers(1, 5, 7))
    moves = (
        rng.normal(size=(limits, item.size)) * rng.lognormal(0, 1, 7)[item] * (rng.random((limits, 7)) < 0.8)[:, item]
    )
    moves = np.where(rng.random((limits, 1)) < 0.4, np.round(2 * moves) * 0.3, moves)
    units = 10.0 ** rng.integers(-3, 4, limits)
    prices = rng.exponential(size=limits) * (rng.random(limits) < 0.7) / units
    slack = rng.normal(0.3, 1.5, limits) * units
    return Knapsack(item, rng.exponential(0.3, item.size), moves * units[:, None], slack, prices, 1e-12 * units)


def losses(problem, picks):
    """Of choices, where -1 picks nothing."""
    slack = problem.slack + np.vstack([problem.moves.T, 0 * problem.slack])[picks].sum(axis=-2)
    total = np.append(problem.loss, 0)[picks].sum(axis=-1) + slack @ problem.prices
    return np.where(np.all(slack >= -problem.excess, axis=-1), total, np.inf)


@pytest.mark.parametrize("seed", range(60))
def test_any_beam_encloses_the_optimum_and_a_wide_one_finds_it(seed, monkeypatch):
    monkeypatch.setattr(knapsack, "_FEW_STATES", 2)
    problem = drawn(seed)
    choices = itertools.product(*([-1, *np.flatnonzero(problem.item == item)] for item in range(7)))
    best = losses(problem, np.array(list(choices))).min()
    cutoff = min(3 * best, 20)
    for width in (1, 5, 100_000):
        found = problem.solve(cutoff, width, NEVER)
        assert found.least_loss <= best + 1e-9
        if found.picks is not None:
            assert np.unique(problem.item[found.picks]).size == found.picks.size
            assert found.loss == pytest.approx(losses(problem, found.picks))
    assert found.least_loss == pytest.approx(min(best, cutoff))
    assert found.loss == pytest.approx(best if best < cutoff else np.inf)


def tight(seed, items):
    """Two channels in packs, under limits a little below what the budget alone leaves."""
    rows = shop.table(items, packs=True, seed=seed, suppliers=3)
    orders = dcopt.solve(shop.model(rows.assign(case_pack=0))).orders.T.ravel()
    spend = (rows["cost"] * orders).groupby(rows["supplier"]).sum()
    return shop.model(
        rows,
        supplier=dcopt.Budget(by="supplier", on="orders", max=spend * np.array([0.95, 1.0, 1.3])[: spend.size]),
        space=dcopt.Linear(weights="volume", on="orders", max=0.93 * rows["volume"] @ orders),
        units=dcopt.Linear(on="orders", max=0.93 * orders.sum()),
    )


def without_highs(monkeypatch):
    monkeypatch.setattr(Core, "solve", lambda *_, **__: pytest.fail("HiGHS was asked"))


@pytest.mark.parametrize("seed", range(4))
def test_six_limits_are_proved_without_highs_and_agree_with_it(seed, monkeypatch):
    model = tight(seed, 7)
    other = dcopt.solve(model, solver="highs", mip_gap=1e-7)
    without_highs(monkeypatch)
    plan = dcopt.solve(model)
    assert (plan.status, other.status) == ("optimal", "optimal")
    assert plan.profit == pytest.approx(other.profit, rel=1e-6)


def test_a_dear_pack_is_branched_on(monkeypatch):
    model, branches, sides = tight(4, 60), [], search.sides_of_dearest_pack
    monkeypatch.setattr(search, "sides_of_dearest_pack", lambda *each: branches.append(sides(*each)) or branches[-1])
    without_highs(monkeypatch)
    assert dcopt.solve(model).status == "optimal"
    assert any(branches)


def test_many_suppliers_budgets_are_proved_without_highs(monkeypatch):
    rows = shop.table(300, packs=True, suppliers=20)
    spend = (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum()
    budgets = dcopt.Budget(by="supplier", on="orders", max=0.8 * spend)
    without_highs(monkeypatch)
    plan = dcopt.solve(shop.model(rows, supplier=budgets))
    assert plan.status == "optimal"
    assert all(each.met for each in plan.constraints.values())
