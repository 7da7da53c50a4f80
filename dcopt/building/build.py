"""A model from the keys of a model file, and an item table if there is one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from dcopt.common.faults import from_good_rows
from dcopt.common.tables import Source
from dcopt.errors import keyword
from dcopt.model.keys.assembly import Channel, from_document, item_table
from dcopt.model.keys.base_demand import ReadSamples
from dcopt.model.keys.forecasts import without_skipped
from dcopt.model.limit import Constraint
from dcopt.model.model import Model


def build(
    *,
    discount: float,
    channels: Mapping[str, Channel | Mapping[str, Any]] | None = None,
    items: Any = None,
    constraints: Mapping[str, Constraint | Mapping[str, Any]] | None = None,
    name: str | None = None,
    season: Sequence[float] | None = None,
    period: str | None = None,
    look_ahead: bool | None = None,
    scenarios: Any = None,
    plain_columns: Sequence[str] | None = None,
    today: date | str | None = None,
    suppliers: Any = None,
    open_orders: Any = None,
    skip_bad_rows: bool = False,
) -> Model:
    """A model from the same keys as a model file.

    discount: the worth today of 1 next period, from 0 to 1. With 0, leftovers are worth nothing.
    channels: by name, the keys of a `Channel`. `base_demand` may be one of dcopt's distributions or any of SciPy's.
    items: an item table, as a pandas, Polars or Arrow table or a mapping of columns. By default there is one item.
    constraints: by name, each as an object such as `Budget`, or as its keys.
    name: the item's, with no item table.
    season: multipliers of base demand, one for each period, repeating.
    period: "day", "week", "month" or "N days".
    look_ahead: weigh leftovers by how long they will stay; by default, with any lead time, fee or `sells_until`.
    scenarios: in any form that `Model.with_demand` takes. Then no `base_demand` is needed.
    plain_columns: columns of the item table to keep as mere labels, though they have the name of a key.
    today: the date on which the present period starts.
    suppliers: maps names to their keys, or is a table with a column `supplier`.
    open_orders: a table with the columns item, quantity, due and perhaps channel.
    skip_bad_rows: as in `load`.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=6, unmet="lost", base_demand=dcopt.Uniform(0, 100))
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels
    array([[40.]])
    """
    keys = {"channels": channels, "items": items, "constraints": constraints, "name": name, "season": season}
    keys |= {"scenarios": scenarios, "plain_columns": plain_columns}
    keys |= {"today": today, "suppliers": suppliers, "open_orders": open_orders}
    document = {"discount": discount, "period": period, "look_ahead": look_ahead, **keys}
    return assemble_given(document, skip_bad_rows=skip_bad_rows)


def assemble_given(
    document: Mapping[str, Any],
    read_samples: ReadSamples | None = None,
    *,
    demand_needed: bool = True,
    skip_bad_rows: bool = False,
) -> Model:
    """As `from_document`, for a user's own item table. All its bad rows are reported at once, or skipped."""
    key = next((key for key, value in document.items() if keyword(str(key)) == "items" and value is not None), None)
    if key is None:
        return from_document(Model, document, read_samples, demand_needed=demand_needed)

    given = item_table(document[key])

    def make(table: Source) -> Model:
        keys = {**document, key: table}
        if skip_bad_rows and "scenarios" in keys:
            keys["scenarios"] = without_skipped(keys["scenarios"], given, table)
        return from_document(Model, keys, read_samples, demand_needed=demand_needed, plan_round=True)

    model, skipped = from_good_rows(given, make, skip_bad_rows)
    return replace(model, warnings=(*skipped, *model.warnings)) if skipped else model


def assemble(document: Mapping[str, Any]) -> Model:
    """The model that a document describes."""
    return from_document(Model, document)
