"""The keys `elasticity` and `usual_level`, both ways.

Item tables had columns of these names before they meant anything, such as a price elasticity of −1.5. So a column
counts only where the model shows that it is meant: by a channel's key, or by both columns and a positive elasticity.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dcopt.common.values import Array, number
from dcopt.model.catalogue import POWER_KEYS, Catalogue
from dcopt.model.keys.layout import Layout


def mere_labels(layout: Layout, plain: tuple[str, ...]) -> tuple[tuple[str, ...], list[str]]:
    """The columns that are taken as labels, beyond those in `plain`; and a warning if one looks meant."""
    table = layout.table
    columns = tuple(key for key in POWER_KEYS if key in table.names and key not in plain)
    if not columns or any(key in keys for keys in layout.defaults.values() for key in POWER_KEYS):
        return (), []
    if "elasticity" not in columns:
        return columns, []
    values = table.numbers("elasticity", strict=False)
    if not np.any(values > 0):
        return columns, []
    if "usual_level" in columns:
        return (), []
    if np.any((values < 0) | (values >= 1)):
        return columns, []
    return columns, [
        f"The column {table.header('elasticity')!r} of the item table is taken as a mere label, since there is no "
        'usual_level. To let stock move demand, add that. To keep the label, add plain_columns = ["elasticity"].'
    ]


def read_powers(layout: Layout) -> dict[str, Array]:
    """The model's fields."""
    fields = {}
    for key in POWER_KEYS:
        defaults = [number(f"channels.{name}.{key}", keys.get(key, 0)) for name, keys in layout.defaults.items()]
        fields[key] = layout.spread(layout.filled(key, defaults))
    return fields


def by_channel(model: Catalogue, key: str) -> dict[str, float] | None:
    """Each channel's value, unless its items differ."""
    values = getattr(model, key)
    shared = np.max(values, axis=0, where=model.present, initial=0)
    alike = np.all((values == shared) | ~model.present)
    return dict(zip(model.channels, shared.tolist(), strict=True)) if alike else None


def channel_powers(model: Catalogue, at: int) -> dict[str, Any]:
    """These keys for one channel of a model of one item."""
    return {key: value for key in POWER_KEYS if (value := float(getattr(model, key)[0, at]))}


def power_columns(model: Catalogue, channels: dict[str, dict[str, Any]]) -> dict[str, Array]:
    """These columns of the item table. `channels` gets the keys that go with them."""
    table = {}
    for key in (key for key in POWER_KEYS if getattr(model, key).any()):
        shared = by_channel(model, key) if key in model.plain_columns and key in model.columns else None
        if shared is None:
            table[key] = getattr(model, key)[model.present]
        for name, keys in channels.items():  # A release that would ignore these columns refuses a channel's key.
            keys[key] = shared[name] if shared else 0.0
    return table
