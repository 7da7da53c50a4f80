"""Base demand given by any SciPy distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.distribution import Distribution, Family
from dcopt.demand.samples import Samples
from dcopt.errors import InputError

_TAIL = 1e-14
_MOST_POINTS = 5_000_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def is_scipy(candidate: object) -> bool:
    """Whether this is a classic frozen distribution or one of SciPy's newer random variables."""
    return hasattr(candidate, "cdf") and (hasattr(candidate, "ppf") or hasattr(candidate, "icdf"))


def from_scipy(source: Any) -> Samples | Family | Continuous:
    """A discrete distribution as counts or weighted samples, and a continuous one behind a table of integrals."""
    try:
        mean = np.asarray(source.mean(), float)
    except TypeError:
        raise InputError("a SciPy distribution needs its parameters, as in stats.gamma(4, scale=50).") from None
    if mean.shape or not np.isfinite(mean):
        raise InputError(f"a SciPy distribution must have one finite mean, not {mean}.")
    if not _is_discrete(source):
        return Continuous(source)
    family, shift = getattr(source, "dist", source), 0.0
    if family is not source:  # its mass at 0.1 + 5 is nil once that has been rounded, so shift afterwards
        shapes, named = source.args[: family.numargs], dict(source.kwds)
        shift = float(named.pop("loc", sum(source.args[family.numargs :])))
        source = family(*shapes, **named)
    if hasattr(family, "xk"):
        return Samples(family.xk + shift, family.pk)
    if not shift and type(family).__name__ in ("poisson_gen", "nbinom_gen") and mean > 0:
        variance = float(source.var())
        return NegativeBinomial(float(mean), variance**0.5) if variance > mean * (1 + 1e-12) else Poisson(float(mean))
    first = _inverse(source, _TAIL)
    # SciPy's search for a quantile that far out may never end. With a finite mean, a tail falls faster than 1 / k²,
    # so the mass beyond the k-th value is less than k times the mass at it.
    if _MOST_POINTS * source.pmf(first + _MOST_POINTS) > _TAIL:
        raise InputError(
            f"a discrete SciPy distribution may take {_MOST_POINTS:,} values at most. Use a continuous one."
        )
    values = np.arange(float(first), float(_inverse(source, 1 - _TAIL)) + 1)
    masses = source.pmf(values)
    if not abs(masses.sum() - 1) <= 1e-6:
        raise InputError(
            f"the SciPy distribution's chances at steps of 1 sum to {masses.sum():g}, not 1. "
            "Give its values and their weights as samples."
        )
    return Samples(values + shift, masses)


def _is_discrete(source: Any) -> bool:
    """By class where SciPy has one, since asking a transformed random variable for `pmf` never returns."""
    classes = {each.__name__ for each in type(getattr(source, "dist", source)).__mro__}
    if classes & {"rv_continuous", "ContinuousDistribution", "Mixture"}:
        return False
    return "rv_discrete" in classes or (hasattr(source, "pmf") and bool(source.pmf(_inverse(source, 0.5)) > 0))


def _inverse(source: Any, p: Array | float) -> Array:
    return np.asarray(source.ppf(p) if hasattr(source, "ppf") else source.icdf(p))


class Continuous(Distribution):
    """One continuous SciPy distribution, shared by all rows that use it.

    SciPy has no expected shortage. Its slope is F − 1, so it is integrated once between 2,000
    quantiles, starting from the left, where it equals E ε − z however heavy the right tail is.
    """

    name = "scipy"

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
        with np.errstate(invalid="ignore"):  # SciPy's folded variables compute outside their support, then mend it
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

    def standard_deviation(self) -> Array:
        source = self._source
        return np.asarray(source.std() if hasattr(source, "std") else source.standard_deviation(), float)

    def parameters(self) -> dict[str, Array]:
        """Those of a classic frozen distribution, under SciPy's names. Its newer random variables list none."""
        if not hasattr(self._source, "dist"):
            return {}
        names = [*(self._source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, self._source.args, strict=False)) | self._source.kwds
        return {name: np.asarray(value, float) for name, value in given.items()}

    def _frozen_with(self, parameters: Mapping[str, Array]) -> Any:
        """All rows share one distribution, so the first speaks for them."""
        return self._source.dist(**{name: values.flat[0] for name, values in parameters.items()})

    def admits(self, parameters: Mapping[str, Array]) -> Array:
        return np.asarray(not parameters or np.isfinite(self._frozen_with(parameters).mean()))

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        return type(self)(self._frozen_with(parameters)) if parameters else self
