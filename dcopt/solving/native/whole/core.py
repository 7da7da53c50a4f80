"""The integer program in which HiGHS chooses for a core of items.

It minimises the loss against the bound: what items give up against their best response to the prices, plus the worth
of what the limits leave unused. All is counted from the best responses, in units of the loss to be beaten, so HiGHS's
tolerances apply to the gap and not to total profit.

An item has either a list of options, with a binary for each, or a range, with tangents to its shortages.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, times
from dcopt.solving.native.items import clip
from dcopt.solving.native.market import EXCESS, Market, Outcome
from dcopt.solving.native.whole.choices import Options, Ranges
from dcopt.solving.native.whole.integers import IntegerProgram

# In a range. HiGHS cannot count more reliably, so they go as fractions and are rounded afterwards.
_MOST_PACKS = 300_000


@dataclass(frozen=True)
class Choice:
    """What HiGHS found. No choice among those offered loses less than `least_loss`."""

    levels: Array | None
    least_loss: float
    finished: bool


class Core:
    """`best` is the response of the market's items to the prices."""

    def __init__(self, market: Market, best: Outcome, prices: Array, unit: float) -> None:
        self._market, self._best, self._prices, self._unit = market, best, prices, unit
        self._columns: list[Array] = []  # cost, lower, upper, and whether whole
        self._entries: list[list[Array]] = []  # row, column, value
        self._rows: list[Array] = []  # lower, upper
        self._width = self._height = 0
        slack = market.slack(best)
        self._add_rows(-slack - EXCESS / 10 * market.coverage, np.where(prices > 0, -slack, np.inf))

    def _add_columns(self, cost: Array, low: Array | float, high: Array | float, whole: Array | bool = False) -> Array:
        self._columns.append(np.reshape(np.broadcast_arrays(cost / self._unit, low, high, whole), (4, -1)))
        self._width += cost.size
        return np.arange(self._width - cost.size, self._width).reshape(cost.shape)

    def _add_rows(self, low: Array, high: Array | float = np.inf) -> Array:
        self._rows.append(np.reshape(np.broadcast_arrays(low, high), (2, -1)))
        self._height += low.size
        return np.arange(self._height - low.size, self._height).reshape(low.shape)

    def _put(self, rows: Array, columns: Array, values: Array | float) -> None:
        every = np.broadcast_arrays(rows, columns, values)
        self._entries.append([each[every[2] != 0] for each in every])

    def offer_options(self, options: Options) -> None:
        market, item = self._market, options.item
        self._options, self._picks = options, self._add_columns(options.loss, 0, 1, True)
        self._put(market.limit[:, item], self._picks, options.outcome.terms - self._best.terms[:, item])
        _, owner, counts = np.unique(item, return_inverse=True, return_counts=True)
        several = counts[owner] > 1
        rows = self._add_rows(np.full(int(np.sum(counts > 1)), -np.inf), 1)
        self._put(rows[np.cumsum(counts > 1)[owner[several]] - 1], self._picks[several], 1)

    def offer_ranges(self, ranges: Ranges) -> None:
        market, start = self._market.take(ranges.item), self._best.levels[ranges.item]
        items, gains, lots = market.items, market.priced(self._prices), market.items.lots
        assert lots is not None
        cover, short, span = times(items.matrix, start), items.shortage(start), ranges.high - ranges.low
        whole = (lots.pack > 0) & (span <= _MOST_PACKS * lots.pack)
        step, reach = np.where(whole, lots.pack, np.where(span > 0, span, 1) / 100), times(np.abs(items.matrix), span)
        ends = [
            np.where(whole, np.round((end - start) / step), (end - start) / step) for end in (ranges.low, ranges.high)
        ]
        moves = self._add_columns(-gains.linear * step, ends[0], ends[1], whole)
        unit = np.where(reach > 0, np.minimum(reach / 100, items.size), 1)
        shorts = self._add_columns(gains.mismatch * unit, -np.minimum(short, reach) / unit, reach / unit)
        self._ranges, self._moves, self._step = ranges, moves, step
        self._put(market.limit[:, :, None], moves, market.on_levels * step)
        if market.on_shortages is not None:
            self._put(market.limit[:, :, None], shorts, market.on_shortages * unit)

        def limit(
            given: Array, on_cover: Array | float, on_shortage: float, low: Array, on_level: Array | float = 0
        ) -> None:
            """Rows on the changes in the cover, shortage and level of each position where `given`."""
            *_, item, channel = where = np.nonzero(given)
            rows = self._add_rows(low[where])
            weights = np.broadcast_to(on_cover, given.shape)[where][:, None] * items.matrix[item, channel]
            weights[np.arange(item.size), channel] += np.broadcast_to(on_level, given.shape)[where]
            self._put(rows[:, None], moves[item], weights * (step * (span > 0))[item])
            self._put(rows, shorts[item, channel], on_shortage * unit[item, channel])

        points = np.sort(ranges.covers, axis=0)
        risk = 1 - items.demand.cdf(points)
        tangent = items.demand.shortage(points) + risk * (points - cover) - short
        limit((np.diff(risk, axis=0, prepend=2) < -1e-12) & (reach > 0), risk, 1, np.minimum(tangent, 0))
        leeway = items.leeway(start) / 10
        if items.covers is not None:
            limit(np.isfinite(items.covers.low), 1, 0, np.minimum(items.covers.low - cover - leeway, 0))
            limit(np.isfinite(items.covers.high), -1, 0, np.minimum(cover - items.covers.high - leeway, 0))
        if (fills := items.fills) is not None:
            room = np.maximum(fills.room(start, cover, short), 0)
            limit(np.isfinite(room), -fills.share, -1, -room, fills.share)

        either = (lots.minimum > lots.pack) & (ranges.low <= lots.on_hand) & (span > 0)
        ordering, none = self._add_columns(np.zeros(int(either.sum())), 0, 1, True), (lots.on_hand - start)[either]
        for sign, order in ((1, lots.minimum), (-1, ranges.high - lots.on_hand)):
            rows = self._add_rows(sign * none)
            self._put(rows, moves[either], sign * step[either])
            self._put(rows, ordering, -sign * order[either])

    def solve(self, seconds: float, *, proving: bool, **options: float) -> Choice:
        """`options` go to HiGHS, with losses in the unit. A proof over ranges, which are ill scaled, is checked."""
        row, _, value = map(np.concatenate, zip(*self._entries, strict=True))
        largest = np.zeros(self._height)
        np.maximum.at(largest, row, np.abs(value))
        largest = np.where(largest > 0, largest, 1)
        priced = np.flatnonzero(self._prices > 0)  # the limits come first among the rows
        unused = self._add_columns(self._prices[priced] * largest[priced], 0, np.inf)
        self._put(priced, unused, -largest[priced])
        if not self._width:
            return Choice(None, np.inf, True)
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        cost, low, high, whole = np.hstack(self._columns)
        matrix = sparse.csr_array((value / largest[row], (row, column)), shape=(self._height, self._width))
        program = IntegerProgram(cost, np.array([low, high]), whole, matrix, np.hstack(self._rows) / largest)
        found = (program.checked_minimum if proving and self._moves.size else program.minimum)(seconds, **options)
        levels = None if found.values is None else self._levels(found.values)
        return Choice(levels, found.bound * self._unit, found.finished)

    def _levels(self, values: Array) -> Array:
        levels, picked, ranges = self._best.levels.copy(), values[self._picks] > 0.5, self._ranges
        levels[self._options.item[picked]] = self._options.outcome.levels[picked]
        levels[ranges.item] = clip(levels[ranges.item] + values[self._moves] * self._step, ranges.low, ranges.high)
        return levels
