"""What every distribution of base demand offers, and what the parametric families share.

Parameters are numbers, or arrays with one entry per row of a catalogue. Arguments broadcast against them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dcopt.common.values import Array

Parameter = Any  # a float or an array of floats
Fault = tuple[Array, str, str]  # which rows, which parameter, and what it must be


class Distribution(ABC):
    """What the solvers need to know of base demand ε."""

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


@dataclass(frozen=True, eq=False)
class Family(Distribution):
    """A distribution whose dataclass fields are the keys of `base_demand`."""

    name: ClassVar[str]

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
