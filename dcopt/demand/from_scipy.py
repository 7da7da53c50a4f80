"""Base demand given by any SciPy distribution."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.demand.families import Distribution
from dcopt.demand.samples import Samples
from dcopt.errors import InputError

_TAIL = 1e-14
_MOST_POINTS = 5_000_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def is_scipy(candidate: object) -> bool:
    """Whether this is a classic frozen distribution or one of SciPy's newer random variables."""
    return hasattr(candidate, "cdf") and (hasattr(candidate, "ppf") or hasattr(candidate, "icdf"))


def from_scipy(source: Any) -> Samples | Continuous:
    """A discrete distribution as weighted samples, and a continuous one behind a table of integrals."""
    try:
        mean = np.asarray(source.mean(), float)
    except TypeError:
        raise InputError("a SciPy distribution needs its parameters, as in stats.gamma(4, scale=50).") from None
    if mean.shape or not np.isfinite(mean):
        raise InputError(f"a SciPy distribution must have one finite mean, not {mean}.")
    median = _inverse(source, 0.5)
    if not (hasattr(source, "pmf") and source.pmf(median) > 0):
        return Continuous(source)
    listed = getattr(source, "dist", source)
    if hasattr(listed, "xk"):
        return Samples(listed.xk + (source.support()[0] - listed.xk[0]), listed.pk)
    first = _inverse(source, _TAIL)
    if source.pmf(first + _MOST_POINTS) > 1e-30:  # SciPy's search for a quantile that far out may never end
        raise InputError(
            f"a discrete SciPy distribution may take {_MOST_POINTS:,} values at most. Use a continuous one."
        )
    values = np.arange(float(first), float(_inverse(source, 1 - _TAIL)) + 1)
    return Samples(values, source.pmf(values))


def _inverse(source: Any, p: Array | float) -> Array:
    return np.asarray(source.ppf(p) if hasattr(source, "ppf") else source.icdf(p))


class Continuous(Distribution):
    """One continuous SciPy distribution, shared by all rows that use it.

    SciPy has no expected shortage. Its slope is F − 1, so it is integrated once between 2,000
    quantiles, starting from the left, where it equals E ε − z however heavy the right tail is.
    """

    def __init__(self, source: Any) -> None:
        self._source, self._mean = source, float(source.mean())
        tail = special.expit(np.linspace(special.logit(_TAIL), 0, 500))
        knots = _inverse(source, np.concatenate([tail, np.linspace(0, 1, 1001), 1 - tail]))
        self._knots = np.unique(knots[np.isfinite(knots)])
        falls = self._fall(self._knots[:-1], self._knots[1:])
        self._shortages = self._mean - self._knots[0] - np.concatenate([[0], np.cumsum(falls)])

    def _fall(self, start: Array, end: Array) -> Array:
        half = (end - start) / 2
        points = (start + half)[..., None] + half[..., None] * _NODES
        return np.asarray(half * ((1 - self.cdf(points)) @ _WEIGHTS))

    def expected(self) -> Array:
        return np.asarray(self._mean)

    def cdf(self, z: Array) -> Array:
        return np.asarray(self._source.cdf(z))

    def quantile(self, p: Array) -> Array:
        return _inverse(self._source, p)

    def shortage(self, z: Array) -> Array:
        inside = np.clip(z, self._knots[0], self._knots[-1])
        knot = np.searchsorted(self._knots, inside, "right") - 1
        within = self._shortages[knot] - self._fall(self._knots[knot], inside)
        return np.asarray(np.maximum(within, 0) + np.maximum(inside - z, 0))

    def take(self, rows: Array) -> Self:
        return self

    def describe(self, row: int) -> object:
        return self._source
