"""The level of each series: recent periods count for more, by a decay chosen on one-step-ahead errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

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
    single,
    smoothed,
    total,
)

_PULLS = (0.03, 0.3)  # towards the level of the last year, for changes that last and for those that fade
_STEADY_ODDS = (5.0, 1.0)  # before any evidence
_TEMPER = 0.5  # errors are not independent, and a blend of decays does better than the single best
_LONGEST_GAP = 100  # periods, over which the quickest decay would leave single precision nothing
_SHIFT, _SINCE_SHIFT = 25, 12  # the gain in log-likelihood that marks a shift, and the fewest periods after it


@dataclass(frozen=True, eq=False)
class Levels:
    """`path` has the level before each period and after the last. A steady series has its mean throughout."""

    path: Array
    half_life: Array  # in periods; infinite where demand is steady
    start: Array  # the first period after a shift to a new, steady level, or 0

    @property
    def steady(self) -> Array:
        return np.asarray(np.isinf(self.half_life))


def levels_of(counts: Array, exposure: Array, year: float, *, rough: bool = False) -> Levels:
    """Demand in a period is its level times its `exposure`. A `year` is that many periods.

    A `rough` search tries fewer decays.
    """
    rivals = _Rivals(max(year, 12), stride=3 if rough else 1)
    overall, recent = in_blocks(rivals.losses, counts, exposure)
    shares = shared_weights(overall[1:]).sum(axis=1, keepdims=True) + 1
    steady = _steady(overall, shares)
    path = np.tile(ratio(counts.sum(axis=0), exposure.sum(axis=0)), (len(counts) + 1, 1))
    half_life, start = np.full(steady.size, np.inf), np.zeros(steady.size, int)
    if (rows := np.flatnonzero(~steady)).size:
        weights = shared_weights(_TEMPER * recent[:, rows])
        moving = counts.take(rows, 1), exposure.take(rows, 1)
        path[:, rows] = in_blocks(rivals.blend, *moving, weights)
        half_life[rows] = np.exp(np.log(rivals.half_lives) @ weights)
        start[rows] = in_blocks(_shift, *moving)

    # One jump calls for a quick decay, which then chases noise. If all is steady since, the mean since is better.
    if (rows := np.flatnonzero(start)).size:
        since = np.arange(len(path))[:, None] >= start[rows]
        after = counts[:, rows] * since[:-1], exposure[:, rows] * since[:-1]
        calm = _steady(in_blocks(rivals.losses, *after)[0], shares)
        path[:, rows] = np.where(since & calm, ratio(*np.sum(after, axis=1)), path[:, rows])
        half_life[rows] = np.where(calm, (len(counts) - start[rows]) / 2, half_life[rows])
        start[rows] *= calm
    return Levels(path, half_life, start)


def _steady(losses: Array, shares: Array) -> Array:
    """Where no decay, whose loss comes first, is likelier than all the others together."""
    moving = -special.logsumexp(-losses[1:], axis=0, b=shares / shares.sum())
    return np.asarray(shared_weights(np.array([losses[0], moving]), _STEADY_ODDS)[0] > 0.5)


def _shift(counts: Array, exposure: Array) -> Array:
    """The period from which a second level explains each series best, or 0 if there is no clear and sudden one."""
    sold, due = np.cumsum(counts, axis=0), np.cumsum(exposure, axis=0)
    fits = sum(a * np.log(ratio(a, b) + 1e-12) for a, b in ((sold, due), (sold[-1] - sold, due[-1] - due)))
    gains, rows = np.asarray(fits) / dispersion(counts, exposure), np.arange(counts.shape[1])
    last = np.argmax(gains, axis=0)
    # A trend, too, gains from a second level, but about as much wherever that begins.
    near = np.maximum(*(gains[np.clip(last + side * _SINCE_SHIFT, 0, len(gains) - 1), rows] for side in (-1, 1)))
    later = np.sum((exposure > 0) & (np.arange(len(gains))[:, None] > last), axis=0)
    clear = gains[last, rows] - np.maximum(gains[-1] + _SHIFT, near + _SHIFT / 3) > 0
    return np.asarray((last + 1) * (clear & (later >= _SINCE_SHIFT)))


class _Rivals:
    """Ways to smooth, with half-lives that double `stride` times from one to the next, up to a `slow` one."""

    def __init__(self, slow: float, stride: int) -> None:
        self._slow, self._quick = slow, 2.0 ** np.arange(stride // 2, np.ceil(np.log2(slow)), stride)
        self.half_lives = np.array([*np.tile(self._quick, len(_PULLS)), *self._quick[2:-1], slow])

    def losses(self, counts: Array, exposure: Array) -> tuple[Array, Array]:
        """Over the whole history, with no decay first; and over recent periods, without it."""
        if np.sum(exposure == 0, axis=0).max() < _LONGEST_GAP:
            counts, exposure = single(counts), single(exposure)
        loss = scorer(counts, exposure, dispersion(counts, exposure))
        forecasts = smoothed(counts, exposure, [np.inf, *self._quick, self._slow])[:, :-1]
        forecasts *= exposure
        steady, *quick, anchor = forecasts
        pulled = ((1 - pull) * each + pull * anchor for pull in _PULLS for each in quick)
        least = least_level(counts, exposure) * exposure
        ages = np.arange(len(counts))[::-1] / max(self._slow / 2, 26)
        weights = single(0.5 ** np.outer([0, 1], ages))
        rivals = chain([steady], pulled, _trending(quick), [anchor])
        sums = np.array([np.einsum("kt,ts->ks", weights, loss(each + least)) for each in rivals], float)
        return sums[:, 0], sums[1:, 1]

    def blend(self, counts: Array, exposure: Array, weights: Array) -> Array:
        levels = smoothed(counts, exposure, [*self._quick, self._slow])
        pulled, trending = np.split(weights[:-1], [len(_PULLS) * self._quick.size])
        pulled = pulled.reshape(len(_PULLS), self._quick.size, -1)
        pulls = np.array(_PULLS)[:, None, None]
        on_anchor = weights[-1] + np.sum(pulls * pulled, axis=(0, 1))
        on_levels = np.vstack([np.sum((1 - pulls) * pulled, axis=0), on_anchor])
        return np.asarray(sum(map(np.multiply, trending, _trending(levels[:-1])), total(levels, on_levels[:, None])))


def _trending(levels: Sequence[Array] | Array) -> Iterator[Array]:
    """A level at twice the half-life lags a trend twice as far, so the gap between the two is the lag."""
    return (np.maximum(2 * one - other, one / 2) for one, other in pairwise(levels[2:]))
