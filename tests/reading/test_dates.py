"""No date is guessed: labels are written from known days, and must give those days or be refused."""

from datetime import date, datetime, timedelta

import pandas as pd
import pytest

import dcopt
from dcopt.common.tables import Frame
from dcopt.reading.dates import days_or_fault, read_dates

PRICES = {"discount": 0.9, "channels": {"shop": {"price": 10, "cost": 6, "holding": 1, "unmet": "lost"}}}
MONDAYS = [date(2024, 11, 25) + timedelta(7 * week) for week in range(30)]  # one week runs over New Year
SALES = [20 + week % 5 for week in range(30)]


def dates(cells, order=None):
    return read_dates(Frame({"date": cells}, "h.csv"), "date", order).tolist()


def weeks(in_one_month, in_two=None):
    ends = [(first, first + timedelta(6)) for first in MONDAYS]
    return [(in_one_month if a.month == b.month else in_two or in_one_month).format(a=a, b=b) for a, b in ends]


RANGES = [
    ("{a:%b} {a.day}-{b.day}, {b.year}", "{a:%b} {a.day}-{b:%b} {b.day}, {b.year}"),
    ("{a:%b} {a.day} - {b.day} {b.year}", "{a:%b} {a.day} - {b:%b} {b.day} {b.year}"),
    ("{a.day}-{b.day} {b:%b %Y}", "{a:%d %b}-{b:%d %b %Y}"),
    ("{a.day}–{b.day} {b:%B %Y}", "{a:%d %B %Y} – {b:%d %B %Y}"),
    ("{a:%a %d %b} to {b:%a %d %b %Y}",),
    ("{a:%b %d, %Y} - {b:%b %d, %Y}",),
    ("{a:%d-%b-%Y} - {b:%d-%b-%Y}",),
    ("{a:%Y %b %d}-{b:%d}", "{a:%Y %b %d}-{b:%b %d}"),
    ("{a}/{b}",),
    ("{a:%d/%m/%Y} - {b:%d/%m/%Y}",),
    ("{a:%m/%d/%y}-{b:%m/%d/%y}",),
]


@pytest.mark.parametrize("forms", RANGES, ids=lambda forms: forms[0])
def test_a_range_is_its_first_day(forms):
    assert dates(weeks(*forms)) == MONDAYS


@pytest.mark.parametrize(
    "forms",
    [
        ("{a:%b %d}-{b:%d}", "{a:%b %d}-{b:%b %d}"),
        ("{a:%d}-{b:%d %b %y}", "{a:%d %b}-{b:%d %b %y}"),
        ("{a:%d}-{b:%d %b %Y}",),  # with the month of the last day only
        ("{a:%d.%m.}-{b:%d.%m.%Y}",),
        ("{a:%m/%d}-{b:%d, %Y}", "{a:%m/%d}-{b:%m/%d, %Y}"),
        ("{a:%m/%d}-{b:%d}", "{a:%m/%d}-{b:%m/%d}"),
        ("{a:%G-%V}",),
        ("{a:%V/%G}",),
        ("{a:%b-%d}",),
        ("{a:%d-%b}",),
    ],
    ids=lambda forms: forms[0],
)
def test_other_labels_are_refused_whole_even_when_bad_rows_may_be_skipped(forms):
    with pytest.raises(dcopt.InputError, match="column 'date'") as caught:
        dcopt.fit({"date": weeks(*forms), "sales": SALES}, PRICES, skip_bad_rows=True)
    assert "--skip-bad-rows" not in str(caught.value)


def test_ranges_serve_as_the_dates_of_a_long_table_and_the_headers_of_a_wide_one():
    expected = dcopt.fit({"date": MONDAYS, "sales": SALES}, PRICES)
    for labels in (weeks(*RANGES[0]), weeks(*RANGES[2])):
        wide = {label: [sold] for label, sold in zip(labels, SALES, strict=True)}
        for table in ({"date": labels, "sales": SALES}, wide):
            fit = dcopt.fit(table, PRICES)
            assert (fit.period, fit.rows) == (expected.period, expected.rows)


@pytest.mark.parametrize(
    "spelling",
    ["%d%b%y", "%y%b%d", "%d%b%Y:%H:%M:%S", "%b-%d-%y", "%b %d, %y", "%d %B '%y", "%A, %B %dth, %Y at %I:%M %p",
     "%a %b %d %H:%M:%S UTC %Y", "%a, %d %b %Y %H:%M:%S -0500", "%Hh%M %d %b %Y", "%d/%m %Y", "%Y. %m. %d."],
)  # fmt: skip
def test_less_usual_spellings(spelling):
    days = [datetime(2025, 4, day, 23, 30) for day in (4, 5, 30)]
    assert dates([day.strftime(spelling) for day in days]) == [day.date() for day in days]


def test_a_short_year_follows_the_order_given_and_has_one_century():
    assert dates(["25JAN06"], "year-first") == [date(2025, 1, 6)]
    assert dates(["25JAN06"], "day-first") == [date(2006, 1, 25)]
    with pytest.raises(dcopt.InputError, match="more than one way"):
        dates(["25JAN06"])
    assert set(dates(["5-Jan-72", "Jan 5, 72", "5 January '72"])) == {date(1972, 1, 5)}


def test_many_years_of_months_are_not_taken_for_days_of_one_year():
    months = [date(year, month, 1) for year in range(2010, 2025) for month in range(1, 13)]
    with pytest.raises(dcopt.InputError, match=r"--dates day-first or .*--dates year-first"):
        dates([f"{month:%d-%b-%y}" for month in months])
    assert dates([f"{month:%b-%y}" for month in months]) == months
    days = [date(2025, 1, 1) + timedelta(day) for day in range(365)]
    assert dates([f"{day:%d-%b-%y}" for day in days]) == days
    with pytest.raises(dcopt.InputError, match="a month or a day with no year"):
        dates([f"{day:%b-%d}" for day in days])


@pytest.mark.parametrize(
    "text", ["Jan 6", "Monday", "10:30", "2025 Q1", "2025-01/02", "6 marraskuu 2025", "Jan 6 2025 7", "1" * 5000]
)
def test_text_that_is_no_date_is_a_bad_row(text):
    days, fault = days_or_fault(Frame({"date": ["2025-01-06", text]}, "h.csv"), "date", None)
    assert days.tolist() == [date(2025, 1, 6), None]
    assert fault.rows.tolist() == [1]
    assert "is not a date" in str(fault)


@pytest.mark.parametrize("frequency", ["D", "W", "M", "Q"])
def test_a_period_index_is_read_as_its_first_days(frequency):
    periods = pd.period_range("2020-01", periods=30, freq=frequency)
    fit = dcopt.fit(pd.DataFrame({"sales": SALES}, periods), PRICES)
    expected = dcopt.fit({"date": periods.start_time, "sales": SALES}, PRICES)
    assert (fit.period, fit.rows) == (expected.period, expected.rows)
