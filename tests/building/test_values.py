"""`with_values` for many rows at once, against models built with those values in their item tables."""

import dataclasses
import sys

import numpy as np
import pandas as pd
import pytest

import dcopt
from dcopt.building.document import to_document
from dcopt.common.display import plain
from dcopt.model.keys import changes

KEYS = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Normal(50, 9)}
ROWS = {"item": ["mug", "mug", "a.b", "7", "7"], "channel": ["shop", "web", "shop", "shop", "web"]}
ITEMS = ["mug", "a.b", "7"]  # the web does not sell "a.b"


def built(**columns):
    items = ROWS | {"volume": [1] * 5} | columns
    return dcopt.build(discount=0.9, period="week", items=items, channels={"shop": KEYS, "web": KEYS})


def facts(model):
    arrays = [model.price, model.capacity, model.stock_effect, model.lead_time, model.on_order_total, model.backorder]
    return plain([*arrays, model.demand.quantile(0.7), model.columns["volume"].numbers])


COLUMNS = {
    "price": ("price", [11, 12, 13, 14, 15]),
    "capacity": ("capacity", [1.5, np.inf, 3, 4, 5]),
    "stock_effect.web": ("effect_web", [0.1, 0.2, 0.3, 0.4, 0.5]),
    "base_demand.mean": ("mean", [10, 20, 30, 40, 50]),
    "base_demand.sd": ("sd", [1, 0, 3, 4, 5]),
    "lead_time": ("lead_time", [1, 2, 0, 4, 5]),
    "unmet": ("unmet", ["backorder", "lost", "lost", "backorder", "backorder"]),
    "volume": ("volume", [2, 3, 4, 5, 6]),
}


def forms(key, values):
    """The same five values in each form. Every Series is in another order than the model."""
    by_row = pd.Series(values, pd.MultiIndex.from_frame(pd.DataFrame(ROWS)))[::-1]
    grid = by_row.unstack().loc[ITEMS]
    return {
        "an array": {key: grid.to_numpy()},
        "lists by channel": {f"{name}.{key}": grid[name].tolist() for name in grid},
        "a Series by row": {key: by_row},
        "channel first": {key: by_row.swaplevel()},
        "Series by channel": {f"channels.{name}.{key}": grid[name][::-1] for name in grid},
        "single paths": {f"items.{item}.{channel}.{key}": value for (item, channel), value in by_row.items()},
    }


@pytest.mark.parametrize("key", COLUMNS)
def test_every_form_gives_the_model_that_a_column_gives(key):
    column, values = COLUMNS[key]
    expected = facts(built(**{column: values}))
    assert expected != facts(built())
    for form, given in forms(key, values).items():
        assert facts(built().with_values(given)) == expected, form
        assert facts(built().with_values(given | {"period": "week"})) == expected, form


def test_rows_that_a_series_leaves_out_keep_their_values():
    assert built().with_values({"price": pd.Series({7: 20, "a.b": 30})}).price.tolist() == [[10, 10], [30, 0], [20, 20]]
    assert facts(built().with_values({"price": pd.Series([], dtype=float)})) == facts(built())


def test_codes_that_look_like_positions_are_labels():
    model = dcopt.build(discount=0.9, items={"item": [2, 0, 1]}, channels={"shop": KEYS})
    assert model.with_values({"shop.price": pd.Series([20, 21, 22])}).price.ravel().tolist() == [22, 20, 21]


def test_later_paths_win_and_only_the_result_must_be_valid():
    model = built().with_values({"price": 1, "cost": 0.5, "items.mug.web.price": 2})
    assert model.price.tolist() == [[1, 2], [1, 0], [1, 1]]


def test_lead_times_may_be_lengths_of_time():
    for lengths in (["14 days", "0 days", "7 days"], pd.to_timedelta([14, 0, 7], "D")):
        assert built().with_values({"shop.lead_time": pd.Series(lengths, ITEMS)}).delay[:, 0].tolist() == [2, 0, 1]


def test_a_list_stays_one_value_where_a_row_holds_a_list():
    model = built().with_values({"shop.on_order": [1, 2, 3], "shop.season": pd.Series([4, 5, 6])})
    assert model.on_order[:, 0].tolist() == [[1, 2, 3]] * 3
    assert model.season[:, 0].tolist() == [4, 5, 6]
    totals = built().with_values({"shop.on_order": pd.Series([1, 2, 3], ITEMS)})
    assert totals.on_order_total[:, 0].tolist() == [1, 2, 3]


