import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from support import MODELS, reference

import dcopt

CHANNELS = {"store": {"unmet": "lost", "holding": 1}, "online": {"unmet": "backorder", "penalty": 9}}


def table(**changes):
    rows = {
        "item": ["007", "007", "b"],
        "channel": ["online", "store", "Store"],
        "price": [10, 11, 12],
        "cost": [5, 6, 7],
        "holding": [0.5, None, 2],
        "distribution": ["normal", "Poisson", "uniform"],
        "mean": [50, 8, None],
        "sd": [5, None, None],
        "low": [None, None, 10],
        "high": [None, None, 30],
        "effect_store": [-0.02, 0.1, 0.05],
        "effect_online": [0.03, None, -0.5],
        "volume": [1, 2, 3],
    }
    return pd.DataFrame(rows | changes)


def test_a_table_is_matched_by_label_and_filled_in_by_its_channels():
    model = dcopt.build(discount=0.9, items=table(), channels=CHANNELS)
    assert (model.items, model.channels) == (("007", "b"), ("store", "online"))
    assert model.present.tolist() == [[True, True], [True, False]]
    assert model.holding.tolist() == [[1, 0.5], [2, 0]]
    assert model.demand.mean.tolist() == [[8, 50], [20, 0]]
    assert model.stock_effect.tolist() == [[[0.1, 0], [-0.02, 0.03]], [[0.05, 0], [0, 0]]]
    shuffled = dcopt.build(discount=0.9, items=table()[::-1].set_index(["item", "channel"]), channels=CHANNELS)
    assert sorted(map(str, dcopt.solve(shuffled).rows)) == sorted(map(str, dcopt.solve(model).rows))


@pytest.mark.parametrize(
    ("changes", "constraint", "message"),
    [
        ({"item": ["a", "b", "b"]}, None, "row 3.*item 'b' in channel 'store' is a duplicate of.*row 2"),
        ({"item": ["a", "", "b"]}, None, "row 2, column 'item': the cell is empty"),
        ({"price": [10, "ten", 12]}, None, "row 2, column 'price': 'ten' is not a number"),
        ({"price": [10, 11, -1]}, None, "row 3, column 'price': price is -1"),
        ({"cost": [5, None, 7]}, None, "row 2, column 'cost': cost is missing"),
        ({"sd": [None] * 3}, None, "row 1, column 'sd': sd is missing"),
        ({"low": [None, None, 40]}, None, "row 3, column 'low': low is 40, but must be at most high"),
        ({"distribution": ["normal", "posson", "uniform"]}, None, "row 2.*Did you mean 'poisson'"),
        ({"effect_stor": [0, 0, 0]}, None, "'effect_stor' names no channel. Did you mean 'store'"),
        ({}, {"kind": "linear", "weights": "volum", "max": 1}, "constraints.c: .*'volum'.*Did you mean 'volume'"),
        ({"volume": [1, None, 3]}, {"kind": "linear", "weights": "volume", "max": 1}, "no number for item '007'"),
        ({}, {"kind": "linear", "weights": {"stor": 1}, "max": 1}, "Did you mean 'store'"),
        ({}, {"kind": "budget", "max": 1, "where": {"item": ["b", "7"]}}, "no row has item = '7'"),
        ({}, {"kind": "budget", "max": 1, "where": {"item": "b", "channel": "online"}}, "matches no item"),
        ({}, {"kind": "budget", "max": 1, "where": {"item": []}}, "matches no item"),
        ({}, {"kind": "budget"}, "no limit"),
        ({}, {"kind": "budget", "min": 2, "max": 1}, "above max"),
        ({}, {"kind": "budgit", "max": 1}, "Did you mean 'budget'"),
        ({}, {"kind": "service_level", "min": 95}, "from 0 to 1"),
        ({}, {"kind": "fill_rate", "max": 0.9}, "not a convex constraint"),
        ({}, {"kind": "cvar", "min": 1}, "tail is missing"),
    ],
)
def test_bad_tables_and_constraints_are_named(changes, constraint, message):
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.build(
            discount=0.9, items=table(**changes), channels=CHANNELS, constraints=constraint and {"c": constraint}
        )


def test_a_column_that_looks_misspelt_is_pointed_out():
    plan = dcopt.solve(dcopt.build(discount=0.9, items=table(capacty=[5, 5, 5]), channels=CHANNELS))
    assert "If it means 'capacity'" in plan.warnings[0]


def test_the_papers_symbols_give_the_reference_model():
    built, read = dcopt.paper_model(a1=0.3), reference("ratio_above_one")
    assert repr(built) == repr(read)
    assert dcopt.paper_model(b1=0.07, a2=0.01).stock_effect.tolist() == [[[0.2, -0.07], [-0.01, 0.1]]]
    with pytest.raises(dcopt.InputError, match="Did you mean 'gamma'"):
        dcopt.paper_model(gama=0.5)


def test_a_model_cannot_change_and_survives_copying():
    model = dcopt.load(MODELS / "catalogue.toml")
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.discount = 0
    with pytest.raises(ValueError, match="read-only"):
        model.price[0, 0] = 1
    with pytest.raises(TypeError):
        model.constraints["cash"] = None
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.with_values({})):
        assert dcopt.solve(twin).profit == dcopt.solve(model).profit


def test_paths_reach_every_kind_of_number():
    model = dcopt.load(MODELS / "catalogue.toml")
    changed = model.with_values(
        {
            "online.penalty": 3,
            "items.mug.store.base_demand.mean": 100,
            "cash.max": 5,
            "channels.store.stock_effect.store": 0,
        }
    )
    assert set(changed.penalty[changed.present[:, 1], 1]) == {3}
    assert np.flatnonzero(changed.demand.mean != model.demand.mean).tolist() == [2 * model.items.index("mug")]
    assert (changed.constraints["cash"].max, model.constraints["cash"].max) == (5, 20000)
    assert not changed.stock_effect[:, 0, 0].any()
    assert dcopt.load(MODELS / "season.toml").with_values({"season.1": 2}).demand.mean.tolist() == [[650, 550]]


@pytest.mark.parametrize(
    "path", ["stor.price", "store.prise", "store.base_demand.mean", "store.price.x", "", "cash.max"]
)
def test_a_path_that_names_nothing_is_refused(path):
    with pytest.raises(dcopt.InputError):
        dcopt.paper_model().with_values({path: 1})


def test_notebooks_get_escaped_tables():
    model = dcopt.paper_model().with_values({"name": "<b>\x1b[31m"})
    for shown in (model, dcopt.solve(model)):
        assert "<table>" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
        assert "\x1b" not in repr(shown)
