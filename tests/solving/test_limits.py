"""No plan passes a limit by more than a millionth of it, however small the limit is beside demand."""

import numpy as np
import pytest
import shop
from support import EVERY, route

import dcopt

WHOLE = [route(None), route("native"), route("highs", "cvxpy"), route("highs", "pyomo")]
CASES = [pytest.param(each.values[0], packs, marks=each.marks, id=f"{each.id}-{packs}")
         for packs, routes in ((False, EVERY), (True, WHOLE)) for each in routes]  # fmt: skip


def beside_a_giant(packs, **constraints):
    table = {
        "item": ["big", "a", "b", "c"],
        "price": [8, 40, 35, 200],
        "cost": [3.2, 22, 19, 118],
        "mean": [1e11, 7, 9, 3],
        "sd": [5e11, 4, 4, 2],
        "case_pack": np.multiply([12, 4, 4, 2], packs),
    }
    channel = {"unmet": "lost", "holding": 0.1, "base_demand": {"distribution": "negative_binomial"}}
    return dcopt.build(discount=0.998, items=table, channels={"s": channel}, constraints=constraints)


@pytest.mark.parametrize(("options", "packs"), CASES)
def test_a_small_budget_holds_beside_huge_demand(options, packs):
    model = beside_a_giant(packs, cash=dcopt.Budget(max=1000, on="orders"))
    plan = dcopt.solve(model, **options)
    assert 1000 - 12 * 3.2 * packs - 1e-3 <= np.sum(model.cost * plan.orders) <= 1000 * (1 + 1e-6)


@pytest.mark.parametrize(("options", "packs"), CASES)
def test_a_small_floor_and_a_limit_of_zero_hold_beside_huge_demand(options, packs):
    plan = dcopt.solve(
        beside_a_giant(
            packs,
            cash=dcopt.Budget(max=5000, on="orders"),
            floor=dcopt.Linear(min=20, where={"item": "c"}),
            none=dcopt.Linear(max=0, where={"item": "a"}),
        ),
        **options,
    )
    assert plan.levels[3, 0] >= 20 * (1 - 1e-6)
    assert plan.levels[1, 0] <= 1e-7


def test_an_exact_order_between_two_packs_is_refused_with_both():
    rows = shop.table(300, packs=True, suppliers=30)
    rows.loc[rows["item"] == "sku0000005", "case_pack"] = 12
    exactly = dcopt.Linear(on="orders", where={"item": "sku0000005", "channel": "store"}, min=30, max=30)
    with pytest.raises(dcopt.InfeasibleError, match=r"override.* 24.* 36"):
        dcopt.solve(shop.model(rows, override=exactly))


def test_an_item_at_fault_is_named():
    table = {"item": ["mug", "cheap"], "price": [10, 1]}
    channel = {"cost": 6, "unmet": "lost", "base_demand": dcopt.Poisson(9)}
    promise = {"promise": dcopt.ServiceLevel(min=0.8)}
    with pytest.raises(dcopt.DcoptError, match="'cheap'"):
        dcopt.solve(dcopt.build(discount=0.99, items=table, channels={"shop": channel}, constraints=promise))