def test_a_model_of_one_item_takes_arrays_too():
    model = dcopt.paper_model().with_values({"base_demand.high": [[600, 700]], "store.price": [40], "lead_time": 1})
    assert model.demand.mean.tolist() == [[375, 425]]
    assert model.price.tolist() == [[40, 32]]
    assert model.delay.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("shop.price", [11, 12], r"shop.price: .* shaped \(items,\) = \(3,\), not \(2,\)"),
        ("price", np.ones(3), r"shaped \(items, channels\) = \(3, 2\), not \(3,\)"),
        ("price", [[1, 2], [3]], "must be an array shaped"),
        ("shop.price", pd.Series([11, 12, 13]), "has no item '0'"),
        ("shop.price", pd.Series({"mugs": 11}), "has no item 'mugs'. Did you mean 'mug'"),
        ("price", pd.Series({("mug", "wep"): 11}), "has no channel 'wep'"),
        ("price", pd.Series([11, 12], ["7", 7]), "has item '7' twice"),
        ("price", pd.Series([11, 12], [["mug"] * 2, ["web"] * 2]), "item 'mug' in channel 'web' twice"),
        ("shop.price", pd.Series({("mug", "web"): 11}), "2 levels of labels"),
        ("price", pd.DataFrame(np.ones((3, 2))), "Give one column as a Series"),
        ("shop.holding", [1, np.nan, 1], "item 'a.b' in channel 'shop' is missing"),
        ("shop.lead_time", pd.Series([None, 1], ["mug", "7"], "Int64"), "item 'mug' in channel 'shop' is missing"),
        ("shop.price", [11, -1, 11], "item 'a.b' in channel 'shop': price is -1"),
        ("items.a.b.web.price", 11, "no such row"),
        ("prise", 11, "Did you mean 'price'"),
        ("plain_columns", 3, "must be a list"),
        (3, 11, "a path is text"),
    ],
)
def test_bad_values_are_refused_with_the_cause(path, value, message):
    with pytest.raises(dcopt.InputError, match=message):
        built().with_values({path: value, "web.cost": 6})


def test_the_callers_array_is_not_shared():
    prices = np.full((3, 2), 11.0)
    model = built().with_values({"price": prices})
    prices[:] = 0
    assert model.price[0].tolist() == [11, 11]


def test_plain_numbers_make_no_document(monkeypatch):
    monkeypatch.delattr(changes, "catalogue_keys")
    model = built()
    changed = model.with_values({"gamma": 0.5, "b1": 0.1, "price": pd.Series({"mug": 11}), "items.7.web.cost": 5})
    assert changed.base_demand is model.base_demand
    assert (changed.discount, changed.price[0, 1], changed.cost[2, 1]) == (0.5, 11, 5)


def lines_run(run):
    lines = 0

    def trace(*_):
        nonlocal lines
        lines += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        run()
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("key", ["price", "base_demand.mean", "lead_time"])
def test_work_grows_in_proportion_to_the_items(key):
    def work(size):
        model = dcopt.build(discount=0.9, items={"item": [f"i{at}" for at in range(size)]}, channels={"shop": KEYS})
        return lines_run(lambda: model.with_values({f"items.{item}.shop.{key}": 11 for item in model.items}))

    assert work(400) <= 4 * work(100)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tagged(dcopt.Model):
    tag: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shelf(dcopt.Linear):
    kind = "shelf"


@pytest.mark.parametrize("values", [{"shop.price": 11}, {"shop.lead_time": 1}, {"cash.max": 7}])
def test_what_no_document_holds_is_carried_over(values):
    model = built().with_constraints(cash=dcopt.Budget(max=900), shelf=Shelf(max=90))
    fields = {each.name: getattr(model, each.name) for each in dataclasses.fields(model)}
    changed = Tagged(**fields | {"warnings": ("Mind.",)}, tag="mine").with_values(values)
    assert (changed.tag, changed.warnings) == ("mine", ("Mind.",))
    assert changed.constraints["shelf"] is model.constraints["shelf"]
    assert plain(to_document(changed)) == plain(to_document(model.with_values(values))) != plain(to_document(model))
