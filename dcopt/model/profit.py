"""The objective C+ of problem (15), and the service that a plan gives.

Levels are (items, channels), with any further axes in front. `demand` defaults to the model's own.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue, cover_matrix, served
from dcopt.model.elastic.power import per_scale, scaled_shortage, scales
from dcopt.model.rows import Matrix
from dcopt.model.terms import PAPERS_TERMS, added_terms

PARTS = ("revenue", "purchases", "holding", "penalties")


class Figures(NamedTuple):
    """What levels give each row, until its next order can arrive."""

    level: Array
    cover: Array
    service: Array
    short: Array
    wanted: Array
    shipped: Array  # to its customers, from another channel's stock
    sent: Array  # from its stock, to another channel's customers


class Totals(NamedTuple):
    """For each group of rows: demand is `wanted` E D, and at most `short` L + `level` y + `constant` goes unmet."""

    wanted: Matrix
    short: Matrix
    level: Matrix
    constant: Array


class Sharing(Protocol):
    """One way in which channels share stock."""

    @property
    def lever(self) -> Array:
        """For each row whose figures depend on a source's stock, that channel; else −1."""

    def adjusted(self, levels: Array, plain: Figures, sampled: Demand | None) -> Figures:
        """The figures, from those without it, which may be of `sampled` demand."""

    def in_totals(self, totals: Totals, around: Array, demand: Demand) -> Totals:
        """From totals with it to those without it, which are exact at the levels `around` if they can be."""


def sharing(model: Catalogue) -> tuple[Sharing, ...]:
    """Those of a model that is optimised."""
    return getattr(model, "sharing", ())


def figures(model: Catalogue, levels: Array, demand: Demand | None = None) -> Figures:
    """`demand` is as in `mean_served`."""
    found = own_figures(model, levels, demand)
    for part in sharing(model):
        found = part.adjusted(levels, found, None if demand is model.demand else demand)
    return found


def own_figures(model: Catalogue, levels: Array, demand: Demand | None = None) -> Figures:
    """As if no channels shared stock."""
    z, none = cover(model, levels), np.zeros(levels.shape)
    wanted = levels - z + scales(model, levels) * mean_served(model, demand)
    return Figures(levels, z, _service(model, levels), _shortage(model, levels, demand), wanted, none, none)


def cover(model: Catalogue, levels: Array) -> Array:
    """z = y − G y, the stock left to cover base demand."""
    return times(cover_matrix(model), levels)


def linear_term(model: Catalogue) -> Array:
    """p in C+(y) = constant + p·y − k·L(z): what a unit of stock earns once no shortage is left."""
    return times(model.stock_effect.swapaxes(1, 2), model.margin + model.overage) - model.overage


def constant_term(model: Catalogue, demand: Demand) -> Array:
    """The part of C+ that no level changes."""
    return np.asarray((model.margin + model.overage) * demand.mean)


def profits(model: Catalogue, levels: Array, demand: Demand | None = None) -> Array:
    """Each item and channel's share of the objective: C+, and any terms that the model adds."""
    terms = (*PAPERS_TERMS, *added_terms(model).values())
    return np.asarray(sum(term.values(model, levels, demand or model.demand) for term in terms))


def added_profits(model: Catalogue, levels: Array, demand: Demand) -> dict[str, Array]:
    """The value of each added term, by name."""
    return {name: term.values(model, levels, demand) for name, term in added_terms(model).items()}


def realised(model: Catalogue, levels: Array, base: Array, short: Array) -> Array:
    """Each term of C+ given base demand and shortage in one scenario."""
    surplus = cover(model, levels) - base
    return np.asarray(model.margin * (levels - surplus) - model.overage * surplus - model.mismatch * short)


def profit(model: Catalogue, levels: Array, demand: Demand | None = None) -> float:
    """C+(y), the expected profit per period."""
    return float(profits(model, levels, demand).sum())


