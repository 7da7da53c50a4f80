"""Item tables as shops and analysts have them."""

import pandas as pd
import pyarrow
import pytest
from scipy import stats

import dcopt

MODEL = """discount = 0.999
items = "items.csv"
[channels.store]
price = 10
cost = 6
holding = 0.2
unmet = "lost"
"""
STORE = {"store": {"price": 10, "cost": 6, "holding": 0.2, "unmet": "lost"}}


def test_oversold_stock_and_a_clearance_price_are_planned_round(file, tmp_path):
    file(
        "items.csv",
        "item,channel,distribution,mean,price,on_hand,supplier,title\nmug,store,poisson,5,10,3,Acme,Mug\n"
        "jug,store,poisson,5,10,-1,Acme,Jug\nsale,store,poisson,5,4,2,Acme,Clearance\n",
    )
    model, level = dcopt.load(file("model.toml", MODEL)), stats.poisson(5).ppf(4 / 4.206)
    dcopt.save(model, tmp_path / "saved.toml")
    for plan in (dcopt.solve(model), dcopt.solve(dcopt.load(tmp_path / "saved.toml"), solver="highs")):
        assert plan.orders.ravel() == pytest.approx([level - 3, level, 0])
        assert sum("'sale'" in each and "below cost" in each for each in plan.warnings) == 1
    assert "row 3, column 'on_hand': stock is negative, and counts as 0" in model.warnings[0]
    with pytest.raises(dcopt.InputError, match="not concave"):  # a value that is set on purpose is not mended
        model.with_values({"items.mug.store.price": 4})


def test_a_clearance_price_outlasts_a_fit():
    prices = {"discount": 0.999, "channels": STORE, "items": {"item": ["a", "b"], "price": [10, 4]}}
    sales = {"item": ["a", "b"], "2025-01-06": [5, 5], "2025-01-13": [6, 6], "2025-01-20": [4, 4]}
    plan = dcopt.solve(dcopt.fit(sales, prices).model)
    assert (plan.orders.ravel() > 0).tolist() == [True, False]
    assert any("below cost" in each for each in plan.warnings)


@pytest.mark.parametrize(
    ("items", "store"),
    [({"price": [4, 3]}, {}), ({}, {"price": 4}), ({}, {"on_hand": -1}), ({"price": [10, -4]}, {})],
)
def test_what_is_no_single_rows_affair_stays_an_error(items, store):
    items = {"item": ["a", "b"], "distribution": ["poisson"] * 2, "mean": [1, 2]} | items
    with pytest.raises(dcopt.InputError, match="must be at least"):
        dcopt.build(discount=0.999, items=items, channels={"store": STORE["store"] | store})


def test_lead_times_are_used_and_a_look_alike_is_pointed_out(file):
    file(
        "items.csv",
        "item,channel,distribution,mean,stock,on_order,lead_time\n"
        "mug,store,poisson,20,500,100,14\njug,store,poisson,5,80,24,7\n",
    )
    model = dcopt.load(file("model.toml", MODEL))
    assert (model.lead_time.tolist(), model.on_order_total.tolist()) == ([[14], [7]], [[100], [24]])
    assert model.warnings == ("The column 'stock' of the item table is not used. If it means 'on_hand', rename it.",)
    assert dcopt.load(file("model.toml", MODEL), columns={"on_hand": "stock"}).warnings == ()
    idle = dcopt.load(file("model.toml", MODEL), columns={"onhand": "stock"}).warnings[-1]
    assert "onhand=stock has no use" in idle
    assert "Did you mean on_hand=stock?" in idle


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("Qty on hand", "on_hand"),
        ("Variant Inventory Qty", "on_hand"),
        ("Qty on order", "on_order"),
        ("Lead time (days)", "lead_time"),
        ("MOQ", "min_order"),
        ("Pack size", "case_pack"),
        ("Cost per item", "cost"),
        ("holdng", "holding"),
        ("supplier", None),
        ("reorder", None),
        ("coast", "cost"),
        ("colour", None),
    ],
)
def test_a_hint_points_to_the_right_key(header, key):
    items = {"item": ["a"], "distribution": ["poisson"], "mean": [1], header: [1]}
    warnings = dcopt.build(discount=0.9, items=items, channels=STORE).warnings
    assert [f"If it means {key!r}" in each for each in warnings] == [True] * bool(key)


