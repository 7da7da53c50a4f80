"""What is optimised: a model under its own distributions, or under scenarios drawn from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array, count, times
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, choose
from dcopt.model.arrival.equivalent import Arrival, at_arrival, at_true_costs, own_demand
from dcopt.model.arrival.paths import demand_in, stock_paths
from dcopt.model.catalogue import cover_matrix
from dcopt.model.model import Model, check_model
from dcopt.model.rows import Rows
from dcopt.model.scenarios import MOST_SAMPLED_VALUES, as_scenarios

DEFAULT_SAMPLES = 2000
SAMPLINGS = ("stratified", "random")


def sample(model: Model, n: int, *, seed: int = 0, sampling: str = "stratified") -> Array:
    """`n` scenarios of base demand, shaped (items, channels, n).

    Rows are independent, unless the model has scenarios of its own: those are drawn whole.
    Stratified sampling draws once from each of `n` equally likely slices, in random order.
    With a lead time, they are of the period in which today's order arrives.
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


def _surprises(model: Model, n: int, seed: int, sampling: str) -> Array:
    """δ = P − E P on `n` drawn paths through the lead time, shaped (n, items, channels)."""
    rng = np.random.default_rng([seed, 1])
    paths = stock_paths(model, lambda period: np.moveaxis(drawn(demand_in(model, period), n, rng, sampling), -1, 0))
    return np.asarray(paths - at_arrival(model).on_hand)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and the demand that the solver sees. A model with lead times is replaced by its equivalent without."""

    model: Model
    scenarios: Array | None = None
    # δ in each scenario, if there is a lead time. The equivalent model has the true shortage and leftover, but its
    # demand is short by δ and its profit by m δ. Both average to nothing, so only single scenarios need them.
    surprises: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", at_arrival(self.model))

    @classmethod
    def of(
        cls,
        model: Model,
        samples: int | None = None,
        scenarios: ArrayLike | None = None,
        seed: int = 0,
        sampling: str = "stratified",
        *,
        sampled: bool = False,
    ) -> Problem:
        """The problem that a user's options describe. `sampled` asks for scenarios even if none are given."""
        check_model(model)
        seed, sampling = count("seed", seed, 0), choose("sampling", sampling, SAMPLINGS)
        if scenarios is not None and samples is not None:
            raise InputError("samples and scenarios are both given. Give one of them.")
        if scenarios is not None:
            base = as_scenarios(model, scenarios)
        elif samples is not None or sampled or any(each.needs_scenarios for each in model.constraints.values()):
            base = sample(model, default_samples(model) if samples is None else samples, seed=seed, sampling=sampling)
        else:
            return cls(model)
        if not model.delay.any():
            return cls(model, base)
        # ε − (I − G) δ: each scenario meets the stock that one drawn path through the lead time leaves.
        surprises = _surprises(model, base.shape[-1], seed, sampling)
        return cls(
            model, base - np.moveaxis(times(cover_matrix(model), surprises), 0, -1), np.moveaxis(surprises, 0, -1)
        )

    def without_risks(self) -> Problem:
        """The problem without its limits on scenarios."""
        kept = {name: each for name, each in self.model.constraints.items() if not each.needs_scenarios}
        return self if len(kept) == len(self.model.constraints) else self.with_only(kept)

    def with_only(self, constraints: Mapping[str, Any]) -> Problem:
        """The same problem under other constraints."""
        other = Problem(replace(self.model, constraints=constraints), self.scenarios, self.surprises)
        vars(other).update(demand=self.demand, size=self.size)  # so that scenarios are sorted once
        return other

    def in_fractions(self) -> Problem:
        """The same problem with no case packs or minimum orders."""
        none = np.zeros(self.model.shape)
        return replace(self, model=replace(self.model, case_pack=none, min_order=none))

    @cached_property
    def demand(self) -> Demand:
        return self.model.demand if self.scenarios is None else Demand.from_scenarios(self.scenarios)

    @property
    def at_true_costs(self) -> Model:
        """The model without the weight of looking ahead, which no single scenario's profit bears."""
        return at_true_costs(self.model)

    @property
    def samples(self) -> int | None:
        return None if self.scenarios is None else self.scenarios.shape[-1]

    @cached_property
    def exhaustive(self) -> bool:
        """Whether the scenarios are all of the model's own, so that they carry no error of sampling."""
        own = self.model.demand
        return self.scenarios is not None and own.joint and np.array_equal(self.scenarios, own.scenarios)

    def windfall(self, rows: Array) -> Array | float:
        """Σ m δ in each scenario, over these positions of the flattened (items, channels) array."""
        if self.surprises is None:
            return 0.0
        return np.asarray(self.model.margin.ravel()[rows] @ self.surprises[np.unravel_index(rows, self.model.shape)])

    @cached_property
    def size(self) -> Array:
        """A typical quantity for each row. Tolerances are shares of it, so that units do not matter."""
        ends = self.demand.quantile(np.array([0.01, 0.99])[:, None, None])
        size = np.maximum(np.abs(ends).max(axis=0), np.abs(self.demand.mean))
        if not size.all():
            room = self.model.highest  # a row with no demand borrows a size, which must not dwarf its capacity
            fallback = np.maximum(size, np.abs(self.model.on_hand)).max(axis=1, keepdims=True)
            borrowed = np.where(fallback > 0, fallback, size.max() or 1.0)
            size = np.where(size > 0, size, np.minimum(borrowed, np.where(room > 0, room, np.inf)))
        return np.asarray(size)

    @property
    def stakes(self) -> Array:
        """A typical sum of money for each row."""
        return np.asarray(np.maximum(self.model.mismatch, self.model.price) * self.size)

    @cached_property
    def stake(self) -> float:
        """A typical sum of money for the whole problem."""
        return float(self.stakes.sum()) or 1.0

    @cached_property
    def rows(self) -> list[Rows]:
        """The model's constraints as linear rows."""
        return [rows for name, each in self.model.constraints.items() for rows in each.rows(name, self)]

    def shortage_limited(self, *, jointly: bool = False) -> Array:
        """The positions under a limit on shortage, or only those under one that they share."""
        limited = np.zeros(self.size.size, bool)
        for rows in self.rows:
            if "shortage" in rows.terms and not (jointly and rows.positions is not None):
                limited[rows.terms["shortage"].indices] = True
        return limited

    def gap(self, bound: float, value: float) -> float:
        """The distance from a value up to a bound, relative to the value unless that is close to zero."""
        return max(bound - value, 0.0) / max(abs(value), 1e-3 * self.stake)
