import numpy as np
import pandas as pd
import pytest
from fitting import within_seen
from histories import EFFECTS, PRICES, history, truth
from scipy import optimize, stats

import dcopt

SHOP = {"discount": 0, "channels": {"store": {"price": 5, "cost": 1, "unmet": "lost"}}}


def shop_history(sales, freq="D", **columns):
    return pd.DataFrame(
        {
            "date": pd.date_range("2025-01-06", periods=len(sales), freq=freq),
            "channel": "store",
            "sales": sales,
            **columns,
        }
    )


def test_the_effect_is_near_the_tobit_maximum():
    rng = np.random.default_rng(0)
    stock = rng.uniform(80, 160, 600)
    sales = np.minimum(90 + 0.2 * stock + rng.normal(0, 15, 600), stock)

    def loss(p):
        demand = stats.norm(p[0] + p[1] * stock, p[2])
        return -np.where(sales == stock, demand.logsf(sales), demand.logpdf(sales)).sum()

    mean, effect, sd = optimize.minimize(loss, [90, 0.2, 15], method="Nelder-Mead", options={"xatol": 1e-6}).x
    fit = dcopt.fit(shop_history(sales, stock=stock), SHOP, controls=[])
    # The fit assumes no family, so it differs from the maximum by a part of the standard error, which is 0.04.
    found, demand = fit.model.stock_effect.item(), fit.model.demand
    assert found == pytest.approx(effect, abs=0.02)
    assert demand.mean.item() + 120 * found == pytest.approx(mean + 120 * effect, rel=0.003)
    assert demand.quantile(stats.norm.cdf(1)).item() - demand.mean.item() == pytest.approx(sd, rel=0.05)
    assert np.polyfit(stock, sales, 1)[0] > 0.4  # least squares is fooled


@pytest.mark.parametrize("noise", ["normal", "uniform"])
def test_intervals_cover_and_plans_lose_little(noise):
    covered, lost = [], []
    for seed in range(15):
        fit = dcopt.fit(history(noise, seed), PRICES)
        covered += [each["low"] <= true <= each["high"] for each, true in zip(fit.effects, EFFECTS.flat, strict=True)]
        result = dcopt.evaluate(within_seen(truth(noise, 2), fit.model), dcopt.solve(within_seen(fit.model, fit.model)))
        lost.append(result.regret / result.optimum.profit)
    assert fit.period == "2025-12-31"  # a Wednesday
    assert np.mean(covered) >= 0.87  # 95%, less three standard errors
    assert np.mean(lost) < 0.01


def test_stock_that_follows_the_weekday_is_no_effect():
    histories = [history("gamma", seed, effects=0 * EFFECTS) for seed in range(5)]
    assert not any(dcopt.fit(each, PRICES).model.stock_effect.any() for each in histories)
    assert dcopt.fit(histories[0], PRICES, controls=[]).model.stock_effect.any()


def test_the_period_and_a_control_column_set_the_demand():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(50, 150, 700)
    demand = forecast * (1 + (np.arange(700) % 7 == 5) / 3) + rng.normal(0, 5, 700)
    stock = 1.15 * forecast + rng.normal(0, 10, 700)
    past = shop_history(np.minimum(demand, stock), stock=stock, forecast=forecast)
    controls = ["weekday", "forecast"]
    for period, mean in (("2026-12-07", 120), ("12 December 2026", 160)):
        fit = dcopt.fit(past, SHOP, controls=controls, period=period, at={"forecast": 120})
        assert fit.model.demand.mean.item() == pytest.approx(mean, abs=6)
        assert not fit.model.stock_effect.any()
    ahead = pd.concat([past, pd.DataFrame({"date": [pd.Timestamp("2026-12-07")], "channel": "store", "forecast": 70})])
    assert dcopt.fit(ahead, SHOP, controls=controls).model.demand.mean.item() == pytest.approx(70, abs=2)
    assert "its mean is used" in dcopt.fit(past, SHOP, controls=controls).warnings[-1]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda h: h.drop(columns="stock"), "no stock levels"),
        (lambda h: h.assign(stock=5000), "constant"),
        (lambda h: h.assign(stock=5000 + 10 * h["date"].dt.day_of_week), "follows the controls"),
        (lambda h: h.assign(stock=5000 + h["date"].dt.day), "move together"),
        (lambda h: h[:24], "too few periods"),
        (lambda h: h[:2], "constant"),
    ],
)
def test_what_the_data_cannot_tell_is_zero_and_said(change, reason):
    fit = dcopt.fit(change(history(days=200)), PRICES)
    assert not fit.model.stock_effect.any()
    assert all(reason in each["reason"] for each in fit.effects)
    assert any(reason in warning for warning in fit.warnings)
    assert dcopt.solve(fit.model).levels.min() > 100


