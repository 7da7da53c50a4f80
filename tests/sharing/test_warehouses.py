"""`supplied_by`, against Clark and Scarf's levels, brute force and simulation."""

import csv
import itertools
from dataclasses import replace

import cvxpy as cp
import echelons
import numpy as np
import pytest
from scipy import stats
from support import MODELS, REFERENCE

import dcopt
from dcopt.model.sharing.rationing import rationed

BED = list(csv.DictReader((REFERENCE / "warehouse_test_bed.csv").read_text().splitlines()))
MEANS = np.array([6, 3, 1.5])


def shop(stock, store=None, constraints=None, **warehouse):
    keys = {"price": 12, "holding": 0.5, "unmet": "lost", "case_pack": 1, "supplied_by": "dc"} | (store or {})
    stores = {f"s{at}": keys | {"base_demand": dcopt.Poisson(mean), "on_hand": at} for at, mean in enumerate(MEANS)}
    dc = {"cost": 5, "holding": 0.1, "lead_time": 2, "on_hand": stock, "case_pack": 6} | warehouse
    return dcopt.build(discount=1, channels=stores | {"dc": dc}, constraints=constraints)


@pytest.mark.parametrize("row", BED)
def test_the_purchase_reaches_the_published_echelon_level(row):
    network = echelons.from_test_bed(row)
    assert dcopt.solve(network.model()).purchases.sum() == pytest.approx(float(row["echelon_level"]), abs=0.1)
    assert network.lower_bound()[0] == pytest.approx(float(row["lower_bound"]), rel=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_unequal_stores_do_as_well_as_the_echelon_base_stock(seed):
    network = echelons.drawn(seed)
    demands = network.demands(10, network.warm_up + 8)
    ours, theirs = (
        network.costs(each, demands) for each in (network.by_dcopt(), network.base_stock(network.lower_bound()[1]))
    )
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.002)


def test_the_simulator_finds_the_lower_bound():
    model = echelons.from_test_bed(BED[0]).model()

    def earned(periods):
        return dcopt.simulate(model, periods=periods, paths=200).profit

    assert (earned(8) - earned(38)) / 30 == pytest.approx(float(BED[0]["lower_bound"]), rel=0.03)


@pytest.mark.parametrize("solver", ["native", "highs"])
@pytest.mark.parametrize("packs", [(1, 1, 1), (2, 2, 2), (1, 2, 3)])
@pytest.mark.parametrize("stock", [0, 5, 11, 40])
def test_transfers_equal_brute_force(stock, packs, solver):
    model = shop(stock, {"transfer_cost": 0.5}).with_values({f"s{at}.case_pack": pack for at, pack in enumerate(packs)})
    model = model.with_values({"look_ahead": False})
    levels = np.arange(20)[:, None] + [0, 1, 2]
    sales = np.cumsum(stats.poisson.sf(np.arange(25)[:, None], MEANS), axis=0)
    sales = np.take_along_axis(np.vstack([np.zeros(3), sales]), levels, axis=0)
    earned = 6.5 * sales - 0.5 * (levels - sales)

    def profit(transfers):
        return earned[transfers, range(3)].sum() - 0.1 * (stock - sum(transfers))

    best = max(
        profit(each) for each in itertools.product(*(range(0, 20, pack) for pack in packs)) if sum(each) <= stock
    )
    plan = dcopt.solve(model, solver=solver)
    assert profit(plan.transfers[0, :3].astype(int)) == pytest.approx(best)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(best))


def test_purchases_and_transfers_are_kept_apart():
    plan = dcopt.solve(shop(11, {"transfer_cost": 0.5}))
    assert (plan.transfers.sum(), plan.transfer_cost, plan.order_cost) == (11, 5.5, 5 * plan.purchases.sum())
    listed = plan.order_list()
    assert listed[["kind", "from", "channel"]].to_numpy().tolist()[:2] == [
        ["purchase", "", "dc"],
        ["transfer", "dc", "s0"],
    ]
    assert (listed["order_cost"].sum(), listed["transfer_cost"].sum()) == (plan.order_cost, 5.5)
    tight = dcopt.solve(shop(11, constraints={"cash": dcopt.Budget(max=35, on="orders")}))
    assert (tight.purchases.sum(), tight.transfers.sum()) == (6, 11)
    [fault] = dcopt.evaluate(plan.model, np.add(plan.levels, [3, 0, 0, 0])).broken
    assert fault == "The transfers from channel 'dc' come to 14, but it has only 11."


def test_a_backlog_waits_where_the_warehouse_is_empty():
    plan = dcopt.solve(shop(3, {"unmet": "backorder", "penalty": 2}).with_values({"s0.on_hand": -10}))
    assert plan.transfers.tolist() == [[3, 0, 0, 0]]


def test_one_stores_surplus_does_not_stand_in_for_the_others_needs():
    usual, overstocked = (
        dcopt.solve(shop(0, case_pack=1).with_values({"s2.on_hand": each})).purchases.sum() for each in (8, 500)
    )
    assert overstocked == pytest.approx(usual, abs=2)


