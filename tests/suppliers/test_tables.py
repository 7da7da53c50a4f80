"""The tables of suppliers and open orders, as people and other programs write them."""

import re
import shutil
from datetime import date

import numpy as np
import pytest
from support import MODELS

import dcopt
from dcopt.model.catalogue import arrivals

MONDAY = "2026-03-02"


def shop(period="week", **top):
    channel = {"price": 10, "cost": 5, "unmet": "lost", "base_demand": dcopt.Poisson(5)}
    items = {"item": ["a", "b"], "supplier": ["x", "x"]}
    return dcopt.build(discount=0.99, items=items, channels={"s": channel}, period=period, today=MONDAY, **top)


def supplied(cells, period="week"):
    return shop(period, suppliers={"supplier": ["x"]} | {header: [cell] for header, cell in cells.items()})


def on_order(columns):
    """The units that are due of each item, and the warnings."""
    model = shop(open_orders={"item": ["a", "b"], "quantity": [24, 10], "due": [1, 1]} | columns)
    return arrivals(model).sum(axis=0).ravel().tolist(), " ".join(model.warnings)


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        ({"Lead time (days)": 14}, {"lead_time": "14 days"}),
        ({"Lead time (days)": "3 weeks"}, {"lead_time": "21 days"}),
        ({"lead_time_in_weeks": "2"}, {"lead_time": "14 days"}),
        ({"Lead time (working days)": 15}, {"lead_time": "21 days"}),
        ({"lead_time": "10 working days"}, {"lead_time": "14 days"}),
        ({"Order every (days)": 28}, {"order_every": "28 days"}),
        ({"order_every": "Weekly"}, {"order_every": "7 days"}),
        ({"order_every": "every 2 weeks"}, {"order_every": "14 days"}),
        ({"Delivery fee": 5, "Minimum order value (£)": 80}, {"fee": 5, "min_value": 80}),
        ({"fee": "-", "free_from": "N/A", "min_value": "none", "next_order": "\N{EN DASH}"}, {}),
    ],
)
def test_a_form_with_one_meaning_is_read_as_that(cells, terms):
    model = supplied(cells)
    assert (model.suppliers, model.warnings) == (shop(suppliers={"x": terms}).suppliers, ())


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"order_every": "biweekly"}, "column 'order_every': 'biweekly' is not"),
        ({"lead_time": "weekly"}, "column 'lead_time': 'weekly' is not"),
        ({"Lead time (working days)": 3}, "may or may not span a weekend"),
        ({"Lead time (days)": -7}, r"column 'Lead time \(days\)'"),
        ({"next_order": "Monday", "order_every": "2 weeks"}, "does not say in which week"),
    ],
)
def test_a_form_with_no_sure_meaning_is_refused(cells, words):
    with pytest.raises(dcopt.InputError, match=words):
        supplied(cells)


@pytest.mark.parametrize(("day", "wait"), [("Monday", 0), ("thu", 3), ("Sundays", 6)])
def test_a_weekday_is_an_order_day_in_every_week(day, wait, tmp_path):
    dcopt.save(supplied({"next_order": day}, "day"), tmp_path / "model.toml")
    daily = dcopt.load(tmp_path / "model.toml")
    assert (daily.next_order[0, 0], daily.order_every[0, 0]) == (wait, 7)
    weekly = supplied({"next_order": day, "order_every": 1})
    assert (weekly.next_order[0, 0], weekly.order_every[0, 0]) == (0, 1)


def test_a_table_of_no_suppliers_gets_a_warning():
    assert "lists no supplier" in shop(suppliers={"supplier": [], "fee": []}).warnings[0]


def test_tables_in_memory_may_have_other_usual_headers():
    orders = {"PO": [7], "SKU": ["b"], "Qty": [24], "ETA": ["2026-03-09"]}
    model = shop(suppliers={"Vendor": ["x"], "fee": [4]}, open_orders=orders)
    assert (model.suppliers["x"].fee, model.warnings) == (4, ())
    assert np.argwhere(arrivals(model) == 24).tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    ("columns", "due", "words"),
    [
        ({"status": ["Cancelled", "Open"]}, [0, 10], "row 1, column 'status': the order is 'Cancelled', so it is left"),
        ({"PO Status": ["", "received"], "due": [1, None]}, [24, 0], "'received', so it is left out"),
        ({"status": ["Draft", "In transit"]}, [24, 10], "'Draft', and still counts as due"),
        ({"received": [20, None]}, [4, 10], "order of 24, which leaves 4 to come"),
        ({"Qty received": [30, "-"], "cancelled": [0, 3]}, [0, 7], "leaves 7 to come"),
        ({"received": ["no", "Yes"]}, [24, 0], "leaves 0 to come"),
        ({"Date received": ["2026-02-27", ""]}, [0, 10], "leaves 0 to come"),
        ({"status": ["closed", "void"]}, [0, 0], "(and 1 more)"),
        ({"Erledigt": ["ja", ""]}, [24, 10], "no use is made of 'Erledigt'"),
    ],
)
def test_what_was_cancelled_or_received_is_not_due(columns, due, words):
    found, warnings = on_order(columns)
    assert found == due
    assert words in warnings


def test_an_outstanding_quantity_is_not_reduced_again():
    model = shop(open_orders={"item": ["a"], "Qty ordered": [24], "received": [20], "Qty outstanding": [4], "due": [1]})
    assert arrivals(model).sum() == 4


def test_a_plan_whose_open_orders_are_all_cancelled_is_that_with_none():
    cancelled = shop(open_orders={"item": ["a"], "quantity": [9], "due": [0], "status": ["Cancelled"]})
    assert dcopt.solve(cancelled).orders == pytest.approx(dcopt.solve(shop()).orders)


@pytest.mark.parametrize("cell", ["", "TBC", "-"])
def test_no_date_is_guessed_for_an_open_order(cell):
    with pytest.raises(dcopt.InputError, match=r"row 2, column 'due'.*Give the likeliest date"):
        on_order({"due": [1, cell]})


@pytest.mark.parametrize(("order", "day"), [("day-first", date(2026, 4, 3)), ("month-first", date(2026, 3, 4))])
def test_files_may_have_usual_headers_and_dates_in_a_given_order(order, day, run, tmp_path):
    shutil.copytree(MODELS, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "suppliers.toml"
    path.write_text('suppliers = "terms.csv"\n' + re.sub(r"\[suppliers\..*\]\n(\w.*\n)*", "", path.read_text()))
    (tmp_path / "terms.csv").write_text("Vendor,next_order\nClaymoor,03/04/2026\n")
    (tmp_path / "due.csv").write_text("SKU,Qty,ETA\ncandle,48,03/04/2026\n")
    assert dcopt.load(path, dates=order).suppliers["Claymoor"].next_order == day
    solve = "solve", path, "--open-orders", tmp_path / "due.csv", "--format", "json"
    assert [each["due"] for each in run(*solve, "--dates", order).json["late_orders"]] == [day.isoformat()]
    assert "say which with --dates" in run(*solve).err


def test_a_bare_number_that_looks_like_days_gets_a_warning():
    assert "lead_time of the supplier 'x' is a bare 14" in supplied({"lead_time": 14}).warnings[0]
    for cell, period in ((14, "day"), (3, "week"), ("14 weeks", "week")):
        assert supplied({"lead_time": cell}, period).warnings == ()
