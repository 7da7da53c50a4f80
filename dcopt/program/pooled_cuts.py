"""An outer approximation of the shortages of rows that share stock, by tangent planes in their item's levels."""

from __future__ import annotations

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.tolerances import DROPPED_ENTRY
from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix, to_source
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, pick
from dcopt.model.sharing.pools import Pooled, on_levels
from dcopt.model.sharing.promises import levers

_FAR = 1e3  # typical quantities, where a tangent is an asymptote
_NARROWING = (0.1, 0.03, 0.01, 0.003)  # typical quantities round the best point so far, in which more are placed
_IN_A_PLANE = 3  # times as many tangents, where a shortage depends on several levels


def _spread(count: int, width: int, start: int = 0) -> Array:
    """Points that fill the unit cube evenly, by a Kronecker sequence: (count, 1, width)."""
    root = 2.0
    for _ in range(30):  # of x^(width + 1) = x + 1
        root = (1 + root) ** (1 / (width + 1))
    return np.asarray(
        (0.5 + np.arange(start + 1, start + count + 1)[:, None, None] / root ** np.arange(1, width + 1)) % 1
    )


class PooledCuts:
    """Points are levels, shaped (points, items, channels)."""

    def __init__(self, problem: Problem, pooled: Pooled, per_round: int) -> None:
        self._problem, self._pooled, self._per_round = problem, pooled, per_round
        self._model = model = problem.model
        self._marked = pooled.rows
        self._free = model.highest > model.lowest
        self._size = problem.size + to_source(problem.size, model.ships_from)
        self._several = bool(np.any(self._free[self._marked.any(axis=1)].sum(axis=1) > 1))
        self._rows: list[Rows] = []

    def start(self, count: int) -> Rows:
        """The asymptotes, and tangents across the likely levels. More crowd round the best of those."""
        model, width = self._model, self._model.shape[1]
        corners = np.vstack([np.ones((1, 1, width)), _spread(min(2 ** (width + 1), 32), width) < 0.5])
        points = [
            np.where(self._free, _FAR * self._size * side, model.lowest) for side in (1 - 2 * corners, 2 * corners - 1)
        ]
        if count:
            points.append(self._likely(count * (_IN_A_PLANE if self._several else 1)))
        for at, radius in enumerate(_NARROWING if count and self._several else ()):
            tried = np.clip(points[-1], model.lowest, model.highest)
            best = np.argmax(profit.profits(model, tried, self._problem.demand).sum(axis=2), axis=0)
            centre = tried[best, np.arange(len(best))]
            points.append(self._round(centre, radius * self._size * (2 * _spread(max(count // 8, 2), width, at) - 1)))
        return self._tangents(np.concatenate(points), self._marked, with_zero=True)

    def start_near(self, levels: Array, reach: Array) -> Rows:
        """Tangents that crowd round these levels, within their reach."""
        return self._tangents(self._crowd(levels, reach, 1e-4, 24), self._marked, with_zero=True)

    def refine(self, levels: Array, error: Array, wanted: Array) -> Rows:
        """Near a smooth optimum, the error grows as the square of the distance to the nearest tangents."""
        reach = np.sqrt(np.sum(error * wanted, axis=1, keepdims=True) * self._size)
        return self._tangents(self._crowd(levels, reach, 0.03, self._per_round), wanted)

    def _crowd(self, levels: Array, reach: Array, least: float, count: int) -> Array:
        count *= 2 if self._several else 1
        ways = 2 * _spread(count, levels.shape[1], len(self._rows)) - 1
        ways = ways / np.abs(ways * self._free + 1e-100).max(axis=2, keepdims=True)
        return self._round(levels, np.geomspace(least, 1, count)[:, None, None] * reach * ways)

    def _round(self, levels: Array, steps: Array) -> Array:
        return np.concatenate([levels[None], levels + steps * self._free])

    def _likely(self, count: int, start: int = 0) -> Array:
        """Each row at a quantile of its demand, and a source with its receivers' overflows at the same quantile."""
        model, demand, link = self._model, self._problem.demand, self._model.ships_from
        shares = _spread(count, model.shape[1] + 1, start)
        chances = np.clip(
            special.ndtr(np.sqrt(2) * special.ndtri(shares[:, :, :-1] + np.zeros(model.shape))), 1e-9, 1 - 1e-9
        )
        covers = np.where(self._free & ((link < 0) | (shares[:, :, :-1] > 0.1)), demand.quantile(chances), model.lowest)
        together = np.take_along_axis(chances, np.broadcast_to(np.maximum(link, 0), chances.shape), axis=2)
        covers = covers + to_source(np.maximum(demand.quantile(together) - covers, 0), link)
        covers *= np.where(link < 0, np.minimum(8 * shares[:, :, -1:], 1), 1)  # some lie far lower, for tight limits
        matrix = np.where(self._free[:, :, None], cover_matrix(model), np.eye(model.shape[1]))
        return times(np.linalg.pinv(matrix), np.where(self._free, covers, model.lowest))

    def error(self, levels: Array, true: Array) -> Array:
        """How far the tangents fall short of the `true` shortages. Both may have one more axis in front."""
        flat = levels.reshape(-1, self._marked.size).T
        below = np.zeros(flat.shape)
        for rows in self._rows:
            np.maximum.at(below, rows.terms["shortage"].indices, rows.bound[:, None] - rows.terms["level"] @ flat)
        return np.asarray(np.maximum(true - below.T.reshape(true.shape), 0) * self._marked)

    def worst_error(self) -> Array:
        """An estimate for each row: twice the largest error at other likely levels."""
        levels = self._likely(int(np.clip(2**16 // self._marked.size, 8, 256)), start=10**5)
        plain = self._problem.demand.shortage(profit.cover(self._model, levels))
        return np.asarray(2 * self.error(levels, self._pooled.shortage(plain, levels)).max(axis=0))

    def _tangents(self, points: Array, wanted: Array, *, with_zero: bool = False) -> Rows:
        """As shortage − slopes · levels ≥ intercept. Each counts for its source, whose level is the one that moves."""
        model = self._model
        item, channel = np.nonzero(wanted)
        values, slopes = self._pooled.tangents(self._problem.demand, cover_matrix(model), points)
        slopes = slopes[:, item, channel]
        slopes[np.abs(slopes) < 2 * DROPPED_ENTRY] = 0
        intercepts = values[:, item, channel] - np.sum(slopes * points[:, item], axis=2)
        owner = np.broadcast_to(np.arange(item.size), intercepts.shape)
        planes = np.column_stack([owner.ravel(), slopes.reshape(-1, model.shape[1])])
        # Discrete demand has one tangent for a whole region.
        fresh = np.unique(planes.round(13), axis=0, return_index=True)[1]
        fresh = fresh[planes[fresh, 1:].any(axis=1)]
        owner, slopes, intercepts = owner.ravel()[fresh], planes[fresh, 1:], intercepts.ravel()[fresh]
        if with_zero:
            owner = np.append(owner, np.arange(item.size))
            slopes = np.vstack([slopes, np.zeros((item.size, model.shape[1]))])
            intercepts = np.append(intercepts, np.zeros(item.size))
        width, first = self._marked.size, item[owner] * model.shape[1]
        terms = {"shortage": pick(first + channel[owner], width), "level": on_levels(item[owner], -slopes, width)}
        source = levers(model)[item, channel][owner]
        self._rows.append(Rows(f"pooled_cut{len(self._rows) + 1}", terms, intercepts, positions=first + source))
        return self._rows[-1]
