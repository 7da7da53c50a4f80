"""What all kinds of constraint share: limits, the rows that they cover, and one limit for each group."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np

from dcopt.common.display import amount
from dcopt.common.tolerances import FEASIBILITY, ROUNDING, ZERO_LIMIT
from dcopt.common.values import Array, Frozen, number
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, hint, keyword
from dcopt.model.catalogue import Catalogue
from dcopt.model.rows import Rows, Side
from dcopt.model.selection import Groups, chosen, grouped, spelling
from dcopt.model.sharing.pools import Pools
from dcopt.model.terms import LinearForm

SIGN: dict[Side, int] = {"min": 1, "max": -1}
# Of a model's own constraints. It never changes, and matching its labels costs more than all else that they do.
_GROUPS: WeakKeyDictionary[Catalogue, dict[int, Groups]] = WeakKeyDictionary()


class Uncertain(NamedTuple):
    """In each row and scenario, profit has `earned` − Σ `weights` × (`needed` − z)+, over the periods of its cycle."""

    earned: Array  # (items, channels, n)
    needed: Array  # (items, channels, periods, n)
    weights: Array  # (items, channels, periods)
    periods: Array | float = 1.0  # discounted, over which all else is spread
    pooled: tuple[tuple[Pools, Array, Array], ...] = ()  # further shortages, with the row and the weight of each


class Setting(Protocol):
    """What a constraint needs to know of a `Problem`."""

    @property
    def model(self) -> Catalogue: ...
    @property
    def at_true_costs(self) -> Catalogue: ...
    @property
    def demand(self) -> Demand: ...
    @property
    def scenarios(self) -> Array | None: ...
    @property
    def uncertain_profit(self) -> Uncertain: ...
    @property
    def size(self) -> Array: ...
    @property
    def scaled(self) -> Array: ...
    @property
    def unit_stakes(self) -> Array: ...
    @property
    def certain_profit(self) -> LinearForm: ...
    @property
    def around(self) -> Array: ...
    def certain_profits(self, levels: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Constraint(ABC):
    """A limit on a plan: a `min`, a `max` or both, over the rows that `where` chooses."""

    min: Any = None  # a number; with `by`, also a table by value
    max: Any = None
    where: Mapping[str, Any] | None = None

    kind: ClassVar[str]
    span: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    needs_scenarios: ClassVar[bool] = False
    concave: ClassVar[bool] = False  # then a max would make the problem non-convex

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise InputError("there is no limit. Give a min, a max or both.")
        if not isinstance(self.grouped_by, str | None):
            raise InputError(f'by must name one column, as in by = "supplier", not {self.grouped_by!r}.')
        for side, limit in self.limits():
            object.__setattr__(self, side, self._checked(side, limit))
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise InputError(f"min ({amount(self.min)}) is above max ({amount(self.max)}). Swap them.")
        if self.concave and self.max is not None:
            raise InputError(f"a max on {self.kind} is not a convex constraint. Give only a min.")
        if self.where is not None:
            if not isinstance(self.where, Mapping):
                raise InputError(f'where must be a table such as {{ channel = "online" }}, not {self.where!r}.')
            lists = {k: tuple(v) if isinstance(v, list | set) else v for k, v in self.where.items()}
            object.__setattr__(self, "where", Frozen(lists))

    def _checked(self, side: Side, limit: Any) -> float | Mapping[str, float]:
        limit = limit.to_dict() if hasattr(limit, "to_dict") else limit  # a pandas Series
        if not isinstance(limit, Mapping):
            return number(side, limit, *self.span)
        if self.grouped_by is None:
            raise InputError(f"{side} must be a number. A table of limits needs by, the column whose values it lists.")
        if not limit or len({spelling(self.grouped_by, value) for value in limit}) < len(limit):
            raise InputError(f"the table of {side} must list at least one value, and none twice.")
        return Frozen({str(value): number(f"{side}.{value}", each, *self.span) for value, each in limit.items()})

    @property
    def grouped_by(self) -> str | None:
        """The column for each of whose values there is one limit, in the kinds that have `by`."""
        return getattr(self, "by", None)

    @property
    def each_row(self) -> bool:
        """Whether the limit is on each chosen row, rather than on totals."""
        return False

    def limits(self) -> list[tuple[Side, Any]]:
        """The limits that are given."""
        return [(side, getattr(self, side)) for side in SIGN if getattr(self, side) is not None]

    def groups(self, model: Catalogue) -> Groups:
        """The rows of each total."""
        own = any(each is self for each in getattr(model, "constraints", {}).values())
        known = _GROUPS.setdefault(model, {}) if own else {}
        if id(self) not in known:
            known[id(self)] = grouped(model, self.grouped_by, chosen(model, self.where))
        return known[id(self)]

    def bounds(self, groups: Groups) -> dict[Side, Array]:
        """Each given side's limit for each group. It is infinite for a group that a table leaves out."""
        found = {}
        for side, limit in self.limits():
            if not isinstance(limit, Mapping):
                found[side] = np.full(len(groups), limit)
                continue
            by, labels = str(self.grouped_by), groups.labels or ()
            places = {spelling(by, label): at for at, label in enumerate(labels)}
            found[side] = np.full(len(groups), -SIGN[side] * math.inf)
            for value, each in limit.items():
                if spelling(by, value) not in places:
                    raise InputError(f"{side}: no chosen row has {by} = {value!r}. {hint(value, labels)}")
                found[side][places[spelling(by, value)]] = each
        return found

    def check(self, model: Catalogue) -> None:
        """Raise if the constraint names something that the model lacks."""
        bounds = self.bounds(groups := self.groups(model))
        if groups.labels and len(bounds) == 2 and (crossed := bounds["min"] > bounds["max"]).any():
            raise InputError(f"min is above max for {groups.labels[int(np.argmax(crossed))]!r}. Swap them.")

    def split(self, name: str, model: Catalogue) -> dict[str, Self]:
        """The same limits with no `by`: one constraint for each group, under the name that it is reported by."""
        if (by := self.grouped_by) is None:
            return {name: self}
        bounds, parts = self.bounds(groups := self.groups(model)), {}
        others = {key: value for key, value in (self.where or {}).items() if keyword(key) != keyword(by)}
        for at, label in enumerate(groups.labels or ()):
            limits = {side: float(each[at]) for side, each in bounds.items() if np.isfinite(each[at])}
            if limits:
                changes: dict[str, Any] = dict.fromkeys(SIGN) | limits | {"by": None, "where": others | {by: label}}
                parts[f"{name}[{label}]"] = replace(self, **changes)
        return parts

    def room(self, problem: Setting, levels: Array) -> Array:
        """How far the nearest value is from its limit, for levels with any axes in front; negative past it."""
        values, bounds = self.values(problem, levels), self.bounds(self.groups(problem.model))
        return np.asarray(
            np.min([(SIGN[side] * (values - each)).min(axis=-1) for side, each in bounds.items()], axis=0)
        )

    @abstractmethod
    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        """The constraint as linear rows."""

    @abstractmethod
    def values(self, problem: Setting, levels: Array) -> Array:
        """What is limited, by plain evaluation: one entry for each total, or for each chosen row."""

    def is_restricted(self, model: Catalogue) -> bool:
        """Whether `rows` ask more than the constraint does, so that their optimum proves nothing."""
        return False

    def on_single_rows(self, model: Catalogue) -> Iterator[tuple[Side, Array, Array]]:
        """For a limit on a sum of levels or orders: each side, and each row's limit and weight."""
        return iter(())

    def crowded(self, model: Catalogue, stock: Array, orders: Array) -> Array | bool:
        """For the same: the rows that add to a sum which these orders would take past its max."""
        return False

    def scale(self, problem: Setting, levels: Array) -> Array | float:
        """The size of the terms of each value, whose rounding it carries."""
        return 1.0

    def tolerance(self, problem: Setting, levels: Array, limits: Array) -> Array:
        """By how much a plan may pass each limit: a millionth of it, or rounding where it is as good as zero."""
        terms = self.scale(problem, levels)
        size = np.abs(limits)
        return np.where(size > ZERO_LIMIT * terms, np.maximum(FEASIBILITY * size, ROUNDING * terms), ZERO_LIMIT * terms)

    def binds_within(self, problem: Setting, levels: Array) -> Array | float:
        """How near its limit a value must be to count as on it."""
        return FEASIBILITY * self.scale(problem, levels)

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array | float:
        """How far each row's bound moves per unit of the limit; NaN where it jumps."""
        return 1.0
