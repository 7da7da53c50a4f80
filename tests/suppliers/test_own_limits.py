"""Limits on one supplier's rows, beside that supplier's terms."""

import numpy as np
import pytest
import shop

import dcopt


def with_own_limits(items, suppliers, seed, packs, **more):
    rows, terms = shop.with_terms(shop.table(items, seed=seed, packs=packs, suppliers=suppliers), seed)
    spend = (rows["cost"] * rows["mean"]).groupby(rows["supplier"]).sum()
    shares = np.random.default_rng(seed).uniform(0.5, 2.5, spend.size)
    return shop.model(rows, terms, each=dcopt.Budget(by="supplier", on="orders", max=shares * spend), **more)


@pytest.mark.parametrize("seed", range(8))
def test_a_budget_and_a_truck_for_each_supplier_agree_with_highs(seed):
    trucks = dcopt.Linear(by="supplier", weights="volume", on="orders", max=40)
    model = with_own_limits(5, 3, seed, packs=seed % 2, trucks=trucks)
    plan, other = dcopt.solve(model, solver="native"), dcopt.solve(model, solver="highs")
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(other.objective, rel=2e-6)


def test_a_part_of_an_order_cannot_spend_the_whole_budget():
    """A bound that let it do so would be some percent too high, and too weak to prove this plan."""
    plan = dcopt.solve(with_own_limits(400, 40, 0, packs=False), mip_gap=1e-3)
    assert plan.status == "optimal"
