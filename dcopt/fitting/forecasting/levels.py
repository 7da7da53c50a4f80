"""The level of each series: recent periods count for more, by a decay chosen on one-step-ahead errors."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.forecasting.smoothing import (
    dispersion,
    in_blocks,
    least_level,
    ratio,
    scorer,
    shared_weights,
    smoothed,
)

_PULLS = (0.03, 0.3)  # towards the level of the last year, for changes that last and for those that fade
_STEADY_ODDS = (5.0, 1.0)  # before any evidence
_TEMPER = 0.5  # errors are not independent, and a blend of decays does better than the single best


@dataclass(frozen=True, eq=False)
class Levels:
    """`path` has the level before each period and after the last. A steady series has its mean throughout."""

    path: Array
    half_life: Array  # in periods; infinite where demand is steady

    @property
    def steady(self) -> Array:
        return np.asarray(np.isinf(self.half_life))


def levels_of(counts: Array, exposure: Array, year: float) -> Levels:
    """Demand in a period is its level times its `exposure`. A `year` is that many periods."""
    slow = max(year, 12)
    half_lives = 2.0 ** np.arange(np.ceil(np.log2(slow)))
    recency = 0.5 ** (np.arange(len(counts))[::-1] / max(year / 2, 26))

    def rivals(counts: Array, exposure: Array) -> list[Array]:
        least = least_level(counts, exposure)
        *quick, anchor = (smoothed(counts, exposure, each) + least for each in (*half_lives, slow))
        pulled = [level + pull * (anchor - level) for pull in _PULLS for level in quick]
        # A level at twice the half-life lags a trend twice as far, so the gap between the two is the lag.
        trending = [np.maximum(2 * one - other, one / 2) for one, other in pairwise(quick[2:])]
        return [*pulled, *trending, anchor]

    def losses(counts: Array, exposure: Array) -> tuple[Array, Array]:
        loss = scorer(counts, exposure, dispersion(counts, exposure))
        steady = smoothed(counts, exposure, np.inf) + least_level(counts, exposure)
        each = [loss(level[:-1] * exposure) for level in (steady, *rivals(counts, exposure))]
        return np.array([one.sum(axis=0) for one in each]), np.array([recency @ one for one in each[1:]])

    def blend(counts: Array, exposure: Array, weights: Array, steady: Array) -> Array:
        path = sum(weight * level for weight, level in zip(weights, rivals(counts, exposure), strict=True))
        moving = np.maximum(path - least_level(counts, exposure), 0)
        return np.where(steady, ratio(counts.sum(axis=0), exposure.sum(axis=0)), moving)

    overall, recent = in_blocks(losses, counts, exposure)
    shares = shared_weights(overall[1:]).mean(axis=1, keepdims=True)
    drifting = -special.logsumexp(-overall[1:], axis=0, b=shares)
    steady = shared_weights(np.array([overall[0], drifting]), _STEADY_ODDS)[0] > 0.5
    weights = np.zeros(recent.shape)
    if not steady.all():
        weights[:, ~steady] = shared_weights(_TEMPER * recent[:, ~steady])
    typical = np.exp(np.log([*np.tile(half_lives, len(_PULLS)), *half_lives[2:-1], slow]) @ weights)
    return Levels(in_blocks(blend, counts, exposure, weights, steady), np.where(steady, np.inf, typical))
