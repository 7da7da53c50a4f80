"""A made-up kitchen shop to try dcopt on: a simulated year of sales and stock, suppliers, and open orders."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcopt.errors import InputError
from dcopt.files.delimited import csv_text
from dcopt.files.output import write_files
from dcopt.reading.options import PathLike, as_path


class _Supplier(NamedTuple):
    lead_weeks: int
    order_every: int
    fee: int | None = None
    free_from: int | None = None
    min_value: int | None = None


class _Product(NamedTuple):
    title: str
    supplier: str
    price: float
    cost: float
    pack: int
    store: float  # mean demand in a week, with nothing on show
    online: float
    shelf: int  # the most that the store can show
    litres: float  # the room that a unit takes there
    effect: float  # the store's further demand in a week, for each unit on show


class _Week(NamedTuple):
    """One product's week. Stock is as counted on Sunday night."""

    bought: int
    store_sales: int
    online_sales: int
    store_stock: int
    warehouse_stock: int


_SUPPLIERS = {
    "Brightwell": _Supplier(lead_weeks=1, order_every=1, fee=25, free_from=900),
    "Clay & Kiln": _Supplier(lead_weeks=2, order_every=2, min_value=500),
    "Nordform": _Supplier(lead_weeks=3, order_every=1, fee=40),
    "Tidy Textiles": _Supplier(lead_weeks=1, order_every=1, min_value=150),
}
_PRODUCTS = {
    "K101": _Product("Kettle, 1.7 l", "Brightwell", 39.9, 22.0, 4, 7, 7, 30, 8, 0.10),
    "K102": _Product("Toaster", "Brightwell", 34.9, 19.0, 4, 5, 5, 24, 12, 0.08),
    "K103": _Product("Espresso machine", "Brightwell", 189.0, 118.0, 1, 0, 3, 0, 30, 0.0),
    "K104": _Product("Mug, blue", "Clay & Kiln", 8.5, 3.2, 12, 24, 16, 120, 1, 0.14),
    "K105": _Product("Teapot", "Clay & Kiln", 27.0, 12.5, 6, 5, 0, 24, 5, 0.12),
    "K106": _Product("Dinner plate", "Clay & Kiln", 11.0, 4.6, 12, 16, 14, 72, 1, 0.12),
    "K107": _Product("Salad bowl", "Clay & Kiln", 24.0, 10.8, 6, 3, 3, 16, 6, 0.10),
    "K108": _Product("Chef's knife", "Nordform", 59.0, 31.0, 5, 4, 6, 20, 2, 0.08),
    "K109": _Product("Frying pan, 28 cm", "Nordform", 44.0, 23.5, 6, 6, 9, 28, 8, 0.10),
    "K110": _Product("Casserole, 4 l", "Nordform", 79.0, 44.0, 2, 2, 3, 12, 12, 0.10),
    "K111": _Product("Tea towel", "Tidy Textiles", 5.9, 1.9, 24, 20, 12, 96, 0.5, 0.14),
    "K112": _Product("Apron", "Tidy Textiles", 19.0, 7.4, 10, 4, 4, 20, 1, 0.10),
}
_START = date(2025, 3, 3)  # a Monday
_WEEKS = 52
_WEEKDAYS = (0.11, 0.11, 0.12, 0.13, 0.17, 0.24, 0.12)
_PRICES = """\
# The price list of a made-up kitchen shop. `dcopt fit` adds demand and stock from sales.csv and stock.csv,
# which are simulated.

period = "week"
discount = 0.998                 # what money a week from now is worth today
items = "items.csv"              # prices, costs, packs, and the room on the store's shelves
suppliers = "suppliers.csv"      # lead times, order days, fees and minimum values
open_orders = "open_orders.csv"  # what is ordered and has not come yet

# Suppliers deliver here.
[channels.warehouse]

# A van fills the store on Monday morning, before it opens.
[channels.store]
supplied_by = "warehouse"
transfer_cost = 0.1
case_pack = 1
unmet = "lost"

# The web shop has no stock of its own.
[channels.online]
ships_from = "warehouse"
ship_cost = 1
capacity = 0
unmet = "lost"

# The most that one week's purchases may cost.
[constraints.cash]
kind = "budget"
on = "orders"
max = 3000

# The store cannot show all that it has shelves for.
[constraints.display]
kind = "linear"
weights = "litres"
where = { channel = "store" }
max = 1100
"""


def write_shop(folder: PathLike) -> list[Path]:
    """Write a made-up shop to try dcopt on, and return the paths.

    folder: made if need be. No file is replaced.

    >>> import dcopt
    >>> "sales.csv" in [path.name for path in dcopt.write_shop("shop")]
    True
    """
    folder = as_path(folder)
    files = {folder / name: text.encode() for name, text in _texts().items()}
    try:
        for path, content in files.items():
            if path.is_symlink() or (path.exists() and not (path.is_file() and path.read_bytes() == content)):
                raise InputError(f"{path} exists already, and will not be overwritten. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}.") from None
    write_files(files)
    return list(files)


