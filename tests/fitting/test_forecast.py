import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dcopt
from dcopt.fitting.forecasting.smoothing import smoothed
from dcopt.fitting.forecasting.spread import at_least, beyond

CASES = Path(__file__).parent.parent / "histories" / "shops"
WEEK = np.array([0.7, 0.8, 0.9, 1, 1.2, 1.8, 0.6])


def shop(**keys):
    return {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 1, "holding": 1, "unmet": "lost", **keys}}}


def table(sales, freq="D", **columns):
    """From (periods,) or (items, periods), starting on a Monday."""
    sales = np.atleast_2d(sales)
    dates = pd.date_range("2024-01-01", periods=sales.shape[1], freq=freq)
    items = np.repeat([f"i{each:03}" for each in range(len(sales))], dates.size)
    further = {name: np.broadcast_to(values, sales.shape).ravel() for name, values in columns.items()}
    return pd.DataFrame({"date": np.tile(dates, len(sales)), "item": items, "sales": sales.ravel(), **further})


def case(name, holding=0.2, **options):
    prices = shop(price=10, cost=6, holding=holding) | {"discount": 0.999}
    fit = dcopt.fit(CASES / f"{name}.csv", prices, **options)
    return fit, dcopt.solve(fit.model)


def means_ahead(model, periods):
    return np.array([model.in_period(period + 1).demand.mean.ravel() for period in range(periods)]).T


@pytest.mark.parametrize("name", ["level-shift", "growth-as-stock-effect"])
def test_demand_that_rose_to_sixty_is_sixty(name):
    fit, plan = case(name)
    assert plan.expected_demand.item() == pytest.approx(60, abs=3)
    assert not fit.model.stock_effect.any()


def test_slow_and_dead_items_order_nothing_and_the_plan_says_why():
    fit, plan = case("absent-days")
    orders = dict(zip(fit.model.items, plan.orders.ravel(), strict=True))
    assert orders == {"fast": pytest.approx(stats.poisson(20).ppf(0.95), abs=2), "slow": 0, "gone": 0}
    assert any("'gone'" in warning and "sales have stopped" in warning for warning in plan.warnings)


@pytest.mark.parametrize(
    "options", [{}, {"missing": "unknown"}, {"missing": "unknown", "controls": ["weekday", "trend"]}]
)
def test_one_bulk_order_does_not_set_the_plan(options):
    _, plan = case("lognormal-blowup", holding=0.02, period="2025-02-09", **options)
    assert 24 < plan.levels.item() < 1500


def test_smoothing_is_the_weighted_mean_of_the_periods_seen():
    sales = pd.Series(np.random.default_rng(0).poisson(5, 60)).where(lambda each: each.index % 4 != 1)
    found = smoothed(sales.fillna(0).to_numpy()[:, None], sales.notna().to_numpy(float)[:, None], [2, 9])
    for path, half_life in zip(found, (2, 9), strict=True):
        assert path[1:, 0] == pytest.approx(sales.ewm(halflife=half_life).mean())


@pytest.mark.parametrize(("least", "mean", "excess"), [(1, 0.3, 2), (25, 20, 0.5), (3, 20, 4)])
def test_demand_beyond_a_sell_out_has_the_moments_of_the_tail(least, mean, excess):
    counts = np.arange(least, 2000)
    mass = stats.nbinom(mean / excess, 1 / (1 + excess)).pmf(counts)
    expected = np.average(counts, weights=mass)
    found = np.ravel(beyond(*np.array([[least], [mean], [excess]], float)))
    assert found == pytest.approx([expected, np.average((counts - expected) ** 2, weights=mass)])


def test_summed_tails_are_those_of_the_negative_binomial():
    rng = np.random.default_rng(0)
    counts, means, excess = rng.integers(1, 120, 5000), rng.lognormal(2, 2, 5000), rng.lognormal(-1, 2, 5000)
    expected = stats.nbinom(means / excess, 1 / (1 + excess)).sf(counts - 1)
    assert at_least(1.0 * counts, means, excess) == pytest.approx(expected, rel=1e-8, abs=1e-200)