@pytest.mark.parametrize(
    "demand", [stats.nbinom(0.5, 0.25), stats.poisson(0.3), stats.lognorm(0.9, scale=50), stats.gamma(1.5, scale=40)]
)
def test_skewed_and_intermittent_demand_keeps_its_shape_under_sell_outs(demand):
    rng = np.random.default_rng(0)
    stock = np.ceil(demand.ppf(rng.uniform(0.5, 0.99, 2000))) + 1
    fit = dcopt.fit(shop_history(np.minimum(demand.rvs(2000, rng), stock), stock=stock), SHOP, controls=[])
    points = demand.ppf([0.02, 0.1, 0.5, 0.9]) + 1e-9
    assert fit.model.demand.cdf(points[:, None, None]).ravel() == pytest.approx(demand.cdf(points), abs=0.025)
    assert fit.model.demand.cdf(-1e-6).item() == 0


def test_weeks_out_of_stock_are_not_weeks_without_demand():
    rng = np.random.default_rng(0)
    stocked = rng.random(400) < 0.6
    fit = dcopt.fit(shop_history(rng.poisson(4, 400) * stocked, "7D", in_stock=stocked), SHOP)
    assert fit.model.demand.mean.item() == pytest.approx(4, abs=0.3)
    assert (fit.controls, fit.rows[0]["sold_out"]) == ((), 1 - stocked.mean())


def test_backorders_are_not_censored():
    sales = np.random.default_rng(0).normal(100, 10, 500)
    waiting = {"discount": 0.9, "channels": {"store": {"price": 5, "cost": 1, "unmet": "backorder"}}}
    fit = dcopt.fit(shop_history(sales, stock=90), waiting, controls=[])
    assert (fit.model.demand.mean.item(), fit.rows[0]["sold_out"]) == (pytest.approx(sales.mean(), abs=0.1), 0)


def test_a_catalogue_is_fitted_item_by_item_and_saved(tmp_path):
    one, other = (
        history(days=300).assign(item="007"),
        history("gamma", 1, 300).query("channel == 'store'").assign(item="=b"),
    )
    fit = dcopt.fit(pd.concat([other, one]).sample(frac=1, random_state=0), PRICES)
    alone = dcopt.fit(one, PRICES).model
    # Newton's method stops for all series at once, within a tenth of a standard error.
    assert fit.model.stock_effect[fit.model.items.index("007")] == pytest.approx(alone.stock_effect[0], abs=0.004)
    dcopt.save(fit.model, tmp_path / "fitted.toml")
    assert dcopt.load(tmp_path / "fitted.toml").to_frame().equals(fit.model.to_frame())


