"""The kinds of constraint. Each lowers itself to rows once, for all back ends, and evaluates itself.

A new kind needs a class here and a place in `KINDS`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from dcopt.common.display import amount
from dcopt.common.values import Array, Frozen, keyed, number
from dcopt.demand.demand import Demand
from dcopt.errors import InfeasibleError, InputError, choose, keyword, located
from dcopt.model import profit
from dcopt.model.catalogue import Catalogue
from dcopt.model.rows import Rows, Side, Variables, hinges, pick, total
from dcopt.model.selection import chosen, weights_of

SIGN: dict[Side, int] = {"min": 1, "max": -1}


class Setting(Protocol):
    """What a constraint needs to know of a `Problem`."""

    @property
    def model(self) -> Catalogue: ...
    @property
    def demand(self) -> Demand: ...
    @property
    def scenarios(self) -> Array | None: ...
    @property
    def size(self) -> Array: ...
    @property
    def stake(self) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Constraint(ABC):
    """A limit on a plan: a `min`, a `max` or both, over the rows that `where` chooses."""

    min: float | None = None
    max: float | None = None
    where: Mapping[str, Any] | None = None

    kind: ClassVar[str]
    span: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    needs_scenarios: ClassVar[bool] = False
    concave: ClassVar[bool] = False  # then a max would make the problem non-convex

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise InputError("there is no limit. Give a min, a max or both.")
        for side, limit in self.limits():
            object.__setattr__(self, side, number(side, limit, *self.span))
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({amount(self.min)}) is above max ({amount(self.max)}). Swap them.")
        if self.concave and self.max is not None:
            raise InputError(f"a max on {self.kind} is not a convex constraint. Give only a min.")
        if self.where is not None:
            if not isinstance(self.where, Mapping):
                raise InputError(f'where must be a table such as {{ channel = "online" }}, not {self.where!r}.')
            lists = {k: tuple(v) if isinstance(v, list | set) else v for k, v in self.where.items()}
            object.__setattr__(self, "where", Frozen(lists))

    def limits(self) -> list[tuple[Side, float]]:
        """The limits that are given."""
        return [(side, getattr(self, side)) for side in SIGN if getattr(self, side) is not None]

    def check(self, model: Catalogue) -> None:
        """Raise if the constraint names something that the model lacks."""
        chosen(model, self.where)

    @abstractmethod
    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        """The constraint as linear rows."""

    @abstractmethod
    def values(self, problem: Setting, levels: Array) -> Array:
        """What is limited, by plain evaluation: one entry for a total, or one for each chosen row."""

    def scale(self, problem: Setting, levels: Array) -> float:
        """A typical size of the values. Tolerances are shares of it."""
        return 1.0

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array | float:
        """How far each row's bound moves per unit of the limit; NaN where it jumps."""
        return 1.0


@dataclass(frozen=True, kw_only=True)
class Total(Constraint):
    """A weighted sum of levels, or of orders."""

    on: str = "levels"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "on", choose("on", self.on, ("levels", "orders")))

    @abstractmethod
    def row_weights(self, model: Catalogue) -> Array: ...

    def _offset(self, model: Catalogue, weights: Array) -> float:
        return float(np.sum(weights * model.on_hand)) if self.on == "orders" else 0.0

    def check(self, model: Catalogue) -> None:
        self.row_weights(model)

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        weights = self.row_weights(problem.model)
        for side, limit in self.limits():
            bound = np.array([SIGN[side] * (limit + self._offset(problem.model, weights))])
            yield Rows(f"{name}_{side}", {"level": total(SIGN[side] * weights)}, bound, limit=(name, side))

    def values(self, problem: Setting, levels: Array) -> Array:
        weights = self.row_weights(problem.model)
        return np.asarray(np.sum(weights * levels, axis=(-2, -1))[..., None] - self._offset(problem.model, weights))

    def scale(self, problem: Setting, levels: Array) -> float:
        return float(np.sum(np.abs(self.row_weights(problem.model)) * np.maximum(levels, problem.size / 10))) or 1.0

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> float:
        # If bounds alone use up the limit, as with a budget of zero, it can move one way only and has no slope.
        model = problem.model
        bounded = ((levels == model.lowest) | (levels == model.highest))[self.row_weights(model) != 0].all()
        room = (rows.terms["level"] @ levels.ravel() - rows.bound).item() if bounded else math.inf
        return math.nan if room <= 1e-9 * self.scale(problem, levels) else 1.0