def parts(model: Catalogue, levels: Array) -> dict[str, float]:
    """C+ as revenue less purchases, holding and penalties; and each added term under its name.

    Revenue from a backlog comes one period late. Purchases are the cost of the levels, less the
    discounted cost of what is carried into the next period.
    """
    scale = scales(model, levels)
    short = scaled_shortage(model.demand, cover(model, levels), scale)
    terms = cash_flows(model, levels, scale * model.demand.mean, short)
    terms |= added_profits(model, levels, model.demand)
    return {name: float(term.sum()) for name, term in terms.items()}


def cash_flows(model: Catalogue, levels: Array, mean: Array, short: Array) -> dict[str, Array]:
    """Each row's `PARTS`, from mean base demand and the expected shortage."""
    return flows_of(model, levels, cover(model, levels) - mean + short, short)


def flows_of(
    model: Catalogue, levels: Array, left: Array, short: Array, received: Array | float = 0
) -> dict[str, Array]:
    """The same from the stock that is left, where so much is `received` from other channels on balance."""
    owed = np.where(model.backorder, short, 0)
    return {
        "revenue": model.price * (levels + received - left + model.discount * owed),
        "purchases": model.cost * (levels - model.discount * (left - owed)),
        "holding": model.holding * left,
        "penalties": model.penalty * short,
    }


def mean_served(model: Catalogue, demand: Demand | None = None) -> Array:
    """μ, over each row's cycle. `demand` stands in for the objective's, where that is the same."""
    cycle = served(model)
    return cycle.mean if demand is None else np.where(cycle.mixed, cycle.mean, demand.mean)


def expected_demand(model: Catalogue, levels: Array, demand: Demand | None = None) -> Array:
    """E D = G y + s μ."""
    if sharing(model):
        return figures(model, levels, demand).wanted
    return np.asarray(times(model.stock_effect, levels) + scales(model, levels) * mean_served(model, demand))


def expected_shortage(model: Catalogue, levels: Array, demand: Demand | None = None) -> Array:
    """L(z), over each row's cycle. `demand` is as in `mean_served`."""
    return figures(model, levels, demand).short if sharing(model) else _shortage(model, levels, demand)


def _shortage(model: Catalogue, levels: Array, demand: Demand | None) -> Array:
    cycle = served(model)
    z = cover(model, levels)
    scale = scales(model, levels)
    if demand is not None and not np.any(cycle.mixed):
        return scaled_shortage(demand, z, scale)
    short = np.asarray(cycle.weight * scaled_shortage(cycle.unmet, z, scale))
    return short if demand is None else np.where(cycle.mixed, short, scaled_shortage(demand, z, scale))


def service_levels(model: Catalogue, levels: Array) -> Array:
    """The chance of no shortage."""
    return figures(model, levels).service if sharing(model) else _service(model, levels)


def _service(model: Catalogue, levels: Array) -> Array:
    demand = served(model).demand
    scale = scales(model, levels)
    covered = cover(model, levels)
    z = per_scale(covered, scale)
    # A solver may return 7.9999999 for 8, which must not lose the whole step of a discrete demand.
    noise = 1e-7 * (np.abs(z) + np.abs(demand.mean)) * demand.discrete
    return np.where(scale > 0, demand.cdf(z + noise), covered >= 0)


def fill_rates(model: Catalogue, levels: Array, demand: Demand | None = None) -> Array:
    """The share of expected demand that stock meets. It is 1 with no demand, and 0 with less than none."""
    return share_met(expected_shortage(model, levels, demand), expected_demand(model, levels, demand))


def share_met(short: Array, wanted: Array) -> Array:
    """1 − shortage / demand. Returns can take mean demand below the mean shortage, but no less than nothing is met."""
    unmet = np.divide(short, wanted, out=((short > 1e-9) | (wanted < -1e-6)).astype(float), where=wanted > 1e-9)
    return np.asarray(np.maximum(1 - unmet, 0))