def test_steady_demand_gets_no_decay_and_no_season():
    sales = np.random.default_rng(0).negative_binomial(4, 0.25, (200, 150))
    fit = dcopt.fit(table(sales, "7D"), shop())
    assert fit.to_frame()["half_life"].isna().mean() > 0.98
    assert np.median(fit.model.demand.mean.ravel() / sales.mean(axis=1)) == pytest.approx(1, abs=0.001)
    assert np.median(fit.model.demand.quantile(0.9)) == pytest.approx(stats.nbinom(4, 0.25).ppf(0.9), abs=1)


@pytest.mark.parametrize(
    "means",
    [
        np.repeat([20, 60], [300, 65]),
        np.repeat([60, 20], [335, 30]),
        np.linspace(20, 60, 365),
        np.linspace(60, 20, 365),
    ],
)
@pytest.mark.parametrize("cover", [1.15, 3])
def test_a_level_that_stock_follows_is_found_and_is_no_effect(means, cover):
    rng = np.random.default_rng(0)
    stock = np.round(cover * means * rng.uniform(0.9, 1.1, (30, means.size)))
    model = dcopt.fit(table(np.minimum(rng.poisson(means, stock.shape), stock), stock=stock), shop()).model
    assert np.sqrt(np.mean((model.demand.mean / means[-1] - 1) ** 2)) < 0.08
    assert not model.stock_effect.any()


def test_a_true_effect_is_found_while_demand_grows():
    rng = np.random.default_rng(0)
    means = np.linspace(20, 60, 500)
    stock = np.round(means * rng.uniform(2, 5, 500))
    fit = dcopt.fit(table(rng.poisson(means + 0.1 * stock), stock=stock), shop())
    assert fit.model.stock_effect.item() == pytest.approx(0.1, abs=0.025)
    assert fit.model.demand.mean.item() == pytest.approx(60, abs=7)


def test_an_effect_that_pays_without_end_stops_at_the_stock_seen():
    rng = np.random.default_rng(0)
    stock = rng.integers(100, 300, 200)
    plan = dcopt.solve(dcopt.fit(table(rng.poisson(10 + 0.3 * stock), stock=stock), shop(holding=0.1)).model)
    assert plan.levels.item() == stock.max()
    assert any("pay without end" in warning for warning in plan.warnings)


def test_slow_movers_share_a_yearly_peak_and_a_new_item_borrows_it():
    rng = np.random.default_rng(0)
    pattern = np.where(np.arange(156) % 52 >= 48, 3.0, 1.0)
    sales = rng.poisson(pattern[:151], (150, 151)).astype(float)
    sales[0] = np.append(np.full(131, np.nan), rng.poisson(4, 20))
    ahead = means_ahead(dcopt.fit(table(sales, "7D").dropna(), shop(lead_time=2)).model, 3)
    assert ahead[1:].mean(axis=0) == pytest.approx(pattern[151:154], rel=0.2)
    assert ahead[0, 2] > 2 * ahead[0, 0]


def test_goods_of_one_season_are_not_dead_out_of_it():
    selling = np.arange(140) % 52 >= 36
    sales = np.random.default_rng(0).poisson(30, 140) * selling
    fit = dcopt.fit(table(sales, "7D"), shop(), period=pd.Timestamp("2024-01-01") + pd.Timedelta(weeks=145))
    assert fit.model.demand.mean.item() == pytest.approx(30, rel=0.3)


def test_zeros_before_a_launch_are_no_part_of_the_mean():
    sales = np.append(np.zeros(90), [9, 12, 8, 11, 10])
    plan = dcopt.solve(dcopt.fit(table(sales, "7D"), shop()).model)
    assert plan.expected_demand.item() == pytest.approx(10, abs=0.5)
    assert any("too few periods" in warning for warning in plan.warnings)


