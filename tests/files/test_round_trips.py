"""Random untidy models, fits and plans, written and read back in every form of file."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

import dcopt
from dcopt.model.catalogue import NUMBER_KEYS

NAMES = ["007", "1.10", "1e5", "=1+1", "'@x", "'plain", "-5", 'a,"b"', "a;b;c;d", "tab\there", "two\nlines", "née"]
NAMES += ["急須", "NaN", "None", "Total", "item", "2025-01-06", '5" nail', "a\\b", "TRUE", '="x"', "a|b", "_x0041_"]
CHANNELS = ["store", "Web Shop", "café.b2b", "1"]
ARRAYS = (*NUMBER_KEYS, "backorder", "stock_effect", "delay", "on_order_total")


def demand(rng):
    size = float(rng.choice([0.003, 1.125, 970, 1.234, 12.5, 1e6 / 3]))
    values = (size * rng.uniform(-0.2, 2, rng.integers(1, 5))).tolist()
    return rng.choice(
        [
            {"distribution": "poisson", "mean": size},
            {"distribution": "normal", "mean": size, "sd": size * rng.choice([0, 0.25])},
            {"distribution": "gamma", "mean": size, "sd": size / 2},
            {"distribution": "negative_binomial", "mean": size, "sd": size + 1},
            {"distribution": "uniform", "low": 0, "high": size},
            {"distribution": "samples", "values": np.abs(values).tolist()},
            {"distribution": "samples", "values": [*values, 9 * size], "weights": [1e-9, *np.ones(len(values))]},
            {
                "distribution": "quantiles",
                "chances": np.linspace(0.025, 1, len(values) + 1),
                "values": sorted([*values, size]),
            },
        ]
    )


def random_model(seed):
    rng = np.random.default_rng(seed)
    channels = rng.choice(CHANNELS, rng.integers(1, 4), replace=False).tolist()
    items = rng.choice(NAMES, rng.choice([1, 2, 6]), replace=False).tolist()

    def keys():
        cost = float(rng.choice([0.05, 1.125, 600, 1.001, 50000 / 7]))
        options = {
            "holding": cost / 9,
            "penalty": 1.375,
            "capacity": 1e7,
            "on_hand": float(rng.choice([1.234, 250])),
            "lead_time": rng.choice(np.array([0, 1, 1.5, "10 days"], object)),
            "on_order": rng.choice(np.array([3, [5, 100], [1.125], [0, 0, 2]], object)),
            "season": [1, 0.5, 1.25],
        }
        some = {key: value for key, value in options.items() if rng.random() < 0.3}
        return {"price": 2 * cost, "cost": cost, "unmet": str(rng.choice(["lost", "backorder"])), **some}

    top = {"discount": float(rng.choice([0, 0.9])), "period": "week"}
    if len(items) == 1 and rng.random() < 0.7:
        tables = {name: keys() | {"base_demand": demand(rng)} for name in channels}
        return dcopt.build(name=items[0], channels=tables, **top)
    further = {"supplier": NAMES[:9], "volume": [0.001, 1.125, 970], "note": ["", "1,5", "x", "€3"]}
    rows = [
        {"item": item, "channel": name, **keys(), **demand(rng), **{k: rng.choice(v) for k, v in further.items()}}
        for item in items
        for at, name in enumerate(channels)
        if at == 0 or rng.random() < 0.7
    ]
    room = {"kind": "linear", "weights": "volume", "max": 1e12, "where": {"supplier": str(rows[0]["supplier"])}}
    return dcopt.build(items=pd.DataFrame(rows), constraints={str(rng.choice(NAMES)): room}, **top)


def assert_same(one, other):
    assert (one.items, one.channels, one.period, one.discount) == (
        other.items,
        other.channels,
        other.period,
        other.discount,
    )
    assert (dict(one.constraints), set(one.doubts)) == (dict(other.constraints), set(other.doubts))
    assert np.array_equal(one.present, other.present)
    for key in ARRAYS:
        assert getattr(one, key)[one.present] == pytest.approx(getattr(other, key)[one.present], rel=1e-14), key
    for period in (1, 2, 3):
        first, second = (each.in_period(period).demand for each in (one, other))
        assert first.mean == pytest.approx(second.mean, rel=1e-12)
        assert first.cdf(1.1 * first.mean) == pytest.approx(second.cdf(1.1 * first.mean), abs=1e-9)
    assert one.on_order.sum(axis=2)[one.present] == pytest.approx(other.on_order.sum(axis=2)[one.present])
    if "supplier" in one.columns:
        assert np.array_equal(one.columns["supplier"].text, other.columns["supplier"].text)
        assert np.array_equal(one.columns["volume"].numbers, other.columns["volume"].numbers, equal_nan=True)


@pytest.mark.parametrize("seed", range(60))
def test_a_saved_model_is_the_same_model(seed, tmp_path):
    model, path = random_model(seed), tmp_path / "my model.v2.toml"
    dcopt.save(model, path)
    assert_same(model, dcopt.load(path))
    if (table := tmp_path / "my model.v2.items.csv").exists():  # and so is its table as a spreadsheet saves it again
        rows = list(csv.reader(table.read_text("utf-8-sig").splitlines(keepends=True)))
        with table.open("w", encoding="utf-16", newline="") as file:
            csv.writer(file, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(rows)
        assert_same(model, dcopt.load(path, decimal="point"))


@pytest.mark.parametrize("seed", range(200, 230))
def test_saved_scenarios_keep_their_order(seed, tmp_path):
    rng, model = np.random.default_rng(seed), random_model(seed)
    shape = (*model.shape, rng.choice([1, 2, 9]))
    scenarios = rng.choice([rng.choice([0, -2, 970, 1.234], shape), rng.lognormal(0, 5, shape)])
    dcopt.save(model := model.with_demand(scenarios), tmp_path / "m.toml")
    for other in (dcopt.load(tmp_path / "m.toml"), model.with_values({"period": "week"})):
        assert_same(model, other)
        assert np.array_equal(other.demand.scenarios, scenarios * model.present[..., None])


@pytest.mark.parametrize("seed", range(100, 112))
def test_a_written_plan_gives_its_levels_back(seed, run, tmp_path):
    plan = dcopt.solve(random_model(seed))
    dcopt.save(plan.model, tmp_path / "model.toml")
    for suffix in ("csv", "xlsx", "json"):
        dcopt.write(plan, path := tmp_path / f"plan.{suffix}")
        done = run("evaluate", tmp_path / "model.toml", "--levels", path, "--format", "json")
        assert done.code == 0, done.err
        assert [(row["item"], row["channel"]) for row in done.json["rows"]] == [
            (row["item"], row["channel"]) for row in plan.rows
        ]
        assert [row["level"] for row in done.json["rows"]] == pytest.approx(plan.levels[plan.model.present])


@pytest.mark.parametrize("seed", range(20))
def test_solve_reads_whatever_fit_writes(seed, tmp_path):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2024-01-01", periods=rng.choice([1, 3, 20, 120]), freq=rng.choice(["D", "B", "7D", "MS"]))
    kinds = [
        lambda n: rng.poisson(0.1, n),
        lambda n: rng.geometric(0.1, n) - 3,  # with returns
        lambda n: 6 * rng.poisson(3, n),
        lambda n: rng.lognormal(0, 2, n).round(3),
        lambda n: rng.normal(1e6, 1e5, n),
        lambda n: np.full(n, rng.choice([0, 1.125, -2])),
        lambda n: np.where(rng.random(n) < 0.02, 5000, 1),
    ]
    items = rng.choice([name for name in NAMES if name != "Total"], rng.choice([1, 6]), replace=False)
    series = [(item, name) for item in items for name in ("store", "Web Shop")]
    table = pd.concat(
        pd.DataFrame({"date": days, "item": item, "channel": name, "sales": rng.choice(kinds)(len(days))})
        for item, name in series
    )
    if seed % 2:
        table["stock"] = np.maximum(table.sales, 0) + rng.poisson(1, len(table))
    store = {"price": 3, "cost": 2, "holding": 0.1, "unmet": "lost", "lead_time": seed % 3, "capacity": 1e8}
    fit = dcopt.fit(table, {"discount": 0.99, "channels": {"store": store, "Web Shop": store | {"unmet": "backorder"}}})
    dcopt.save(fit.model, tmp_path / "fitted.toml")
    read = dcopt.load(tmp_path / "fitted.toml")
    assert_same(fit.model, read)
    assert dcopt.solve(read).orders == pytest.approx(dcopt.solve(fit.model).orders)
    dcopt.write(fit, tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text()) == fit.to_dict()
