"""What items learn from one another, and histories that once gave absurd orders."""

from pathlib import Path

import effects
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dcopt
from dcopt.fitting.forecasting.pooling import pooled

CASES = Path(__file__).parent.parent / "histories" / "cases"
SHOP = {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 1, "holding": 1, "unmet": "lost"}}}
MONDAYS = pd.date_range("2024-01-01", periods=200, freq="7D")


def case(name, **options):
    fit = dcopt.fit(CASES / name / "history.csv", CASES / name / "prices.toml", **options)
    return fit, dcopt.solve(fit.model)


def table(sales, **columns):
    """From (items, weeks)."""
    items = np.repeat([f"i{each:03}" for each in range(len(sales))], sales.shape[1])
    further = {name: np.broadcast_to(values, sales.shape).ravel() for name, values in columns.items()}
    dates = np.tile(MONDAYS[: sales.shape[1]], len(sales))
    return pd.DataFrame({"date": dates, "item": items, "sales": sales.ravel(), **further})


def said(result, words):
    return any(words in warning for warning in result.warnings)


def doubted(model, words):
    return np.any([np.zeros(model.shape), *(rows for doubt, rows in model.doubts.items() if words in doubt)], 0).ravel()


def means(fit):
    return pd.Series(fit.model.demand.mean.ravel(), fit.model.items)


@pytest.mark.parametrize("name", ["two-spikes", "barcode-as-quantity"])
def test_two_outliers_do_not_hide_each_other(name):
    fit, plan = case(name)
    assert 30 <= plan.orders.item() <= 41
    assert said(fit, "row 22, column 'sales'")
    assert said(fit, "row 52, column 'sales'")
    assert said(plan, "far above all others")


def test_a_barcode_is_named_by_its_own_order_line_even_as_an_items_only_sale():
    lines = table(np.full((3, 30), 2)).assign(order_id=range(90))
    slips = pd.DataFrame({"date": MONDAYS[20], "item": ["i001", "rare"], "sales": 4006381333931, "order_id": 99})
    fit = dcopt.fit(pd.concat([lines, slips]), SHOP, every="week")
    assert dcopt.solve(fit.model).orders.max() <= 5
    assert said(fit, "row 91, column 'sales' (4,006,381,333,931); the history, row 92")


@pytest.mark.parametrize(("name", "most"), [("one-sellout-big-order", 100), ("delisted-item-gets-big-order", 60)])
def test_a_stock_that_went_at_once_brings_no_large_order(name, most):
    _, plan = case(name, stock_at="start")
    assert plan.orders.item() < most
    assert said(plan, "far above all others")


def test_an_estimate_counts_as_some_weeks_of_sales_and_then_fades():
    fit, plan = case("new-item")
    assert means(fit)["new"] == pytest.approx((1 + 30 * 11 / 3) / (1 + 11 / 3), rel=0.01)
    assert said(plan, "counts as some weeks of sales")
    prices = SHOP | {"items": {"item": ["i000"], "distribution": ["poisson"], "mean": [30]}}
    found = [means(dcopt.fit(table(np.resize([9, 11], (1, weeks))), prices)).item() for weeks in (2, 6, 12)]
    assert found == pytest.approx([22.5, 15, 10], rel=0.02)


def test_a_control_leaves_alone_an_item_that_it_never_concerned():
    plain, fit = case("promo-control")[0], case("promo-control", controls=["promo"], at={"promo": 0})[0]
    never = pd.read_csv(CASES / "promo-control" / "history.csv").groupby("item")["promo"].max() == 0
    assert never["soap28"]
    assert means(fit)[never].to_numpy() == pytest.approx(means(plain)[never].to_numpy(), rel=0.05)


