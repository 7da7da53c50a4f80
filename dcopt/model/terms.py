"""The terms of the objective. Each lowers itself to variables and rows, for all solvers, and evaluates itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue, cover_matrix
from dcopt.model.elastic.power import scaled_shortage, scales
from dcopt.model.rows import CORE, SCALE, Rows


@dataclass(frozen=True, eq=False)
class LinearForm:
    """Profit as Σ `gains[name]` · name + Σ `constant`, at the best values of any variables that `rows` bring.

    A gain counts for the item and channel in its variable's `positions`. `constant` has an entry for each position.
    """

    gains: Mapping[str, Array]
    constant: Array | float = 0.0
    rows: Sequence[Rows] = ()

    def __add__(self, other: LinearForm) -> LinearForm:
        gains = dict(self.gains)
        for name, gain in other.gains.items():
            gains[name] = gains[name] + gain if name in gains else gain
        return LinearForm(gains, self.constant + other.constant, (*self.rows, *other.rows))

    def positions(self, name: str) -> Array:
        """The position that each gain on a variable counts for."""
        own = {each.name: each.positions for rows in self.rows for each in rows.variables}
        return np.arange(self.gains[name].size) if name in (*CORE, SCALE) else np.asarray(own[name])

    def within(self, mask: Array) -> LinearForm:
        """The share of the positions at which a flat mask is true; or each position's, times a number."""
        gains = {name: gain * mask[self.positions(name)] for name, gain in self.gains.items()}
        return LinearForm(gains, self.constant * mask, self.rows)


class Term(ABC):
    """A concave part of profit, or one with integer variables. A cost is negative."""

    @abstractmethod
    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        """The term as gains on variables."""

    @abstractmethod
    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        """The term by plain evaluation, shaped like `levels`: (items, channels), with any axes in front."""


class Margin(Term):
    """m (G y + μ) − o (z − μ): what demand earns and leftovers cost, if none of it went unmet."""

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        per_demand = np.ravel(model.margin + model.overage)
        return LinearForm({"level": model.margin.ravel(), "cover": -per_demand}, per_demand * demand.mean.ravel())

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        surplus = times(cover_matrix(model), levels) - scales(model, levels) * demand.mean
        return np.asarray(model.margin * (levels - surplus) - model.overage * surplus)


class Mismatch(Term):
    """−k L(z): each unit short costs its underage, and is a leftover that `Margin` has counted as negative."""

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        return LinearForm({"shortage": -model.mismatch.ravel()})

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        cover = times(cover_matrix(model), levels)
        return np.asarray(-model.mismatch * scaled_shortage(demand, cover, scales(model, levels)))


@dataclass(frozen=True, eq=False)
class Straight(Term):
    """A gain on each level, and a constant."""

    gain: Array
    constant: Array

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        return LinearForm({"level": self.gain.ravel()}, self.constant.ravel())

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        return np.asarray(self.gain * levels + self.constant)


@dataclass(frozen=True, eq=False)
class OnScale(Term):
    """A gain on each elastic row's scale, counted from 1."""

    gain: Array

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        return LinearForm({SCALE: self.gain.ravel()}, -self.gain.ravel())

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        return np.asarray(self.gain * (scales(model, levels) - 1))


PAPERS_TERMS = (Margin(), Mismatch())


def added_terms(model: Catalogue) -> Mapping[str, Term]:
    """A model's terms beyond the paper's, by name. A bare catalogue has none."""
    return getattr(model, "terms", {})
