from dataclasses import replace

import numpy as np
import pytest
from support import MODELS, route

import dcopt

ROUTES = [route("native"), route("clarabel"), route("highs", "pyomo")]  # the differential test has all solvers
SHOP = replace(dcopt.load(MODELS / "catalogue.toml"), constraints={})
SUPPLIER = SHOP.columns["supplier"].text
NAMES = list(dict.fromkeys(SUPPLIER[SHOP.present]))
FIRST, SECOND = NAMES[:2]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("kind", "keys", "column"),
    [
        (dcopt.Budget, {"max": 3000, "on": "orders"}, "supplier"),
        (dcopt.Linear, {"min": 150, "max": 200, "where": {"channel": "store"}}, "supplier"),
        (dcopt.Linear, {"max": 700}, "channel"),
        (dcopt.Budget, {"max": 1500}, "item"),
        (dcopt.FillRate, {"min": 0.998, "aggregate": True}, "supplier"),
    ],
)
def test_by_is_one_constraint_for_each_value(kind, keys, column, route):
    values = {"supplier": NAMES, "channel": SHOP.channels, "item": SHOP.items}[column]
    apart = {f"it[{value}]": kind(**keys | {"where": keys.get("where", {}) | {column: value}}) for value in values}
    expected = dcopt.solve(SHOP.with_constraints(**apart), solver="highs" if route["solver"] == "native" else None)
    plan = dcopt.solve(SHOP.with_constraints(it=kind(**keys, by=column)), **route)
    assert plan.profit == pytest.approx(expected.profit, rel=1e-7)
    assert set(plan.constraints) == set(apart)
    assert any(each.binding for each in plan.constraints.values())
    for name, each in plan.constraints.items():
        assert each.value == pytest.approx(expected.constraints[name].value, rel=1e-4)
        assert each.shadow_price == pytest.approx(expected.constraints[name].shadow_price, rel=0.01, abs=1e-3)


def test_a_table_limits_only_the_values_that_it_lists():
    plan = dcopt.solve(
        SHOP.with_constraints(cash=dcopt.Budget(by="Supplier", max={FIRST.upper(): 2000}, min={SECOND: 9000}))
    )
    spent = [np.sum((plan.levels * SHOP.cost)[name == SUPPLIER]) for name in (FIRST, SECOND)]
    assert spent == pytest.approx([2000, 9000])
    limits = {name: (each.min, each.max) for name, each in plan.constraints.items()}
    assert limits == {f"cash[{FIRST}]": (None, 2000), f"cash[{SECOND}]": (9000, None)}


@pytest.mark.parametrize("route", ROUTES)
def test_an_aggregate_fill_rate_is_demand_met_over_demand(route):
    low, plan, high = (
        dcopt.solve(SHOP.with_constraints(fill=dcopt.FillRate(min=0.998 + step, aggregate=True)), **route)
        for step in (-1e-5, 0, 1e-5)
    )
    assert np.sum(plan.fill_rate * plan.expected_demand) / plan.expected_demand.sum() == pytest.approx(0.998)
    assert plan.fill_rate.min() < 0.997
    assert plan.constraints["fill"].shadow_price == pytest.approx((high.profit - low.profit) / 2e-5, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "budget", "max": {FIRST: 1}}, "needs by"),
        ({"kind": "budget", "max": {"nobody": 1}, "by": "supplier"}, "no chosen row has supplier = 'nobody'"),
        ({"kind": "budget", "max": 1, "by": "suplier"}, "Did you mean 'supplier'"),
        ({"kind": "budget", "max": 1, "by": ["item"]}, "one column"),
        ({"kind": "budget", "max": {FIRST: 1}, "min": 2, "by": "supplier"}, f"above max for '{FIRST}'"),
        ({"kind": "budget", "max": {FIRST: "a lot"}, "by": "supplier"}, f"max.{FIRST} must be a number"),
        ({"kind": "fill_rate", "min": 0.9, "by": "supplier"}, "needs aggregate"),
        ({"kind": "fill_rate", "min": 0.9, "aggregate": "yes"}, "true or false"),
        ({"kind": "service_level", "min": 0.9, "by": "supplier"}, "cannot be 'by'"),
    ],
)
def test_a_bad_group_is_refused_by_name(keys, message):
    with pytest.raises(dcopt.InputError, match=message):
        SHOP.with_constraints(it=keys)


def test_groups_survive_a_file_and_can_be_set(tmp_path):
    model = SHOP.with_constraints(
        cash=dcopt.Budget(by="supplier", max={FIRST: 2000, SECOND: 3000}),
        fill=dcopt.FillRate(min=0.5, aggregate=True, by="channel"),
    )
    dcopt.save(model, tmp_path / "model.toml")
    assert dcopt.load(tmp_path / "model.toml").constraints == model.constraints
    assert model.with_values({f"cash.max.{FIRST}": 1}).constraints["cash"].max == {FIRST: 1, SECOND: 3000}


def test_a_conflict_names_the_group():
    model = SHOP.with_constraints(
        cash=dcopt.Budget(by="supplier", on="orders", max=dict.fromkeys(NAMES, 1e6) | {SECOND: 10}),
        promise=dcopt.ServiceLevel(min=0.9),
    )
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(model)
    assert caught.value.conflict == (f"cash[{SECOND}]", "promise")
    enough = caught.value.limits[f"cash[{SECOND}]"]
    assert dcopt.solve(model.with_values({f"cash.max.{SECOND}": enough})).status == "optimal"
    with pytest.raises(dcopt.InfeasibleError):
        dcopt.solve(model.with_values({f"cash.max.{SECOND}": 0.998 * enough}))


def test_a_label_matches_as_it_looks_and_an_empty_one_is_explained():
    items = {"item": ["a", "b"], "channel": ["store"] * 2, "supplier": ["O\u2019Neil", ""]}
    store = {"price": 5, "cost": 2, "unmet": "lost", "base_demand": dcopt.Poisson(20)}
    model = dcopt.build(discount=0.9, items=items, channels={"store": store})
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(by="supplier", max={"o'neil": 10, "": 4})))
    assert plan.orders.ravel() == pytest.approx([5, 2])
    assert "cash[] covers the rows that have an empty cell" in str(plan)
