"""The BFGS method, as a quick approach to the prices of a few limits on many items.

Summed over many items, the slacks move almost smoothly with the prices, so quasi-Newton steps come close in a few
trials. Nothing is proved here: the responses round the last prices go to the master program, which mixes them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.solving.native.pricing.lagrangian import Lagrangian, Outcome

MOST_LIMITS = 6  # each costs one more trial for the first curvature, and one for the simplex
_NUDGE = 0.01  # of a price, for that curvature: wide enough to span the jumps of discrete demand
_LONGEST = 0.5  # step, since a price of 1 moves a critical ratio across its whole range
_MOST_STEPS = 25  # about what column generation takes by itself
_MOST_MISSES = 2  # steps that come no closer, which shows that the jumps have been reached
_WIDENINGS = np.array([1, 6, 36])  # of the simplex, until it holds the true prices
_CLOSE, _LUMPY, _FAR = 2e-7, 3e-4, 0.01  # distances to the true prices: enough; as near as jumps allow; still far


class Approach(NamedTuple):
    """Prices and their response; more that should enclose the true prices; and the gap that a mix should leave."""

    prices: Array
    response: Outcome
    around: list[Outcome]
    gap: float


def approach(lagrangian: Lagrangian, prices: Array, outcome: Outcome) -> Approach | None:
    """Set out from these prices and their response. None if the slacks are too far from smooth."""
    # In these units the curvature is about 1, however few items a limit covers.
    root = np.sqrt(lagrangian.coverage)

    def slope(at: Array) -> tuple[Array, Outcome]:
        return lagrangian.slack(response := lagrangian.respond(at)) / root, response

    gradient = lagrangian.slack(outcome) / root
    every = np.eye(prices.size)
    curvature = np.array([(slope(prices + _NUDGE * unit)[0] - gradient) for unit in every]) / (_NUDGE * root[:, None])
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    curvature = axes * np.maximum(sizes, 1e-4) @ axes.T
    record = np.inf
    misses = 0
    for _ in range(_MOST_STEPS):
        step = _step(curvature, gradient, prices * root) / root
        distance = float(np.abs(step).max())
        misses = 0 if distance < record / 2 or distance > _FAR else misses + 1
        record = min(record, distance)
        if distance < _CLOSE or misses == _MOST_MISSES or lagrangian.deadline.passed:
            break
        step *= min(1, _LONGEST * max(1, prices.max()) / distance)
        prices = np.maximum(prices + step, 0)
        before = gradient
        gradient, outcome = slope(prices)
        curvature = _updated(curvature, step * root, gradient - before)
    else:
        return None
    radius = 8 * max(distance, _CLOSE)
    return Approach(prices, outcome, _simplex(lagrangian, np.maximum(prices + step, 0), radius, curvature), radius**2)


def _simplex(lagrangian: Lagrangian, centre: Array, radius: float, curvature: Array) -> list[Outcome]:
    """The responses at the corners of a simplex round these prices, which is regular in the slacks."""
    root = np.sqrt(lagrangian.coverage)
    priced = np.flatnonzero(centre > 0)
    corners = np.vstack([np.eye(priced.size) - 0.25, np.full(priced.size, -0.25)]) * root[priced]
    moves = np.linalg.solve(curvature[np.ix_(priced, priced)], corners.T).T / root[priced]
    moves /= np.abs(moves).max(initial=1e-300)
    around = list[Outcome]()
    for wider in radius * _WIDENINGS:
        around += [
            lagrangian.respond(np.maximum(centre + wider * move @ np.eye(centre.size)[priced], 0)) for move in moves
        ]
        slacks = np.array([lagrangian.slack(each) / root for each in around[-len(moves) :]])
        if wider > _LUMPY or lagrangian.deadline.passed or _enclose(slacks[:, priced]):
            break
    return around


def _enclose(corners: Array) -> bool:
    """Whether some mix of the corners of this simplex is zero."""
    sides = np.vstack([corners.T / np.abs(corners).max(initial=1e-300), np.ones(len(corners))])
    shares, _, rank, _ = np.linalg.lstsq(sides, np.eye(len(corners))[-1], rcond=None)
    return bool(rank == len(corners) and shares.min() >= 0)


def _step(curvature: Array, gradient: Array, room: Array) -> Array:
    """Newton's step, in which a price that would fall by more than its `room` stops at zero."""
    free = (room > 0) | (gradient < 0)
    while True:
        step = np.where(free, 0, -room)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], -(gradient + curvature @ step)[free])
        if not (below := step < -room).any():
            return step
        free &= ~below


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping where the slacks hardly moved."""
    expected = curvature @ step
    if (seen := step @ change) < 0.2 * (hoped := step @ expected):
        change = expected + 0.8 * hoped / (hoped - seen) * (change - expected)
    return np.asarray(curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / hoped)
