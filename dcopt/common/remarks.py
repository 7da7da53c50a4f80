"""A warning that knows which rows it concerns, so that each line of an order list can carry it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dcopt.common.cells import factorize, objects
from dcopt.common.values import Array, read_only


class Remark(str):
    """A warning's sentence, with the flat positions of its rows and a few words for each of their lines."""

    positions: Array
    words: str

    def __reduce__(self) -> tuple[object, ...]:
        return _remark, (str(self), self.positions, self.words)


def _remark(sentence: str, positions: Array, words: str) -> Remark:
    remark = Remark(sentence)
    remark.positions, remark.words = read_only(positions, np.intp), words
    return remark


def about(rows: Array, words: str, sentence: str) -> Remark:
    """`rows` is a mask shaped (items, channels)."""
    return _remark(sentence, np.flatnonzero(rows), words)


def by_row(warnings: Iterable[str], shape: tuple[int, int]) -> Array:
    """For each row, the words of all the warnings that concern it, the most serious first."""
    cells = np.full(shape[0] * shape[1], "", object)
    for remark in (each for each in warnings if isinstance(each, Remark)):
        distinct, codes = factorize(cells[remark.positions].tolist())
        longer = [f"{before}; {remark.words}" if before else remark.words for before in distinct]
        cells[remark.positions] = objects(longer)[codes]
    return cells.reshape(shape)
