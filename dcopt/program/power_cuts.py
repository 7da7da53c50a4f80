"""The convex hull of each elastic row's scale: below the tangents to its power of the level, and above the chord.

A solution whose scales lie on their curves is optimal. That is the rule, since more demand is as a rule worth having.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.tolerances import TANGENT_ERROR
from dcopt.common.values import Array
from dcopt.model.elastic.power import Curve
from dcopt.model.problem import Problem
from dcopt.model.rows import SCALE, Role, Rows, pick

_NEAR = (1 / 30, 6)  # times the typical level, between which most tangents lie
_FAR = np.array([1e-3, 1e-2, 30, 1e3])  # the same for the others; the last is so flat that the program has a maximum


class PowerCuts:
    """The tangents so far. Arrays are (tangents, elastic rows)."""

    def __init__(self, problem: Problem, per_round: int) -> None:
        self._problem = problem
        self._per_round = per_round
        self._low = problem.model.lowest.ravel()
        self._high = problem.model.highest.ravel()
        self._rows = np.flatnonzero(problem.scaled.ravel() & (self._high > self._low))
        self._whole = Curve(*map(np.ravel, problem.curve))
        self._curve = Curve(*(each[self._rows] for each in self._whole))
        self._points = np.empty((0, self._rows.size))
        self._rounds = 0

    def bounds(self) -> Iterator[Rows]:
        """The chords; and the scales that cannot move, which are 1 where there is no elasticity."""
        width = self._low.size
        intercept, slope = self._whole.chord(self._low, self._high)
        fixed = np.setdiff1d(np.arange(width), self._rows)
        yield Rows("scale_fixed", {SCALE: pick(fixed, width)}, intercept[fixed], equal=True, positions=fixed)
        terms = {SCALE: pick(self._rows, width), "level": pick(self._rows, width, -slope[self._rows])}
        yield Rows("scale_chord", terms, intercept[self._rows], positions=self._rows, role=Role.CHORD)

    def start(self, count: int) -> Rows:
        """Tangents round the typical levels, and at both ends."""
        typical = np.maximum(np.minimum(self._problem.typical_levels, self._problem.highest), self._problem.extent / 2)
        shares = np.append(np.geomspace(*_NEAR, count), _FAR)[:, None]
        return self._first_rows(shares * typical.ravel()[self._rows], _FAR[0] * typical.ravel()[self._rows])

    def start_near(self, levels: Array, reach: Array) -> Rows:
        """Tangents that crowd round these levels, within their reach."""
        steps = reach[self._rows] * np.geomspace(1e-4, 1, 7)[:, None]
        points = levels[self._rows] + np.vstack([0 * steps[:1], steps, -steps])
        return self._first_rows(points, _FAR[0] * np.maximum(points[0], steps[-1]))

    def refine(self, levels: Array, found: Array) -> Rows | None:
        """Tangents at the levels and across the gaps in which they lie, where the scale `found` is above the curve."""
        levels = np.maximum(levels.ravel()[self._rows], 0)
        true = self._curve.at(levels)[0]
        value, slope = self._curve.at(self._points)
        error = np.min(value + slope * (levels - self._points), axis=0) - true
        above = found[self._rows] - true
        typical = (self._problem.extent / self._problem.base_size).ravel()[self._rows]
        wanted = (np.minimum(error, above) > TANGENT_ERROR * np.maximum(typical, true)) & (above <= 4 * error)
        if not wanted.any():
            return None
        left = np.max(self._points, axis=0, where=self._points <= levels, initial=0)
        right = np.min(self._points, axis=0, where=self._points > levels, initial=np.inf)
        right = np.where(np.isfinite(right), right, 4 * levels)
        shares = np.arange(1, self._per_round)[:, None] / self._per_round
        return self._add(np.vstack([levels, left + shares * (right - left)]), wanted)

    def _first_rows(self, points: Array, least: Array) -> Rows:
        """Where an order has a smallest size, the straight piece up to it is worth having from the start."""
        low, high = self._low[self._rows], self._high[self._rows]
        lots = (self._problem.model.case_pack + self._problem.model.min_order).ravel()[self._rows] > 0
        nearest = np.where(lots, low, np.maximum(low, least))
        points = np.sort(np.clip(np.vstack([nearest, points]), nearest, high), axis=0)
        return self._add(points, np.diff(points, axis=0, prepend=-1) > 0)

    def _add(self, points: Array, wanted: Array) -> Rows:
        """As slope × level − scale ≥ −intercept."""
        wanted = np.broadcast_to(wanted, points.shape)
        known = self._points[:1] if len(self._points) else points[:1]
        self._points = np.vstack([self._points, np.where(wanted, points, known)])
        self._rounds += 1
        value, slope = self._curve.at(points)
        owners = self._rows[np.nonzero(wanted)[1]]
        terms = {"level": pick(owners, self._low.size, slope[wanted]), SCALE: pick(owners, self._low.size, -1.0)}
        return Rows(f"scale_cut{self._rounds}", terms, (slope * points - value)[wanted], positions=owners)