@dataclass(frozen=True, kw_only=True)
class Budget(Total):
    """Limits cost × level, summed; with `on="orders"`, cost × order."""

    kind = "budget"

    def row_weights(self, model: Catalogue) -> Array:
        return np.where(chosen(model, self.where), model.cost, 0.0)


@dataclass(frozen=True, kw_only=True)
class Linear(Total):
    """Limits weights × level, summed. `weights` is a number, a column's name or a mapping by channel."""

    weights: float | str | Mapping[str, float] = 1.0
    kind = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.weights, Mapping):
            object.__setattr__(self, "weights", Frozen(self.weights))

    def row_weights(self, model: Catalogue) -> Array:
        return weights_of(model, self.weights, chosen(model, self.where))


@dataclass(frozen=True, kw_only=True)
class ServiceLevel(Constraint):
    """Limits the chance of no shortage in each chosen row: z ≥ F⁻¹(min).

    The quantile comes from the model's own distribution even when profit is sampled, so the
    promise holds exactly.
    """

    kind = "service_level"
    span = (0, 1)

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        model = problem.model
        positions = np.flatnonzero(chosen(model, self.where))
        demand = model.demand.take(positions)
        for side, limit in self.limits():
            if limit == (0 if side == "min" else 1):
                continue
            edge = demand.quantile(limit)
            if side == "max":  # stay just short of the step that would pass the limit
                step = demand.quantile(min(limit + 1e-12, 1)) - 1e-5 * problem.size.ravel()[positions]
                edge = np.where(demand.discrete, step, edge)
            if not np.isfinite(edge).all():
                row = model.label(positions[np.argmin(np.isfinite(edge))])
                raise InfeasibleError(
                    f"{name} ({side} {amount(limit)}) cannot hold, because demand for {row} has no bound; "
                    f"{name} must be {'below 1' if side == 'min' else 'above 0'}.",
                    [name],
                )
            terms = {"cover": pick(positions, model.present.size, SIGN[side])}
            yield Rows(f"{name}_{side}", terms, SIGN[side] * edge, positions=positions, limit=(name, side))

    def values(self, problem: Setting, levels: Array) -> Array:
        return np.asarray(profit.service_levels(problem.model, levels)[..., chosen(problem.model, self.where)])

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array:
        assert rows.limit is not None
        assert rows.positions is not None
        demand, limit = problem.model.demand.take(rows.positions), getattr(self, rows.limit[1])
        step = 1e-4 * min(limit, 1 - limit) or 1e-8
        low, high = max(limit - step, 0), min(limit + step, 1)
        slope = (demand.quantile(high) - demand.quantile(low)) / (high - low)
        return np.where(demand.discrete, np.nan, slope)


@dataclass(frozen=True, kw_only=True)
class FillRate(Constraint):
    """Limits the share of expected demand met from stock in each chosen row: L ≤ (1 − min) E D."""

    kind = "fill_rate"
    span = (0, 1)
    concave = True

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        positions = np.flatnonzero(chosen(problem.model, self.where))
        rest, each = 1 - (self.min or 0), pick(positions, problem.size.size)
        if rest == 0:  # no shortage at all is a service level of 1, which needs no approximation
            yield from ServiceLevel(min=1, where=self.where).rows(name, problem)
            return
        terms = {"level": rest * each, "cover": -rest * each, "shortage": -each}
        bound = -rest * problem.demand.mean.ravel()[positions]
        yield Rows(f"{name}_min", terms, bound, positions=positions, limit=(name, "min"))

    def values(self, problem: Setting, levels: Array) -> Array:
        rates = profit.fill_rates(problem.model, levels, problem.demand)
        return np.asarray(rates[..., chosen(problem.model, self.where)])

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array | float:
        if self.min == 1:
            return math.nan
        return np.asarray(profit.expected_demand(problem.model, levels, problem.demand).ravel()[rows.positions])


