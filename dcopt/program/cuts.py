"""An outer approximation of the expected shortage L by its tangents."""

from __future__ import annotations

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.tolerances import DROPPED_ENTRY
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.model.rows import Rows, pick


class Cuts:
    """The tangents so far. Arrays are (tangents, positions).

    The first two are the asymptotes L ≥ 0 and L ≥ μ − z. With them the approximation has L's own
    slope far out on both sides, so a missing or distant capacity cannot make it unbounded.
    """

    def __init__(self, demand: Demand, plain: Array) -> None:
        """`plain` marks the positions whose shortage is L."""
        self._plain = plain
        zero = np.zeros(demand.mean.size)
        self.per_round = int(np.clip(512 // zero.size, 6, 64))  # few rows can afford many, and so need fewer rounds
        self._demand = demand.take(np.arange(zero.size))
        self._points = np.stack([zero + np.inf, zero - np.inf])
        self._slopes = np.stack([zero, zero - 1])
        self._intercepts = np.stack([zero, self._demand.mean])
        self._rounds = 0

    def start(self, count: int) -> Rows:
        """The asymptotes and `count` tangents per row, spaced for equal error under normal demand."""
        chances = special.ndtr(np.sqrt(2) * special.ndtri((np.arange(count) + 0.5) / count))
        return self._first_rows(self._demand.quantile(chances[:, None]))

    def start_near(self, cover: Array, reach: Array) -> Rows:
        """The asymptotes, and tangents that crowd round z. Those at the two ends of its reach catch any one kink."""
        steps = reach * np.geomspace(1e-4, 1, 7)[:, None]
        return self._first_rows(cover + np.vstack([0 * reach, steps, -steps]))

    def error(self, cover: Array) -> Array:
        """How far the tangents fall short of L at these z, for each row."""
        below = np.max(self._intercepts + self._slopes * cover, axis=0)
        return np.asarray(np.maximum(self._demand.shortage(cover) - below, 0) * self._plain)

    def refine(self, cover: Array, wanted: Array) -> Rows | None:
        """Tangents at z and across the gap in which z lies, for the wanted rows. None if none is new."""
        left = np.where(self._points <= cover, self._points, -np.inf).max(axis=0)
        right = np.where(self._points > cover, self._points, np.inf).min(axis=0)
        left = np.where(np.isfinite(left), left, 2 * cover - right)
        right = np.where(np.isfinite(right), right, 2 * cover - left)
        shares = np.arange(1, self.per_round)[:, None] / self.per_round
        fresh = self._add(np.vstack([cover, left + shares * (right - left)]), wanted)
        return self._rows(fresh) if fresh.any() else None

    def worst_error(self) -> Array:
        """The largest error at any z, for each row. It lies where two neighbouring tangents meet."""
        order = np.argsort(self._slopes, axis=0)
        slopes, intercepts = (np.take_along_axis(each, order, 0) for each in (self._slopes, self._intercepts))
        rise = np.diff(slopes, axis=0)
        meet = -np.diff(intercepts, axis=0) / np.where(rise > 0, rise, np.inf)
        errors = self._demand.shortage(meet) - (intercepts[1:] + slopes[1:] * meet)
        return np.asarray(np.where(rise > 0, errors, 0).max(axis=0, initial=0) * self._plain)

    def _first_rows(self, points: Array) -> Rows:
        asymptotes = np.broadcast_to(self._plain, self._points.shape)
        return self._rows(np.vstack([asymptotes, self._add(points, True)]))

    def _add(self, points: Array, wanted: Array | bool) -> Array:
        """Store the tangents at these points, and say which of them are new."""
        slopes = self._demand.cdf(points) - 1
        intercepts = self._demand.shortage(points) - slopes * points
        # Discrete demand has one tangent for a whole interval. A stable sort puts its first copy first.
        every = np.vstack([self._slopes, slopes])
        order = np.argsort(every, axis=0, kind="stable")
        first = np.empty(every.shape, bool)
        np.put_along_axis(first, order, np.diff(np.take_along_axis(every, order, 0), axis=0, prepend=-2) > 0, 0)
        # A slope that HiGHS dropped would turn its tangent into a false bound.
        fresh = first[len(self._slopes) :] & wanted & self._plain & (slopes < -2 * DROPPED_ENTRY)
        self._points = np.vstack([self._points, np.where(wanted, points, np.inf)])
        self._slopes = np.vstack([self._slopes, np.where(fresh, slopes, 0)])
        self._intercepts = np.vstack([self._intercepts, np.where(fresh, intercepts, 0)])
        return np.asarray(fresh)

    def _rows(self, fresh: Array) -> Rows:
        """The marked ones among the latest tangents, as shortage − slope × cover ≥ intercept."""
        owners = np.nonzero(fresh)[1]
        slopes, intercepts = (each[-len(fresh) :][fresh] for each in (self._slopes, self._intercepts))
        self._rounds += 1
        terms = {"shortage": pick(owners, fresh.shape[1]), "cover": pick(owners, fresh.shape[1], -slopes)}
        return Rows(f"cut{self._rounds}", terms, intercepts, positions=owners)
