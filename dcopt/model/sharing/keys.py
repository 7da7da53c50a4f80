"""The keys of shared stock, both ways, and an item table that describes each item once for all channels.

Item tables had columns of these names before they meant anything, so one that names no channel is a mere label.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, objects
from dcopt.common.tables import Source
from dcopt.common.values import Array, number
from dcopt.errors import InputError, hint, keyword
from dcopt.model.catalogue import LINKS, Catalogue
from dcopt.model.keys.base_demand import DEMAND_COLUMNS
from dcopt.model.keys.layout import Layout
from dcopt.model.keys.quantile_columns import quantile_columns

LINK_KEYS = (*LINKS, *LINKS.values())
_NONE = "none"  # in a cell, for a row that does not follow its channel's key
# The columns that concern only the rows that buy an item, where a table describes it once for all channels.
_OF_BUYING = (
    *("case_pack", "min_order", "lead_time", "order_every", "next_order", "setup_cost", "price_breaks"),
    *("on_hand", "on_order", "capacity"),
)


@dataclass
class Links:
    """Arrays have an entry for each row of the item table."""

    values: dict[str, Array]  # by key: the place of a channel or −1, or a cost
    source: Array  # the row that each one gets its stock from, or −1
    stores: Array  # the rows that need no demand, since they are there to keep stock for others
    warnings: list[str] = field(default_factory=list)

    @property
    def supplied(self) -> Array:
        return np.asarray(self.values["supplied_by"] >= 0)

    def fields(self, layout: Layout) -> dict[str, Array]:
        return {key: layout.spread(values, -1 if key in LINKS else 0) for key, values in self.values.items()}

    def inherited(self, costs: Array) -> Array:
        """Costs, with the source's where a row has none. A web shop may ship from a store that a warehouse fills."""
        for _ in LINKS:
            costs = np.where(np.isnan(costs) & (self.source >= 0), costs[self.source], costs)
        return costs


def read_links(layout: Layout) -> Links:
    warnings: list[str] = []
    row_at = layout.spread(np.arange(len(layout.table)), -1).ravel()
    values, sources = {}, {}
    for key, cost in LINKS.items():
        channels = _channels(layout, key, warnings)
        sources[key] = np.where(channels < 0, -1, row_at[layout.positions - layout.channel_of + channels])
        if (lacking := (channels >= 0) & (sources[key] < 0)).any():
            _without_a_source(layout, key, lacking, layout.channels[channels[np.argmax(lacking)]], warnings)
        values[key] = np.where(lacking, -1, channels)
        defaults = [number(f"channels.{name}.{cost}", keys.get(cost, 0)) for name, keys in layout.defaults.items()]
        values[cost] = (layout if (channels >= 0).any() else layout.without([cost])).filled(cost, defaults)
    named = {key: np.isin(np.arange(len(layout.table)), rows) for key, rows in sources.items()}
    priced = layout.own("price") | np.array(["price" in keys for keys in layout.defaults.values()])[layout.channel_of]
    source = np.where(sources["supplied_by"] < 0, sources["ships_from"], sources["supplied_by"])
    return Links(values, source, named["supplied_by"] | named["ships_from"] & ~priced, warnings)


def _channels(layout: Layout, key: str, warnings: list[str]) -> Array:
    """The place of the channel that each row names, or −1."""
    places = {_NONE: -1} | {keyword(name): at for at, name in enumerate(layout.channels)}
    given = {name: str(keys.get(key) or _NONE) for name, keys in layout.defaults.items()}
    for name, source in given.items():
        if keyword(source) not in places:
            raise InputError(f"channels.{name}.{key}: there is no channel {source!r}. {hint(source, layout.channels)}")
    channels = np.array([places[keyword(source)] for source in given.values()])[layout.channel_of]
    if key not in layout.table.names:
        return np.asarray(channels)
    labels, codes = layout.table.spellings(key)
    found = np.array([places.get(keyword(label), -1) for label in labels])[codes]
    known = np.array([keyword(label) in places for label in labels])[codes]
    if (unknown := layout.own(key) & ~known).any():
        label = labels[codes[np.argmax(unknown)]]
        if (found >= 0).any():
            raise layout.table.fault(unknown, key, f"there is no channel {label!r}. {hint(label, layout.channels)}")
        remark = f"there is no channel {label!r}, so the column is taken as a mere label"
        warnings.append(f"{layout.table.remark(unknown, key, remark)} {hint(label, layout.channels)}")
    return np.where(known, found, channels)


