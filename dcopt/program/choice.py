"""Some rows of a model, as a plugin's `at` chooses them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError, hint
from dcopt.model.catalogue import Catalogue
from dcopt.model.selection import chosen


def positions_at(model: Catalogue, item: Any, channel: Any, columns: Mapping[str, Any]) -> Array:
    """Positions in a flattened (items, channels) array, in the shape that the selection has.

    One name drops its axis, and a list keeps it in the list's order. Further columns may choose rows that
    form no rectangle, so they give a vector.
    """
    every = np.arange(model.present.size).reshape(model.shape)
    positions = np.asarray(every[_places(model, "item", item)][..., _places(model, "channel", channel)])
    if not columns:
        return positions
    positions = positions[chosen(model, columns).ravel()[positions]]
    if not positions.size:
        raise InputError(f"no row of that item and channel has {dict(columns)}. Loosen the selection.")
    return positions


def labels_at(model: Catalogue, positions: Array) -> list[tuple[str, str]]:
    """The item and channel of each position."""
    places = (divmod(at, len(model.channels)) for at in positions.ravel().tolist())
    return [(model.items[item], model.channels[channel]) for item, channel in places]


def _places(model: Catalogue, kind: str, wanted: Any) -> int | slice | list[int]:
    if wanted is None:
        return slice(None)
    names = model.items if kind == "item" else model.channels

    def place(name: Any) -> int:
        if name in names:
            return names.index(name)
        try:  # an item code given as a number, or a channel in another letter case
            return int(np.argmax(chosen(model, {kind: name}).any(axis=int(kind == "item"))))
        except InputError:
            raise InputError(f"the model has no {kind} {name!r}. {hint(name, names)}") from None

    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        return place(wanted)
    if not (places := list(dict.fromkeys(map(place, wanted)))):
        raise InputError(f"the list for {kind} is empty. Name at least one, or leave it out for all.")
    return places
