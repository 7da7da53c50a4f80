"""The distribution functions of many rows of counts, tabulated once: a look-up is far quicker than SciPy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcopt.common.values import Array

FEWEST_ROWS = 256  # below this, building the table costs more than one use of it saves
_LONGEST, _LONGEST_OF_FEW = 511, 2047  # among few rows, one call of SciPy for a long row costs more than all look-ups
_LARGEST_MEAN = 700  # at which the chance of no demand is still a float
_BLOCK = 4096  # rows at a time, so that the parts of the table in use stay in the processor's cache
_SPARE = 28  # counts beyond four standard deviations, since a pack may be far above a slow mover's demand


@dataclass(frozen=True, eq=False)
class CountTable:
    """F(−1), F(0), F(1) and so on for each row in turn. Every method also says where the table was too short."""

    chances: Array
    start: Array  # the place of each row's F(−1)
    length: Array  # how many counts, from 0, each row has

    @classmethod
    def of(cls, mean: Array, variance: Array) -> CountTable:
        wanted = np.ceil(mean + 4 * np.sqrt(variance) + _SPARE)
        longest = _LONGEST if mean.size >= FEWEST_ROWS else _LONGEST_OF_FEW
        length = np.where((wanted <= longest) & (mean <= _LARGEST_MEAN), wanted, 0).astype(np.intp)
        chances = np.zeros(int(length.sum()) + length.size)
        order = np.argsort(-length.astype(np.int16), kind="stable")
        start = np.empty_like(length)
        start[order] = np.cumsum(length[order] + 1) - length[order] - 1  # so that a block of rows lies together
        for first in range(0, order.size, _BLOCK):
            rows = order[first : first + _BLOCK]
            _fill(chances, start[rows], length[rows], mean[rows], variance[rows])
        return cls(np.minimum(chances, 1.0, out=chances), start, length)

    def take(self, rows: Array) -> CountTable:
        return replace(self, start=self.start[rows], length=self.length[rows])

    def cdf(self, counts: Array) -> tuple[Array, Array]:
        """F at whole numbers."""
        places = self.start + np.minimum(np.maximum(counts + 1, 0), self.length).astype(np.intp)
        found = self.chances.take(places)
        return found, (counts >= self.length) & (found < 1 - 1e-15)

    def quantile(self, p: Array) -> tuple[Array, Array]:
        """The least count with F ≥ p."""
        p = np.broadcast_to(p, np.broadcast_shapes(p.shape, self.start.shape))
        counts = np.empty(p.shape)
        for first in range(0, self.start.size, _BLOCK):
            rows = slice(first, first + _BLOCK)
            counts[..., rows] = self._search(p[..., rows], self.start[rows], self.length[rows])
        return counts, (counts >= self.length) | (p >= 1)

    def _search(self, p: Array, start: Array, length: Array) -> Array:
        """A binary search in all these rows at once."""
        below, end = start + np.zeros(p.shape, np.intp), start + length
        probe = np.empty_like(below)
        for power in reversed(range(int(length.max()).bit_length())):
            np.minimum(np.add(below, 1 << power, out=probe), end, out=probe)
            below += np.left_shift(self.chances.take(probe) < p, power, dtype=np.intp)
        return np.asarray(below - start)


def _fill(chances: Array, start: Array, length: Array, mean: Array, variance: Array) -> None:
    """By Panjer's recursion, P(n + 1) = P(n) (a n + (1 − a) μ) / (n + 1), in which a = 0 is Poisson.

    The longest rows come first, so that those still going are always the first.
    """
    ratio = (variance - mean) / variance
    first = (1 - ratio) * mean
    mass = np.exp(-first * np.divide(-np.log1p(-ratio), ratio, out=np.ones(mean.size), where=ratio > 0))
    total = np.zeros(mean.size)
    for count, going in enumerate((length.size - np.cumsum(np.bincount(length)))[:-1].tolist()):
        total[:going] += mass[:going]
        chances[count + 1 :][start[:going]] = total[:going]
        mass[:going] *= (ratio[:going] * count + first[:going]) / (count + 1)
