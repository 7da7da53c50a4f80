"""Blocks, threads and single precision make a fit quick, and must not show in what it gives."""

import logging
import threading

import fitting_speed
import numpy as np
import pandas as pd
import pytest

import dcopt
from dcopt.common import threads
from dcopt.fitting.forecasting import levels, seasons, smoothing

SHOP = {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 1, "holding": 1, "unmet": "lost"}}}


@pytest.fixture(autouse=True)
def threads_for_any_size(monkeypatch):
    monkeypatch.setattr(threads, "_FEWEST_CELLS", 0)


def figures(fit):
    demand = fit.model.base_demand
    estimates = np.array([each["estimate"] for each in fit.effects], float)
    return np.concatenate([demand.mean.ravel(), demand.shortage(demand.mean).ravel(), np.nan_to_num(estimates)])


def test_a_fit_is_the_same_in_blocks_and_on_any_number_of_threads(monkeypatch):
    past = fitting_speed.promoted(fitting_speed.history(40, stock=True))
    whole = figures(dcopt.fit(past, SHOP, controls=["promo"]))
    monkeypatch.setattr(smoothing, "_CELLS", 1000)
    shared = figures(dcopt.fit(past, SHOP, controls=["promo"]))
    monkeypatch.setattr(threads, "_MOST_THREADS", 1)
    assert np.array_equal(figures(dcopt.fit(past, SHOP, controls=["promo"])), shared)
    assert shared == pytest.approx(whole, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("scale", [1, 10**3, 10**6])
def test_single_precision_chooses_as_double_does(monkeypatch, scale):
    rng = np.random.default_rng(0)
    past = fitting_speed.history(30, stock=False)
    past["sales"] = rng.poisson(scale * np.where(past["item"] < "SKU000005", 1, past["sales"]))  # five hardly vary
    quick = figures(dcopt.fit(past, SHOP))
    for module in (levels, seasons, smoothing):
        monkeypatch.setattr(module, "single", np.asarray)
    assert quick == pytest.approx(figures(dcopt.fit(past, SHOP)), rel=1e-3)


def test_single_precision_keeps_the_level_through_a_long_gap(monkeypatch):
    rng = np.random.default_rng(0)
    sales = rng.poisson(30 * np.exp(np.cumsum(rng.normal(0, 0.15, 400))))
    past = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=400), "sales": sales, "in_stock": True})
    past.loc[60:340, ["sales", "in_stock"]] = 0, False
    quick = figures(dcopt.fit(past, SHOP))
    monkeypatch.setattr(levels, "single", np.asarray)
    assert quick == pytest.approx(figures(dcopt.fit(past, SHOP)), rel=1e-4)


def test_a_replay_is_the_same_on_one_thread_and_leaves_none_running(monkeypatch):
    past, before = fitting_speed.history(8, stock=True), threading.active_count()
    shared = dcopt.backtest(past, SHOP, periods=4)
    with pytest.raises(dcopt.InputError, match=r"in the period 2025-12-01: .*'holiday'"):
        dcopt.backtest(past, SHOP, periods=4, controls=["holiday"])
    assert threading.active_count() == before
    monkeypatch.setattr(threads, "_MOST_THREADS", 1)
    assert np.array_equal(dcopt.backtest(past, SHOP, periods=4).orders["dcopt"], shared.orders["dcopt"])


def test_a_fit_shows_its_steps_and_a_replay_its_periods(caplog):
    caplog.set_level(logging.INFO, "dcopt")
    past = fitting_speed.history(3, stock=False)
    dcopt.fit(past, SHOP)
    assert "fitting the demand of 3 series" in caplog.messages
    caplog.clear()
    dcopt.backtest(past, SHOP, periods=2)
    assert "period 2 of 2" in caplog.text
    assert "fitting" not in caplog.text
