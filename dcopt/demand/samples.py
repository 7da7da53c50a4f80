"""Base demand given by samples: observed values, weighted values, or drawn scenarios."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from dcopt.common.values import Array, KeepsReadOnly, numbers
from dcopt.demand.distribution import Distribution
from dcopt.errors import InputError


@dataclass(frozen=True, eq=False)
class Samples(KeepsReadOnly):
    """Demand that takes one of some given values.

    values: a list of demands, in units per period.
    weights: one for each value, to which its chance is in proportion. By default all are as likely.

    >>> import dcopt
    >>> demand = dcopt.Samples([10, 20, 40], weights=[2, 1, 1])
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[40.]])
    """

    values: Any
    weights: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", numbers("values", self.values))
        if self.weights is not None:
            weights = numbers("weights", self.weights, low=0)
            if weights.size != self.values.size:
                raise InputError(
                    f"there are {self.values.size} values and {weights.size} weights. Give one weight each."
                )
            if not weights.any():
                raise InputError("weights are all zero. At least one must be above 0.")
            object.__setattr__(self, "weights", weights)


class Empirical(Distribution):
    """Many sets of samples, sorted once so that every later question is a binary search."""

    name = "samples"
    discrete = True

    def __init__(self, values: Array, weights: Array | None = None, sets: Array | None = None) -> None:
        """`values` and `weights` are (sets, samples). `sets` says which set each row uses."""
        total, self._width = values.shape
        self._sets = np.arange(total) if sets is None else sets
        self._weights = None
        if weights is None:
            values = np.sort(values, axis=1)
            mass = values
        else:
            order = np.argsort(values, axis=1)
            values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
            self._weights = weights
            running = np.cumsum(weights, axis=1)
            mass = values * weights * (self._width / running[:, -1:])
            self._chances = (running / running[:, -1:]).ravel()
        self._values = values.ravel()
        self._above = np.zeros((total, self._width + 1))
        np.cumsum(mass[:, ::-1], axis=1, out=self._above[:, -2::-1])

    @classmethod
    def of(cls, samples: Sequence[Samples], sets: Array) -> Self:
        """Stack sets of any sizes, padding the short ones with their largest value at no weight."""
        width = max(each.values.size for each in samples)
        if all(each.weights is None and each.values.size == width for each in samples):
            return cls(np.array([each.values for each in samples]), sets=sets)
        values, weights = np.zeros((2, len(samples), width))
        for at, each in enumerate(samples):
            given = np.ones(each.values.size) if each.weights is None else each.weights
            kept = each.values[given > 0]
            values[at] = kept.max()
            values[at, : kept.size], weights[at, : kept.size] = kept, given[given > 0]
        return cls(values, weights, sets)

    def _rank(self, z: Array) -> Array:
        """How many values are at most z."""
        return self._count(self._values, z, "right")

    def _count(self, lists: Array, keys: Array, side: Literal["left", "right"]) -> Array:
        """`searchsorted` in each row's own list. Beyond two lists, one bisection of all side by side is quicker."""
        if lists.size <= 2 * self._width:
            counts = [each.searchsorted(keys, side) for each in lists.reshape(-1, self._width)]
            return np.where(self._sets == 0, counts[0], counts[-1])
        passed = np.less if side == "left" else np.less_equal
        first = self._sets * self._width
        at = first + np.zeros(np.shape(keys), np.intp)
        span = self._width
        while half := span // 2:
            at += half * passed(lists.take(at + half), keys)
            span -= half
        return np.asarray(at - first + passed(lists.take(at), keys))

    def _chance(self, rank: Array) -> Array:
        if self._weights is None:
            return np.asarray(rank / self._width)
        return np.where(rank > 0, self._chances[self._sets * self._width + rank - 1], 0.0)

    def expected(self) -> Array:
        return np.asarray(self._above[self._sets, 0] / self._width)

    def cdf(self, z: Array) -> Array:
        return self._chance(self._rank(z))

    def quantile(self, p: Array) -> Array:
        # 0.1 + 0.2 falls on the far side of 0.3, so allow for rounding at the steps.
        p, first = p - 1e-13, self._sets * self._width
        if self._weights is None:
            return np.asarray(self._values[first + (np.maximum(p, 0) * self._width).astype(np.intp)])
        return np.asarray(self._values[first + self._count(self._chances, p, "left")])

    def shortage(self, z: Array) -> Array:
        rank = self._rank(z)
        return np.asarray(self._above[self._sets, rank] / self._width - z * (1 - self._chance(rank)))

    def take(self, rows: Array) -> Self:
        taken = copy.copy(self)
        taken._sets = self._sets[rows]
        return taken

    def describe(self, row: int) -> dict[str, object]:
        values = self._values.reshape(-1, self._width)[self._sets[row]]
        if self._weights is None:
            return {"distribution": "samples", "values": values.tolist()}
        weights = self._weights[self._sets[row]]
        kept = weights > 0
        return {"distribution": "samples", "values": values[kept].tolist(), "weights": weights[kept].tolist()}

    def standard_deviation(self) -> Array:
        values = self._values.reshape(-1, self._width)
        squares = (values - self._above[:, :1] / self._width) ** 2
        return np.asarray(np.sqrt(np.average(squares, axis=1, weights=self._weights))[self._sets])

    def parameters(self) -> dict[str, Array]:
        values = self._values.reshape(-1, self._width)[self._sets]
        if self._weights is None:
            return {"values": values}
        weights = self._weights[self._sets]
        return {"values": np.where(weights > 0, values, np.nan), "weights": np.where(weights > 0, weights, np.nan)}

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        values = parameters["values"]
        if "weights" not in parameters:
            return type(self)(values)
        padded = np.where(np.isnan(values), np.nanmax(values, axis=1, keepdims=True), values)
        return type(self)(padded, np.nan_to_num(parameters["weights"]))


class Joint(KeepsReadOnly, Empirical):
    """Sets of samples that belong together: the k-th of each set is scenario k."""

    name = "scenarios"

    def __init__(self, scenarios: Array) -> None:
        super().__init__(scenarios)
        self._scenarios = scenarios

    def scenarios(self) -> Array:
        """Shaped (rows, n), in the order given."""
        whole = np.array_equal(self._sets, np.arange(len(self._scenarios)))
        return self._scenarios if whole else self._scenarios[self._sets]

    def parameters(self) -> dict[str, Array]:
        return {"values": self.scenarios()}
