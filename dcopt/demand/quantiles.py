"""Base demand given by a few of its quantiles, as forecasting packages write it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import LARGEST, Array, KeepsReadOnly, numbers
from dcopt.demand.distribution import Distribution
from dcopt.demand.families import normal_loss
from dcopt.errors import InputError


@dataclass(frozen=True, eq=False)
class Quantiles(KeepsReadOnly):
    """Demand that is at most each of `values` with the matching one of `chances`.

    Between two quantiles, all amounts are as likely. Each tail is that of a normal distribution through the two
    outermost quantiles that differ. Demand stops at zero, unless a value is negative.

    chances: a list of shares between 0 and 1.
    values: the demand at each of them, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Quantiles(chances=[0.1, 0.5, 0.9], values=[70, 100, 150])
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[137.5]])
    """

    chances: Any
    values: Any

    def __post_init__(self) -> None:
        chances, values = paired(self.chances, self.values)
        for _, _, remark in faults(*in_order(chances[None], values[None])):
            raise InputError(remark)
        object.__setattr__(self, "chances", chances)
        object.__setattr__(self, "values", values)


def paired(chances: object, values: object) -> tuple[Array, Array]:
    """Both as arrays, if they are lists of numbers of one length."""
    first, second = numbers("chances", chances), numbers("values", values)
    if first.size != second.size:
        raise InputError(f"there are {first.size} chances and {second.size} values. Give one value each.")
    return first, second


def in_order(chances: Array, values: Array) -> tuple[Array, Array]:
    """Rows of quantiles by rising chance. Those whose value is NaN come last, with a NaN chance too."""
    chances = np.where(np.isnan(values), np.nan, chances)
    order = np.argsort(chances, axis=1, kind="stable")
    return np.take_along_axis(chances, order, 1), np.take_along_axis(values, order, 1)


def faults(chances: Array, values: Array) -> Iterator[tuple[Array, float, str]]:
    """For ordered rows: those that break a rule, the chance at which the first does, and words for it."""
    given = np.sum(~np.isnan(values), axis=1, keepdims=True)
    rules = [
        (given < 2, "quantiles need at least two chances, each with its value."),
        ((chances < 0) | (chances > 1), "a chance must be from 0 to 1, such as 0.9, not {p:g}."),
        (np.abs(values) > LARGEST, "the {p:.6g} quantile is {v:g}, but must be a finite number."),
        (chances == _before(chances), "the chance {p:g} is given twice. Keep one."),
        (
            values < _before(values),
            "the quantiles cross: {v:.12g} at the chance {p:g} is below {u:.12g} at the chance {q:g}. "
            "Values must not fall as the chance rises; sort them if the forecast is otherwise sound.",
        ),
    ]
    for broken, remark in rules:
        if broken.any():
            row, at = np.unravel_index(np.argmax(broken), broken.shape)
            figures = {"p": chances[row, at], "v": values[row, at], "q": chances[row, at - 1], "u": values[row, at - 1]}
            yield np.asarray(broken.any(axis=1)), float(chances[row, at]), remark.format(**figures)


def _before(table: Array) -> Array:
    return np.pad(table[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)


class Interpolated(Distribution):
    """Many rows of quantiles. All share flat tables, so taking rows copies no table."""

    name = "quantiles"

    def __init__(self, chances: Array, values: Array, sets: Array | None = None) -> None:
        """`chances` and `values` are (sets, knots), ordered and free of faults. `sets` says which each row uses."""
        total, self._width = values.shape
        self._sets = np.arange(total) if sets is None else sets
        self._given = np.sum(~np.isnan(values), axis=1)
        chances, values = np.fmax.accumulate(chances, axis=1), np.fmax.accumulate(values, axis=1)  # pad with the last
        self._chances, self._values = chances.ravel(), values.ravel()
        self._upper, self._lower = _Tail.of(1 - chances[:, ::-1], values[:, ::-1]), _Tail.of(chances, -values)
        self._floor = np.where(values[:, 0] < 0, -np.inf, 0.0)
        steps = np.diff(values, axis=1)
        self._atoms = np.any((steps == 0) & (np.diff(chances, axis=1) > 0), axis=1) | (values[:, 0] == 0)

        falls = steps * (1 - (chances[:, 1:] + chances[:, :-1]) / 2)  # the slope of L is F − 1
        falls = np.column_stack([falls, self._upper.excess(values[:, -1])])
        short = np.cumsum(falls[:, ::-1], axis=1)[:, ::-1]
        self._short = short.ravel()
        self._cut = self._lower.excess(-self._floor)  # what the floor takes off the lower tail
        self._mean = values[:, 0] + short[:, 0] - self._lower.excess(-values[:, 0]) + self._cut

    @property
    def discrete(self) -> Array:  # type: ignore[override]
        """Where equal quantiles, or one of zero, put a step in F."""
        return np.asarray(self._atoms[self._sets])

    def _last_knot(self, shape: tuple[int, ...], passed: Callable[[Array], Array]) -> Array:
        """The last knot but the final one that has been passed, or else the first."""
        knot = np.broadcast_to(self._sets * self._width, np.broadcast_shapes(shape, self._sets.shape))
        span = self._width - 1
        while span > 1:
            half = span // 2
            knot, span = knot + half * passed(knot + half), span - half
        return knot

    def _inside(self, z: Array) -> tuple[Array, Array]:
        """The knot that starts z's stretch, and F(z) if z lies between the outer knots."""
        knot = self._last_knot(z.shape, lambda at: self._values[at] <= z)
        start, end = self._values[knot], self._values[knot + 1]
        share = np.divide(np.clip(z, start, end) - start, end - start, out=np.ones(knot.shape), where=end > start)
        return knot, self._chances[knot] + share * (self._chances[knot + 1] - self._chances[knot])

    def _in_tail(self, where: Array, tail: _Tail, argument: Array) -> tuple[_Tail, Array, Array]:
        """For the places of a mask: their tails, arguments and sets."""
        sets = np.broadcast_to(self._sets, where.shape)[where]
        return tail.take(sets), np.broadcast_to(argument, where.shape)[where], sets

    def _ends(self, table: Array) -> tuple[Array, Array]:
        return table[self._sets * self._width], table[(self._sets + 1) * self._width - 1]

    def expected(self) -> Array:
        return np.asarray(self._mean[self._sets])

    def cdf(self, z: Array) -> Array:
        found, (low, high) = self._inside(z)[1], self._ends(self._values)
        tail, at, _ = self._in_tail(above := z >= high, self._upper, z)
        found[above] = 1 - tail.beyond(at)
        tail, at, sets = self._in_tail(below := z < low, self._lower, z)
        found[below] = tail.beyond(-at) * (at >= self._floor[sets])
        return found

    def shortage(self, z: Array) -> Array:
        (knot, chance), (low, high) = self._inside(z), self._ends(self._values)
        rest = self._values[knot + 1] - np.clip(z, low, high)
        found: Array = self._short[knot + 1] + rest * (1 - (chance + self._chances[knot + 1]) / 2)
        tail, at, _ = self._in_tail(above := z >= high, self._upper, z)
        found[above] = tail.excess(at)
        tail, at, sets = self._in_tail(below := z < low, self._lower, z)
        found[below] = self._mean[sets] - at + tail.excess(-np.maximum(at, self._floor[sets])) - self._cut[sets]
        return found

    def quantile(self, p: Array) -> Array:
        knot, (low, high) = self._last_knot(p.shape, lambda at: self._chances[at] < p), self._ends(self._chances)
        start, end = self._chances[knot], self._chances[knot + 1]
        share = np.divide(p - start, end - start, out=np.ones(knot.shape), where=end > start)
        least, most = self._values[knot], self._values[knot + 1]
        found: Array = np.where(share < 1, least + share * (most - least), most)
        tail, at, _ = self._in_tail(above := p > high, self._upper, p)
        found[above] = tail.passed_with(1 - at)
        tail, at, sets = self._in_tail(below := p < low, self._lower, p)
        found[below] = np.maximum(-tail.passed_with(at), self._floor[sets])
        return found

    def take(self, rows: Array) -> Self:
        taken = copy.copy(self)
        taken._sets = self._sets[rows]
        return taken

    def describe(self, row: int) -> dict[str, object]:
        first = self._sets[row] * self._width
        own = slice(first, first + self._given[self._sets[row]])
        return {
            "distribution": "quantiles",
            "chances": self._chances[own].tolist(),
            "values": self._values[own].tolist(),
        }

    def parameters(self) -> dict[str, Array]:
        given = np.arange(self._width) < self._given[self._sets, None]
        tables = {"chances": self._chances, "values": self._values}
        return {key: np.where(given, each.reshape(-1, self._width)[self._sets], np.nan) for key, each in tables.items()}

    def admits(self, parameters: Mapping[str, Array]) -> Array:
        broken = [rows for rows, _, _ in faults(parameters["chances"], parameters["values"])]
        return np.asarray(~np.any(broken, axis=0))

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        return type(self)(parameters["chances"], parameters["values"])


