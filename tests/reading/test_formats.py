"""What workbooks, parquet files and frames can hold that a CSV file cannot."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import dcopt
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table

PRICES = {"discount": 0.9, "channels": {"shop": {"price": 10, "cost": 6, "holding": 1, "unmet": "lost"}}}
MODEL = """discount = 0.9
items = "items.xlsx"
[channels.shop]
cost = 6
unmet = "lost"
base_demand = { distribution = "poisson", mean = 5 }
"""
DAYS = [date(2025, 1, 6) + timedelta(7 * week) for week in range(20)]
SALES = [20 + week % 5 for week in range(20)]


def write_sheets(path, *sheets, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for title, state, rows in sheets:
        sheet = book.create_sheet(title)
        sheet.sheet_state = state
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_same_fit(history, prices=PRICES):
    fit, expected = dcopt.fit(history, prices), dcopt.fit({"date": DAYS, "sales": SALES}, PRICES)
    assert (fit.period, fit.model.demand.mean.item()) == (expected.period, expected.model.demand.mean.item())


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name_or_with_a_warning(state, tmp_path, file):
    path = file("model.toml", MODEL)
    old = ("old", state, [["item", "channel", "price"], ["mug", "shop", 7]])
    write_sheets(tmp_path / "items.xlsx", old, ("Prices", "visible", [["item", "price"], ["mug", 10]]))
    assert (dcopt.load(path).price.item(), dcopt.load(path).warnings) == (10, ())
    assert dcopt.load(path, sheet="old").price.item() == 7
    write_sheets(tmp_path / "items.xlsx", old, ("Cover", "visible", [["Our prices"]]))
    assert dcopt.load(path).price.item() == 7
    assert ["hidden sheet 'old'" in each for each in dcopt.load(path).warnings] == [True]


@pytest.mark.parametrize(("epoch", "first"), [(None, 45663), (CALENDAR_MAC_1904, 45663 - 1462)])
def test_day_numbers_count_from_the_workbooks_own_epoch(epoch, first, tmp_path):
    numbers = list(range(first, first + 140, 7))
    long = [["date", "sales"], *zip(numbers, SALES, strict=True)]
    wide = [["item", *numbers], ["mug", *SALES]]
    for rows in (long, wide):
        assert_same_fit(write_sheets(tmp_path / "history.xlsx", ("Sales", "visible", rows), epoch=epoch))


@pytest.mark.parametrize("inline", [False, True])
def test_escaped_text_is_read_as_it_was_written(inline, tmp_path):
    names = ["mug\r", "two\r\nlines", "a\x01b", "_x000D_", "tile_x1200_grey", "_x005F_"]
    with xlsxwriter.Workbook(tmp_path / "items.xlsx", {"constant_memory": inline}) as book:
        book.add_worksheet().write_column(0, 0, ["item", *names])
    assert read_table(tmp_path / "items.xlsx", Reading(), ["item"]).text("item") == ["mug", "two\nlines", *names[2:]]


def test_a_code_that_its_writer_did_not_escape_stays_whole(tmp_path):
    path = write_sheets(tmp_path / "items.xlsx", ("Items", "visible", [["item"], ["tile_x1200_grey"], ["mug_x000D_"]]))
    assert read_table(path, Reading(), ["item"]).text("item") == ["tile_x1200_grey", "mug"]


@pytest.fixture
def parquet(tmp_path):
    def parquet(**columns):
        table = pyarrow.table({"date": DAYS, "sales": SALES} | columns)
        pyarrow.parquet.write_table(table, tmp_path / "history.parquet")
        return tmp_path / "history.parquet"

    return parquet


def test_a_column_that_is_not_used_may_hold_anything(parquet):
    never = pyarrow.array([datetime(9999, 12, 31, 23, 59, 59)] * 20, pyarrow.timestamp("us", "Europe/Berlin"))
    far = pyarrow.array([2**31 - 1] * 20, pyarrow.date32())
    for column in (never, far, pyarrow.array([1] * 20, pyarrow.time64("ns"))):
        assert_same_fit(parquet(valid_to=column))
    with pytest.raises(dcopt.InputError, match=r"column 'date': 'unreadable date32.* is not a date"):
        dcopt.fit(parquet(date=far), PRICES)


def test_damaged_notes_of_pandas_do_no_harm():
    notes = {"pandas": '{"columns": [{"name": "sales"}], "index_columns": []}'}
    assert_same_fit(pyarrow.table({"date": DAYS, "sales": SALES}).replace_schema_metadata(notes))


def test_text_that_is_not_utf_8_is_a_damaged_file(parquet):
    with pytest.raises(dcopt.InputError, match="not a readable parquet file"):
        dcopt.fit(parquet(item=pyarrow.array([b"\xff"] * 20).view(pyarrow.string())), PRICES)


@pytest.mark.parametrize("code", ["123", "1200", "0", "1.5"])
def test_a_decimal_code_matches_the_number_that_it_is(code, parquet):
    codes = pyarrow.array([Decimal(code)] * 20, pyarrow.decimal128(38, 9))
    history = parquet(item=codes)
    assert dcopt.fit(history, PRICES).model.items == (code,)
    assert_same_fit(history, PRICES | {"items": {"item": [float(code)]}})


def test_an_index_of_dates_is_the_date_on_its_local_clock():
    assert_same_fit(pd.DataFrame({"sales": SALES}, DAYS))
    assert_same_fit(pd.DataFrame({"sales": SALES}, pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo")))
