"""Lead times, stock on order, a row's own season and a fit's doubts, from keys and cells to a model and back."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import dcopt
from dcopt.building.build import assemble_given
from dcopt.model.catalogue import arrivals, cycle, multipliers

SHOP = {"price": 10, "cost": 6, "holding": 0.1, "unmet": "lost", "base_demand": dcopt.Poisson(5)}


def one(period=None, **keys):
    return dcopt.build(discount=0.99, period=period, channels={"shop": SHOP | keys})


def table(columns, channel=(), **keys):
    rows = len(next(iter(columns.values())))
    items = {"item": [f"i{at}" for at in range(rows)], "channel": ["shop"] * rows, **columns}
    return dcopt.build(discount=0.99, items=items, channels={"shop": SHOP | dict(channel)}, **keys)


@pytest.mark.parametrize(
    ("period", "given", "delay"),
    [
        (None, 2, 2),
        (None, 1.2, 2),
        ("week", "10 days", 2),
        ("week", "2 Weeks", 2),
        ("day", "1 week", 7),
        ("month", "3 months", 3),
        ("3 days", "9 days", 3),
        (None, "0 days", 0),
    ],
)
def test_a_lead_time_rounds_up_to_whole_periods(period, given, delay):
    assert one(period, lead_time=given).delay.item() == delay
    assert table({"lead_time": [given]}, period=period).delay.item() == delay


@pytest.mark.parametrize(
    ("lead_time", "on_order", "due"),
    [(3, [4, 0, 5], [0, 4, 0, 5]), (3, 12, [0, 6, 6, 0]), (1, 12, [0, 12]), (0, 12, [12]), (3, [12], [0, 12, 0, 0])],
)
def test_stock_on_order_arrives_when_it_should(lead_time, on_order, due):
    assert arrivals(one(lead_time=lead_time, on_order=on_order)).ravel().tolist() == due
    assert arrivals(table({"on_order": [on_order]}, {"lead_time": lead_time})).ravel().tolist() == due


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one(lead_time=-1), "lead_time must be at least 0"),
        (lambda: one("week", lead_time="-3 days"), "lead_time is -3, but must be at least 0 days"),
        (lambda: one(lead_time="10 days"), "needs the length of a period"),
        (lambda: one(lead_time="soon"), "lead_time is 'soon'"),
        (lambda: one("fortnight"), "period must be"),
        (lambda: one(on_order=[1, -2]), "entry 2 of channels.shop.on_order"),
        (lambda: table({"lead_time": [1, -2]}), "row 2, column 'lead_time': lead_time is -2"),
        (lambda: table({"lead_time": [1, "2 weeks"]}), "row 2, column 'lead_time': a lead time in days"),
        (lambda: table({"on_order": ["1 2", "3 -4"]}), "row 2, column 'on_order': on_order is -4"),
        (lambda: table({"season": ["1 2", "3 -4"]}), "row 2, column 'season': season is -4"),
        (lambda: table({"lead_time": [1]}, look_ahead="yes"), "look_ahead must be true or false"),
    ],
)
def test_bad_timing_is_named(make, message):
    with pytest.raises(dcopt.InputError, match=message):
        make()


def test_a_price_list_may_leave_its_period_to_the_fit():
    prices = assemble_given({"discount": 1, "channels": {"shop": SHOP | {"lead_time": "10 days"}}}, demand_needed=False)
    prices = prices.with_values({"discount": 0.9, "look_ahead": None})
    assert [replace(prices, period=period).delay.item() for period in ("day", "week")] == [10, 2]


def test_a_row_has_its_own_season_or_its_channels():
    model = table({"season": ["1 2 3", "", "0.5 0"]}, season=[4, 5])
    assert model.season.shape == (2, 1)
    assert cycle(model) == 6
    assert multipliers(model, 4).ravel().tolist() == [1, 5, 0]
    assert model.in_period(3).demand.mean.ravel().tolist() == [15, 20, 2.5]


def test_a_season_leaves_counts_whole():
    model = one(price=20, cost=10, base_demand=dcopt.Poisson(0.5), season=[3, 1])
    assert dcopt.solve(model).levels.item() == stats.poisson(1.5).ppf(10 / 10.2) == 4
    spread = one(base_demand=dcopt.NegativeBinomial(4, 12**0.5), season=[2.5, 0])
    assert spread.demand.cdf(7.5).item() == pytest.approx(stats.nbinom(2, 2 / 12).cdf(7))
    assert spread.in_period(2).demand.quantile(0.999).item() == 0


def test_other_text_is_warned_of_and_still_serves_constraints():
    limits = {"slow": dcopt.Budget(max=9, where={"lead_time": "2 weeks", "season": 2024})}
    columns = {"lead_time": ["2 weeks", "ask"], "on_order": ["yes", ""], "season": [2024, "summer"]}
    model = table(columns, constraints=limits).with_values({"discount": 0.9, "look_ahead": None})
    assert len(model.warnings) == 3
    assert not model.delay.any()
    assert dcopt.solve(model).levels.ravel().tolist() == pytest.approx([1.5, 7])


def test_timing_survives_saving_and_editing(tmp_path):
    columns = {
        "lead_time": ["2 weeks", 1.5, "", "ask", 0],
        "on_order": ["5 100", 7, [3], "", "none"],
        "season": ["", "1 2.5 0", "winter", "", "2 1"],
    }
    catalogue = table(columns, {"lead_time": 3, "on_order": [0, 2]}, period="week", look_ahead=False)
    assert catalogue.delay.ravel().tolist() == [2, 2, 3, 3, 0]
    assert arrivals(catalogue)[1:3, :, 0].T.tolist() == [[5, 100], [7, 0], [3, 0], [0, 2], [0, 2]]
    for model in (catalogue, one("month", lead_time="2 months", on_order=[4])):
        some = np.arange(len(model.items))[:, None] % 2 == 0
        model = replace(model, doubts={"it is new": some, "it sold out, often": model.present})
        dcopt.save(model, tmp_path / "saved.toml")
        for again in (dcopt.load(tmp_path / "saved.toml"), model.with_values({"period": model.period})):
            for key in ("lead_time", "lead_days", "on_order", "on_order_total", "row_season", "period", "look_ahead"):
                np.testing.assert_array_equal(getattr(again, key), getattr(model, key))
            np.testing.assert_equal(dict(again.doubts), dict(model.doubts))
    edited = catalogue.with_values({"period": "day", "items.i1.shop.lead_time": 4, "items.i0.shop.season": [3, 1]})
    assert edited.delay.ravel().tolist() == [14, 4, 3, 3, 0]
    assert edited.demand.mean[0, 0] == 15


def test_a_fits_doubts_reach_the_plan_once():
    model = table({"fit_doubts": ["it is new | it sold out", "", "it is new"]})
    assert dcopt.solve(model).warnings == (
        "For item 'i0' in channel 'shop' (2 items in all), it is new.",
        "For item 'i0' in channel 'shop', it sold out.",
    )


def test_stored_files_with_these_columns_still_open():
    folder = ROOT / "tests" / "stored" / "timing"  # labels.toml is from before the columns had a meaning
    for name, profit in json.loads((folder / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(folder / name)).profit == pytest.approx(profit, rel=1e-6)


def test_cells_are_read_with_the_files_own_marks(tmp_path):
    cells = ["1,5;2,5", "10 days;5 100", "1;1 000", ";"]
    rows = [f"i{at};shop;{each}" for at, each in enumerate(cells)]
    (tmp_path / "items.csv").write_text("\n".join(["Item;Channel;Lead time;On order", *rows]))
    dcopt.save(one("week"), path := tmp_path / "model.toml")
    path.write_text('items = "items.csv"\n' + path.read_text())
    model = dcopt.load(path)
    assert model.delay.ravel().tolist() == [2, 2, 1, 0]
    assert arrivals(model)[1:, :, 0].T.tolist() == [[2.5, 0], [5, 100], [1000, 0], [0, 0]]