@pytest.mark.parametrize("controls", [None, ["weekday", "trend"]])
@pytest.mark.parametrize("sundays_listed", [False, True])
def test_the_model_covers_each_day_until_the_order_arrives(controls, sundays_listed, tmp_path):
    pattern = 50 * WEEK * (np.arange(7) < 6)
    past = table(np.random.default_rng(0).poisson(np.resize(pattern, 368)))
    fit = dcopt.fit(past if sundays_listed else past.query("sales > 0"), shop(lead_time="4 days"), controls=controls)
    dcopt.save(fit.model, tmp_path / "fitted.toml")
    model = dcopt.load(tmp_path / "fitted.toml")
    assert (model.period, fit.period) == ("day", "2025-01-03")
    assert means_ahead(model, 5)[0] == pytest.approx(pattern[[4, 5, 6, 0, 1]], rel=0.07, abs=1e-6)


def test_a_column_sets_each_period_until_the_order_arrives():
    rng = np.random.default_rng(0)
    promotion = np.append(rng.integers(0, 2, 150), [0, 0, 1])
    sales = np.append(rng.poisson(20 + 30 * promotion[:150]), [np.nan] * 3)
    fit = dcopt.fit(table(sales, "7D", promotion=promotion), shop(lead_time=2), controls=["promotion"])
    assert means_ahead(fit.model, 3)[0] == pytest.approx([20, 20, 50], rel=0.07)


@pytest.mark.parametrize(("before", "now"), [(60, 20), (20, 60), (1, 4)])
def test_a_promotion_multiplies_the_level_that_demand_has_now(before, now):
    rng = np.random.default_rng(1)
    promotion = rng.random(200) < 0.2
    sales = rng.poisson(np.repeat([before, now], [150, 50]) * (1 + 1.5 * promotion), (8, 200))
    fit = dcopt.fit(table(sales, promotion=1 * promotion), shop(), controls=["promotion"], at={"promotion": 1})
    assert fit.model.demand.mean.mean() == pytest.approx(2.5 * now, rel=0.1)
    assert fit.model.demand.mean.min() > 1.4 * now


@pytest.mark.parametrize("least", [-10, 2, 30])
def test_under_a_stock_effect_the_lead_time_keeps_its_mean_and_variance(least):
    rng, means = np.random.default_rng(0), least + np.array([0, 5, 10, 10, 20, 40, 30])
    stock = rng.integers(200, 400, 140)
    sales = np.resize(means, 140) + 0.2 * stock + rng.normal(0, 2, 140)
    model = dcopt.fit(table(sales, stock=stock), shop(lead_time=5)).model
    periods = [model.in_period(period + 1).demand for period in range(6)]
    drawn = 6 * 300 * (model.stock_effect.item() - 0.2)
    assert sum(each.mean.item() for each in periods) + drawn == pytest.approx(means[:6].sum(), abs=4)
    chances = (np.arange(200)[:, None, None] + 0.5) / 200
    # The fit takes the spread to grow with the mean, and widens it by the summed errors. Each can add a fifth here.
    assert sum(each.quantile(chances).var() for each in periods) == pytest.approx(6 * 2**2, rel=0.5)


@pytest.mark.parametrize("weeks", [48, 53])
def test_a_trend_beside_the_months_of_one_year_does_not_run_away(weeks):
    """After 48 weeks comes a month that was never seen, and after 53 one that was seen only at the trend's start."""
    sales = np.random.default_rng(0).normal(100, 15, (4, weeks))
    fit = dcopt.fit(table(sales, "7D"), shop(), controls=["trend", "month"])
    assert fit.model.demand.mean.ravel() == pytest.approx([100] * 4, abs=12)


def test_a_control_that_closes_the_shop_leaves_no_demand():
    holiday = np.append(np.arange(100) % 10 == 3, [1, 0, 1])
    sales = np.append(np.random.default_rng(0).poisson(30 * (1 - holiday[:100])), [np.nan] * 3)
    fit = dcopt.fit(table(sales, holiday=holiday), shop(lead_time=2), controls=["holiday"])
    assert means_ahead(fit.model, 3)[0] == pytest.approx([0, 30, 0], rel=0.05, abs=1e-6)
    assert not any("has no value" in warning for warning in fit.warnings)