def commands(folder: Path) -> list[list[str]]:
    """The words of the commands that lead from the shop in this folder to an order list and a backtest."""
    model = f"{folder / 'model.toml'}"
    counts = ["--stock", f"{folder / 'stock.csv'}", "--stock-at", "end"]
    history = [f"{folder / 'sales.csv'}", *counts, "--model", f"{folder / 'prices.toml'}"]
    results = ["--orders", f"{folder / 'orders.xlsx'}", "--report", f"{folder / 'report.html'}"]
    results += ["--history", f"{folder / 'sales.csv'}"]
    return [
        ["dcopt", "fit", *history, "--output", model],
        ["dcopt", "solve", model, *results],
        ["dcopt", "backtest", *history],
    ]


def _texts() -> dict[str, str]:
    rng = np.random.default_rng(0)
    years = {item: _year(product, rng) for item, product in _PRODUCTS.items()}
    return {
        "sales.csv": _order_lines(years, rng),
        "stock.csv": _stock_counts(years),
        "open_orders.csv": _open_orders(years),
        "items.csv": _item_table(),
        "suppliers.csv": _supplier_table(),
        "prices.toml": _PRICES,
    }


def _csv(header: str, rows: Sequence[Sequence[object]]) -> str:
    return csv_text(dict(zip(header.split(","), zip(*rows, strict=True), strict=True)))


def _day(week: int, weekday: int = 0) -> date:
    return _START + timedelta(weeks=week, days=weekday)


def _year(product: _Product, rng: np.random.Generator) -> list[_Week]:
    """The shop as it was run by rule of thumb. Displays vary for no reason, which lets a fit tell their effect."""
    supplier = _SUPPLIERS[product.supplier]
    store = product.shelf // 2
    usual = product.store + product.effect * store + product.online
    target = usual * (supplier.lead_weeks + supplier.order_every + 1.5) + store
    warehouse = round(target) - store
    drift = np.cumsum(rng.normal(0, 0.02, _WEEKS))
    weeks: list[_Week] = []
    for week, trend in enumerate(np.exp(drift - drift[-1])):
        coming = sum(each.bought for each in weeks[-supplier.lead_weeks :])
        wanted = max(target * trend - store - warehouse - coming, 0) * (week % supplier.order_every == 0)
        bought = product.pack * round(wanted / product.pack)
        if week >= supplier.lead_weeks:
            warehouse += weeks[-supplier.lead_weeks].bought
        moved = min(max(round(product.shelf * rng.uniform(0.25, 1)) - store, 0), warehouse)
        store += moved
        warehouse -= moved
        store_sales = min(int(rng.poisson(product.store * trend + product.effect * store)), store)
        online_sales = min(int(rng.poisson(product.online * trend)), warehouse)
        store -= store_sales
        warehouse -= online_sales
        weeks.append(_Week(bought, store_sales, online_sales, store, warehouse))
    return weeks


def _order_lines(years: dict[str, list[_Week]], rng: np.random.Generator) -> str:
    """Each week's sales, spread over its opening hours. A few customers buy several."""
    lines: list[tuple[str, str, str, int]] = []
    for item, weeks in years.items():
        for week, each in enumerate(weeks):
            for channel, left in (("store", each.store_sales), ("online", each.online_sales)):
                while left:
                    units = min(int(rng.geometric(0.85)), left)
                    day = _day(week, int(rng.choice(7, p=_WEEKDAYS)))
                    moment = datetime.combine(day, time(9)) + timedelta(minutes=int(rng.integers(600)))
                    lines.append((f"{moment:%Y-%m-%d %H:%M}", item, channel, units))
                    left -= units
    return _csv("date,item,channel,sales", sorted(lines))


def _stock_counts(years: dict[str, list[_Week]]) -> str:
    rows = []
    for week in range(_WEEKS):
        for item, weeks in years.items():
            rows.append((f"{_day(week, 6)}", item, "warehouse", weeks[week].warehouse_stock))
            if _PRODUCTS[item].store:
                rows.append((f"{_day(week, 6)}", item, "store", weeks[week].store_stock))
    return _csv("date,item,channel,stock", rows)


def _open_orders(years: dict[str, list[_Week]]) -> str:
    rows = []
    for item, weeks in years.items():
        lead_weeks = _SUPPLIERS[_PRODUCTS[item].supplier].lead_weeks
        for week in range(_WEEKS - lead_weeks, _WEEKS):
            if weeks[week].bought:
                rows.append((item, "warehouse", weeks[week].bought, f"{_day(week + lead_weeks)}"))
    return _csv("item,channel,quantity,due", rows)


def _item_table() -> str:
    """A week in the store costs 2% of an item's cost, and half of that in the warehouse."""
    rows: list[tuple[object, ...]] = []
    for item, product in _PRODUCTS.items():
        name = (product.title, product.supplier)
        rows.append(
            (item, "warehouse", *name, None, product.cost, round(0.01 * product.cost, 2), product.pack, None, None)
        )
        if product.store:
            holding = round(0.02 * product.cost, 2)
            rows.append((item, "store", *name, product.price, None, holding, None, product.shelf, product.litres))
        if product.online:
            rows.append((item, "online", *name, product.price, None, None, None, None, None))
    return _csv("item,channel,title,supplier,price,cost,holding,case_pack,capacity,litres", rows)


def _supplier_table() -> str:
    rows = [
        (name, f"{7 * each.lead_weeks} days", each.order_every, f"{_START}", each.fee, each.free_from, each.min_value)
        for name, each in _SUPPLIERS.items()
    ]
    return _csv("supplier,lead_time,order_every,next_order,fee,free_from,min_value", rows)