def test_solve_warns_outside_the_stock_levels_seen():
    fit = dcopt.fit(shop_history(np.minimum(np.random.default_rng(0).normal(100, 20, 300), 100), stock=100), SHOP)
    plan = dcopt.solve(fit.model)
    assert plan.levels.item() > 105
    assert "outside the stock levels that the fit saw, 100 to 100" in plan.warnings[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda h: pd.concat([h, h[:1]]), {}, "row 41.*has the date 2024-01-01 in .*row 1"),
        (lambda h: h.assign(sales=h["sales"].where(h.index != 3)), {}, "row 4, column 'sales': the cell is empty"),
        (lambda h: h.replace("online", "onlin"), {}, "no channel 'onlin'. Did you mean 'online'"),
        (lambda h: h[::2], {}, "no rows for channel 'online'"),
        (lambda h: h.assign(in_stock="maybe"), {}, "neither true nor false"),
        (lambda h: h.drop(columns="sales"), {}, "no column 'sales'"),
        (lambda h: h, {"controls": ["wekday"]}, "Did you mean 'weekday'"),
        (lambda h: h, {"at": {"rain": 1}}, "not a column among the controls"),
        (lambda h: h, {"period": "soon"}, "period must be a date"),
        (lambda h: h, {"columns": {"stock": "Shelf"}}, "header 'Shelf', which no table has"),
    ],
)
def test_bad_histories_are_named(change, options, message):
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.fit(change(history(days=20)), PRICES, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("step", "odd"), [(6, None), (0.25, None), (1, 0.5)])
def test_sales_in_packs_are_counts_of_packs(step, odd, seed):
    sales = step * np.minimum(np.random.default_rng(seed).poisson(2, 364), 3.0)
    sales[0] = odd or sales[0]
    fit = dcopt.fit(shop_history(sales, stock=3 * step), SHOP, controls=[])
    assert fit.model.demand.mean.item() == pytest.approx(2 * step, rel=0.12)


@pytest.mark.parametrize(("mean", "days", "closed"), [(20, 60, 0), (50, 364, 12)])
def test_short_histories_and_closed_days_invent_no_tail(mean, days, closed):
    levels = []
    for seed in range(10):
        sales = np.minimum(np.random.default_rng(seed).poisson(mean, days), mean + 2)
        sales[: 30 * closed : 30] = 0
        fit = dcopt.fit(shop_history(sales, stock=mean + 2), SHOP)
        assert any("taken as closed" in warning for warning in fit.warnings) == bool(closed)
        levels.append(dcopt.solve(fit.model).levels.item())
    assert levels == pytest.approx([stats.poisson(mean).ppf(0.8)] * 10, rel=0.25)


@pytest.mark.parametrize(
    ("freq", "periods", "following"),
    [
        ("ME", 14, "2026-03-31"),
        ("MS", 14, "2026-04-01"),
        ("QS", 4, "2026-04-01"),
        ("28D", 3, "2025-03-31"),
        ("B", 20, "2025-02-03"),
    ],
)
def test_the_next_period_follows_the_rhythm_of_the_dates(freq, periods, following):
    fit = dcopt.fit(shop_history(np.arange(periods) + 20, freq), SHOP)
    assert fit.period == following
    assert not any("no row" in warning for warning in fit.warnings)


def test_days_left_out_of_a_history_are_pointed_out():
    whole = shop_history(np.random.default_rng(0).poisson(0.3, 200))
    stopped = pd.concat([whole.assign(item="a"), whole[:100].assign(item="b")])
    for table in (whole.query("sales > 0"), stopped):
        fit = dcopt.fit(table, SHOP)
        assert any("some periods have no row" in warning for warning in fit.warnings)
        assert fit.controls == ("weekday",)


def test_a_control_far_outside_its_history_is_refused():
    with pytest.raises(dcopt.InputError, match=r"promo = 100 .* far outside"):
        dcopt.fit(shop_history(np.arange(50), promo=np.arange(50) % 2), SHOP, controls=["promo"], at={"promo": 100})


def test_a_control_of_too_many_words_is_refused():
    words = [f"{first}{second}" for first in "abcdefgh" for second in "abcdefgh"]
    past = shop_history(np.arange(128) % 5 + 3, weather=words * 2)
    with pytest.raises(dcopt.InputError, match="'weather' has 64 different words, and the limit is 60"):
        dcopt.fit(past, SHOP, controls=["weather"])