def _without_a_source(layout: Layout, key: str, rows: Array, source: str, warnings: list[str]) -> None:
    """A web shop may well have items that the store lacks. A store whose warehouse lacks one has no supply."""
    first = int(np.argmax(rows))
    item = layout.items[layout.positions[first] // len(layout.channels)]
    words = f"item {item!r} has no row in channel {source!r}"
    if key == "supplied_by":
        raise layout.fault(rows, key, f'{words}, which supplies it. Add that row, or write "{_NONE}" under {key}.')
    warnings.append(layout.table.remark(rows, "item", f"{words}, so nothing is shipped from there"))


def for_all_channels(table: Source, channels: Mapping[str, Mapping[str, Any]]) -> Source:
    """A row for each item and channel, from one for each item."""
    names = {keyword(name) for name in channels}
    for name in (name for name in table.names if name not in ("item", *LINKS) and len(table)):
        if keyword(str(table.by_name[name].at(0))) in names:
            raise InputError(
                f"{table.title} has no column 'channel', but its column {table.header(name)!r} names one. Rename it, "
                f"or give --columns channel={table.header(name)}."
            )
    count = len(channels)
    channel_of = np.tile(np.arange(count), len(table))
    table = table.take(np.repeat(np.arange(len(table)), count))
    keys = channels.values()
    supplied = np.array([keyword(str(each.get("supplied_by") or _NONE)) != _NONE for each in keys])
    stockless = np.array([bool(each.get("ships_from")) and each.get("capacity") == 0 for each in keys])
    warehouses = {keyword(str(each.get("supplied_by"))) for each in keys}
    selling = {name for name, each in channels.items() if each.keys() & {"price", "unmet", "base_demand"}}
    idle = np.array([keyword(name) in warehouses and name not in selling for name in channels])

    blank = dict.fromkeys(_OF_BUYING, supplied | stockless) | dict.fromkeys(
        (*DEMAND_COLUMNS, *quantile_columns(table)), idle
    )
    columns = {
        name: _with_cell(table.by_name[name], blank[name][channel_of], "") for name in table.names if name in blank
    }
    if "case_pack" in columns:  # goods that are bought in packs are handed on in whole units
        packs = table.numbers("case_pack", strict=False)
        counted = (supplied & ["case_pack" not in each for each in keys])[channel_of] & (packs > 0) & (packs % 1 == 0)
        columns["case_pack"] = _with_cell(columns["case_pack"], counted, "1")
    return table.with_columns({**columns, "channel": Cells("channel", list(channels), channel_of)})


def _with_cell(column: Cells, rows: Array, cell: str) -> Cells:
    if not rows.any():
        return column
    values, codes = column.coded
    return Cells(column.header, [*values, cell], np.where(rows, len(values), codes))


def channel_links(model: Catalogue, at: int) -> dict[str, Any]:
    """These keys for one channel of a model of one item."""
    keys: dict[str, Any] = {}
    for key, cost in LINKS.items():
        if (source := getattr(model, key)[0, at]) >= 0:
            keys |= {key: model.channels[source], cost: float(getattr(model, cost)[0, at])}
    return keys


def link_columns(model: Catalogue, channels: dict[str, dict[str, Any]]) -> dict[str, Array]:
    """These columns of the item table. `channels` gets the keys that go with them."""
    table = {}
    for key, cost in LINKS.items():
        if not np.any(getattr(model, key) >= 0):
            continue
        names = objects([*model.channels, ""])[getattr(model, key)]
        for name, values in ((key, names), (cost, getattr(model, cost))):
            if name in model.plain_columns:  # then the values came from the channels
                first = np.argmax(getattr(model, key) >= 0, axis=0)
                for at, keys in enumerate(channels.values()):
                    keys[name] = values[first[at], at]
            else:
                table[name] = values[model.present]
        for keys in channels.values():  # A release that would ignore these columns refuses a channel's key.
            keys.setdefault(cost, 0.0)
    return table
