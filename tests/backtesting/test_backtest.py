import json

import numpy as np
import pandas as pd
import pytest

import dcopt
from dcopt.cli import main


def shop(discount=1, **keys):
    prices = {"price": 5, "cost": 2, "holding": 0.5, "penalty": 1, "unmet": "lost"}
    return {"discount": discount, "channels": {"store": prices | keys}}


def weekly(sales, **columns):
    weeks = pd.date_range("2024-01-01", periods=sales.shape[1], freq="7D")
    keys = {"date": np.tile(weeks, len(sales)), "item": np.repeat(list("abc"[: len(sales)]), weeks.size)}
    return pd.DataFrame(keys | {name: each.ravel() for name, each in {"sales": sales, **columns}.items()})


def drawn(weeks=30):
    return np.random.default_rng(0).poisson([[2], [9], [40]], (3, weeks))


def by_policy(result):
    return {row["policy"]: row for row in result.rows}


def test_a_later_sale_cannot_change_an_earlier_order():
    sales = drawn(70)
    stock = sales + np.random.default_rng(1).integers(0, 4, sales.shape)
    changed = sales.copy()
    changed[:, -3:] = [[0], [500], [1]]
    one, other = (
        dcopt.backtest(weekly(each, stock=np.maximum(stock, each)), shop(lead_time=2), periods=6).orders
        for each in (sales, changed)
    )
    for policy in ("dcopt", "percentile", "cover"):
        assert np.array_equal(one[policy][:4], other[policy][:4])  # the fourth is placed before the first change
        assert not np.array_equal(one[policy][4], other[policy][4])


def test_an_order_is_what_fit_and_solve_gave_on_the_past():
    past, prices = weekly(drawn(), stock=drawn() + 3), shop(case_pack=4)
    plan = dcopt.solve(dcopt.fit(past[past["date"] < past["date"].max()], prices).model)
    assert dcopt.backtest(past, prices, periods=1).orders["dcopt"][0] == pytest.approx(plan.orders)
    assert plan.orders.any()


@pytest.mark.parametrize(("unmet", "lead_time", "discount"), [("lost", 2, 1), ("backorder", 1, 1), ("lost", 0, 0)])
def test_the_books_agree_with_the_till(unmet, lead_time, discount):
    sales = drawn()
    result = dcopt.backtest(weekly(sales), shop(discount, unmet=unmet, lead_time=lead_time), periods=10, cover=1)
    for policy, row in by_policy(result).items():
        opening = [np.round(sales[:, 7:20].mean(axis=1))] * lead_time
        stock, cash, held, short = np.zeros(3), 0, 0, 0
        for demand, arrived in zip(sales.T[20:], [*opening, *result.orders[policy][:, :, 0]], strict=False):
            late = np.maximum(demand - np.maximum(stock + arrived, 0), 0)
            sold = demand - late * (unmet == "lost")
            stock = stock + arrived - sold
            waiting = late if unmet == "lost" else np.maximum(-stock, 0)
            cash += np.sum(5 * sold - 2 * arrived - 0.5 * np.maximum(stock, 0) - waiting)
            held, short, stock = held + np.maximum(stock, 0).sum(), short + late.sum(), stock * discount
        assert short > 0
        assert row == {
            "policy": policy,
            "profit": pytest.approx(cash + 2 * stock.sum()),
            "holding": pytest.approx(0.5 * held),
            "units_lost": pytest.approx(short * (unmet == "lost")),
            "fill_rate": pytest.approx(1 - short / sales[:, 20:].sum()),
            "mean_stock": pytest.approx(held / 10),
        }


def test_the_rules_order_up_to_their_targets():
    sales = drawn() + 0.25
    orders = dcopt.backtest(weekly(sales), shop(lead_time=1), periods=1).orders
    mean, pairs = sales[:, -14:-1].mean(axis=1), sales[:, -15:-2] + sales[:, -14:-1]
    assert orders["cover"].ravel() + mean == pytest.approx(3 * mean)
    assert orders["percentile"].ravel() + mean == pytest.approx(np.percentile(pairs, 80, axis=1))


def test_the_percentile_of_a_daily_history_is_by_weekday_and_no_one_orders_when_shut():
    days = pd.date_range("2024-01-01", periods=70)
    past = pd.DataFrame({"date": days, "sales": 10 * (days.day_of_week + 1)}).query("sales != 60")
    result = dcopt.backtest(past, shop(0), periods=7)
    assert result.orders["percentile"].ravel().tolist() == [10, 20, 30, 40, 50, 0, 70]
    assert result.orders["dcopt"].ravel() == pytest.approx([10, 20, 30, 40, 50, 0, 70], abs=2)


@pytest.mark.parametrize("lead_time", [1, 3])
def test_a_shut_day_leaves_no_later_day_without_a_delivery(lead_time):
    days = pd.date_range("2024-01-01", periods=40)  # to a Friday
    past, prices = pd.DataFrame({"date": days, "sales": 50})[days.day_of_week < 6], shop(lead_time=lead_time)
    books = pd.DataFrame(dcopt.backtest(past, prices, periods=8).by_period)
    assert not books.groupby("policy").tail(8 - lead_time)["short"].any()  # once their own orders arrive
    missed = f"order of that day to supply 2024-02-{11 + lead_time}"
    for known, warned in ((past, True), (past[:-1], False)):
        assert any(missed in warning for warning in dcopt.fit(known, prices).warnings) == warned


