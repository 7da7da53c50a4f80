"""The same sales in every form that a shop may have them, against sums by pandas."""

import numpy as np
import pandas as pd
import pyarrow
import pytest

import dcopt
from dcopt.histories.form import Form
from dcopt.histories.read import read_history
from dcopt.reading.options import Reading

STORE = {"price": 5, "cost": 1, "unmet": "lost"}
SHOP = {"discount": 0.99, "channels": {"store": STORE}}
BOTH = {"discount": 0.99, "channels": {"store": STORE, "online": STORE | {"unmet": "backorder"}}}


def read(history, prices=SHOP, columns=None, skip=False, **form):
    return read_history(history, prices, Reading(columns, skip_bad_rows=skip), Form(**form))


def by_name(history, values=None):
    width, model = len(history.model.channels), history.model
    names = [(model.items[at // width], model.channels[at % width]) for at in history.positions]
    values = history.sales if values is None else values
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(names), history.dates.astype(str)).sort_index()


def daily(days=30, items=("mug", "007"), freq="D", seed=0):
    dates = pd.date_range("2025-01-06", periods=days, freq=freq)
    table = pd.MultiIndex.from_product([dates, items], names=["date", "item"]).to_frame(index=False)
    return table.assign(sales=np.random.default_rng(seed).poisson(3, len(table)))


def said(history, words):
    return any(words in warning for warning in history.warnings)


def lines(seed):
    """From a Wednesday to a Thursday, with returns, an item that starts late, and no Sundays."""
    rng = np.random.default_rng(seed)
    times = pd.Timestamp("2025-01-08") + pd.to_timedelta(np.sort(rng.integers(0, 121 * 86400, 1500)), "s")
    table = pd.DataFrame({"When": times, "SKU": rng.choice(["a", "b", "c", "new"], 1500, p=[0.6, 0.2, 0.02, 0.18])})
    table = table.assign(Qty=rng.choice([1, 2, 12, -1], 1500), Via=rng.choice(["POS", "web", "app"], 1500))
    return table[(table.When.dt.day_of_week < 6) & ((table.SKU != "new") | (table.When > "2025-03-01"))]


@pytest.mark.parametrize("kind", ["frame", "csv", "xlsx", "parquet", "polars", "arrow", "newest first", "time zone"])
@pytest.mark.parametrize(
    ("every", "freq", "first", "last"),
    [("week", "W", "2025-01-13", "2025-04-28"), ("month", "M", "2025-02-01", "2025-04-01")],
)
def test_order_lines_are_summed(kind, every, freq, first, last, tmp_path):
    given = table = lines(len(kind))
    if kind in ("parquet", "arrow"):
        given = pyarrow.Table.from_pandas(table)
    if kind in ("csv", "xlsx", "parquet"):
        given = tmp_path / f"lines.{kind}"
        getattr(table, f"to_{kind.replace('xlsx', 'excel')}")(given, index=False)
    elif kind == "polars":
        polars = pytest.importorskip("polars")
        given = polars.DataFrame(table.to_dict("list")).with_columns(polars.col("When").dt.replace_time_zone("Japan"))
    elif kind == "newest first":
        given = table[::-1].assign(When=table.When.dt.strftime("%m/%d/%Y %I:%M %p"))
    elif kind == "time zone":
        given = table.assign(When=table.When.dt.tz_localize("-08:00"))
    channels = {"pos": "store", "web": "online", "app": "online"}
    history = read(given, BOTH, {"date": "When"}, every=every, channels=channels)

    keys = [table.SKU, table.Via.str.lower().map(channels), table.When.dt.to_period(freq).dt.start_time.astype(str)]
    sums = table.groupby(keys).Qty.sum().unstack()
    sums = sums.fillna(0).where(sums.notna().cummax(axis=1)).loc[:, first:last]
    assert list(by_name(history).columns) == list(sums.columns)
    assert np.array_equal(by_name(history), sums, equal_nan=True)
    assert history.model.period == every
    assert sum("only partly covered" in warning for warning in history.warnings) == 2


def test_days_on_which_the_shop_is_shut_are_not_days_without_demand():
    table = daily(42, [f"i{at}" for at in range(20)]).query("sales > 0 and date.dt.day_of_week < 5")
    history = read(table[table.date != "2025-01-15"])
    assert np.isnan(history.sales[:, [5, 6, 9]]).all()
    assert not np.isnan(history.sales[:, 14:19]).any()
    assert str(history.calendar.dates(history.upcoming)) == "2025-02-17"  # a Monday
    assert said(history, "2025-01-15, so the shop is taken as closed")
    weeks = read(table, every="week")
    assert (len(weeks), weeks.sales.sum()) == (6, table.sales.sum())  # Monday to Friday is a whole week


def test_an_export_at_noon_leaves_out_its_day():
    times = pd.date_range("2025-01-06 09:00", "2025-01-25 18:00", freq="h")
    table = pd.DataFrame({"date": times[(times.hour >= 9) & (times.hour <= 18)], "sales": 1})
    assert read(table).sales.tolist() == [[10] * 20]
    assert read(table[:-6]).sales.tolist() == [[10] * 19]


def test_weekly_totals_with_times_stay_weekly():
    table = daily(8, ["a"], "7D")
    assert read(table.assign(date=table.date + pd.to_timedelta(range(8), "h"))).period == "week"


def test_so_many_days_end_with_the_last():
    history = read(table := daily(25, ["a"]), every="10 days")
    assert history.sales.tolist() == [[table.sales[5:15].sum(), table.sales[15:].sum()]]
    assert (history.period, str(history.calendar.dates(2))) == ("10 days", "2025-01-31")


@pytest.mark.parametrize(
    ("first", "missing", "gap"), [(1, None, 0), (0, None, np.nan), (0, "zero", 0), (1, "unknown", np.nan)]
)
def test_what_a_period_with_no_row_means(first, missing, gap):
    table = daily(6).assign(sales=[first] + [2] * 11).drop([1, 3, 7, 11])
    assert np.array_equal(read(table, missing=missing).sales[1], [np.nan, np.nan, 2, gap, 2, gap], equal_nan=True)
    assert said(read(table, missing=missing), "--missing") == (missing is None)


def test_a_week_with_an_unknown_day_is_unknown():
    table = daily(21, ["a"]).assign(sales=[0, 1, 1, 1, 1, 1, 1] * 3).drop(9)
    assert np.array_equal(read(table, every="week").sales, [[6, np.nan, 6]], equal_nan=True)
    assert read(table, every="week", missing="zero").sales.tolist() == [[6, 5, 6]]


@pytest.mark.parametrize(
    ("dates", "period", "following"),
    [
        (["2025-01-06", "2025-01-13", "2025-01-21", "2025-01-27", "2025-02-03", "2025-02-10"], "week", "2025-02-17"),
        (pd.date_range("2024-01-01", periods=12, freq="BME"), "month", "2025-01-30"),
        (pd.date_range("2024-01-01", periods=12, freq="SMS"), "15 days", "2024-06-30"),
        (pd.date_range("2024-01-01", periods=5, freq="30D"), "30 days", "2024-05-30"),
        (pd.Timestamp("2025-01-01") + pd.to_timedelta([0, 9, 13, 40, 45, 71, 74], "D"), "day", "2025-03-17"),
    ],
)
def test_uneven_dates_keep_their_rhythm(dates, period, following):
    history = read({"date": dates, "sales": [1] * len(dates)})
    assert (history.period, str(history.calendar.dates(history.upcoming))) == (period, following)
    assert history.sales.sum() == len(dates)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%b %d, %Y", "%G-W%V", "serial", "xlsx"])
def test_a_column_for_each_date(spelling, tmp_path):
    table = daily(8, freq="7D")
    wide = table.pivot(index="item", columns="date", values="sales").rename_axis("Thing")
    wide.loc["Total"] = wide.sum()
    path = tmp_path / f"wide.{'xlsx' if spelling == 'xlsx' else 'csv'}"
    if spelling == "xlsx":
        wide.to_excel(path, startrow=2)
    elif spelling == "serial":
        wide.rename(columns=lambda day: (day - pd.Timestamp("1899-12-30")).days).to_csv(path)
    else:
        wide.rename(columns=lambda day: day.strftime(spelling)).assign(Total=wide.sum(axis=1)).to_csv(path, sep=";")
    assert by_name(read(path)).equals(by_name(read(table)))


def test_a_column_for_each_item_or_channel():
    table = daily()
    wide, long = table.pivot(index="date", columns="item", values="sales"), by_name(read(table))
    assert by_name(read(wide)).equals(long)
    weather = wide.assign(rain=0.5, sky="blue")
    named = SHOP | {"items": {"item": ["mug", "007"], "channel": ["store"] * 2}}
    for history in (read(weather, named), read(weather, columns={"item": "mug+007"})):
        assert by_name(history).equals(long)
        assert history.controls["rain"]().values.tolist() == [[0.5] * 30] * 2
    assert by_name(read(wide.assign(rain=1), controls=["rain"])).equals(long)
    with pytest.raises(dcopt.InputError, match=r"no column 'sales'.*item=HEADER\+HEADER"):
        read(weather)
    assert np.array_equal(read(wide.set_axis(["Store", "online"], axis=1), BOTH).sales, long)


def test_a_wide_history_with_flags_and_stock_beside_it(file, run, tmp_path):
    days = "2025-01-06,2025-01-13,2025-01-20"
    sales = file("sales.csv", f"Store,Product,{days}\n1,7,4,0,6\n2,7,,2,3\n")
    flags = file("flags.csv", f"Store,Product,{days},2025-01-27\n2,7,True,True,False,True\n1,7,True,False,True,True\n")
    now = file("now.csv", "Store,Product,End Inventory,In Transit W+1,In Transit W+2,Later\n2,7,1,2,3,4\n1,7,5,0,0,9\n")
    with pytest.raises(dcopt.InputError, match=r"--columns item=Store\+Product"):
        read(file("more.csv", f"Store,Product,{days}\n1,7,4,0,6\n2,7,1,2,3\n"))
    assert said(read(sales, columns={"item": "Store+Product"}, stock=now), "'In Transit W+1' is not used")

    prices = file("prices.toml", 'discount = 1\n[channels.store]\nprice = 2\ncost = 1\nunmet = "lost"\nlead_time = 3\n')
    columns = "item=Store+Product,on_hand=End Inventory+In Transit W+1,on_order=In Transit W+2+Later"
    words = "--columns", columns, "--stock", now, "--in-stock", flags, "--output", tmp_path / "fitted.toml"
    fit = run("fit", sales, "--model", prices, *words, "--format", "json").json
    model = dcopt.load(tmp_path / "fitted.toml")
    assert [(row["item"], row["sold_out"]) for row in fit["rows"]] == [("1_7", 1 / 3), ("2_7", 1 / 2)]
    assert (model.on_hand.tolist(), model.on_order.tolist()) == ([[5], [3]], [[[0, 9]], [[3, 4]]])
    assert not [each for each in (*fit["warnings"], *model.doubts) if "not used" in each or "as zero" in each]


def test_columns_of_several_parts():
    table = {"Year": [2025] * 3, "Week": [6, 7, 8], "Shop": [1, 2, 3], "Web": [10, None, 30]}
    history = read(table, columns={"date": ["Year", "Week"], "sales": "Shop+Web"})
    assert by_name(history).iloc[0].to_dict() == {"2025-02-03": 11, "2025-02-10": 2, "2025-02-17": 33}
    with pytest.raises(dcopt.InputError, match="both make the item 'a_b_c'"):
        read(daily(1).assign(one=["a_b", "a"], two=["c", "b_c"]), columns={"item": "one+two"})


def shelf(seed, days=70, every=7, up_to=30):
    """A shop that tops up every so many days. The columns are what each way of counting would show."""
    rng, rows, left = np.random.default_rng(seed), [], 0
    for day, demand in enumerate(rng.poisson(up_to / every, days)):
        start = up_to + (every > 1) * rng.integers(5) if day % every == 0 else left
        left = max(start - demand, 0)
        rows.append((start, start - left, left))
    return daily(days, ["a"])[["date"]].join(pd.DataFrame(rows, columns=["start", "sales", "end"]))


@pytest.mark.parametrize("counted", ["start", "end"])
@pytest.mark.parametrize(("seed", "every", "up_to"), [(0, 7, 30), (1, 1, 20), (2, 30, 900), (3, 3, 5)])
def test_either_count_gives_the_same_stock(counted, seed, every, up_to):
    table = shelf(seed, 70, every, up_to)
    given = table[["date", "sales"]].assign(stock=table[counted])
    beside = read(table[["date", "sales"]], stock=given.drop(columns="sales"))
    for history in (read(given), read(given, stock_at=counted), beside):
        assert history.stock[0].tolist() == table.start.tolist()
        assert history.sold_out[0].tolist() == (table.end == 0).tolist()
        assert history.model.on_hand.item() == table.end.iloc[-1]
    weeks = read(given[:66], every="week")
    assert weeks.stock[0].tolist() == table.start[:63:7].tolist()
    assert weeks.sold_out[0].tolist() == (table.end[:63] == 0).to_numpy().reshape(9, 7).any(axis=1).tolist()
    assert (weeks.model.on_hand.item(), weeks.until(2).model.on_hand.item()) == (table.end[65], table.end[13])


def test_stock_from_before_the_delivery_is_not_used_for_effects():
    table = shelf(0, 200, 1, 20)
    history = read(table[["date", "sales"]].assign(stock=np.random.default_rng(0).poisson(5, 200)))
    assert np.isnan(history.stock).all()
    assert said(history, "--stock-at")


def test_where_stock_on_hand_comes_from():
    table = daily(3).assign(sales=4, stock=[20, 9, 16, 9, 12, np.nan])

    def on_hand(prices, table=table):
        model = read(table, prices).model
        return model.on_hand.ravel().tolist(), [rows.ravel().tolist() for rows in model.doubts.values()]

    assert on_hand(SHOP) == ([8, 1], [[False, True]])
    assert next(iter(read(table).model.doubts)).startswith("the last stock count is old")
    assert on_hand(SHOP | {"discount": 0}) == on_hand(SHOP | {"discount": 0}, daily()) == ([0, 0], [])
    assert on_hand(SHOP | {"channels": {"store": STORE | {"on_hand": 0}}}) == ([0, 0], [])
    listed = SHOP | {"items": {"item": ["mug", "007", "x"], "channel": ["store"] * 3, "on_hand": [0, None, None]}}
    assert on_hand(listed) == ([0, 1, 0], [[False, False, True], [False, True, False]])
    assert said(read(table, listed), "other stock than the on_hand given")
    waiting = {"discount": 0.9, "channels": {"store": STORE | {"unmet": "backorder"}}}
    assert on_hand(waiting, table.assign(stock=1)) == ([-3, -3], [])
    today = pd.DataFrame({"date": [pd.Timestamp("2025-01-09")], "item": "mug", "stock": 50})
    assert on_hand(SHOP, pd.concat([table, today])) == ([50, 1], [[False, True]])


@pytest.mark.parametrize("seed", range(3))
def test_a_cut_history_is_the_history_of_its_rows_alone(seed):
    table = shelf(seed).rename(columns={"end": "stock"}).drop(columns="start")
    table = pd.concat([table[:40].query("sales > 0"), table[40:].assign(sales=[0, 0.5] * 15, stock=99)])
    short = read(table[table.index < 35])
    cut = read(table).until(len(short))
    for name in ("sales", "stock", "sold_out", "closed"):
        assert np.array_equal(getattr(cut, name), getattr(short, name), equal_nan=True)
    assert np.array_equal(cut.model.on_hand, short.model.on_hand)


UNTIDY = """date,item,channel,sales
2025-01-01,a,store,1
2025-01-02,a,store,n/a
2025-01-03,a,store,lots
2025-01-04,a,stoer,4
2025-13-05,a,store,5
2025-01-06,,store,6
2025-01-07,a,store,
2025-01-08,a,store,8,8
2025-01-09,a,store,9
2025-01-09,a,store,9
2025-01-10,a,store,10
2052-01-11,a,store,11
2025-01-12,a,store,12
"""


def test_all_bad_rows_are_reported_at_once_or_skipped(file, run):
    path, prices = file("h.csv", UNTIDY), file("p.toml", dcopt.example("prices").partition("[channels.online]")[0])
    refused = run("fit", path, "--model", prices)
    causes = [
        "row 9: there are 5 cells",
        "row 6, column 'date': '2025-13-05' is not a date",
        "row 13, column 'date': 2052-01-11 lies far",
        "row 5, column 'channel': the model has no channel 'stoer'. Did you mean 'store'?",
        "row 7, column 'item': the cell is empty",
        "row 11, column 'date': item 'a' has the date 2025-01-09 in row 10 too",
        "row 3, column 'sales': 'n/a' is not a number. Correct the cell. Likewise row 4.",
        "row 8, column 'sales': the cell is empty",
    ]
    top, *listed, remedy = refused.err.splitlines()
    assert (refused.code, "in 9 of its rows" in top, "--skip-bad-rows" in remedy) == (2, True, True)
    skipped = run("fit", path, "--model", prices, "--skip-bad-rows", "--format", "json").json["warnings"]
    for shown in (listed, [each for each in skipped if each.startswith("Skipped")]):
        assert all(cause in line for cause, line in zip(causes, shown, strict=True))
    assert np.array_equal(read(path, skip=True).sales, [[1, *[np.nan] * 7, 9, 10, np.nan, 12]], equal_nan=True)


def test_a_bad_cell_of_a_wide_table_costs_only_itself(file):
    path = file("wide.csv", "item,2025-01-06,2025-01-13,2025-01-20\na,1,?,3\nb,4,5\nc,7,8,9\n")
    with pytest.raises(dcopt.InputError, match=r"row 3: there are 3 cells(.|\n)*row 2, column '2025-01-13': '\?'"):
        read(path)
    assert np.array_equal(read(path, skip=True).sales, [[1, np.nan, 3], [7, 8, 9]], equal_nan=True)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"Qty on hand": 5}, {}, '--columns "stock=Qty on hand"'),
        ({"stok": 5}, {}, "--columns stock=stok"),
        ({"Stockout": 0}, {}, "--columns in_stock=Stockout"),
        ({"Quantity": 1}, {}, "--columns sales=Quantity"),
        ({"item": ["007", "7"] * 30}, {}, "'007' and '7' count as two"),
        ({"Returns": 1}, {}, "Only negative sales count as returns"),
        ({"Shelf": 5}, {"columns": {"stok": "Shelf"}}, "stok=Shelf has no use"),
        ({"Shelf": 5}, {"columns": {"on_hand": "Shelf"}}, "Did you mean stock=Shelf?"),
        ({"channel": "pos"}, {"channels": {"pos": "store", "wbe": "store"}}, "--channels names 'wbe'"),
    ],
)  # fmt: skip
def test_nothing_is_dropped_in_silence(change, options, words):
    assert said(read(daily().assign(**change), **options), words)