UNTIDY = """item,distribution,mean,price,values
good,poisson,5,10,
a,poisson,five,10,
b,poisson,?,10,
,poisson,5,10,
good,poisson,6,10,
c,poison,5,10,
d,poisson,-5,10,
e,poisson,5,-1,
f,poisson,5,-2,
g,poisson,,10,
h,samples,,10,1 x
i,poisson,5
fine,samples,,10,1 3
"""


def test_all_bad_rows_are_reported_at_once_or_skipped(file, run):
    file("items.csv", UNTIDY)
    refused = run("solve", path := file("model.toml", MODEL))
    causes = [
        "row 13: there are 3 cells",
        "row 5, column 'item': the cell is empty",
        "row 6, column 'item': item 'good' in channel 'store' is a duplicate of row 2",
        "row 7, column 'distribution'",
        "row 3, column 'mean': 'five' is not a number. Correct the cell. Likewise row 4.",
        "row 11, column 'mean': mean is missing",
        "row 8, column 'mean': mean is -5",
        "row 12, column 'values'",
        "row 9, column 'price': price is -1, but must be at least 0. Likewise row 10.",
    ]
    plan = run("solve", path, "--skip-bad-rows", "--format", "json").json
    for shown in (refused.err.splitlines()[1:-1], plan["warnings"]):
        assert all(cause in line for cause, line in zip(causes, shown, strict=True))
    assert (refused.code, [(row["item"], row["expected_demand"]) for row in plan["rows"]]) == (
        2,
        [("good", 5), ("fine", 2)],
    )


@pytest.mark.parametrize("library", ["pandas", "nullable", "polars", "lazy", "pyarrow", "parquet"])
def test_any_table_gives_the_same_plan_and_merges_back(library, file, tmp_path):
    columns = {
        "item": [4006381333931, 7, 12],
        "channel": ["store"] * 3,
        "distribution": ["poisson", "normal", "samples"],
        "mean": [5, 50, None],
        "sd": [None, 4.5, None],
        "values": [None, None, [1.0, 3.0]],
        "on_order": [[1.0, 2.0], [0.0, 5.0], [1.0, 1.0]],
        "lead_time": [3, 3, 3],
    }
    table = pd.DataFrame(columns)
    if library in ("pandas", "nullable"):
        given = table.convert_dtypes() if library == "nullable" else table
    elif library in ("polars", "lazy"):
        given = getattr(pytest.importorskip("polars"), "LazyFrame" if library == "lazy" else "DataFrame")(columns)
    else:
        given = pyarrow.table(columns)
    model = dcopt.build(discount=0.999, items=given, channels=STORE)
    if library == "parquet":
        table.to_parquet(tmp_path / "items.csv")
        model = dcopt.load(file("model.toml", MODEL))
    plan = dcopt.solve(model)
    plain = dcopt.solve(dcopt.build(discount=0.999, items=columns | {"item": ["x", "y", "z"]}, channels=STORE))
    merged = table[::-1].merge(plan.to_frame(), on=["item", "channel"])
    assert merged.level.tolist() == pytest.approx(plain.levels.ravel()[::-1], rel=0.02)
    assert [type(row["item"]) for row in plan.rows] == [str] * 3
    assert dcopt.solve(model.with_values({"items.7.store.price": 11})).to_frame()["item"].tolist() == columns["item"]
    if library in ("polars", "pyarrow"):
        levels = {"item": columns["item"], "channel": columns["channel"], "level": plan.levels.ravel()}
        levels = type(given)(levels) if library == "polars" else given.from_pydict(levels)
        assert dcopt.evaluate(model, levels).profit == pytest.approx(plan.profit)


def test_channels_that_differ_only_by_a_slip_get_a_warning():
    items = {"item": ["a", "b"], "channel": ["store", "store."], "price": [2, 2], "cost": [1, 1], "mean": [1, 1]}
    items |= {"unmet": ["lost"] * 2, "distribution": ["poisson"] * 2}
    assert "'store' and 'store.' count as two" in dcopt.build(discount=0.9, items=items).warnings[0]


