"""A user's own forecast in a document: quantiles for some rows, or joint scenarios for all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.faults import beside_the_items
from dcopt.common.tables import Frame, Source
from dcopt.common.values import Array
from dcopt.demand.demand import Demand, Group
from dcopt.demand.quantiles import Interpolated, Quantiles, faults, in_order, paired
from dcopt.errors import InputError, RowError, keyword, located
from dcopt.model.catalogue import AnyCatalogue, Catalogue, labelled
from dcopt.model.keys.layout import Layout
from dcopt.model.keys.quantile_columns import quantile_columns
from dcopt.model.scenarios import TITLE, as_scenarios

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
    rows, homes, own_values = np.flatnonzero(own).tolist(), layout.channel_of.tolist(), table.cells("values")
    own_chances = table.cells("chances") if has_chances.any() else ()
    chances = [own_chances[row] if has_chances[row] else defaults[homes[row]]["chances"] for row in rows]
    values = [own_values[row] for row in rows]
    if (pair := _all_at_once(chances, values)) is not None:
        return pair
    pairs, remarks = [], {}
    for row, *cells in zip(rows, chances, values, strict=True):
        try:
            pairs.append(paired(*map(listed, cells)))
        except InputError as error:
            remarks[row] = str(error)
    if remarks:
        raise table.fault(np.isin(np.arange(len(table)), list(remarks)), "values", remarks[min(remarks)])
    sizes = np.array([each.size for each, _ in pairs])
    padded = np.full((2, sizes.size, sizes.max()), np.nan)
    padded[:, np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(pairs, axis=1)
    return padded[0], padded[1]


def _all_at_once(*columns: list[Any]) -> tuple[Array, Array] | None:
    """Chances and values as two tables, if every cell is a sound list and all are as long."""
    try:
        both = np.array([[cell.split() if isinstance(cell, str) else cell for cell in each] for each in columns], float)
    except (TypeError, ValueError):
        return None
    return (both[0], both[1]) if both.ndim == 3 and both.size and np.isfinite(both).all() else None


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


def _labelled(scenarios: Any) -> Source | None:
    """Scenarios as a table, if they are one whose rows name items."""
    if not isinstance(scenarios, Source):
        if not hasattr(scenarios, "columns") and not isinstance(scenarios, Mapping):
            return None
        scenarios = Frame(scenarios, TITLE)
    return scenarios if "item" in scenarios.names and len(scenarios) else None


def rows_of_scenarios(scenarios: Any, channels: Sequence[str]) -> Source | None:
    """An item table of the items that a table of scenarios names, if it names any."""
    if (table := _labelled(scenarios)) is None:
        return None
    with beside_the_items():
        items = table.coded_labels("item")[0]
    rows = {"item": [item for item in items for _ in channels], "channel": [*channels] * len(items)}
    return Frame(rows, "the model")


def without_skipped(scenarios: Any, given: Source, kept: Source) -> Any:
    """A table of scenarios without those of the rows that were left out of an item table."""
    table = _labelled(scenarios)
    if table is None or len(kept) == len(given):
        return scenarios
    keys = [key for key in ("item", "channel") if key in table.names and key in given.names]

    def rows(source: Source) -> list[tuple[str, ...]]:
        return list(zip(*(map(keyword if key == "channel" else str, source.text(key)) for key in keys), strict=True))

    skipped = set(rows(given)) - set(rows(kept))
    return table.take(np.flatnonzero([row not in skipped for row in rows(table)]))


def with_scenarios(model: AnyCatalogue, given: Any) -> AnyCatalogue:
    """Unlike `Model.with_demand`, this leaves a season to multiply them, as it does any base demand in a document."""
    with beside_the_items():
        return replace(model, base_demand=Demand.jointly(as_scenarios(model, given)))


def scenario_table(model: Catalogue) -> dict[str, Array]:
    """A model's own scenarios as a long table."""
    table = labelled(model, demand=model.base_demand.scenarios)
    rows, n = table["demand"].shape
    labels = {key: np.repeat(table[key], n) for key in ("item", "channel")}
    return labels | {"scenario": np.tile(np.arange(1, n + 1), rows), "demand": table["demand"].ravel()}