@pytest.mark.parametrize("lift", [3, 10])
def test_slow_items_share_what_a_promotion_does(lift):
    rng = np.random.default_rng(0)
    promotion = (rng.random((40, 60)) < 0.05) & (np.arange(40) > 0)[:, None]
    past = table(rng.poisson(2 * np.where(promotion, lift, 1)), promotion=1 * promotion)
    off, on = (dcopt.fit(past, SHOP, controls=["promotion"], at={"promotion": value}).model for value in (0, 1))
    lifts, tried = (on.demand.mean / off.demand.mean).ravel(), promotion.any(axis=1)
    assert np.median(lifts[tried]) == pytest.approx(lift, rel=0.1)
    assert np.quantile(np.abs(lifts[tried] / lift - 1), 0.9) < 0.15  # on their own, by about 0.4 at a lift of 3
    assert lifts[0] > 2.5
    assert doubted(on, "other items' effect").tolist() == (~tried).tolist()


def test_a_shared_column_moves_only_the_items_that_it_concerns():
    rng = np.random.default_rng(0)
    hot, lifts = rng.random(80) < 0.1, np.repeat([1, 2], 20)
    past = table(rng.poisson(20 * lifts[:, None] ** hot), hot=1 * hot)
    assert means(dcopt.fit(past, SHOP, controls=["hot"], at={"hot": 1})).to_numpy() == pytest.approx(
        20 * lifts, rel=0.1
    )


def test_prices_of_any_size_share_an_elasticity():
    rng = np.random.default_rng(0)
    cuts = np.hstack([rng.choice([1, 1, 0.9, 0.7], (30, 60)), np.full((30, 1), 0.7)])
    sales = np.where(np.arange(61) < 60, rng.poisson(10 * cuts**-2), np.nan)
    fit = dcopt.fit(table(sales, price=cuts * rng.lognormal(3, 2, (30, 1))), SHOP, controls=["price"])
    assert means(fit).to_numpy() == pytest.approx(10 / 0.7**2, rel=0.15)


def test_one_items_promotion_is_the_poisson_maximum():
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(150), rng.random(150) < 0.3, rng.normal(0, 1, 150)])
    sales = rng.poisson(np.exp(columns @ [3, 0.7, 0.2]))
    best = optimize.minimize(lambda b: -stats.poisson(np.exp(columns @ b)).logpmf(sales).sum(), [3, 0, 0]).x
    past = table(sales[None], deal=columns[:, 1], heat=columns[:, 2])
    fit = dcopt.fit(past, SHOP, controls=["deal", "heat"], at={"deal": 1, "heat": 1})
    assert means(fit).item() == pytest.approx(np.exp(best.sum()), rel=0.01)


def test_last_christmas_is_used_for_the_gifts_alone():
    fit, _ = case("one-christmas", period="2026-12-14")
    assert means(fit).filter(like="gift").to_numpy() == pytest.approx(200, rel=0.1)
    assert means(fit).filter(like="soap").to_numpy() == pytest.approx(50, rel=0.1)
    assert said(fit, "is expected again")
    assert means(case("one-christmas")[0]).to_numpy() == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize(("weeks", "planned"), [(48, 84), (78, 84), (84, 84), (130, 136)])
def test_a_shared_peak_is_used_however_long_the_history(weeks, planned):
    peak = np.array([1, 2, 3, 3, 1]) @ (np.arange(140) % 52 == np.arange(30, 35)[:, None])
    true = 30 * (1 + np.outer(np.arange(40) < 10, peak))
    past = table(np.random.default_rng(0).poisson(true[:, :weeks]))
    assert means(dcopt.fit(past, SHOP, period=MONDAYS[planned])).to_numpy() == pytest.approx(true[:, planned], rel=0.2)


def test_a_peak_of_one_item_is_not_used_and_the_plan_says_so():
    true = np.full((20, 78), 30)
    true[3, 30:35] = 120
    model = dcopt.fit(table(np.random.default_rng(0).poisson(true)), SHOP, period=MONDAYS[84]).model
    assert model.demand.mean.max() < 45
    assert np.flatnonzero(doubted(model, "none is expected")).tolist() == [3]


def test_a_peak_that_did_not_come_back_is_not_used():
    true = np.full((20, 130), 30)
    true[:10, 30:35] = 120
    fit = dcopt.fit(table(np.random.default_rng(0).poisson(true)), SHOP, period=MONDAYS[136])
    assert means(fit).max() < 45
    assert doubted(fit.model, "none is expected").tolist() == [True] * 10 + [False] * 10


