"""A model's numbers: items by channels. The paper's case is one item and two channels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np

from dcopt.common.display import Tabular
from dcopt.common.values import LARGEST, Array, Frozen, number, read_only
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, hint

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
class Catalogue(Tabular):
    """A model without its constraints, which are defined on it."""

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

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number("discount", self.discount, 0, 1))
        for key in (*NUMBER_KEYS, "stock_effect", "season", "present", "backorder"):
            kind = bool if key in ("present", "backorder") else float
            object.__setattr__(self, key, read_only(getattr(self, key), kind))
        object.__setattr__(self, "columns", Frozen(self.columns))
        self._check_numbers()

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

    def _table(self) -> dict[str, Array]:
        keys = ("price", "cost", "holding", "penalty", "capacity", "on_hand")
        return labelled(
            self,
            **{key: getattr(self, key) for key in keys},
            unmet=np.where(self.backorder, "backorder", "lost"),
            mean_base_demand=self.demand.mean,
            **{f"effect_{name}": self.stock_effect[:, :, at] for at, name in enumerate(self.channels)},
        )


def cover_matrix(model: Catalogue) -> Array:
    """I − G, which turns levels y into the stock z that is left to cover base demand."""
    return np.asarray(np.eye(len(model.channels)) - model.stock_effect)


def first_row(model: Catalogue, where: Array) -> tuple[int, str]:
    """The first position at which a mask is true, and words for all of them."""
    at = int(np.argmax(where))
    return at, model.label(at, int(where.sum()) - 1)


def labelled(model: Catalogue, /, **arrays: Array) -> dict[str, Array]:
    """One entry per item and channel that exists: their names, then these (items, channels) arrays."""
    item, channel = np.nonzero(model.present)
    names = {"item": np.array(model.items, object)[item], "channel": np.array(model.channels, object)[channel]}
    return names | {key: values[item, channel] for key, values in arrays.items()}
