"""Orders as files: one list for the planner, and a purchase order for each supplier."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dcopt.common.display import Table
from dcopt.errors import InputError
from dcopt.files.delimited import csv_bytes
from dcopt.files.output import check_target, write_file, write_files
from dcopt.files.workbook import workbook
from dcopt.model.selection import spelling
from dcopt.plans.plan import Stocking, order_table
from dcopt.plans.purchases import NO_SUPPLIER, supplier_column
from dcopt.reading.options import PathLike

log = logging.getLogger("dcopt")
SUFFIXES = (".csv", ".xlsx")
# An item table's own columns may hold what a supplier should not see, so a purchase order has only those that say
# what the goods are.
_OF_GOODS = re.compile(r"(\w+_)?(title|name|description|product|sku|code|ean|upc|gtin|barcode|article|unit)")
_LONGEST_NAME = 60  # characters, which keeps a file's name within 255 bytes
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # names that Windows keeps for itself


def _order_list(plan: Stocking) -> Table:
    if not isinstance(plan, Stocking):
        raise InputError(f"an order list needs a plan from dcopt.solve, not a {type(plan).__name__}.")
    return order_table(plan)


def write_orders(plan: Stocking, path: PathLike) -> None:
    """Write the rows with something to order, sorted by supplier if the item table names one.

    plan: a `Plan` or an `Evaluation`. Its `order_list()` gives the same table as a DataFrame.
    path: ends in .csv or .xlsx.

    >>> import dcopt, pandas as pd
    >>> dcopt.write_orders(dcopt.solve(dcopt.paper_model(x1=100)), "orders.csv")
    >>> pd.read_csv("orders.csv").order.round().tolist()
    [493.0, 389.0]
    """
    log.info("writing %s", path)
    table = _order_list(plan)
    check_target(path := Path(path), SUFFIXES)
    if path.suffix.lower() == ".xlsx":
        write_file(path, workbook({"orders": table}, general=list(table)[: list(table).index("on_hand")]))
    else:
        write_file(path, csv_bytes(table, bare_integers=True))


def write_purchase_orders(plan: Stocking, folder: PathLike) -> list[Path]:
    """Write a CSV file for each supplier who gets an order and each store that gets transfers, and return the paths.

    plan: a `Plan` or an `Evaluation`.
    folder: made if need be. Files of the same names are replaced, and others stay.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=6, unmet="lost", base_demand=dcopt.Poisson(20))
    >>> items = {"item": ["mug", "pan"], "supplier": ["Claymoor", "Brightwell"]}
    >>> plan = dcopt.solve(dcopt.build(discount=0, items=items, channels={"shop": shop}))
    >>> sorted(path.name for path in dcopt.write_purchase_orders(plan, "to_send"))
    ['Brightwell.csv', 'Claymoor.csv']
    """
    files = purchase_orders(plan, folder := Path(folder))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be made: {error.strerror}.") from None
    write_files(files)
    return list(files)


def purchase_orders(plan: Stocking, folder: Path) -> dict[Path, bytes]:
    """The content of each file."""
    log.info("writing purchase orders to %s", folder)
    files, taken = {}, set[str]()
    for name, table in _by_recipient(plan):
        stem = (
            re.sub(r"[^\w-]+", " ", unicodedata.normalize("NFKC", name)).strip(" -")[:_LONGEST_NAME].strip()
            or "supplier"
        )
        stem += "_" * bool(_DEVICES.fullmatch(stem))
        names = (f"{stem} {number}" if number > 1 else stem for number in range(1, len(taken) + 2))
        taken.add((stem := next(each for each in names if each.casefold() not in taken)).casefold())
        files[folder / f"{stem}.csv"] = csv_bytes(table, bare_integers=True)
    return files


def _by_recipient(plan: Stocking) -> Iterator[tuple[str, Table]]:
    table = {name: np.asarray(values) for name, values in _order_list(plan).items()}
    count, supplier = len(table["order"]), supplier_column(plan.model)
    sources, suppliers = (table.get(name or "", np.full(count, "")) for name in ("from" * ("kind" in table), supplier))
    groups: dict[str, tuple[str, list[int]]] = {}
    for row in np.flatnonzero(table["order"] > 0).tolist():
        name = f"transfer to {table['channel'][row]}" if sources[row] else suppliers[row] or NO_SUPPLIER
        groups.setdefault(f"{bool(sources[row])} {spelling('supplier', name)}", (name, []))[1].append(row)
    goods = [name for name in plan.model.columns if _OF_GOODS.fullmatch(name) and name in table and name != supplier]
    table |= {"deliver_to": table["channel"], "quantity": table["order"], "value": table["order_cost"].round(2)}
    table["unit_cost"] = np.round(table["order_cost"] / np.where(table["order"] > 0, table["order"], 1), 4)
    for name, rows in groups.values():
        start, end = (["from"], []) if sources[rows[0]] else ([supplier] if supplier else [], ["unit_cost", "value"])
        yield (
            name,
            {key: table[key][rows] for key in (*start, "item", *goods, "deliver_to", "due", "quantity", "packs", *end)},
        )