@pytest.mark.parametrize("since", [6, 10, 20])
@pytest.mark.parametrize("before", [1, 30])
def test_a_jump_that_all_items_share_is_no_peak(since, before):
    true = np.repeat([before, 4 * before], [70 - since, since])
    fit = dcopt.fit(table(np.random.default_rng(since).poisson(true, (30, 70))), SHOP)
    assert means(fit).mean() == pytest.approx(4 * before, rel=0.3)


def test_pooling_gives_the_mean_and_spread_that_the_effects_were_drawn_with():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.05, 0.3, 900)
    effect = rng.normal(0.3, 0.08, 900)
    pool = pooled(rng.normal(effect, errors), errors, 1)
    assert (pool.mean, np.sqrt(pool.variance)) == pytest.approx((0.3, 0.08), abs=0.02)
    pool = pooled(rng.normal(effect * (np.arange(900) < 300), errors), errors, 1)
    assert (pool.centre, pool.affected.mean()) == pytest.approx((0.3, 1 / 3), abs=0.05)


def test_a_common_effect_is_found_in_all_items():
    fit, _ = case("common-effect-not-pooled", stock_at="start")
    assert fit.model.stock_effect.ravel() == pytest.approx(0.2, abs=0.03)
    assert fit.mean_effects[0]["low"] < 0.2 < fit.mean_effects[0]["high"]
    assert "The catalogue's mean effects" in str(fit)


@pytest.mark.parametrize("planner", effects.PLANNERS)
def test_forty_periods_show_a_common_effect_and_invent_none(planner):
    fit = effects.fitted(effects.catalogue(100, 0.2, planner)[0])
    assert fit.mean_effects[0]["estimate"] == pytest.approx(0.2, rel=0.25)
    past = effects.catalogue(100, 0, planner)[0]
    for stock in (None, effects.shuffled(past, 0), past["next"]):
        assert not effects.fitted(past, stock).model.stock_effect.any()


def test_planned_gains_are_true_gains():
    found = []
    for seed in range(8):
        past, true = effects.catalogue(seed, 0.2, effects.PLANNERS[seed % 5])
        found.append(effects.profits(past, true, 0.2, effects.fitted(past)))
    lost, planned, gained = np.mean(found, axis=0)
    assert lost < gained
    assert planned == pytest.approx(gained, rel=0.5)


@pytest.mark.parametrize("planner", ["steady", "knows the level"])
def test_items_that_never_sold_say_nothing_of_the_effect(planner):
    past = effects.catalogue(0, 0.2, planner, items=20, periods=120)[0]
    fit = effects.fitted(past.assign(sales=past["sales"] * (past["item"] >= "i0005")))
    assert [each["estimate"] for each in fit.effects[:5]] == [None] * 5
    assert fit.mean_effects[0]["estimate"] == pytest.approx(0.2, rel=0.1)


def test_items_without_the_effect_of_others_get_little_of_it():
    true = np.repeat([0, 0.3], [60, 20])
    used = effects.fitted(effects.catalogue(0, true, periods=80)[0]).model.stock_effect.ravel()
    assert (used[:60].mean(), used[60:].mean()) == pytest.approx((0, 0.3), abs=0.05)  # each shrinks towards the rest


@pytest.mark.parametrize(("items", "weeks"), [(1, 200), (60, 40)])
def test_an_elasticity_is_found_with_its_interval(items, weeks):
    rng = np.random.default_rng(0)
    stock = np.round(300 * rng.lognormal(0, 0.4, (items, weeks)))
    fit = dcopt.fit(table(rng.poisson(60 * (stock / 300) ** 0.25), stock=stock), SHOP, stock_at="start")
    found = fit.elasticities[0] if items == 1 else fit.mean_effects[1]
    assert found["low"] < 0.25 < found["high"] < found["low"] + 0.15
    for each in fit.elasticities:
        assert each["elasticity"] == pytest.approx(0.25, abs=0.05)
        assert each["usual_level"] == pytest.approx(stock.mean(), rel=0.3)