def test_a_renamed_control_is_a_use():
    history = read(daily().assign(Inventory=1, P=1), columns={"promo": "P"}, controls=["promo", "inventory"])
    assert not said(history, "use")


def test_a_count_after_the_history_is_stock_now():
    counts = {"date": ["2025-02-05"] * 2, "item": ["mug", "007"], "Shelf": [7, 9], "On order": [1, 1]}
    history = read(daily(), columns={"on_hand": "Shelf"}, stock=counts)
    assert history.model.on_hand.tolist() == [[7], [9]]
    assert (said(history, "stock on order is not read"), said(history, "has no use")) == (True, False)


def test_a_flag_of_stockouts_is_the_opposite_of_in_stock():
    table = daily(4, ["a"]).assign(Stockout=[0, 1, 0, 0])
    assert read(table, columns={"in_stock": "Stockout"}).sold_out.tolist() == [[False, True, False, False]]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (daily().rename(columns={"date": "Duties"}), {}, r"no column 'date'. Name it with --columns date=HEADER"),
        (daily().rename(columns={"sales": "Qty"}).assign(Units=1), {}, "could be 'Qty' or 'Units'"),
        (pd.concat([daily()] * 2), {"skip": True}, "sum the rows with --every"),
        (
            daily().rename(columns={"sales": "Out"}).assign(a=1, b=range(60)),
            {"columns": {"item": "a+b"}},
            "no column 'sales'",
        ),
        (daily(), {"prices": BOTH}, "no column 'channel'"),
        (daily().assign(channel="pos"), {}, "--channels pos=store"),
        (daily().assign(channel="pos"), {"channels": {"pos": "stor"}}, "Did you mean 'store'"),
        (daily(), {"every": "fortnight"}, "--every must be"),
        (daily(freq="7D"), {"every": "day"}, "shorter than the history's own period"),
        (daily(5), {"every": "month"}, "covers no whole period"),
        (daily().assign(sales="many"), {"skip": True}, "'many' is not a number"),
        (daily().assign(stock=1), {"stock": daily().rename(columns={"sales": "stock"})}, "has its own column 'stock'"),
        ({"item": ["a"], "2025-01-06": [1], "2025-14-13": [1]}, {}, "in the header: '2025-14-13' is not a date"),
    ],
)
def test_what_is_not_plain_names_the_flag(table, options, message):
    with pytest.raises(dcopt.InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,1\nb,2", "there are 2 cells, but 3"), (",1,0\n,2,0", "item': the cell is empty"), ("a,1,0\n,2,0", "row 3")],
)
def test_bad_rows_of_stock_are_named_even_if_no_other_is_left(rows, message, file):
    history = {"date": ["2025-01-06", "2025-01-07"] * 2, "item": ["a", "a", "b", "b"], "sales": [1, 2, 3, 4]}
    prices = {"discount": 0.9, "channels": {"shop": {"price": 2, "cost": 1, "unmet": "lost"}}}
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.fit(history, prices, stock=file("stock.csv", f"item,on_hand,on_order\n{rows}\n"))
