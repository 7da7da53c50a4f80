"""Where each row of an item table lands in the model's arrays, and where each of its values came from."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dcopt.common.cells import is_empty
from dcopt.common.tables import Source, repeats
from dcopt.common.values import Array
from dcopt.errors import InputError, RowError, choose, keyword

MOST_EFFECTS = 100_000_000  # items × channels², the largest array of a model


class Layout:
    """An item table, together with the channel tables that fill in what it leaves out."""

    def __init__(self, table: Source, declared: Mapping[str, Mapping[str, Any]], *, from_table: bool) -> None:
        if "channel" not in table.names and len(declared) == 1:
            table = table.with_constant("channel", *declared)
        table.require(["item", "channel"])
        if not len(table):
            raise InputError(f"{table.title} has no rows. Give one for each item and channel.")
        self.table, self.from_table, self._declared = table, from_table, len(declared)
        items, item_of = table.coded_labels("item")
        spellings, codes = table.coded_labels("channel")
        names = {keyword(name): name for name in declared}
        for spelling in spellings:
            names.setdefault(keyword(spelling), spelling)
        order = {key: at for at, key in enumerate(names)}
        self.items, self.channels = tuple(items), tuple(names.values())
        if len(items) * len(names) ** 2 > MOST_EFFECTS:
            raise InputError(
                f"{len(items):,} items in {len(names):,} channels pass the limit of {MOST_EFFECTS:,} for "
                "items × channels². Split the catalogue, or list shops that share no demand as items."
            )
        self.defaults = {name: declared.get(name, {}) for name in self.channels}
        self.channel_of = np.array([order[keyword(spelling)] for spelling in spellings])[codes]
        self.positions = item_of * len(self.channels) + self.channel_of
        if np.bincount(self.positions).max() > 1:
            twice = repeats(self.positions)
            again = int(np.argmax(twice))
            raise table.fault(
                twice,
                "item",
                f"item {items[item_of[again]]!r} in channel {self.channels[self.channel_of[again]]!r} is a duplicate "
                f"of row {table.row_numbers[np.argmax(self.positions == self.positions[again])]}. Keep one.",
            )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.items), len(self.channels)

    def without(self, columns: Iterable[str]) -> Layout:
        """The same rows, as if the table lacked these columns."""
        other = copy.copy(self)
        other.table = self.table.with_columns(dict.fromkeys(columns))
        return other

    def spread(self, values: Array, absent: object = 0) -> Array:
        """One value per row as an (items, channels) array."""
        array = np.full(self.shape, absent, values.dtype)
        array.ravel()[self.positions] = values
        return array

    def own(self, name: str) -> Array:
        """Which rows have a value in this column, and so do not take their channel's."""
        return ~self.table.empty(name) if name in self.table.names else np.zeros(len(self.table), bool)

    def filled(self, name: str, defaults: Sequence[float]) -> Array:
        """A column of numbers, with each channel's default where the table has none."""
        values: Array = np.array(defaults, float)[self.channel_of]
        if name not in self.table.names:
            return values
        given = self.table.numbers(name)
        return np.where(np.isnan(given), values, given)

    def words(self, name: str, defaults: Sequence[str], options: Iterable[str]) -> Array:
        """A column of keywords, with each channel's default where the table has none."""
        values: Array = np.array(defaults, object)[self.channel_of]
        if name not in self.table.names:
            return values
        spellings, codes = self.table.spellings(name)
        options = list(options)
        known = {"", *map(keyword, options)}
        for at, spelling in enumerate(spellings):
            try:
                values[codes == at] = choose(name, spelling, options) if spelling else values[codes == at]
            except InputError as error:
                strange = np.array([keyword(each) not in known for each in spellings])[codes] | (codes == at)
                raise self.table.fault(strange, name, str(error)) from None
        return values

    def fault(self, rows: Array, name: str, remark: str, table: str = "") -> InputError:
        """The error for a mask of rows with a wrong value. Only a row's own value makes it a bad row."""
        first = int(np.argmax(rows))
        message, own = f"{self.place(first, name, table)}: {remark}", rows & self.own(name)
        return RowError(message, np.flatnonzero(own)) if own[first] else InputError(message)

    def place(self, row: int, name: str, table: str = "") -> str:
        """Where a row's value came from: its cell, or else its channel's table."""
        if name in self.table.names and not is_empty(self.table.cells(name)[row]):
            return self.table.place(row, name)
        channel = f"channels.{self.channels[self.channel_of[row]]}{table}"
        return f"{channel}, for {self.table.place(row, name)}" if self.from_table else channel

    def refuse_missing(self, missing: Array, name: str, form: str = "", table: str = "") -> None:
        """Raise if any row lacks a required value."""
        if missing.any():
            row = int(np.argmax(missing))
            channel = f"channels.{self.channels[self.channel_of[row]]}{table}"
            if self.from_table:
                error = self.table.fault(missing, name, f"{name} is missing. Give it here or in {channel}{form}.")
                at = self.channel_of[row]
                of_channel = (
                    name not in self.table.names and at < self._declared and missing[self.channel_of == at].all()
                )
                raise InputError(str(error)) if of_channel else error
            raise InputError(f"{channel}: {name} is missing. Add it{form}.")