def test_a_supplier_minimum_is_met_once_for_all_stores():
    items = {"item": ["teapot"], "cost": [14], "price": [29], "min_order": [48], "case_pack": [12], "mean": [1]}
    store = {"supplied_by": "dc", "unmet": "lost", "holding": 0.1, "base_demand": {"distribution": "poisson"}}
    channels = {"dc": {"holding": 0.05, "lead_time": 1}} | dict.fromkeys("abcd", store)
    assert dcopt.solve(dcopt.build(discount=0.999, items=items, channels=channels)).orders.tolist() == [
        [48, 0, 0, 0, 0]
    ]


def test_stock_on_show_draws_more_of_it_to_a_store():
    plain, drawing = (dcopt.solve(shop(60).with_values({"s0.stock_effect.s0": each})) for each in (0, 0.04))
    assert drawing.transfers[0, 0] > plain.transfers[0, 0]
    assert drawing.expected_demand[0, 0] == pytest.approx(6 + 0.04 * drawing.levels[0, 0])


def test_a_warehouse_that_sells_holds_stock_back_for_its_own_customers():
    plan = dcopt.solve(shop(14, price=12, unmet="lost", base_demand=dcopt.Poisson(6)))
    stays = 14 - plan.transfers.sum()
    assert stays == pytest.approx(plan.transfers[0, 0], abs=1)  # the store with the same demand and no stock
    assert plan.service_level[0, 3] == pytest.approx(stats.poisson.cdf(stays, 6))


def test_a_promise_holds_as_far_as_the_warehouse_can_keep_it():
    promise = {"promise": dcopt.ServiceLevel(min=0.995)}
    ample, short = (dcopt.solve(shop(stock, constraints=promise, case_pack=1)) for stock in (40, 20))
    assert ample.service_level[0, :3].min() >= 0.995
    assert ample.purchases.sum() > dcopt.solve(shop(40, case_pack=1)).purchases.sum()
    assert short.transfers.sum() == 20
    assert any("'promise' is not kept" in each for each in short.warnings)


@pytest.mark.parametrize("stock", [9, 30])
def test_prices_of_the_stores_own_limits_allow_for_the_warehouses_stock(stock):
    model = shop(stock + 0.3).with_values({"case_pack": 0, "s0.capacity": 3.5})
    native, general = (dcopt.solve(model, solver=solver) for solver in ("native", "highs"))
    assert native.capacity_price[0, 0] > 0
    assert native.capacity_price == pytest.approx(general.capacity_price, abs=1e-5)


def test_a_plugin_takes_a_warehouse():
    model = dcopt.load(MODELS / "warehouse.toml")
    part = dcopt.cvxpy.formulate(model)
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)
    assert plan.orders == pytest.approx(dcopt.solve(model).orders)


def test_lost_sales_and_packs_cost_far_less_than_in_stores_that_buy_alone():
    network = replace(echelons.drawn(1, "packs"), warehouse_lead_time=1)
    demands = network.demands(20, network.warm_up + 12)
    ours, alone = (network.costs(network.by_dcopt(each), demands, each).mean() for each in (False, True))
    assert ours < 0.6 * alone


def test_a_policy_cannot_take_more_than_the_warehouse_has():
    model = shop(10)
    assert rationed(model, np.array([[9.0, 5, 1, 7]]), model.on_hand).tolist() == [[6, 3, 1, 7]]
    assert rationed(model, np.array([[9.5, 5.5, 5, 0]]), model.on_hand).tolist() == [[4.75, 2.75, 2.5, 0]]
    play = dcopt.simulate(model, [[50, 50, 50, 0]], periods=1, paths=2).plays["levels"]
    assert play.mean_level.sum() == 13


def test_a_store_with_no_transit_loses_no_sales_while_another_waits():
    """The mean time in transit rounds to 1, but most of the stock can be on a shelf at once."""
    drawn = echelons.drawn(0, "lost")
    two = {"mean": np.array([20.0, 12]), "sd": np.array([4.0, 3]), "lead_time": np.array([0, 2])}
    network = replace(drawn, **two, holding=np.ones(2), shortage=np.full(2, 19.0), warehouse_lead_time=2)
    demands = network.demands(20, network.warm_up + 12)
    tuned = network.tuned(network.demands(40, network.warm_up + 20, seed=1))
    assert network.costs(network.by_dcopt(), demands).mean() < 1.04 * network.costs(tuned, demands).mean()


def test_no_step_from_the_best_transfers_gains_without_a_reason():
    model = dcopt.load(MODELS / "warehouse.toml")
    plan = dcopt.solve(model.with_values({"warehouse.on_hand": [24, 3]}))
    gains = [step for steps in plan.explain("kettle").steps.values() for step in steps if step.cost < 0]
    assert gains
    assert all("keeps for its own customers" in step.breaks for step in gains)