def test_a_promotion_that_an_item_never_had_is_pointed_out():
    promotion = np.outer([0, 1], np.arange(40) % 5 == 0)
    past = table(np.random.default_rng(0).poisson(20 + 20 * promotion), "7D", promotion=promotion)
    for value in (0, 1):
        fit = dcopt.fit(past, shop(), controls=["promotion"], at={"promotion": value})
        assert any("has no value" in warning for warning in fit.warnings) == value


def test_an_unknown_control_is_taken_at_its_mean_for_such_a_day():
    rng = np.random.default_rng(0)
    visitors = np.resize(100 * WEEK, 145) + rng.normal(0, 10, 145)
    fit = dcopt.fit(table(visitors + rng.normal(0, 3, 145), visitors=visitors), shop(), controls="weekday,visitors")
    assert fit.model.demand.mean.item() == pytest.approx(180, abs=8)


def test_an_item_whose_rows_stopped_long_ago_is_pointed_out_in_the_plan():
    past = table(np.random.default_rng(0).poisson([[1], [30]], (2, 40)), "7D")
    for missed, warned in ((2, False), (20, True)):
        plan = dcopt.solve(dcopt.fit(past[:-missed], shop()).model)
        assert any("'i001'" in warning and "rows stop early" in warning for warning in plan.warnings) == warned


def test_the_spread_is_that_of_errors_over_the_whole_lead_time():
    """A wandering level puts the same error into every period, which one-step errors would miss."""
    rng = np.random.default_rng(0)
    sales = rng.poisson(100 * np.exp(np.cumsum(rng.normal(0, 0.06, (600, 56)), axis=1)))
    model = dcopt.fit(table(sales[:, :50], "7D"), shop(lead_time=5, unmet="backorder", penalty=9)).model
    plan = dcopt.solve(model)
    assert np.mean(sales[:, 50:].sum(axis=1) <= plan.orders.ravel()) == pytest.approx(0.9, abs=0.04)


def test_cross_effects_are_dropped_between_channels_with_different_lead_times(tmp_path):
    root = Path(__file__).parents[2] / "models"
    shutil.copy(root / "prices.toml", tmp_path)
    with (tmp_path / "prices.toml").open("a") as file:
        file.write("\nlead_time = 2\n")
    fit = dcopt.fit(root / "history.csv", tmp_path / "prices.toml")
    assert [each["reason"] for each in fit.effects[1:3]] == ["the two channels have different lead times"] * 2
    assert dcopt.solve(fit.model).orders.min() > 0


def test_an_item_with_no_history_orders_nothing_and_says_so():
    prices = shop() | {"items": pd.DataFrame({"item": ["i000", "new"], "channel": "store"})}
    plan = dcopt.solve(dcopt.fit(table(np.arange(30) % 3 + 5), prices).model)
    assert (plan.orders.ravel() > 0).tolist() == [True, False]
    assert any("'new'" in warning and "no rows" in warning for warning in plan.warnings)


@pytest.mark.parametrize("periods", [1, 2, 6, 30, 120])
def test_no_plan_lies_far_beyond_anything_sold(periods):
    rng = np.random.default_rng(periods)
    means = 10 ** rng.uniform(-1.5, 4, (80, 1)) * rng.lognormal(0, rng.uniform(0, 2.5, (80, 1)), (80, periods))
    sales = rng.poisson(means) * rng.choice([1, 1, 6, 0.37], (80, 1))
    stocked = rng.random(sales.shape) < rng.choice([0.1, 0.8, 1], (80, 1))
    model = dcopt.fit(table(sales, in_stock=stocked), shop(holding=0.1), missing="unknown").model
    assert np.all(dcopt.solve(model).levels.ravel() <= 3 * sales.max(axis=1) + 6)
