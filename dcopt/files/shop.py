"""A made-up kitchen shop to try dcopt on: a year of order lines, an item table and a price list."""

from __future__ import annotations

from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcopt.common.display import table_of
from dcopt.errors import InputError
from dcopt.files.output import write_files
from dcopt.files.results import csv_text
from dcopt.reading.options import PathLike, as_path


class _Product(NamedTuple):
    title: str
    supplier: str
    price: float
    cost: float
    pack: int
    store: float  # mean sales in a week
    online: float
    cover: float  # the weeks of sales that are on hand


_LEAD_WEEKS = {"Brightwell": 1, "Clay & Kiln": 2, "Nordform": 3, "Tidy Textiles": 1}
_PRODUCTS = (
    _Product("Kettle, 1.7 l", "Brightwell", 39.9, 22.0, 4, 9, 7, 1.5),
    _Product("Toaster", "Brightwell", 34.9, 19.0, 4, 6, 5, 0.9),
    _Product("Espresso machine", "Brightwell", 189.0, 118.0, 1, 0, 3, 1.4),
    _Product("Mug, blue", "Clay & Kiln", 8.5, 3.2, 12, 34, 16, 1.6),
    _Product("Teapot", "Clay & Kiln", 27.0, 12.5, 6, 7, 0, 1.1),
    _Product("Dinner plate", "Clay & Kiln", 11.0, 4.6, 12, 22, 14, 2.0),
    _Product("Salad bowl", "Clay & Kiln", 24.0, 10.8, 6, 4, 3, 7.0),
    _Product("Chef's knife", "Nordform", 59.0, 31.0, 5, 5, 6, 2.2),
    _Product("Frying pan, 28 cm", "Nordform", 44.0, 23.5, 6, 8, 9, 1.5),
    _Product("Casserole, 4 l", "Nordform", 79.0, 44.0, 2, 3, 3, 2.5),
    _Product("Tea towel", "Tidy Textiles", 5.9, 1.9, 24, 28, 12, 1.8),
    _Product("Apron", "Tidy Textiles", 19.0, 7.4, 10, 5, 4, 6.0),
)
_START, _WEEKS = datetime(2025, 3, 3), 52  # a Monday
_WEEKDAYS = (0.11, 0.11, 0.12, 0.13, 0.17, 0.24, 0.12)
_PRICES = """\
# The price list of a made-up kitchen shop. `dcopt fit` adds demand from the order lines in sales.csv.

period = "week"
discount = 0.998      # what money a week from now is worth today
items = "items.csv"   # prices, suppliers, packs, lead times, and stock on hand and on order

# What the item table leaves out.
[channels.store]
unmet = "lost"

[channels.online]
unmet = "lost"

# The most that one week's orders may cost.
[constraints.cash]
kind = "budget"
on = "orders"
max = 3000
"""


def write_shop(folder: PathLike) -> list[Path]:
    """Write a made-up shop into a folder, which is made if need be, and return the paths. No file is replaced."""
    folder = as_path(folder)
    texts = {"sales.csv": _order_lines(), "items.csv": _item_table(), "prices.toml": _PRICES}
    files = {folder / name: text.encode() for name, text in texts.items()}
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
    history, model = [f"{folder / 'sales.csv'}", "--model", f"{folder / 'prices.toml'}"], f"{folder / 'model.toml'}"
    results = ["--orders", f"{folder / 'orders.xlsx'}", "--report", f"{folder / 'report.html'}"]
    return [
        ["dcopt", "fit", *history, "--every", "week", "--output", model],
        ["dcopt", "solve", model, *results],
        ["dcopt", "backtest", *history, "--every", "week"],
    ]


def _rows() -> list[tuple[str, str, float, _Product]]:
    """Each item and channel in which it sells, with its mean sales in a week."""
    return [
        (f"K{101 + at}", channel, rate, product)
        for at, product in enumerate(_PRODUCTS)
        for channel, rate in (("store", product.store), ("online", product.online))
        if rate
    ]


def _item_table() -> str:
    rows = []
    for item, channel, rate, product in _rows():
        weeks = _LEAD_WEEKS[product.supplier]
        coming = round(rate * (weeks - 1) / product.pack) * product.pack if product.cover < weeks else 0
        rows.append(
            {
                "item": item,
                "channel": channel,
                "title": product.title,
                "supplier": product.supplier,
                "price": product.price,
                "cost": product.cost,
                "holding": round(0.02 * product.cost, 2),
                "case_pack": product.pack,
                "lead_time": f"{7 * weeks} days",
                "on_hand": round(rate * product.cover),
                "on_order": coming,
            }
        )
    return csv_text(table_of(rows))


def _order_lines() -> str:
    """Sales drift through the year and differ from week to week. A few customers buy several."""
    rng, lines = np.random.default_rng(0), list[tuple[datetime, str, str, int]]()
    for item, channel, rate, _ in _rows():
        drift = np.cumsum(rng.normal(0, 0.04, _WEEKS))
        buyers = rng.poisson(rate * 0.85 * np.exp(drift - drift[-1]) * rng.gamma(25, 1 / 25, _WEEKS))
        days = 7 * np.repeat(np.arange(_WEEKS), buyers) + rng.choice(7, buyers.sum(), p=_WEEKDAYS)
        minutes = 24 * 60 * days + rng.integers(9 * 60, 19 * 60, days.size)
        for minute, units in zip(minutes.tolist(), rng.geometric(0.85, days.size).tolist(), strict=True):
            lines.append((_START + timedelta(minutes=minute), item, channel, units))
    dated = [(f"{time:%Y-%m-%d %H:%M}", *rest) for time, *rest in sorted(lines)]
    return csv_text(dict(zip(("date", "item", "channel", "sales"), zip(*dated, strict=True), strict=True)))
