"""What every distribution of base demand offers, and what the parametric families share.

Parameters are numbers, or arrays with one entry per row of a catalogue. Arguments broadcast against them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array

Parameter = Any  # a float or an array of floats
Fault = tuple[Array, str, str]  # which rows, which parameter, and what it must be
QUANTITIES = ("mean", "sd", "low", "mode", "high", "value", "values", "loc", "scale")  # parameters in units of demand
_SCORES = np.linspace(-7, 7, 2801)  # of the normal distribution; fine enough for five digits where quantiles have kinks


class Distribution(ABC):
    """What the solvers need to know of base demand ε."""

    name: ClassVar[str] = ""  # as the key `distribution` spells it
    discrete: ClassVar[bool] = False

    @abstractmethod
    def expected(self) -> Array:
        """E ε."""

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """F(z), the chance that ε ≤ z."""

    @abstractmethod
    def quantile(self, p: Array) -> Array:
        """The least z with F(z) ≥ p."""

    @abstractmethod
    def shortage(self, z: Array) -> Array:
        """L(z) = E(ε − z)+."""

    def tangent(self, z: Array) -> tuple[Array, Array]:
        """L(z) and 1 − F(z), for those that can find both at once."""
        return self.shortage(z), 1 - self.cdf(z)

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """The distributions of these rows."""

    @abstractmethod
    def describe(self, row: int) -> object:
        """The `base_demand` entry that gives this row's distribution."""

    def standard_deviation(self) -> Array:
        """That of ε. Where there is no formula, it is integrated over the normal scores of the quantiles."""
        mean = np.atleast_1d(self.expected())
        weights = np.exp(-(_SCORES**2) / 2)
        variance = np.zeros(mean.shape)
        for at in np.array_split(np.arange(_SCORES.size), 50):  # in pieces, so that temporary arrays stay small
            variance += weights[at] @ (self.quantile(special.ndtr(_SCORES[at, None])) - mean) ** 2
        return np.asarray(np.sqrt(variance / weights.sum()))

    def parameters(self) -> dict[str, Array]:
        """By name: a number for each row, or a list for each, padded with NaN."""
        return {}

    def admits(self, parameters: Mapping[str, Array]) -> Array:
        """The rows for which these are valid in place of `parameters()`."""
        return np.asarray(True)

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        """The same kind of distribution, with parameters that it admits."""
        return self


@dataclass(frozen=True, eq=False)
class Family(Distribution):
    """A distribution whose dataclass fields are the keys of `base_demand`."""

    @abstractmethod
    def faults(self) -> Iterator[Fault]:
        """The rules that the parameters may break."""

    @abstractmethod
    def certain(self) -> Array:
        """The rows with no spread. They are stored as constants, so no formula divides by zero."""

    def take(self, rows: Array) -> Self:
        return type(self)(**{key: values[rows] for key, values in vars(self).items()})

    def describe(self, row: int) -> dict[str, object]:
        values = {key: float(np.atleast_1d(values)[row]) for key, values in vars(self).items()}
        return {"distribution": self.name, **values}

    def parameters(self) -> dict[str, Array]:
        return dict(vars(self))

    def admits(self, parameters: Mapping[str, Array]) -> Array:
        other = self.with_parameters(parameters)
        return np.asarray(~np.any([other.certain(), *(rows for rows, _, _ in other.faults())], axis=0))

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        return type(self)(**parameters)


@dataclass(frozen=True, eq=False)
class Moments(Family):
    """A family of positive demand, given by the mean and standard deviation of demand itself."""

    mean: Parameter
    sd: Parameter

    def faults(self) -> Iterator[Fault]:
        yield self.sd < 0, "sd", "at least 0"
        yield (self.mean < 0) | ((self.mean == 0) & (self.sd > 0)), "mean", "above 0"

    def certain(self) -> Array:
        return np.asarray(self.sd == 0)

    def expected(self) -> Array:
        return np.asarray(self.mean)

    def standard_deviation(self) -> Array:
        return np.asarray(self.sd)