def test_a_clearance_row_keeps_its_cost_and_capacity_through_saving(file, tmp_path):
    file("items.csv", "item,distribution,mean,price,capacity\na,poisson,5,10,\nb,poisson,5,4,30\nc,poisson,5,10,\n")
    dcopt.save(dcopt.load(file("model.toml", MODEL)), tmp_path / "saved.toml")
    table = pd.read_csv(tmp_path / "saved.items.csv", index_col="item")
    assert table.loc["b", ["cost", "capacity", "cost_as_written", "capacity_as_written"]].tolist() == [4, 0, 6, 30]

    table.loc["c", ["price", "cost"]] = 2, 7
    table.to_csv(tmp_path / "saved.items.csv")
    model = dcopt.load(tmp_path / "saved.toml")
    assert model.columns["cost_as_written"].numbers[1:, 0].tolist() == [6, 7]
    assert model.warnings == ()
    assert list(dcopt.solve(model).order_list()) == [
        *("item", "channel", "on_hand", "order", "packs", "order_cost"),
        *("due", "demand_to_cover", "lasts", "check", "override"),
    ]


@pytest.mark.parametrize("words", [["export", "--output", "out.lp"], ["validate", "--draws", 1], ["policy"]])
def test_no_command_skips_a_row_in_silence(words, file, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["a,store,poisson,5", "a,online,poisson,5", "b,store,poisson,many"]
    file("items.csv", "\n".join(["item,channel,distribution,mean", *rows]))
    model = file("model.toml", MODEL + MODEL[MODEL.index("[") :].replace("store", "online"))
    ran = run(words[0], model, *words[1:], "--skip-bad-rows")
    assert (ran.code, (ran.out + ran.err).count("Warning: Skipped")) == (0, 1)


def test_codes_keep_their_spelling_and_quantities_their_value(file, tmp_path):
    file("items.csv", "item;distribution;mean;barcode;volume\na;poisson;5,5;0012345678905;1,25\nb;poisson;5;;1.000,5\n")
    german = dcopt.load(file("model.toml", MODEL))
    items = {"item": ["a", "b"], "distribution": ["poisson"] * 2, "mean": [5, 5], "barcode": ["1.10", "12E3"]}
    coded = dcopt.build(discount=0.9, channels=STORE, items=items | {"volume": [1.25, 1000.5]})
    for model, codes in ((german, ["0012345678905", ""]), (coded, items["barcode"])):
        dcopt.save(model, tmp_path / "saved.toml")
        for again in (dcopt.load(tmp_path / "saved.toml"), model.with_values({"discount": 0.95, "look_ahead": None})):
            assert dcopt.solve(again).order_list()["barcode"].tolist() == codes
            assert again.columns["volume"].numbers.ravel().tolist() == [1.25, 1000.5]


def counts(**columns):
    return pd.DataFrame({"item": ["a", "b"], "distribution": "poisson", "mean": 5} | columns)


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["10d", "2w"], [10, 14]),
        (["2 wks", "48 hours"], [14, 2]),
        (pd.to_timedelta(["10D", "36h"]), [10, 1.5]),
        (["3 days 00:00:00", "12:00:00"], [3, 0.5]),
    ],
)
def test_short_spellings_of_a_lead_time(cells, days, tmp_path):
    keys = {"discount": 0.9, "channels": STORE, "items": counts(lead_time=cells, on_order=["3;4", "5; 6"])}
    dcopt.save(built := dcopt.build(**keys, period="day"), tmp_path / "saved.toml")
    for model in (built, dcopt.load(tmp_path / "saved.toml")):
        assert (model.lead_time.ravel().tolist(), model.warnings) == (days, ())
        assert model.on_order[:, 0].tolist() == [[3, 4], [5, 6]]
    assert "takes the cell as empty" in dcopt.build(**keys).warnings[0]  # with no period, it is a label as before


def test_only_what_the_model_could_use_gets_a_hint():
    items = counts(weight=2, model=1, rrp=12, **{"list price": 11})
    assert dcopt.build(discount=0.9, channels=STORE, items=items).warnings == ()
    sampled = items.assign(distribution="samples", values="1 2")
    assert "If it means 'weights'" in dcopt.build(discount=0.9, channels=STORE, items=sampled).warnings[0]


@pytest.mark.parametrize(("on_hand", "warned"), [([0, 0], False), ([0, 9], True)])
def test_worthless_leftovers_that_a_lead_time_carries_get_a_warning(on_hand, warned):
    model = dcopt.build(discount=0, channels=STORE, items=counts(lead_time=1, on_hand=on_hand, on_order=2))
    assert any("If they perish" in each and "'b'" in each for each in dcopt.solve(model).warnings) == warned