def test_no_order_fills_a_backlog_that_is_dropped():
    lost, waiting = (
        dcopt.backtest(weekly(drawn()), shop(0, lead_time=2, unmet=unmet), periods=2) for unmet in ("lost", "backorder")
    )
    assert waiting.orders["dcopt"] == pytest.approx(lost.orders["dcopt"])


def test_an_item_with_no_history_costs_no_policy_anything():
    items = pd.DataFrame({"item": list("abcd"), "channel": "store"})
    result = dcopt.backtest(weekly(drawn()), shop(base_demand=dcopt.Poisson(100)) | {"items": items}, periods=1)
    assert (result.orders["dcopt"].ravel() > 0).tolist() == [True, True, True, False]


def test_orders_keep_to_packs_capacity_and_constraints():
    prices = shop(case_pack=6, min_order=10, capacity=60) | {"constraints": {"cash": {"kind": "budget", "max": 80}}}
    result = dcopt.backtest(weekly(drawn()), prices, periods=5)
    for orders in result.orders.values():
        assert set(orders.ravel().round(6)) <= {0, *range(12, 61, 6)}
    assert 2 * result.orders["dcopt"].sum(axis=(1, 2)).max() == pytest.approx(72)
    assert any("Only dcopt keeps to the constraints (cash)" in warning for warning in result.warnings)


def test_what_the_shop_did_is_shown_where_stock_is_recorded():
    sales = drawn()
    stock = sales + np.arange(30) % 3
    result = dcopt.backtest(weekly(sales, stock=stock), shop(), periods=6, stock_at="start")
    actual = by_policy(result)["actual"]
    assert (actual["mean_stock"], actual["profit"]) == (3, 3 * sales[:, -6:].sum() - 0.5 * 18)
    assert any("33.3% of the replayed" in warning for warning in result.warnings)
    assert "understate demand" in str(result)
    assert "cannot confirm a stock effect" in str(result)
    partial = dcopt.backtest(weekly(sales, stock=stock * [[1], [1], [np.nan]]), shop(), periods=2, stock_at="start")
    assert "actual" not in by_policy(partial)
    assert any("really did is not shown" in warning for warning in partial.warnings)


def test_an_item_launched_during_the_replay_is_stocked_once_it_has_sold():
    past = weekly(drawn())
    orders = dcopt.backtest(past.drop(past.index[60:87]), shop(), periods=5).orders
    for each in orders.values():
        assert (each[:4, 2, 0] > 0).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"periods": 29}, "--periods 28 or fewer"), ({"periods": 0}, "periods must be"), ({"cover": -1}, "cover must be")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.backtest(weekly(drawn()), shop(), **options)


def test_a_period_with_no_plan_is_named():
    promise = {"promise": {"kind": "service_level", "min": 0.9}}
    with pytest.raises(dcopt.InfeasibleError, match="in the period 2024-07-15"):
        dcopt.backtest(weekly(drawn()), shop(capacity=20) | {"constraints": promise}, periods=2)


def test_the_command_prints_json_and_draws(tmp_path, capsys):
    weekly(drawn()).to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "prices.toml").write_text('discount = 0.99\n[channels.store]\nprice = 5\ncost = 2\nunmet = "lost"\n')
    files = [str(tmp_path / name) for name in ("sales.csv", "prices.toml", "replay.svg")]
    assert (
        main(["backtest", files[0], "--model", files[1], "--periods", "3", "--plot", files[2], "--format", "json"]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert list(result["rows"][0]) == ["policy", "profit", "holding", "units_lost", "fill_rate", "mean_stock"]
    assert sum(row["profit"] for row in result["by_period"][:3]) == pytest.approx(result["rows"][0]["profit"])
    assert "percentile" in (tmp_path / "replay.svg").read_text()


def test_a_replay_takes_a_gap_and_a_time_limit(tmp_path, capsys):
    rng = np.random.default_rng(3)
    cost, mean = rng.uniform(1, 9, 40), rng.uniform(3, 40, 40)
    items = pd.DataFrame({"item": range(40), "cost": cost, "price": 2 * cost, "case_pack": rng.choice([6, 10, 24], 40)})
    weeks = pd.date_range("2024-01-01", periods=20, freq="7D")
    sales = {"date": np.tile(weeks, 40), "item": np.repeat(range(40), 20), "sales": rng.poisson(np.repeat(mean, 20))}
    items.to_csv(tmp_path / "items.csv", index=False)
    pd.DataFrame(sales).to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "prices.toml").write_text(
        'discount = 0\nitems = "items.csv"\n[channels.store]\nunmet = "lost"\n'
        f'[constraints.cash]\nkind = "budget"\nmax = {0.7 * cost @ mean}\n'
    )
    files = tmp_path / "sales.csv", tmp_path / "prices.toml"
    exact, rough = (dcopt.backtest(*files, periods=3, mip_gap=gap) for gap in (1e-6, 0.5))
    assert not np.array_equal(exact.orders["dcopt"], rough.orders["dcopt"])
    assert not any("not proved" in each for each in exact.warnings)
    assert main(["backtest", "--time-limit=1e-6", "--periods=3", str(files[0]), f"--model={files[1]}"]) == 0
    assert "not proved optimal" in "".join(capsys.readouterr())
