"""The rows that a path names, and their new values: one for all, an array in the model's order, or a Series."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from dcopt.common.cells import column_values, is_empty
from dcopt.common.tables import Frame, codes_in, repeated
from dcopt.common.values import Array, refuse_symbol
from dcopt.errors import InputError, keyword
from dcopt.model.catalogue import Catalogue
from dcopt.model.keys.paths import Place
from dcopt.model.scenarios import level_names

_LISTS = ("season", "values", "weights", "chances", "fit_doubts")  # keys of which a single row holds a list


def rows_and_values(model: Catalogue, place: Place, given: Any) -> tuple[Array | int, Any, bool]:
    """Positions in the flattened (items, channels), what to put there, and whether that is an array of one each."""
    if place.item is not None and place.channel is not None:
        if not model.present[place.item, place.channel]:
            raise InputError("the item table has no such row.")
        return place.item * len(model.channels) + place.channel, given, False
    grid = np.arange(model.present.size).reshape(model.shape)
    positions = grid if place.channel is None else grid[:, place.channel]
    if not _is_by_row(place, given):
        return positions[model.present.flat[positions]], given, False
    positions, values = _by_label(model, positions, given) if _is_series(given) else _by_order(positions, given)
    sold = model.present.flat[positions]
    positions = positions[sold]
    values = values[sold]
    missing = np.fromiter(map(is_empty, values), bool) if values.dtype.kind in "OU" else values != values
    if missing.any():
        raise InputError(
            f"the value for {model.label(positions[np.argmax(missing)], int(missing.sum()) - 1)} is missing. "
            "To keep a row's value, give a Series that leaves out its label."
        )
    return positions, values, True


def _is_series(given: object) -> bool:
    return hasattr(given, "iloc") and not hasattr(given, "columns")


def _is_by_row(place: Place, given: Any) -> bool:
    key = keyword(place.steps[-1])
    if key in _LISTS and place.steps[0] != "stock_effect":
        return False
    if key == "price_breaks":
        return _is_series(given)
    if key == "on_order" and not _is_series(given):  # a list is that of the arrivals
        return place.channel is None and getattr(given, "ndim", 1) > 1
    refuse_symbol(key, given)
    return isinstance(given, list | tuple | range) or bool(getattr(given, "shape", ()))


def _by_order(positions: Array, given: Any) -> tuple[Array, Array]:
    if hasattr(given, "columns"):
        raise InputError("a table is not taken. Give one column as a Series by item, or by item and channel.")
    wanted = f"{'(items,)' if positions.ndim == 1 else '(items, channels)'} = {positions.shape}"
    try:
        values = np.asarray(column_values(given))
    except (TypeError, ValueError):
        raise InputError(f"the values must be an array shaped {wanted}.") from None
    if values.shape != positions.shape:
        raise InputError(f"the values must be shaped {wanted}, not {values.shape}. Or give a Series by item.")
    return positions.ravel(), values.ravel()


def _by_label(model: Catalogue, positions: Array, series: Any) -> tuple[Array, Array]:
    """`positions` are those that the path covers: by item, or by item and channel."""
    index = series.index
    if index.nlevels > positions.ndim:
        allowed = "item" if positions.ndim == 1 else "item, or by item and channel"
        raise InputError(f"the Series has {index.nlevels} levels of labels. For this path, give it by {allowed}.")
    labels = {kind: index.get_level_values(at).tolist() for at, kind in enumerate(level_names(index))}
    codes = [_codes(labels["item"], "item", model.items)]
    if "channel" in labels:
        codes.append(_codes(labels["channel"], "channel", model.channels))
    chosen = positions[tuple(codes)].reshape(len(series), positions[(0,) * len(codes)].size)
    if np.bincount(chosen[:, 0], minlength=1).max() > 1 and (twice := repeated(chosen[:, 0])):
        label = " in channel ".join(repr(labels[kind][twice[0]]) for kind in ("item", "channel") if kind in labels)
        raise InputError(f"the Series has item {label} twice. Keep one.")
    return chosen.ravel(), np.repeat(column_values(series), chosen.shape[1])


def _codes(labels: list[Any], kind: str, names: tuple[str, ...]) -> Array:
    """The place of each label among the names. Only labels that are not spelt exactly so need a table's matching."""
    places = dict(zip(names, itertools.count()))
    codes = np.fromiter(map(places.get, map(str, labels), itertools.repeat(-1)), np.intp, len(labels))
    return codes if np.all(codes >= 0) else codes_in(Frame({kind: labels}, "the labels of the Series"), kind, names)
