"""Scenarios of base demand, by stratified or plain Monte Carlo sampling."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array, count, times
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, choose
from dcopt.model.arrival.equivalent import at_arrival, own_demand, stand_in
from dcopt.model.arrival.models import Arrival
from dcopt.model.arrival.paths import demand_in, stock_paths
from dcopt.model.catalogue import cover_matrix, has_links, is_source
from dcopt.model.model import Model, check_model
from dcopt.model.scenarios import MOST_SAMPLED_VALUES, as_scenarios
from dcopt.model.sharing.folding import gathered
from dcopt.model.sharing.serving import folded

DEFAULT_SAMPLES = 2000
SAMPLINGS = ("stratified", "random")


def sample(model: Model, n: int, *, seed: int = 0, sampling: str = "stratified") -> Array:
    """Scenarios of base demand in units, shaped (items, channels, n).

    model: its rows are independent, unless it has scenarios of its own: those are drawn whole. With a lead time, they
        are
        of the period in which today's order arrives.
    n, seed: how many, and their seed.
    sampling: "random", or "stratified" to draw once from each of `n` equally likely slices, in random order.

    >>> import dcopt
    >>> dcopt.sample(dcopt.paper_model(), 500).shape
    (1, 2, 500)
    """
    check_model(model)
    n, sampling = count("samples", n), choose("sampling", sampling, SAMPLINGS)
    rows = model.present.size
    if rows * n > MOST_SAMPLED_VALUES:
        raise InputError(
            f"{n:,} samples for {rows:,} item-channel rows pass the limit of {MOST_SAMPLED_VALUES:,} values. "
            f"Use at most {MOST_SAMPLED_VALUES // rows:,} samples, or method 'exact', which needs none."
        )
    rng = np.random.default_rng(count("seed", seed, 0))
    demand = model.demand if isinstance(model, Arrival) else own_demand(model)
    if demand.joint and sampling == "stratified" and n == demand.scenarios.shape[-1]:
        return demand.scenarios.copy()
    return drawn(demand, n, rng, sampling)


def has_scenarios(model: Model) -> bool:
    """Whether the model's demand is joint scenarios of its own."""
    check_model(model)
    return model.base_demand.joint


def default_samples(model: Model) -> int:
    """A model's own scenarios are each taken once, or as often as gives enough paths through a lead time."""
    if not has_scenarios(model):
        return DEFAULT_SAMPLES
    n = model.base_demand.scenarios.shape[-1]
    return int(n * -(-DEFAULT_SAMPLES // n) if model.delay.any() else n)


def drawn(demand: Demand, n: int, rng: np.random.Generator, sampling: str) -> Array:
    """`n` scenarios of this demand, along one more axis."""
    if demand.joint:
        total = demand.scenarios.shape[-1]
        if sampling == "random":
            return demand.scenarios[..., rng.integers(total, size=n)]
        return demand.scenarios[..., rng.permutation(np.resize(rng.permutation(total), n))]  # all about as often
    rows = demand.mean.size
    scenarios = np.empty((rows, n))
    step = max(1, 1_000_000 // n)  # in pieces, so that temporary arrays stay small
    for start in range(0, rows, step):
        positions = np.arange(start, min(start + step, rows))
        chances = rng.random((positions.size, n))
        if sampling == "stratified":
            chances = rng.permuted((chances + np.arange(n)) / n, axis=1)
        scenarios[positions] = demand.take(positions).quantile(np.clip(chances.T, 1e-16, 1 - 1e-16)).T
    return scenarios.reshape(*demand.shape, n)


def _surprises(arrival: Model, n: int, seed: int, sampling: str) -> Array:
    """δ = P − E P on `n` drawn paths through the lead time, shaped (n, items, channels)."""
    rng, model = np.random.default_rng([seed, 1]), stand_in(arrival)
    paths = stock_paths(model, lambda period: np.moveaxis(drawn(demand_in(model, period), n, rng, sampling), -1, 0))
    return np.asarray((paths - arrival.on_hand) * ~is_source(model.supplied_by))


def of_one_period(
    model: Model, samples: int | None, scenarios: ArrayLike | None, seed: int, sampling: str
) -> tuple[Array, Array | None]:
    """ε − (I − G) δ, and δ: each scenario meets the stock that one drawn path through the lead time leaves."""
    if scenarios is not None:
        base = as_scenarios(model, scenarios)
    else:
        base = sample(model, default_samples(model) if samples is None else samples, seed=seed, sampling=sampling)
    arrival = at_arrival(model)
    if has_links(model):
        base = np.moveaxis(gathered(np.moveaxis(base, 2, 0), np.where(folded(model), model.ships_from, -1)), 0, 2)
        # A warehouse's row is short when its whole echelon is, which no one period's scenario tells.
        rows = np.nonzero(is_source(arrival.supplied_by))
        needs = arrival.demand.take(np.ravel_multi_index(rows, model.shape))
        base[rows] = drawn(needs, base.shape[-1], np.random.default_rng([seed, 3]), sampling) if rows[0].size else 0
        model = stand_in(arrival)
    if not model.delay.any():
        return base, None
    surprises = _surprises(arrival, base.shape[-1], seed, sampling)
    return base - np.moveaxis(times(cover_matrix(model), surprises), 0, -1), np.moveaxis(surprises, 0, -1)
