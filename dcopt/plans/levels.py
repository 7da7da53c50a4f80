"""Levels as a user gives them, matched to a model by label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcopt.common.cells import as_text
from dcopt.common.display import main_table
from dcopt.common.tables import Frame, Source, codes_in, repeated
from dcopt.common.values import LARGEST, Array, number, refuse_symbol
from dcopt.errors import InputError, choose, hint
from dcopt.model.catalogue import first_row
from dcopt.model.model import Model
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


def _from_mapping(model: Model, given: Mapping[Any, Any]) -> Array:
    levels = np.full(model.shape, np.nan)
    items = {name: at for at, name in enumerate(model.items)}
    for key, value in given.items():
        item, channel = key if isinstance(key, tuple) else (None, key)
        item = item if isinstance(item, str | None) else as_text(item)
        if item is not None and item not in items:
            raise InputError(f"the model has no item {item!r}. {hint(item, items)}")
        column = model.channels.index(choose("the channel of a level", channel, model.channels))
        levels[slice(None) if item is None else items[item], column] = number(f"the level of {key!r}", value)
    return levels


def _from_table(model: Model, table: Source) -> Array:
    table.require(["channel", "level"] + (["item"] if len(model.items) > 1 else []))
    positions = codes_in(table, "channel", model.channels)
    if "item" in table.names:
        positions += len(model.channels) * codes_in(table, "item", model.items)
    if twice := repeated(positions):
        raise InputError(f"{table.place(twice[1], 'level')}: {model.label(positions[twice[1]])} has a level already.")
    levels, values = np.full(model.shape, np.nan), table.numbers("level")
    if (stray := ~model.present.ravel()[positions] & (values > 0)).any():
        row = int(np.argmax(stray))
        raise InputError(f"{table.place(row, 'level')}: the model does not stock {model.label(positions[row])}.")
    levels.ravel()[positions] = values
    return levels
