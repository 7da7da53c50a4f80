"""Parts of a sum, rounded so that a reader who adds them up gets the sum."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def rounded_to_add_up(parts: Iterable[float], total: float, decimals: int = 2) -> list[float]:
    """By the method of largest remainders: each part moves by less than one in its last place, and exact ones stay.

    >>> rounded_to_add_up([0.334, 0.333, 0.333, -2], -1)
    [0.34, 0.33, 0.33, -2.0]
    """
    scale = 10**decimals
    exact = np.fromiter(parts, float) * scale
    rounded = np.round(exact)
    lacking = round(round(total, decimals) * scale - rounded.sum())
    direction = np.sign(lacking)
    nearest_first = np.argsort(direction * (rounded - exact), kind="stable")
    rounded[nearest_first[: abs(lacking)]] += direction
    return [float(each) / scale + 0.0 for each in rounded]
