"""The item table's further columns, which constraints may use, and what in a table looks like a slip."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from dcopt.common.headers import look_alikes, synonyms
from dcopt.errors import InputError, hint, keyword
from dcopt.model.catalogue import NUMBER_KEYS, POWER_KEYS, Column
from dcopt.model.keys.base_demand import DEMAND_COLUMNS, PARAMETERS
from dcopt.model.keys.layout import Layout
from dcopt.model.keys.schedule import SCHEDULE_COLUMNS
from dcopt.model.limit import Constraint
from dcopt.model.sharing.keys import LINK_KEYS
from dcopt.model.supply.suppliers import ROW_TERMS

_RECOMMENDED = re.compile("rrp|msrp|list_?price")
# What planners keep in item tables, and would take a plan to honour; each with the way to say it.
_NOT_OF_ROWS = {
    "min_value": "A minimum order value is the key min_value of a supplier.",
    "fee": "A fee for each order is the key fee of a supplier, and one for each line is setup_cost.",
    "free_from": "The order value for free delivery is the key free_from of a supplier.",
    "shelf_life": "Stock does not expire in a plan. To limit it, give a capacity.",
    "safety_stock": "A plan sets its own safety stock. To ask for more, add a service_level constraint.",
    "discontinued": "To end an item, give sells_until. To order no more of it, give a capacity of 0.",
}


def _known_columns(layout: Layout) -> list[str]:
    effects = [f"effect_{keyword(channel)}" for channel in layout.channels]
    keys = (*NUMBER_KEYS, *DEMAND_COLUMNS, *SCHEDULE_COLUMNS, *ROW_TERMS, *LINK_KEYS, *POWER_KEYS)
    return ["item", "channel", "unmet", *keys, *effects]


def further_columns(layout: Layout) -> list[str]:
    known = _known_columns(layout)
    further = [name for name in layout.table.names if name not in known]
    for name in further:
        if name.startswith("effect_"):
            channel = name.removeprefix("effect_")
            raise InputError(
                f"{layout.table.title}: the column {name!r} names no channel. {hint(channel, layout.channels)}"
            )
    return further


def _weight_columns(constraints: Mapping[str, Constraint]) -> list[str]:
    weights = (getattr(each, "weights", None) for each in constraints.values())
    return [keyword(name) for name in weights if isinstance(name, str)]


def named_columns(constraints: Mapping[str, Constraint]) -> list[str]:
    return _weight_columns(constraints) + label_columns(constraints)


def label_columns(constraints: Mapping[str, Constraint]) -> list[str]:
    """The columns by which constraints choose or group rows."""
    return [keyword(name) for each in constraints.values() for name in (*(each.where or ()), each.grouped_by) if name]


def column_of(layout: Layout, name: str, constraints: Mapping[str, Constraint]) -> Column:
    # Only a column that serves as weights must hold numbers, and then its errors can name the cell.
    values = layout.table.numbers(name, strict=name in _weight_columns(constraints))
    spellings, codes = layout.table.spellings(name)
    text = layout.spread(np.array(spellings, object)[codes], "")
    return Column(text, layout.spread(values, np.nan))


def _idle_parameters(layout: Layout) -> set[str]:
    """Those of the distributions that no row or channel names."""
    named = layout.table.spellings("distribution")[0] if "distribution" in layout.table.names else []
    for keys in layout.defaults.values():
        entry = keys.get("base_demand")
        named.append(str(entry.get("distribution") if isinstance(entry, Mapping) else getattr(entry, "name", "")))
    return set(DEMAND_COLUMNS) - {"distribution", *(key for name in named for key in PARAMETERS.get(keyword(name), ()))}


def likely_slips(layout: Layout, further: list[str], used: list[str]) -> list[str]:
    """Warnings about what is allowed in an item table but looks like a slip."""
    # A price list needs a price from somewhere, so a recommended one beside it is no slip.
    free = [name for name in further if name not in used and not _RECOMMENDED.fullmatch(name)]
    idle = _idle_parameters(layout) | {*LINK_KEYS, *POWER_KEYS}
    meant = {
        name: key
        for key in _known_columns(layout)[::-1]
        if key not in layout.table.names and key not in idle
        for name in look_alikes(key, free)
    }
    doubts = [
        f"The column {layout.table.header(name)!r} of the item table is not used. If it means {meant[name]!r}, "
        + (
            'rename it, and write days as in "10 days".'
            if meant[name] in ("lead_time", "order_every")
            else "rename it."
        )
        for name in free
        if name in meant
    ]
    doubts += [
        f"The column {layout.table.header(name)!r} of the item table is not used. {advice}"
        for key, advice in _NOT_OF_ROWS.items()
        for name in free
        if name not in meant and synonyms(key, [name])
    ]
    bare: dict[str, str] = {}
    for name in layout.channels:
        letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())
        if (first := bare.setdefault(letters, name)) != name:
            doubts.append(f"The channels {first!r} and {name!r} count as two. If they are one, spell them alike.")
    empty = set(range(len(layout.channels))) - set(np.unique(layout.channel_of).tolist())
    return doubts + [f"No row of the item table is in channel {layout.channels[at]!r}." for at in sorted(empty)]
