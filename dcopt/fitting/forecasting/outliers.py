"""Sales that are far above all else that a series has sold, and that nothing bears out.

The yardstick is an order statistic, so a few outliers cannot hide each other. Arrays are (periods, series).
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.controls import Controls
from dcopt.fitting.forecasting.sales import Sales
from dcopt.fitting.forecasting.seasons import YEAR
from dcopt.fitting.forecasting.smoothing import in_blocks, ratio

_FEW = 5  # outliers that one series may have, or a quarter of its sales if that is less
_FENCE = 2.0  # times a high sale, in a long series of even sales
_SLACK = 2  # counts, by which a slow seller's sales differ by chance
_SHARED, _FEWEST_ITEMS = 0.05, 3  # of the series, which must be high together to bear a period out
_MOST_WRITE_OFFS = 2  # more are a way of selling
_MOST_LIFT = 20  # that a control bears out


def without_outliers(sales: Sales, days: float, controls: Controls) -> tuple[Sales, Array]:
    """The sales, with a likelier one in place of each outlier, and where those were. A period has so many `days`."""
    counts = sales.counts * sales.seen
    high, middle, fence = in_blocks(_yardstick, counts)
    lone = np.sum(counts > 0, axis=0) == 1
    if lone.any() and not lone.all():  # only the catalogue can judge a single sale
        high = np.where(lone, np.minimum(high, high[~lone].max()), high)
    # Support only raises a limit, so few series need a closer look.
    rows = np.flatnonzero(counts.max(axis=0) > fence * (high + _SLACK))
    support = np.maximum(_own_support(days, counts[:, rows]), high[rows])
    if counts.shape[1] >= _FEWEST_ITEMS:
        rank = max(_FEWEST_ITEMS, int(_SHARED * counts.shape[1]))
        shared = np.partition(counts / (high + _SLACK), -rank, axis=1)[:, [-rank]]
        support = np.maximum(support, shared * high[rows])
    for occasion in controls.occasions():  # such as a promotion, which bears out as much as it often brings
        lifts = ratio(counts, middle)[occasion & (counts > 0)]
        lift = min(np.quantile(lifts, 0.75, method="lower"), _MOST_LIFT) if lifts.size else 0
        support = np.maximum(support, occasion[:, rows] * lift * middle[rows])
    most, outliers = in_blocks(_write_offs, counts, sales.seen, sales.sold_out)
    sold, limits, emptied = counts[:, rows], fence[rows] * (support + _SLACK), outliers.copy()
    wild = sold > limits
    # The further a sale is beyond its limit, the likelier it is a slip, and the less it counts (Hampel 1974).
    ordinary = np.floor(np.clip(np.max(sold * ~wild, axis=0), limits**2 / np.maximum(sold, limits), limits))
    counts[:, rows] = np.where(wild, ordinary, sold)
    outliers[:, rows] |= wild
    np.copyto(counts, most, where=emptied)
    return sales._replace(counts=counts, sold_out=sales.sold_out & ~outliers), outliers


def _write_offs(counts: Array, seen: Array, sold_out: Array) -> tuple[Array, Array]:
    """Each series' largest sale that did not sell out, and the sell-outs that count as no more.

    A whole stock that goes at once, where most periods sell nothing, is more often a write-off than a customer.
    """
    most, idle = np.max(counts * ~sold_out, axis=0), np.sum(seen & (counts == 0), axis=0)
    emptied = sold_out & (counts > _FENCE * (most + _SLACK))
    emptied &= (idle > np.maximum(seen.sum(axis=0) / 2, _FEW)) & (emptied.sum(axis=0) <= _MOST_WRITE_OFFS)
    return most, emptied


def _yardstick(counts: Array) -> tuple[Array, Array, Array]:
    """Each series' largest sale but a few, its median sale, and the multiple of the first that is too much."""
    ranked, sales = np.sort(counts, axis=0)[::-1], np.maximum(np.sum(counts > 0, axis=0), 1)
    skipped = np.clip(sales // 4, sales > 1, _FEW)
    high, middle = (np.take_along_axis(ranked, rank[None], axis=0)[0] for rank in (skipped, sales // 2))
    # Uneven sales have a long tail, and a few sales say little of theirs.
    return high, middle, np.maximum(ratio(high, middle), 1) ** (skipped / _FEW / 2) * _FENCE ** (1 + _FEW / sales)


def _own_support(days: float, counts: Array) -> Array:
    """What the series sold in two of the four nearest periods, or at that date in the year before or after."""

    def shifted(values: Array, lag: int) -> Array:
        return np.pad(values, ((abs(lag), abs(lag)), (0, 0)))[abs(lag) + lag :][: len(values)]

    support = np.sort([shifted(counts, lag) for lag in (-2, -1, 1, 2)], axis=0)[-2]
    if 4 <= (year := round(YEAR / days)) <= len(counts):
        support = np.max([support, *(shifted(counts, side * year + lag) for side in (-1, 1) for lag in (-1, 0, 1))], 0)
    return np.asarray(support)
