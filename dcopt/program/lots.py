"""Case packs and minimum orders as general integer variables. Neither needs a highest level, or big M."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.values import Array
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, Variables, pick

_USUAL = 16  # typical quantities; an ordinary order is then a single lot, so one branch decides it


def lot_rows(problem: Problem) -> Iterator[Rows]:
    """order = pack × packs, and minimum × lots ≤ order ≤ largest × lots.

    With a largest lot of twice the minimum or more, the ranges of 1, 2, ... lots leave no gaps.
    """
    model = problem.model
    on_hand = model.on_hand.ravel()
    pack = model.case_pack.ravel()
    minimum = model.min_order.ravel()

    def link(name: str, counter: Variables, sign: int, quantity: Array, *, new: bool = True) -> Rows:
        """sign × (order − quantity × counter) ≥ 0."""
        at = np.asarray(counter.positions)
        counted = pick(np.arange(at.size), at.size, -sign * quantity[at])
        terms = {"level": pick(at, pack.size, sign), counter.name: counted}
        return Rows(name, terms, sign * on_hand[at], name == "case_pack", (counter,) if new else (), at)

    if (at := np.flatnonzero(pack)).size:
        yield link("case_pack", Variables("packs", np.ones(at.size), 0, integer=True, positions=at), 1, pack)
    if (at := np.flatnonzero(minimum)).size:
        lots = Variables("lots", np.ones(at.size), 0, integer=True, positions=at)
        usual = _USUAL * np.maximum.reduce([problem.extent.ravel(), pack, minimum, -on_hand])
        yield link("min_order", lots, 1, minimum)
        yield link("order_or_not", lots, -1, np.clip(model.highest.ravel() - on_hand, minimum, usual), new=False)
