"""A user's own forecast in a document: quantiles for some rows, or joint scenarios for all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.building.layout import Layout
from dcopt.building.quantile_columns import quantile_columns
from dcopt.common.cells import columns_of
from dcopt.common.tables import Frame, Source
from dcopt.common.values import Array, numbers
from dcopt.demand.demand import Demand, Group
from dcopt.demand.quantiles import Interpolated, Quantiles, faults, in_order
from dcopt.errors import InputError, RowError, located
from dcopt.model.catalogue import labelled
from dcopt.model.model import Model
from dcopt.model.scenarios import as_scenarios

_WAYS = "; quantiles need chances and values, or columns such as q10, q50 and q90"


def listed(cell: object) -> object:
    """A table's cell holds a list as numbers with spaces between them."""
    if isinstance(cell, int | float):
        return [cell]
    if not isinstance(cell, str):
        return cell
    try:
        return np.array(cell.split(), float)
    except ValueError:
        raise InputError(f"expected numbers with spaces between them and decimal points, not {cell[:60]!r}.") from None


def quantile_groups(layout: Layout, rows: Array, defaults: Sequence[Mapping[str, Any]]) -> Iterator[Group]:
    """The demand of these rows: from their own lists, or else their columns of quantiles, or else their channel's."""
    table, left = layout.table, np.isin(np.arange(len(layout.table)), rows)
    if (own := left & layout.own("values")).any():
        yield _checked(layout, own, *_from_lists(layout, own, defaults), {})
        left &= ~own
    if left.any() and (columns := quantile_columns(table)):
        part = table if left.all() else table.take(np.flatnonzero(left))  # other rows may hold anything there
        values = np.full((len(table), len(columns)), np.nan)
        try:
            values[left] = np.column_stack([part.numbers(name) for name in columns])
        except RowError as error:
            raise RowError(str(error), np.flatnonzero(left)[error.rows]) from None
        if (own := ~np.isnan(values).all(axis=1)).any():
            names = {chance: name for name, chance in columns.items()}
            yield _checked(layout, own, np.array([*columns.values()]), values[own], names)
            left &= ~own
    for key in ("values", "chances"):
        lacking = np.array([key not in entry for entry in defaults])[layout.channel_of]
        layout.refuse_missing(left & lacking, key, _WAYS, ".base_demand")
    for at in np.unique(layout.channel_of[left]).tolist():
        with located(f"channels.{layout.channels[at]}.base_demand"):
            given = Quantiles(listed(defaults[at]["chances"]), listed(defaults[at]["values"]))
        positions = layout.positions[left & (layout.channel_of == at)]
        yield positions, Interpolated(*in_order(given.chances[None], given.values[None]), np.zeros_like(positions))


def _from_lists(layout: Layout, own: Array, defaults: Sequence[Mapping[str, Any]]) -> tuple[Array, Array]:
    """The chances and values of the rows of a mask, padded with NaN."""
    table, has_chances = layout.table, layout.own("chances")
    lacking = np.array(["chances" not in entry for entry in defaults])[layout.channel_of]
    layout.refuse_missing(own & ~has_chances & lacking, "chances", _WAYS, ".base_demand")
    pairs, known, remarks = [], dict[object, Array](), {}
    for row in np.flatnonzero(own).tolist():
        given = table.cells("chances")[row] if has_chances[row] else defaults[layout.channel_of[row]]["chances"]
        try:
            if (key := given if isinstance(given, str) else id(given)) not in known:
                known[key] = numbers("chances", listed(given))
            values = numbers("values", listed(table.cells("values")[row]))
            if values.size != known[key].size:
                raise InputError(f"there are {known[key].size} chances and {values.size} values. Give one value each.")
            pairs.append((known[key], values))
        except InputError as error:
            remarks[row] = str(error)
    if remarks:
        raise table.fault(np.isin(np.arange(len(table)), list(remarks)), "values", remarks[min(remarks)])
    sizes = np.array([values.size for _, values in pairs])
    padded = np.full((2, sizes.size, sizes.max()), np.nan)
    padded[:, np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(pairs, axis=1)
    return padded[0], padded[1]


def _checked(layout: Layout, rows: Array, chances: Array, values: Array, columns: Mapping[float, str]) -> Group:
    chances, values = in_order(chances, values)
    for broken, chance, remark in faults(chances, values):
        bad = np.isin(np.arange(rows.size), np.flatnonzero(rows)[broken])
        first = layout.table.text("item")[int(np.argmax(bad))]
        raise layout.table.fault(bad, columns.get(chance, "values"), f"for item {first!r}, {remark}")
    return layout.positions[rows], Interpolated(chances, values)


def spent_columns(layout: Layout, quantile_rows: Array) -> list[str]:
    """The columns that only give the quantiles of these rows. Without such rows they mean what they always did."""
    if not quantile_rows.any():
        return []
    from_columns = quantile_rows & ~layout.own("values")
    readers = dict.fromkeys(quantile_columns(layout.table) if from_columns.any() else (), from_columns)
    return [name for name, rows in (readers | {"chances": quantile_rows}).items() if not layout.own(name)[~rows].any()]


def rows_of_scenarios(scenarios: Any, channels: Sequence[str]) -> Source | None:
    """An item table of the items that a table of scenarios names, if it names any."""
    if not isinstance(scenarios, Source):
        if columns_of(scenarios) is None:
            return None
        scenarios = Frame(scenarios, "the table of scenarios")
    if "item" not in scenarios.names or not len(scenarios):
        return None
    try:
        items = scenarios.coded_labels("item")[0]
    except RowError as error:
        raise InputError(str(error)) from None
    rows = {"item": [item for item in items for _ in channels], "channel": [*channels] * len(items)}
    return Frame(rows, "the model")


def with_scenarios(model: Model, given: Any) -> Model:
    """Unlike `Model.with_demand`, this leaves a season to multiply them, as it does any base demand in a document."""
    try:
        return replace(model, base_demand=Demand.jointly(as_scenarios(model, given)))
    except RowError as error:  # its rows are not those of the item table
        raise InputError(str(error)) from None


def scenario_table(model: Model) -> dict[str, Array]:
    """A model's own scenarios as a long table."""
    table = labelled(model, demand=model.base_demand.scenarios)
    rows, n = table["demand"].shape
    labels = {key: np.repeat(table[key], n) for key in ("item", "channel")}
    return labels | {"scenario": np.tile(np.arange(1, n + 1), rows), "demand": table["demand"].ravel()}
