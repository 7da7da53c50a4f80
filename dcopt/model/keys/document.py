"""From a model's fields back to the keys of a model file: the inverse of `assembly`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dcopt.common.cells import objects
from dcopt.common.display import plain, table_of
from dcopt.errors import keyword
from dcopt.model.catalogue import NUMBER_KEYS, POWER_KEYS, Catalogue, labelled, unmet_words
from dcopt.model.elastic.keys import channel_powers, power_columns
from dcopt.model.keys.columns import label_columns
from dcopt.model.keys.schedule import SCHEDULE_COLUMNS, channel_keys, still_plain, table_columns
from dcopt.model.limit import Constraint
from dcopt.model.sharing.keys import channel_links, link_columns
from dcopt.model.supply.keys import channel_terms, supplier_keys, term_columns
from dcopt.model.supply.open_orders import open_order_table
from dcopt.model.supply.suppliers import ROW_TERMS

_PLAIN = re.compile(r"(?!\+?[1-9]\d{0,2}\.\d{3}$)\+?\d+(\.\d*)?([eE]\d+)?")  # 1.125 might be a thousand


def catalogue_keys(model: Catalogue, constraints: Mapping[str, Constraint]) -> dict[str, Any]:
    """All keys but `constraints`, as nested dicts. An item table is under `items`, as a dict of columns.

    Joint scenarios are an array under `scenarios`. The constraints say which columns are labels.
    """
    channels: dict[str, dict[str, Any]] = {name: {} for name in model.channels}
    document: dict[str, Any] = {"discount": model.discount}
    document |= {
        key: getattr(model, key) for key in ("period", "today", "look_ahead") if getattr(model, key) is not None
    }
    if len(model.items) == 1 and model.present.all() and not model.columns and not model.row_season.size:
        document["name"] = model.items[0]
        for at, keys in enumerate(channels.values()):
            keys |= _channel(model, at) | channel_keys(model, at) | channel_terms(model, at) | channel_links(model, at)
            keys |= channel_powers(model, at)
    else:
        document["items"] = _item_table(model, channels, label_columns(constraints))
    if plain_columns := still_plain(model):
        document["plain_columns"] = plain_columns
    if model.base_demand.joint:
        document["scenarios"] = model.base_demand.scenarios
    if model.open_orders is not None:
        document["open_orders"] = open_order_table(model, model.open_orders)
    if model.suppliers:
        document["suppliers"] = {name: supplier_keys(each) for name, each in model.suppliers.items()}
    if not np.all(model.season == model.season[:, :1]):
        for keys, season in zip(channels.values(), model.season.T, strict=True):
            keys["season"] = season.tolist()
    elif model.season[:, 0].tolist() != [1]:
        document["season"] = model.season[:, 0].tolist()
    return document | {"channels": channels}


def _channel(model: Catalogue, at: int) -> dict[str, Any]:
    values = {key: float(getattr(model, key)[0, at]) for key in NUMBER_KEYS}
    effects = dict(zip(model.channels, model.stock_effect[0, at].tolist(), strict=True))
    return {
        **{key: value for key, value in values.items() if value != NUMBER_KEYS[key]},
        "unmet": unmet_words(model)[0, at],
        **({} if model.base_demand.joint else {"base_demand": model.base_demand.describe(at)}),
        "stock_effect": effects,
    }


def _item_table(model: Catalogue, channels: dict[str, dict[str, Any]], labels: list[str]) -> dict[str, Any]:
    changed = [key for key, default in NUMBER_KEYS.items() if np.any(getattr(model, key)[model.present] != default)]
    table: dict[str, Any] = labelled(
        model,
        **{key: getattr(model, key) for key in changed},
        unmet=unmet_words(model),
        **{f"effect_{keyword(name)}": model.stock_effect[:, :, at] for at, name in enumerate(model.channels)},
    )
    for name, column in model.columns.items():
        if name in (*SCHEDULE_COLUMNS, *ROW_TERMS, *POWER_KEYS) and name not in still_plain(model):
            if name in model.plain_columns:  # the model's own values need its place
                table[f"{name}_as_written"] = column.text[model.present]
            continue
        text, values = column.text[model.present], column.numbers[model.present]
        # Quantities lose their file's own separators and signs here. Codes, such as 007 or 1.10, stay as written.
        codes = name in labels or np.any(np.isnan(values) & (text != ""))
        table[name] = text if codes else objects(list(map(_portable, text, values.tolist())))
    table |= table_columns(model, channels) | term_columns(model, channels) | link_columns(model, channels)
    table |= power_columns(model, channels)
    if model.base_demand.joint:
        return table
    entries = []
    for position, channel in zip(np.flatnonzero(model.present).tolist(), table["channel"], strict=True):
        entry = model.base_demand.describe(position)
        if not isinstance(entry, Mapping):  # a SciPy distribution, which only a channel can hold
            channels[channel]["base_demand"] = entry
        entries.append(entry if isinstance(entry, Mapping) else {})
    demand = dict(table_of(entries))
    if "chances" in table and "chances" in demand:  # other rows have a use of their own for that column
        pairs = zip(demand["chances"], table["chances"], strict=True)
        demand["chances"] = [own if cell is None else cell for cell, own in pairs]
    return table | demand


def _portable(cell: str, value: float) -> str | float:
    """A cell as it was written, if any table reads that as the same number."""
    return cell if not cell or (_PLAIN.fullmatch(cell) and float(cell) == value) else value


def constraint_keys(constraint: Constraint) -> dict[str, Any]:
    """The keys of `[constraints.NAME]`."""
    values = {each.name: getattr(constraint, each.name) for each in fields(constraint)}
    return {"kind": constraint.kind, **{key: plain(value) for key, value in values.items() if value is not None}}
