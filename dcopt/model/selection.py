"""Which items and channels a constraint covers, and with what weights. All matching is by label."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dcopt.common.tables import factorize
from dcopt.common.values import Array, number
from dcopt.errors import InputError, choose, hint, keyword
from dcopt.model.catalogue import NUMBER_KEYS, Catalogue, Column


def column(model: Catalogue, name: str, use: str) -> Column:
    """The item table's column of this name, built in or further."""
    known = ["item", "channel", "unmet", *NUMBER_KEYS, *model.columns]
    key = {keyword(each): each for each in known}.get(keyword(str(name)))
    if key is None:
        raise InputError(f"{use} names the column {name!r}, which the model lacks. {hint(name, known)}")
    if key in model.columns:
        return model.columns[key]
    if key in NUMBER_KEYS:
        return Column(getattr(model, key), getattr(model, key))
    if key == "unmet":
        text = np.where(model.backorder, "backorder", "lost")
    else:
        text = np.array(model.items, object)[:, None] if key == "item" else np.array(model.channels, object)
    return Column(np.broadcast_to(text, model.shape), np.broadcast_to(np.nan, model.shape))


def chosen(model: Catalogue, where: Mapping[str, Any] | None) -> Array:
    """Where every column of `where` has one of its listed values, as an (items, channels) mask."""
    mask = model.present
    for name, wanted in (where or {}).items():
        values = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        cells, rows = column(model, name, "where"), model.present
        if keyword(name) == "channel":  # the same for every item, so one row of names will do
            cells, rows = Column(cells.text[:1], cells.numbers[:1]), np.atleast_2d(rows.any(axis=0))
        mask = mask & _matches(name, cells, rows, values)
    if not mask.any():
        raise InputError(f"where = {dict(where or {})} matches no item and channel. Loosen or remove it.")
    return mask


def _matches(name: str, cells: Column, rows: Array, values: list[Any]) -> Array:
    codes, coded = factorize(cells.text[rows].tolist())
    as_number = np.empty(len(codes))
    as_number[coded] = cells.numbers[rows]
    spellings: dict[str, list[int]] = {}
    for code, cell in enumerate(codes):
        # Item codes are exact; other labels are words, whose letter case means nothing.
        spellings.setdefault(str(cell) if keyword(name) == "item" else str(cell).casefold(), []).append(code)
    wanted = np.zeros(len(codes), bool)
    for value in values:
        text = str(value).strip()
        found = spellings.get(text if keyword(name) == "item" else text.casefold(), [])
        if isinstance(value, int | float) and not isinstance(value, bool):
            found = [*found, *np.flatnonzero(as_number == value).tolist()]
        if not found:
            raise InputError(f"where: no row has {name} = {value!r}. {hint(value, codes)}")
        wanted[found] = True
    mask = np.zeros(rows.shape, bool)
    mask[rows] = wanted[coded]
    return mask


def weights_of(model: Catalogue, weights: float | str | Mapping[str, float], mask: Array) -> Array:
    """A weight for each item and channel, zero outside `mask`. A channel that a table omits weighs zero."""
    if isinstance(weights, str):
        cells = column(model, weights, "weights")
        if (missing := mask & ~np.isfinite(cells.numbers)).any():
            position = int(np.argmax(missing))
            raise InputError(
                f"weights: the column {weights!r} has no number for {model.label(position)}, but "
                f"{str(cells.text.flat[position])!r}. Fill it in, or leave the row out with where."
            )
        values: Array | float = cells.numbers
    elif isinstance(weights, Mapping):
        named = {choose("a channel in weights", name, model.channels): each for name, each in weights.items()}
        values = np.array([number(f"weights.{name}", named.get(name, 0)) for name in model.channels])
    else:
        values = number("weights", weights)
    return np.where(mask, values, 0.0)
