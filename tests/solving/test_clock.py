"""The clock changes a plan only through `time_limit`. These tests bring clocks of their own, and time nothing."""

import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest
import shop

import dcopt
from dcopt.common import clock
from dcopt.reading.options import Reading


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes so many seconds."""

    def ticking(seconds):
        looks = itertools.count()
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: seconds * next(looks)))

    return ticking


def catalogue(items, suppliers):
    rows = shop.table(items, packs=True, suppliers=suppliers)
    free = dcopt.solve(model := shop.model(rows))
    spend = np.sum(model.cost * free.orders)
    return shop.model(
        rows,
        cash=dcopt.Budget(max=0.8 * spend, on="orders"),
        each=dcopt.Budget(max=0.9 * spend / suppliers, on="orders", by="supplier"),
    )


@pytest.mark.parametrize(("items", "solver"), [(150, None), (6, "highs")])
def test_the_same_orders_on_any_clock(items, solver, ticking):
    model = catalogue(items, 3)
    plans = []
    for seconds in (0, 1e4):
        ticking(seconds)
        plans.append(dcopt.solve(model, solver=solver))
    assert np.array_equal(plans[0].orders, plans[1].orders)
    assert (plans[0].status, plans[0].gap) == (plans[1].status, plans[1].gap)


@pytest.mark.parametrize("tick", [0.05, 0.2])  # the slower clock leaves no time at all for rounding
def test_a_limit_that_ends_during_pricing_still_gives_a_plan(ticking, tick):
    rows = shop.table(400, packs=True, suppliers=40)
    model = shop.model(rows, fill=dcopt.FillRate(min=0.9, aggregate=True, by="supplier"))
    ticking(tick)
    plan = dcopt.solve(model, time_limit=0.2)
    assert plan.status == "time_limit"
    assert min(each.value for name, each in plan.constraints.items() if name != "cash") >= 0.9 * (1 - 1e-6)


def test_a_commands_limit_counts_from_its_start(run, tmp_path, monkeypatch):
    """Reading the model uses up the limit, so no time is left to search."""
    dcopt.save(catalogue(150, 3), path := tmp_path / "shop.toml")
    delay, content = [0.0], Reading.content

    def slowly(reading, path):
        delay[0] += 1000
        return content(reading, path)

    monkeypatch.setattr(Reading, "content", slowly)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + delay[0]))
    assert run("solve", path, "--time-limit", 500, "--format", "json").json["status"] == "time_limit"
