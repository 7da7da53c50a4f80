"""The order list as a file for a supplier."""

from __future__ import annotations

from pathlib import Path

from dcopt.common.display import plain
from dcopt.errors import InputError
from dcopt.files.output import check_target, write_file
from dcopt.files.results import csv_bytes
from dcopt.files.workbook import workbook
from dcopt.plans.plan import Stocking
from dcopt.plans.purchases import order_list
from dcopt.reading.options import PathLike

SUFFIXES = (".csv", ".xlsx")


def write_orders(plan: Stocking, path: PathLike) -> None:
    """Write the rows with something to order as CSV or xlsx, sorted by supplier if the item table names one."""
    if not isinstance(plan, Stocking):
        raise InputError(f"an order list needs a plan from dcopt.solve, not a {type(plan).__name__}.")
    check_target(path := Path(path), SUFFIXES)
    table = order_list(plan.model, plan.orders)
    if path.suffix.lower() == ".xlsx":
        content = workbook({"orders": table}, general=list(table)[: list(table).index("on_hand")])
    else:
        content = csv_bytes({name: list(map(_whole, plain(values))) for name, values in table.items()})
    write_file(path, content)


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
