"""A seeded slice of the differential test, and proof that its oracle can tell right from wrong."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from differential import oracle
from differential.draws import FAMILIES, draw, draw_demand
from differential.shop import Law
from differential.trial import REGRESSIONS, ROUTES, judge, regression, trial
from scipy import integrate
from support import needs

import dcopt

GENERAL = [route for route in ROUTES if route not in ("default", "native")]


@pytest.mark.parametrize("seed", range(1000, 1012))
def test_no_route_is_wrong_on_a_mixed_catalogue(seed):
    """The general solvers take turns, and only on the smaller draws, to keep the slice short."""
    shop = draw(seed).shop
    general = ["highs", "pyomo"] if shop.integer else GENERAL
    routes = ["default"] + [general[seed % len(general)]] * (shop.item.size <= 20)
    verdicts = trial(draw(seed), routes)
    assert "default" in verdicts
    assert {route: each for route, each in verdicts.items() if each[0] not in ("right", "unproved")} == {}


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("millions-in-packs-a", "refine-cvxpy"),
        ("millions-in-packs-b", "refine-cvxpy"),
        ("millions-in-packs-c", "refine-cvxpy"),
        ("millions-in-packs-d", "highs"),
    ],
)
def test_with_millions_in_packs_the_bound_of_fractions_holds(name, route):
    verdicts = trial(regression(name), ["default", route])
    assert verdicts["default"][0] == "right"
    assert verdicts[route][0] in ("right", "unproved")


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("a-lot-overshoots-a-floor", "default"),
        ("packs-seen-through-shortage", "default"),
        ("cvar-in-countless-packs", "default"),
        pytest.param("prices-not-unique", "ipopt", marks=needs("ipopt")),
        pytest.param("large-duals", "ipopt", marks=needs("ipopt")),
    ],
)
def test_a_hard_model_is_proved(name, route):
    assert trial(regression(name), ["default", route])[route][:2] == ("right", "")


def test_no_false_proof_is_passed_on_through_pyomo():
    assert trial(regression("false-pyomo-proof"), ["default", "refine-pyomo"])["refine-pyomo"][0] in (
        "right",
        "unproved",
    )


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"constant", "samples"}))
def test_the_oracles_shortage_is_the_area_under_the_tail(family):
    law = Law(**draw_demand(np.random.default_rng(1), 7.0, family))
    for z in (-2, 3.3, 9.5):
        if law.counts:
            area = np.maximum(np.arange(2000) - z, 0) @ law.family.pmf(np.arange(2000), *law.arguments)
        else:
            area = integrate.quad(lambda x: 1 - law.cdf(x), z, 50, points=[0, 10, 12], limit=200)[0]
            area += integrate.quad(lambda x: 1 - law.cdf(x), 50, np.inf)[0]
        assert law.shortage(z) == pytest.approx(area, abs=1e-6)


def test_the_oracle_sees_a_small_item_that_is_a_little_off():
    caught = 0
    for drawn in map(draw, range(40)):
        shop = drawn.shop
        if drawn.feasible and not drawn.keys["constraints"] and shop.item.max() > 1:
            plan = dcopt.solve(dcopt.build(**drawn.keys), scenarios=drawn.scenarios)
            levels = plan.levels[shop.item, shop.channel]
            more = levels + np.where(shop.case_pack > 0, shop.case_pack, 1) * np.ceil(shop.size)
            rows = np.flatnonzero((more <= shop.highest) & (shop.min_order == 0))
            row, off = rows[np.argmin(shop.stakes[rows])], plan.levels.copy()
            off[shop.item[row], shop.channel[row]] = more[row]
            verdicts = judge(shop, {"right": plan, "off": replace(plan, levels=off)})
            assert (verdicts["right"][0], verdicts["off"][0]) == ("right", "wrong")
            caught += "forgoes" in verdicts["off"][1]
    assert caught >= 2  # the total could not have shown these


def test_the_oracle_sees_a_broken_limit():
    drawn = next(each for each in map(draw, range(40)) if each.feasible and each.shop.limits and not each.shop.integer)
    free = dcopt.solve(dcopt.build(**drawn.keys | {"constraints": {}}), scenarios=drawn.scenarios)
    assert "is broken by" in oracle.broken(drawn.shop, free.levels[drawn.shop.item, drawn.shop.channel])[0]


def test_the_fifth_digit_of_a_price_does_not_condemn_a_plan():
    """Profit is straight in one level here, which a fill rate draws to 69 times its demand."""
    assert {verdict[0] for verdict in trial(regression("straight-profit"), ["default", "refine-cvxpy"]).values()} == {
        "right"
    }


def test_what_a_rough_solve_left_of_an_equality_does_not_stay_in_the_trust_regions():
    assert trial(regression("residual-of-an-equality"), ["refine-cvxpy"])["refine-cvxpy"][:2] == ("right", "")


def test_rounding_on_levels_of_millions_is_not_taken_for_infeasibility():
    assert trial(regression("rounding-on-millions"), ["native"])["native"][:2] == ("right", "")


def test_a_level_with_far_to_go_leaves_the_gap_unknown():
    assert trial(regression("level-with-far-to-go"), ["refine-cvxpy"])["refine-cvxpy"][0] != "wrong"


def test_a_settled_group_keeps_its_prices_while_another_needs_many_trust_regions():
    model = dcopt.build(**regression("prices-at-many-scales").keys)
    native, general = (dcopt.solve(model, solver=each).constraints for each in ("native", "clarabel"))
    assert [general[name].shadow_price for name in native] == pytest.approx(
        [each.shadow_price for each in native.values()], rel=1e-3
    )


@pytest.mark.parametrize("route", ["refine-pyomo", pytest.param("refine-ecos", marks=needs("ecos"))])
def test_cheap_items_count_towards_a_cvar_floor_of_many_millions(route):
    assert trial(regression("cheap-items-in-cvar"), ["default", route])[route][:2] == ("right", "")


def test_they_count_in_a_users_own_solve_too():
    drawn = regression("cheap-items-in-one-solve")
    model = dcopt.build(**drawn.keys)
    part = dcopt.cvxpy.formulate(model, scenarios=drawn.scenarios)
    value = cp.Problem(cp.Maximize(part.profit), part.constraints).solve(solver="HIGHS")
    assert value == pytest.approx(dcopt.solve(model, scenarios=drawn.scenarios).objective, rel=1e-8)


def test_an_entry_that_the_solver_drops_counts_in_its_items_gap(monkeypatch):
    monkeypatch.setattr("dcopt.program.program._MOST_MAGNIFIED", 1)
    assert trial(regression("cheap-items-in-cvar"), ["default", "refine-pyomo"])["refine-pyomo"][:2] == ("right", "")


@pytest.mark.parametrize(
    ("name", "route"), [("scenario-shortages-a", "default"), ("scenario-shortages-b", "refine-cvxpy")]
)
def test_a_trust_region_starts_from_each_scenarios_true_shortage(name, route):
    assert trial(regression(name), ["default", route])[route][:2] == ("right", "")


@pytest.mark.parametrize("path", sorted(REGRESSIONS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_regression_is_a_model_file(path):
    loaded, built = dcopt.load(path), dcopt.build(**regression(path.stem).keys)
    assert loaded.to_frame().equals(built.to_frame())
    assert dict(loaded.constraints) == dict(built.constraints)
