"""The base demand of a whole catalogue, evaluated one family at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array, Frozen, KeepsReadOnly, read_only
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.distribution import QUANTITIES, Distribution
from dcopt.demand.families import Constant
from dcopt.demand.samples import Empirical, Joint

Group = tuple[Array, Distribution]  # positions in the flattened array, and their distributions
_CLOSED = 1e-9  # below this factor, rounding hides the excess of a count's variance over its mean


@dataclass(frozen=True, eq=False, repr=False)
class Demand(KeepsReadOnly):
    """One distribution for each entry of an array, usually (items, channels).

    Methods take an array that broadcasts to that shape, with any further axes in front.
    """

    shape: tuple[int, ...]
    _groups: Sequence[Group]  # a lone group lists its positions in order
    _factor: Array | None = None

    @classmethod
    def of_groups(cls, shape: tuple[int, ...], groups: Sequence[Group], factor: Array | None = None) -> Demand:
        """From groups in any order, some of which may be empty."""
        groups = [group for group in groups if group[0].size]
        if len(groups) == 1:
            order = np.argsort(groups[0][0])
            groups = [(np.arange(order.size), groups[0][1].take(order))]
        return cls(shape, groups, None if factor is None or np.all(factor == 1) else factor)

    @classmethod
    def from_scenarios(cls, scenarios: Array) -> Demand:
        """The empirical distribution of scenarios that lie along the last axis."""
        flat = scenarios.reshape(-1, scenarios.shape[-1])
        return cls(scenarios.shape[:-1], [(np.arange(len(flat)), Empirical(flat))])

    @classmethod
    def jointly(cls, scenarios: Array) -> Demand:
        """As `from_scenarios`, but it remembers which values go together."""
        flat = read_only(scenarios).reshape(-1, scenarios.shape[-1])
        return cls(scenarios.shape[:-1], [(np.arange(len(flat)), Joint(flat))])

    @property
    def joint(self) -> bool:
        """Whether this is a set of joint scenarios. Otherwise its entries are independent."""
        return len(self._groups) == 1 and isinstance(self._groups[0][1], Joint)

    @cached_property
    def scenarios(self) -> Array:
        """The scenarios of joint demand, along one more axis."""
        (_, distribution), *_ = self._groups
        assert isinstance(distribution, Joint)
        given = distribution.scenarios().reshape(*self.shape, -1)
        return read_only(given if self._factor is None else given * self._factor[..., None])

    def __repr__(self) -> str:
        kinds = sorted({type(distribution).__name__ for _, distribution in self._groups})
        return f"<Demand {self.shape}: {', '.join(kinds)}>"

    @cached_property
    def mean(self) -> Array:
        """μ = E ε."""
        mean = np.empty(math.prod(self.shape))
        for positions, distribution in self._groups:
            mean[positions] = distribution.expected()
        return read_only(self._outward(mean.reshape(self.shape)))

    @cached_property
    def sd(self) -> Array:
        """σ, the standard deviation of ε. For the worst case, it is the one that was given."""
        sd = np.empty(math.prod(self.shape))
        for positions, distribution in self._groups:
            sd[positions] = distribution.standard_deviation()
        return read_only(self._outward(sd.reshape(self.shape)))

    @cached_property
    def distribution(self) -> Array:
        """The name of each entry's distribution, such as "normal". One with no spread is "constant"."""
        names = np.empty(math.prod(self.shape), object)
        for positions, distribution in self._groups:
            names[positions] = distribution.name
        return read_only(names.reshape(self.shape), object)

    @cached_property
    def parameters(self) -> Mapping[str, Array]:
        """Each parameter by its name in a model file, with NaN where an entry has no such parameter.

        Lists, such as `values`, lie along one more axis and are padded with NaN. Any season is included.

        >>> import dcopt
        >>> dcopt.paper_model().demand.parameters["high"]
        array([[500., 400.]])
        """
        listed = [(positions, distribution.parameters()) for positions, distribution in self._groups]
        tables = {}
        for key in dict.fromkeys(key for _, own in listed for key in own):
            holders = [(positions, np.asarray(own[key])) for positions, own in listed if key in own]
            length = max(values.shape[1:] for _, values in holders)
            table = np.full((math.prod(self.shape), *length), np.nan)
            for positions, values in holders:
                table[_place(positions, values)] = values
            tables[key] = read_only((table.T * self._stretch(key)).T.reshape(*self.shape, *length))
        return Frozen(tables)

    def _stretch(self, key: str) -> Array | float:
        """What any factor does to a parameter, for each position."""
        return self._factor.ravel() if self._factor is not None and key in QUANTITIES else 1.0

    def _by_group(self, parameters: Mapping[str, Array]) -> Iterator[tuple[Array, Distribution, dict[str, Array]]]:
        """The inverse of `parameters`: each group, with its own."""
        size = math.prod(self.shape)
        flat = {key: each.reshape(size, *each.shape[len(self.shape) :]) for key, each in parameters.items()}
        flat = {key: (each.T / self._stretch(key)).T for key, each in flat.items()}
        for positions, distribution in self._groups:
            own = {key: flat[key][_place(positions, values)] for key, values in distribution.parameters().items()}
            yield positions, distribution, own

    def admits(self, parameters: Mapping[str, Array]) -> Array:
        """Where these are valid in place of `parameters`."""
        valid = np.empty(math.prod(self.shape), bool)
        for positions, distribution, own in self._by_group(parameters):
            valid[positions] = distribution.admits(own)
        return valid.reshape(self.shape)

    def with_parameters(self, parameters: Mapping[str, Array]) -> Demand:
        """The same kinds of distribution, with parameters that all of them admit."""
        groups = [(positions, each.with_parameters(own)) for positions, each, own in self._by_group(parameters)]
        return Demand(self.shape, groups, self._factor)

    @cached_property
    def discrete(self) -> Array:
        """Where demand takes separate values, so that F has steps."""
        flags = np.empty(math.prod(self.shape), bool)
        for positions, distribution in self._groups:
            flags[positions] = distribution.discrete
        return read_only(flags.reshape(self.shape), bool)

    def variance_as(self, *families: type[Distribution]) -> Array:
        """The variance where demand is of one of these families, Poisson or any with an `sd`, and NaN elsewhere."""
        variance = np.full(math.prod(self.shape), np.nan)
        for positions, distribution in self._groups:
            if type(distribution) in families:
                given = vars(distribution)
                variance[positions] = given["sd"] ** 2 if "sd" in given else given["mean"]
        return self._outward(self._outward(variance.reshape(self.shape)))

    def cdf(self, z: ArrayLike) -> Array:
        """F(z), the chance that base demand is at most z."""
        return self._each("cdf", self._inward(z))

    def quantile(self, p: ArrayLike) -> Array:
        """The least z with F(z) ≥ p, for p from 0 to 1."""
        return self._outward(self._each("quantile", np.asarray(p, float)))

    def shortage(self, z: ArrayLike) -> Array:
        """L(z) = E(ε − z)+, the expected shortage."""
        return self._outward(np.maximum(self._each("shortage", self._inward(z)), 0.0))

    def tangent(self, z: Array) -> tuple[Array, Array]:
        """L(z), and the chance of more than z, which is how steeply L falls. `z` has this demand's shape at its end."""
        flat = self._inward(z).reshape(*z.shape[: z.ndim - len(self.shape)], -1)
        if len(self._groups) == 1:
            shortage, risk = self._groups[0][1].tangent(flat)
        else:
            shortage, risk = np.empty((2, *flat.shape))
            for positions, distribution in self._groups:
                shortage[..., positions], risk[..., positions] = distribution.tangent(flat[..., positions])
        return self._outward(np.maximum(shortage, 0.0).reshape(z.shape)), risk.reshape(z.shape)

    def scaled(self, factor: Array) -> Demand:
        """This demand with its mean times a factor. Counts stay whole numbers, and all else is stretched."""
        if np.all(factor == 1):
            return self
        stretch, groups = np.broadcast_to(factor, self.shape).astype(float, order="C").ravel(), list[Group]()
        for positions, distribution in self._groups:
            rate = stretch[positions]
            counted, busy = isinstance(distribution, Poisson | NegativeBinomial), rate > _CLOSED
            stretch[positions[~busy | counted]] = 1
            if busy.all() and not counted:
                groups.append((positions, distribution))
                continue
            if isinstance(distribution, Joint):
                groups.append((positions, Joint(distribution.scenarios() * busy[:, None])))
                continue
            rest = distribution.take(np.flatnonzero(busy))
            groups.append(
                (positions[busy], _at_rate(rest, rate[busy]) if isinstance(rest, Poisson | NegativeBinomial) else rest)
            )
            groups.append((positions[~busy], Constant(np.zeros(np.sum(~busy)))))
        return Demand.of_groups(self.shape, groups, self._outward(stretch.reshape(self.shape)))

    def with_tables(self) -> Demand:
        """The same demand, made ready for thousands of questions."""
        groups = [
            (positions, each.with_table() if isinstance(each, Poisson | NegativeBinomial) else each)
            for positions, each in self._groups
        ]
        return Demand(self.shape, groups, self._factor)

    def with_groups(self, groups: Sequence[Group]) -> Demand:
        """This demand, with other distributions at some positions."""
        if not groups:
            return self
        kept = np.ones(math.prod(self.shape), bool)
        for positions, _ in groups:
            kept[positions] = False
        own = [
            (positions[kept[positions]], each.take(np.flatnonzero(kept[positions]))) for positions, each in self._groups
        ]
        factor = None if self._factor is None else np.where(kept.reshape(self.shape), self._factor, 1.0)
        return Demand.of_groups(self.shape, [*own, *groups], factor)

    def take(self, positions: Array) -> Demand:
        """The demand at these positions of the flattened array, in the shape of `positions`."""
        flat, (group, slot) = positions.ravel(), self._homes
        if len(self._groups) == 1:
            groups = [(np.arange(flat.size), self._groups[0][1].take(flat))]
        else:
            homes = group[flat]
            members = ((np.flatnonzero(homes == at), self._groups[at][1]) for at in np.unique(homes))
            groups = [(rows, distribution.take(slot[flat[rows]])) for rows, distribution in members]
        factor = None if self._factor is None else self._factor.ravel()[positions]
        return Demand(positions.shape, groups, factor)

    def groups_at(self, positions: Array) -> list[Group]:
        """This flat row of demand, as groups for another's `with_groups`."""
        return [(positions[rows], distribution) for rows, distribution in self._groups]

    def describe(self, position: int) -> object:
        """The `base_demand` entry of one position of the flattened array, before any factor."""
        group, slot = self._homes
        return self._groups[group[position]][1].describe(slot[position])

    @cached_property
    def _homes(self) -> tuple[Array, Array]:
        group, slot = np.empty((2, math.prod(self.shape)), np.intp)
        for at, (positions, _) in enumerate(self._groups):
            group[positions], slot[positions] = at, np.arange(positions.size)
        return group, slot

    def _inward(self, z: ArrayLike) -> Array:
        return np.asarray(z, float) if self._factor is None else np.asarray(z, float) / self._factor

    def _outward(self, z: Array) -> Array:
        return z if self._factor is None else z * self._factor

    def _each(self, method: str, argument: Array) -> Array:
        if argument.shape[-len(self.shape) :] != self.shape:
            argument = np.broadcast_to(argument, np.broadcast_shapes(argument.shape, self.shape))
        flat = argument.reshape(*argument.shape[: -len(self.shape)], math.prod(self.shape))
        if len(self._groups) == 1:
            result: Array = getattr(self._groups[0][1], method)(flat)
        else:
            result = np.empty(flat.shape)
            for positions, distribution in self._groups:
                result[..., positions] = getattr(distribution, method)(flat[..., positions])
        return result.reshape(argument.shape)


def _place(positions: Array, values: Array) -> tuple[Any, ...]:
    """Where a group's parameter lies in the table of all positions, whose lists may be longer."""
    return positions, *map(slice, np.shape(values)[1:])


def _at_rate(counts: Poisson | NegativeBinomial, factor: Array) -> Distribution:
    """Counts when customers come `factor` times as often.

    A negative binomial is Poisson at a random rate. That rate is stretched, as any other demand would be.
    """
    mean = counts.mean * factor
    if isinstance(counts, Poisson):
        return Poisson(mean)
    return NegativeBinomial(mean, np.sqrt(mean + np.maximum(factor**2 * (counts.sd**2 - counts.mean), 1e-12 * mean)))