@dataclass(frozen=True, kw_only=True)
class CVaR(Constraint):
    """Limits the mean of total profit over the worst `tail` share of scenarios."""

    tail: float
    kind = "cvar"
    needs_scenarios = True
    concave = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number("tail", self.tail) <= 1:
            raise InputError(f"tail must be above 0 and at most 1, not {self.tail}. For the worst 5%, write 0.05.")

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        # Rockafellar and Uryasev: CVaR is the largest value of t − E(t − profit)+ / tail.
        model, scenarios = problem.model, problem.scenarios
        assert scenarios is not None
        mask, n = chosen(model, self.where), scenarios.shape[-1]
        short, sure, cutoff, below = (f"{name}_{part}" for part in ("short", "sure", "cutoff", "below"))
        remedy = f"Use fewer samples, or narrow the constraint {name!r} with where."
        yield hinges(short, scenarios, np.flatnonzero(mask), problem.size, remedy)

        money, one = self.scale(problem, problem.size), np.ones(1)
        gain = mask * (model.margin + model.overage)
        terms = {"level": total(mask * model.margin), "cover": total(-gain), sure: total(-one)}
        yield Rows(f"{sure}_sum", terms, np.zeros(1), equal=True, variables=(Variables(sure, money * one),))

        every = pick(np.zeros(n, int), 1)
        lost = sparse.kron(total(-model.mismatch[mask]), sparse.eye_array(n), format="csr")
        yield Rows(
            f"{below}_floor",
            {below: pick(np.arange(n), n), cutoff: -every, sure: every, short: lost},
            -np.tensordot(gain, scenarios, 2),
            variables=(Variables(cutoff, money * one), Variables(below, np.full(n, money), lower=0)),
        )
        terms = {cutoff: total(one), below: total(np.full(n, -1 / (n * self.tail)))}
        yield Rows(f"{name}_min", terms, np.array([self.min]), limit=(name, "min"))

    def values(self, problem: Setting, levels: Array) -> Array:
        assert problem.scenarios is not None
        model, base = problem.model, np.moveaxis(problem.scenarios, -1, 0)
        each = profit.realised(model, levels, base, np.maximum(base - profit.cover(model, levels), 0))
        totals = np.sort(each[:, chosen(model, self.where)].sum(axis=1))
        shares = np.clip(self.tail * totals.size - np.arange(totals.size), 0, 1)
        return np.array([shares @ totals / shares.sum()])

    def scale(self, problem: Setting, levels: Array) -> float:
        return problem.stake


KINDS: dict[str, type[Constraint]] = {each.kind: each for each in (Budget, Linear, ServiceLevel, FillRate, CVaR)}


def as_constraint(name: str, given: object) -> Constraint:
    """A constraint from its object, or from its table in a model file."""
    if isinstance(given, Constraint):
        return given
    with located(f"constraints.{name}"):
        if not isinstance(given, Mapping):
            raise InputError(f"expected a table with a kind and a limit, not {given!r}.")
        spelt = {keyword(str(key)): value for key, value in given.items()}
        if "kind" not in spelt:
            keyed("it", given, {"kind", *(each.name for kind in KINDS.values() for each in fields(kind))})
            raise InputError(f"kind is missing. Choose from {', '.join(KINDS)}.")
        kind = KINDS[choose("kind", spelt["kind"], KINDS)]
        options = keyed(f"a {kind.kind} constraint", given, ["kind", *(each.name for each in fields(kind))])
        for each in fields(kind):
            if each.default is MISSING and each.name not in options:
                raise InputError(f"{each.name} is missing. A {kind.kind} constraint needs it.")
        return kind(**{key: value for key, value in options.items() if key != "kind"})
