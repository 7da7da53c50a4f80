"""The orderings of a model, such as price above cost: which numbers are compared, and keeping their ranks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dcopt.analysis.referee.inputs import Inputs
from dcopt.analysis.referee.keys import Unit
from dcopt.common.values import Array

# Numbers of one unit are compared where they share this many leading axes: an item or a supplier, or a row.
_SHARED_AXES = {Unit.MONEY: 1, Unit.EFFECT: 1, Unit.ORDER_VALUE: 1, Unit.STOCK: 2, Unit.DEMAND: 2, Unit.PERIODS: 2}


class _Peers(NamedTuple):
    """The inputs of one unit."""

    names: list[str]
    axes: int

    def table(self, values: Mapping[str, Array]) -> Array:
        """A line for each item, row or supplier, with all of its numbers."""
        lines = int(np.prod(values[self.names[0]].shape[: self.axes]))
        return np.hstack([values[name].reshape(lines, -1) for name in self.names])


def _peers(given: Inputs) -> Iterator[tuple[Unit, _Peers]]:
    for unit, axes in _SHARED_AXES.items():
        if names := [name for name, each in given.items() if each.key.unit is unit and each.values.size]:
            yield unit, _Peers(names, axes)


def in_order(given: Array, drawn: Array, ranks: Array | int = 0) -> Array:
    """The drawn numbers, dealt out along the last axis so that they rank as the given ones do.

    Ties fall as `ranks` says, and else as they were drawn. If each draw is within a share of its given number, so is
    each result.
    """
    order = np.lexsort((drawn, np.broadcast_to(ranks, given.shape), given))
    ordered = np.empty(given.shape)
    np.put_along_axis(ordered, order, np.sort(drawn), axis=-1)
    return ordered


def with_ranks_kept(given: Inputs, drawn: Mapping[str, Array]) -> dict[str, Array]:
    """The drawn inputs, in the orderings of the given ones. Periods are left alone, since rows share theirs."""
    kept = dict(drawn)
    values = {name: each.values for name, each in given.items()}
    ranks = {name: np.broadcast_to(each.key.rank, each.values.shape) for name, each in given.items()}
    for unit, peers in _peers(given):
        if unit is not Unit.PERIODS:
            ordered = in_order(peers.table(values), peers.table(drawn), peers.table(ranks))
            ends = np.cumsum([values[name].size // len(ordered) for name in peers.names])
            for name, part in zip(peers.names, np.split(ordered, ends[:-1], axis=1), strict=True):
                kept[name] = part.reshape(values[name].shape)
    return kept


def keeps_ranks(given: Inputs, changed: Mapping[str, Array]) -> bool:
    """Whether each number that was below another still is."""
    values = {name: each.values for name, each in given.items()}
    for _, peers in _peers(given):
        before = peers.table(values)
        after = peers.table(changed)
        order = np.lexsort((after, before))
        before, after = (np.take_along_axis(each, order, axis=1) for each in (before, after))
        if np.any((before[:, :-1] < before[:, 1:]) & (after[:, :-1] >= after[:, 1:])):
            return False
    return True
