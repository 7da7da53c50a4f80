"""The model: items by channels. The paper's case is one item and two channels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, SupportsInt

import numpy as np

from dcopt.errors import InputError, hint, located
from dcopt.model.demand import Demand
from dcopt.model.display import Tabular
from dcopt.model.values import LARGEST, Array, Frozen, number, read_only

if TYPE_CHECKING:
    from dcopt.model.constraints import Constraint

# The keys that hold one number per item and channel, with their defaults. NaN marks a required key.
NUMBER_KEYS = {
    "price": np.nan,
    "cost": np.nan,
    "holding": 0.0,
    "penalty": 0.0,
    "capacity": np.inf,
    "on_hand": 0.0,
    "case_pack": 0.0,
    "min_order": 0.0,
    "seen_min": 0.0,
    "seen_max": np.inf,
}


class CellError(InputError):
    """One value is wrong. Whoever built the model can say where the value came from."""

    def __init__(self, message: str, position: int = 0, key: str = "", fault: str = "") -> None:
        super().__init__(message)
        self.position, self.key, self.fault = position, key, fault


@dataclass(frozen=True)
class Column:
    """A further column of the item table: as written, and as numbers (NaN where a cell is none)."""

    text: Array
    numbers: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Tabular):
    """A stock planning problem. Make one with `load`, `build` or `paper_model`; it never changes.

    Arrays are (items, channels) and carry the names of the file's keys. An item that is missing
    from a channel has `present` false there, no demand and no capacity.
    """

    discount: float  # γ
    items: tuple[str, ...]
    channels: tuple[str, ...]
    present: Array
    price: Array  # r
    cost: Array  # c
    holding: Array  # h
    penalty: Array  # l
    backorder: Array  # true where unmet demand waits, false where it is lost
    capacity: Array  # M, infinite for none
    on_hand: Array  # x
    case_pack: Array  # 0 for none
    min_order: Array
    seen_min: Array  # the stock levels that a fit saw
    seen_max: Array
    stock_effect: Array  # G, (items, channels, channels)
    base_demand: Demand  # ε, before the season's multiplier
    season: Array  # multipliers of base demand, (periods, channels), repeating
    columns: Mapping[str, Column] = field(default_factory=Frozen)
    constraints: Mapping[str, Constraint] = field(default_factory=Frozen)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number("discount", self.discount, 0, 1))
        for key in (*NUMBER_KEYS, "stock_effect", "season", "present", "backorder"):
            kind = bool if key in ("present", "backorder") else float
            object.__setattr__(self, key, read_only(getattr(self, key), kind))
        for key in ("columns", "constraints"):
            object.__setattr__(self, key, Frozen(getattr(self, key)))
        self._check_numbers()
        for name, constraint in self.constraints.items():
            with located(f"constraints.{name}"):
                constraint.check(self)

    def _check_numbers(self) -> None:
        for key, default in NUMBER_KEYS.items():
            values = getattr(self, key)
            if values.shape != self.shape:
                raise InputError(f"{key} must be shaped (items, channels) = {self.shape}.")
            finite = (np.abs(values) <= LARGEST) | (values > 0) & (default == np.inf)
            self._require(finite, key, f"a finite number of at most {LARGEST:g} in size")
            if key != "on_hand":
                self._require(values >= 0, key, "at least 0")
        owed = "at least 0, because a channel with lost sales has no backlog"
        self._require(self.backorder | (self.on_hand >= 0), "on_hand", owed)
        concave = (
            "at least discount × cost − holding − penalty. Below that a lost sale earns more than a sale "
            "and profit is not concave; raise the price or the penalty"
        )
        self._require(self.mismatch >= -1e-12 * self.cost, "price", concave)
        if not np.all(np.abs(self.stock_effect) <= LARGEST):
            raise InputError("every stock effect must be a finite number.")

    def _require(self, holds: Array, key: str, rule: str) -> None:
        if not holds.all():
            position = int(np.argmin(holds))
            fault = f"{key} is {getattr(self, key).flat[position]:g}, but must be {rule}."
            raise CellError(f"{self.label(position)}: {fault}", position, key, fault)

    @property
    def shape(self) -> tuple[int, int]:
        """(items, channels)."""
        return len(self.items), len(self.channels)

    @cached_property
    def demand(self) -> Demand:
        """Base demand ε in the first period."""
        # A closed period gets a tiny factor, since distributions cannot be scaled by zero.
        factor = np.maximum(self.season[0], 1e-12)
        return self.base_demand if np.all(factor == 1) else self.base_demand.scaled(factor)

    @cached_property
    def margin(self) -> Array:
        """m = r − c."""
        return read_only(self.price - self.cost)

    @cached_property
    def overage(self) -> Array:
        """o = h + (1 − γ) c, the cost of a unit left over."""
        return read_only(self.holding + (1 - self.discount) * self.cost)

    @cached_property
    def underage(self) -> Array:
        """u, the cost of a unit short: the penalty, and the margin lost or delayed."""
        return read_only(np.where(self.backorder, 1 - self.discount, 1) * self.margin + self.penalty)

    @cached_property
    def mismatch(self) -> Array:
        """k = u + o."""
        return read_only(self.underage + self.overage)

    @cached_property
    def _cover_matrix(self) -> Array:
        """I − G, which turns levels y into the stock z that is left to cover base demand."""
        return read_only(np.eye(len(self.channels)) - self.stock_effect)

    @cached_property
    def lowest(self) -> Array:
        """The lowest possible levels: stock on hand, with any backlog filled."""
        return read_only(np.maximum(self.on_hand, 0))

    @cached_property
    def highest(self) -> Array:
        """The highest possible levels: capacity, or stock on hand where that is more."""
        return read_only(np.maximum(self.capacity, self.lowest))

    @property
    def integer(self) -> bool:
        """Whether case packs or minimum orders make this an integer program."""
        return bool(self.case_pack.any() or self.min_order.any())

    def index(self, item: str | None = None, channel: str | None = None) -> tuple[Any, Any]:
        """The index into any (items, channels) array for these names. A name left out means all."""

        def find(kind: str, name: str | None, names: tuple[str, ...]) -> int | slice:
            if name is not None and name not in names:
                raise InputError(f"the model has no {kind} {name!r}. {hint(name, names)}")
            return slice(None) if name is None else names.index(name)

        return find("item", item, self.items), find("channel", channel, self.channels)

    def label(self, position: SupportsInt, others: int = 0) -> str:
        """Words for one position of a flattened (items, channels) array, and for how many others are alike."""
        item, channel = divmod(int(position), len(self.channels))
        words = "" if len(self.items) == 1 else f"item {self.items[item]!r} in "
        return f"{words}channel {self.channels[channel]!r}" + (f" (and {others:,} more)" if others else "")

    def _first(self, where: Array) -> tuple[int, str]:
        """The first position at which a mask is true, and words for all of them."""
        at = int(np.argmax(where))
        return at, self.label(at, int(where.sum()) - 1)

    def with_constraints(self, **constraints: Constraint | Mapping[str, Any] | None) -> Model:
        """A copy with these constraints added or replaced by name. None removes one."""
        from dcopt.model.constraints import as_constraint

        merged = dict(self.constraints)
        for name, constraint in constraints.items():
            if constraint is not None:
                merged[name] = as_constraint(name, constraint)
            elif merged.pop(name, None) is None:
                raise InputError(f"there is no constraint {name!r} to remove. {hint(name, merged)}")
        return replace(self, constraints=merged)

    def with_values(self, values: Mapping[str, Any]) -> Model:
        """A copy with values changed, each named by its path in the model file or by the paper's symbol.

        >>> import dcopt
        >>> dcopt.paper_model().with_values({"channels.store.price": 40, "r2": 30}).price
        array([[40., 30.]])
        """
        from dcopt.model.paths import with_values

        return with_values(self, values)

    def in_period(self, period: int) -> Model:
        """The model as it stands in `period`, counted from 1, with the season moved on."""
        if len(self.season) == 1:
            return self
        return replace(self, season=np.roll(self.season, 1 - period, axis=0))

    def _labelled(self, **arrays: Array) -> dict[str, Array]:
        """One entry per item and channel that exists: their names, then these (items, channels) arrays."""
        item, channel = np.nonzero(self.present)
        names = {
            "item": np.array(self.items, object)[item],
            "channel": np.array(self.channels, object)[channel],
        }
        return names | {key: values[item, channel] for key, values in arrays.items()}

    def _table(self) -> dict[str, Array]:
        keys = ("price", "cost", "holding", "penalty", "capacity", "on_hand")
        return self._labelled(
            **{key: getattr(self, key) for key in keys},
            unmet=np.where(self.backorder, "backorder", "lost"),
            mean_base_demand=self.demand.mean,
            **{f"effect_{name}": self.stock_effect[:, :, at] for at, name in enumerate(self.channels)},
        )

    def _heading(self) -> str:
        items = "1 item" if len(self.items) == 1 else f"{len(self.items):,} items"
        constraints = f", constraints {', '.join(self.constraints)}" if self.constraints else ""
        return f"Model of {items}, discount {self.discount:g}{constraints}"