@dataclass(frozen=True, eq=False)
class _Tail:
    """The upper tails of normal distributions. A lower tail is the upper one of −ε. With no `sd` there is none."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, beyond: Array, values: Array) -> Self:
        """From quantiles that fall from the outermost, each with the chance of more."""
        rows, inner = np.arange(len(values)), np.argmax(values < values[:, :1], axis=1)
        open_ended = (inner > 0) & (beyond[:, 0] > 0)
        outer = np.where(open_ended, beyond[:, 0], 0.5)
        # The far end of demand's range has no normal score, so it stands for a quantile close to that end.
        further = np.where(beyond[rows, inner] < 1, beyond[rows, inner], 1 - (1 - outer) / 20)
        score, rise = -special.ndtri(outer), values[:, 0] - values[rows, inner]
        sd = np.divide(rise, score + special.ndtri(further), out=np.zeros(rows.size), where=open_ended)
        return cls(values[:, 0] - sd * score, sd)

    def take(self, rows: Array) -> Self:
        return type(self)(self.mean[rows], self.sd[rows])

    def _score(self, z: Array) -> Array:
        score = np.divide(z - self.mean, self.sd, out=np.full(z.shape, np.inf), where=self.sd > 0)
        return np.asarray(np.minimum(score, 40))  # where the chance of more is nil

    def beyond(self, z: Array) -> Array:
        return np.asarray(special.ndtr(-self._score(z)))

    def excess(self, z: Array) -> Array:
        return np.asarray(self.sd * normal_loss(self._score(z)))

    def passed_with(self, chance: Array) -> Array:
        return np.asarray(self.mean - self.sd * special.ndtri(np.where(self.sd > 0, chance, 0.5)))
