"""Naming any value of a model: by its path in the model file, or by the paper's symbol."""

from __future__ import annotations

from collections.abc import Collection, Container
from functools import cached_property
from typing import NamedTuple

from dcopt.errors import InputError, hint, keyword
from dcopt.model.catalogue import Catalogue
from dcopt.model.keys.assembly import LATER_KEYS, TOP_KEYS, Channel
from dcopt.model.keys.base_demand import DEMAND_COLUMNS

_PER_CHANNEL = {
    "r": "price",
    "c": "cost",
    "h": "holding",
    "l": "penalty",
    "M": "capacity",
    "x": "on_hand",
    "v": "base_demand.low",
    "u": "base_demand.high",
    "eps": "base_demand",
    "unmet": "unmet",
}
# {0} and {1} stand for the first and the second channel.
SYMBOLS = {
    "gamma": "discount",
    "a1": "channels.{0}.stock_effect.{0}",
    "b1": "channels.{0}.stock_effect.{1}",
    "a2": "channels.{1}.stock_effect.{0}",
    "b2": "channels.{1}.stock_effect.{1}",
    **{f"{symbol}{at + 1}": f"channels.{{{at}}}.{key}" for symbol, key in _PER_CHANNEL.items() for at in (0, 1)},
}
NEGATED = ("b1", "a2")  # the paper writes cross effects as positive numbers
_KEYS = [key for key in TOP_KEYS if key != "format"]


class Place(NamedTuple):
    """Where a path leads. A key of rows is counted from its channel's table, and any other from the top."""

    steps: tuple[str, ...]
    of_rows: bool = False
    item: int | None = None  # None for all
    channel: int | None = None


class Paths:
    """The reader of one model's paths. The time for a path does not grow with the number of items."""

    def __init__(self, model: Catalogue, constraints: Collection[str]) -> None:
        self._model = model
        self._names = dict.fromkeys((*model.channels, *constraints))
        self._within_item: dict[str, tuple[str, ...]] = {}  # many paths differ only in their item

    @cached_property
    def _items(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self._model.items)}

    def place(self, path: str) -> Place:
        """`channels.` and `constraints.` may be left out, and names may hold dots."""
        if not isinstance(path, str):
            raise InputError('a path is text, such as "store.price".')
        first, rest = _first_step(path, self._names)
        if first == "items":
            return self._in_item(rest)
        steps = self._symbol(path) if path in SYMBOLS else self._from_top(self._split(path) or ("",))
        if steps[0] not in _KEYS:
            return Place(steps, of_rows=True)
        if steps[0] == "channels" and len(steps) > 2 and steps[1] in self._model.channels:
            return Place(steps[2:], of_rows=True, channel=self._model.channels.index(steps[1]))
        return Place(steps)

    def _split(self, path: str) -> tuple[str, ...]:
        steps: list[str] = []
        while path:
            step, path = _first_step(path, self._model.suppliers if steps == ["suppliers"] else self._names)
            steps.append(step)
        return tuple(steps)

    def _symbol(self, symbol: str) -> tuple[str, ...]:
        if len(self._model.channels) != 2:
            raise InputError("the paper's symbols need a model of two channels.")
        return tuple(step.format(*self._model.channels) for step in SYMBOLS[symbol].split("."))

    def _from_top(self, steps: tuple[str, ...]) -> tuple[str, ...]:
        """The steps in full. A key of rows with no channel in front stays as it is."""
        first = steps[0]
        if first in self._names and (first not in _KEYS or (first in LATER_KEYS and len(steps) > 1)):
            return ("channels" if first in self._model.channels else "constraints", *steps)
        known = [*_KEYS, *self._names, *Channel.__annotations__, *DEMAND_COLUMNS, *self._model.columns]
        if first not in known and keyword(first) not in self._model.columns:
            raise InputError(f"the model has no {first!r}. {hint(first, [*known, *SYMBOLS])}")
        return steps

    def _in_item(self, path: str) -> Place:
        item, rest = _first_step(path, self._items)
        if rest not in self._within_item:
            self._within_item[rest] = self._split(rest)
        steps = self._within_item[rest]
        if len(steps) < 2:
            raise InputError("a path into the item table reads items.ITEM.CHANNEL.KEY.")
        if item not in self._items or steps[0] not in self._model.channels:
            self._model.index(item, steps[0])  # raises, with the nearest name
        return Place(steps[1:], True, self._items[item], self._model.channels.index(steps[0]))


def _first_step(path: str, names: Container[str]) -> tuple[str, str]:
    """The longest name with which a path starts, or else its first word, and then the rest."""
    step = path
    while step not in names and "." in step:
        step = step.rpartition(".")[0]
    return step, path[len(step) + 1 :]
