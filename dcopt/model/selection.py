"""Which items and channels a constraint covers, and with what weights. All matching is by label."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dcopt.common.cells import as_typed, factorize
from dcopt.common.values import Array, number
from dcopt.errors import InputError, choose, hint, keyword
from dcopt.model.catalogue import NUMBER_KEYS, POWER_KEYS, Catalogue, Column, unmet_words
from dcopt.model.rows import Matrix, sums


def column(model: Catalogue, name: str, use: str) -> Column:
    """The item table's column of this name, built in or further."""
    known = ["item", "channel", "unmet", *NUMBER_KEYS, *POWER_KEYS, *model.columns]
    key = {keyword(each): each for each in known}.get(keyword(str(name)))
    if key is None:
        raise InputError(f"{use} names the column {name!r}, which the model lacks. {hint(name, known)}")
    if key in model.columns:
        return model.columns[key]
    if key in ("price", "penalty", "unmet", *POWER_KEYS):  # the model that is optimised may have blended them
        model = getattr(model, "source", None) or model
    if key in (*NUMBER_KEYS, *POWER_KEYS):
        return Column(getattr(model, key), getattr(model, key))
    if key == "unmet":
        text = unmet_words(model)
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
        spellings.setdefault(spelling(name, cell), []).append(code)
    wanted = np.zeros(len(codes), bool)
    for value in values:
        found = spellings.get(spelling(name, value), [])
        if isinstance(value, int | float) and not isinstance(value, bool):
            found = [*found, *np.flatnonzero(as_number == value).tolist()]
        if not found:
            raise InputError(f"where: no row has {name} = {value!r}. {hint(value, codes)}")
        wanted[found] = True
    mask = np.zeros(rows.shape, bool)
    mask[rows] = wanted[coded]
    return mask


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows that each total covers. `codes` is (items, channels), and -1 for a row in no group."""

    codes: Array
    labels: tuple[str, ...] | None = None  # None for one total over all chosen rows

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def sum(self, values: Array) -> Array:
        """From (..., items, channels) to (..., groups)."""
        if self.labels is None:
            return np.asarray(np.sum(values * (self.codes == 0), axis=(-2, -1))[..., None])
        return np.asarray((self._summing @ values.reshape(-1, self.codes.size).T).T.reshape(*values.shape[:-2], -1))

    @cached_property
    def _summing(self) -> Matrix:
        return sums(self.codes, len(self), np.ones(self.codes.shape))

    def only(self, kept: Array) -> Groups:
        """The groups at which a mask is true."""
        if self.labels is None or kept.all():
            return self
        places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Groups(places[self.codes], tuple(self.labels[at] for at in np.flatnonzero(kept)))


def grouped(model: Catalogue, by: str | None, mask: Array) -> Groups:
    """One group for each value that the column `by` has within `mask`, in order of appearance."""
    if by is None:
        return Groups(mask - 1)
    cells, coded = factorize(column(model, by, "by").text[mask].tolist())
    labels = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells]
    _, merged = factorize(spelling(by, label) for label in labels)
    codes = np.full(model.shape, -1)
    codes[mask] = merged[coded]
    return Groups(codes, tuple(labels[at] for at in np.unique(merged, return_index=True)[1]))


def spelling(name: str, value: object) -> str:
    """The form in which a column's values match. Item codes are exact; other labels need only look alike."""
    return _spelt(name, str(value).strip())


@lru_cache(maxsize=2**14)  # a table of limits is matched anew at each evaluation
def _spelt(name: str, text: str) -> str:
    return text if keyword(name) == "item" else as_typed(text).casefold()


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
