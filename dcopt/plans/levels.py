"""Levels as a user gives them, matched to a model by label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, as_text
from dcopt.common.display import main_table
from dcopt.common.tables import Frame, Source, codes_in, repeated
from dcopt.common.values import LARGEST, Array, number, refuse_symbol
from dcopt.errors import InputError, choose, hint
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.catalogue import first_row
from dcopt.model.model import Model
from dcopt.model.sharing.serving import folded
from dcopt.model.supply.entries import says_none
from dcopt.plans.plan import Stocking


def as_levels(model: Model, given: Any) -> Array:
    """An (items, channels) array from a plan, a table, a mapping by channel or by (item, channel), or an array."""
    refuse_symbol("levels", given)
    if isinstance(given, Stocking):
        given = Frame(main_table(given), "the plan")
    elif hasattr(given, "columns"):
        given = Frame(given, "the table of levels")
    elif hasattr(given, "to_dict"):  # a pandas Series
        given = given.to_dict()
    if isinstance(given, Source):
        levels = _from_table(model, given)
    elif isinstance(given, Mapping):
        levels = _from_mapping(model, given)
    else:
        levels = _from_array(model, given)
    if (odd := model.present & ~(np.abs(levels) <= LARGEST)).any():
        place = f"{given.title}: " if isinstance(given, Source) else ""
        raise InputError(f"{place}the level of {first_row(model, odd)[1]} is missing or not a finite number.")
    return np.where(model.present, levels, 0.0)


def channel_totals(model: Model, **arrays: Array) -> dict[str, float]:
    """Columns such as `level_store`: each array summed over items, by channel."""
    return {
        f"{name}_{channel}": total
        for name, values in arrays.items()
        for channel, total in zip(model.channels, values.sum(axis=0).tolist(), strict=True)
    }


def _from_array(model: Model, given: Any) -> Array:
    try:
        levels = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"levels must be numbers, not {str(given)[:60]!r}.") from None
    if levels.shape != model.shape and (levels.size != model.present.size or min(model.shape) > 1):
        raise InputError(f"levels must be shaped (items, channels) = {model.shape}, not {levels.shape}.")
    return levels.reshape(model.shape)


def _from_mapping(model: Model, given: Mapping[Any, Any], name: str = "level") -> Array:
    levels = np.full(model.shape, np.nan)
    items = {name: at for at, name in enumerate(model.items)}
    for key, value in given.items():
        item, channel = key if isinstance(key, tuple) else (None, key)
        item = item if isinstance(item, str | None) else as_text(item)
        if item is not None and item not in items:
            raise InputError(f"the model has no item {item!r}. {hint(item, items)}")
        column = model.channels.index(choose(f"the channel of each {name}", channel, model.channels))
        levels[slice(None) if item is None else items[item], column] = number(f"the {name} of {key!r}", value)
    return levels


def positions_in(model: Model, table: Source) -> Array:
    """Each row's place in the flattened (items, channels). A model with one of either needs no column for it."""
    table.require([name for name, many in zip(("item", "channel"), model.shape, strict=True) if many > 1])
    positions = np.zeros(len(table), np.intp)
    for name, names, stride in (("channel", model.channels, 1), ("item", model.items, len(model.channels))):
        positions += stride * codes_in(table, name, names) if name in table.names and len(table) else 0
    return positions


def as_overrides(model: Model, given: Any) -> Array:
    """Orders shaped (items, channels), NaN where none is set: from an order list, or a mapping by (item, channel)."""
    refuse_symbol("overrides", given)
    if isinstance(given, Mapping) and "override" not in given:
        orders = _from_mapping(model, given, "override")
    elif isinstance(given, Source | Mapping) or hasattr(given, "columns"):
        orders = _column(model, given if isinstance(given, Source) else Frame(given, "the order list"), "override")
    else:
        raise InputError("overrides must be an order list with a column override, or a mapping by (item, channel).")
    if (odd := np.abs(orders) > LARGEST).any():
        raise InputError(f"the override of {first_row(model, odd)[1]} is not a finite number.")
    return np.where(model.present, orders, np.nan)


def _from_table(model: Model, table: Source) -> Array:
    """An order list leaves out the rows that order nothing, and its overrides stand in place of its orders."""
    if "level" in table.names or "order" not in table.names:
        table.require(["channel", "level"])
        return _column(model, table, "level")
    orders = np.nan_to_num(_column(model, table, "order"), posinf=np.inf, neginf=-np.inf)
    overrides = _column(model, table, "override") if "override" in table.names else orders
    return np.asarray(at_arrival(model).on_hand + np.where(np.isnan(overrides), orders, overrides))


def _with_only_channels(model: Model, table: Source) -> Source:
    """A list with no channels serves if each of its items can be ordered in only one."""
    if "channel" in table.names or len(model.channels) == 1:
        return table
    table.require(["item"] * (len(model.items) > 1))
    items = codes_in(table, "item", model.items) if "item" in table.names else np.zeros(len(table), np.intp)
    ordering = (model.present & ~folded(model))[items]
    names = np.array(model.channels, object)
    if (several := ordering.sum(axis=1) > 1).any():
        row = int(np.argmax(several))
        raise InputError(
            f"{table.place(row, 'override')}: the item {model.items[items[row]]!r} is ordered in "
            f"{' and '.join(names[ordering[row]])}. Say which in a column 'channel'."
        )
    return table.with_columns({"channel": Cells("channel", names[np.argmax(ordering, axis=1)])})


def _column(model: Model, table: Source, name: str) -> Array:
    """A column's numbers by row of the model, NaN where there is none."""
    table.require([name])
    if name == "override":  # a line without one may be of any item, or a planner's own note
        table = table.take(np.flatnonzero([not says_none(cell) for cell in table.cells(name)]))
        table = _with_only_channels(model, table)
    positions = positions_in(model, table)
    if twice := repeated(positions):
        article = "a level" if name == "level" else f"an {name}"
        raise InputError(f"{table.place(twice[1], name)}: {model.label(positions[twice[1]])} has {article} already.")
    levels, values = np.full(model.shape, np.nan), table.numbers(name)
    if (stray := ~model.present.ravel()[positions] & (values > 0)).any():
        row = int(np.argmax(stray))
        raise InputError(f"{table.place(row, name)}: the model does not stock {model.label(positions[row])}.")
    levels.ravel()[positions] = values
    return levels
