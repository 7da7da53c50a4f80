"""A model's numbers: items by channels. The paper's case is one item and two channels."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from typing import Any, NamedTuple, SupportsInt, TypeVar

import numpy as np

from dcopt.common.cells import as_text
from dcopt.common.display import Tabular
from dcopt.common.values import LARGEST, Array, Frozen, KeepsReadOnly, number, read_only
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, hint
from dcopt.model.supply.suppliers import ROW_TERMS, Entries, Entry, OpenOrders, Supplier
from dcopt.model.timing import MOST_PERIODS, as_period, days_in, periods_between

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
# The further columns that keep what a clearance price overwrites.
AS_WRITTEN = {"cost": "cost_as_written", "capacity": "capacity_as_written"}
# The keys that name another channel as a row's source, each with the key of what a unit from there costs.
LINKS = {"ships_from": "ship_cost", "supplied_by": "transfer_cost"}
# Base demand is multiplied by (level / usual_level) ^ elasticity. Both are 0 by default.
POWER_KEYS = ("elasticity", "usual_level")

_unset = partial(np.empty, 0)  # filled in once the model's shape is known


class CellError(InputError):
    """Some values break one rule. Whoever built the model can say where they came from."""

    def __init__(self, message: str, positions: Any = (), key: str = "", fault: str = "") -> None:
        super().__init__(message)
        self.positions, self.key, self.fault = positions, key, fault


@dataclass(frozen=True)
class Column(KeepsReadOnly):
    """A further column of the item table: as written, and as numbers (NaN where a cell is none)."""

    text: Array
    numbers: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", read_only(self.text, self.text.dtype.type))
        object.__setattr__(self, "numbers", read_only(self.numbers))


class Served(NamedTuple):
    """The demand that service levels and fill rates concern: that until the next order can arrive."""

    demand: Demand  # there is a shortage where it passes the cover
    unmet: Demand  # whose shortage, times `weight`, is the demand that is not met from stock
    mean: Array  # of all demand, but for what the levels draw
    weight: Array | float = 1.0
    mixed: Array | bool = False  # the rows whose objective has another demand
    closed: Array | bool = False  # the rows that no promise can hold to anything, as when they cannot order today
    drawn: Array | float = 0.0  # about what other channels' stock adds to demand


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
    plain_columns: tuple[str, ...] = ()  # those among them that have the name of a key, such as `lead_time`
    period: str | None = None  # "day", "week", "month" or "N days"
    lead_time: Array = field(default_factory=_unset)  # in periods, before a part is rounded up
    lead_days: Array = field(default_factory=_unset)  # NaN, or the length of time from which `lead_time` follows
    on_order: Array = field(default_factory=_unset)  # (items, channels, n); the first arrives a period from now
    on_order_total: Array = field(default_factory=_unset)  # where it is positive, it stands in place of that list
    row_season: Array = field(default_factory=_unset)  # (items, channels, n), padded with NaN; it replaces `season`
    look_ahead: bool | None = None  # None for the default, which `looks_ahead` gives
    doubts: Mapping[str, Array] = field(default_factory=Frozen)  # a fit's remarks, and the rows that each is about
    today: date | None = None  # on which the present period starts
    suppliers: Mapping[str, Supplier] = field(default_factory=Frozen)
    supplier_of: Array = field(default_factory=_unset)  # the place of each row's supplier among them, or -1
    row_terms: Mapping[str, Entries] = field(default_factory=Frozen)  # those of `order_every`, ... that are stated
    open_orders: OpenOrders | None = None
    ships_from: Array = field(default_factory=_unset)  # the place of a channel, or -1
    ship_cost: Array = field(default_factory=_unset)
    supplied_by: Array = field(default_factory=_unset)  # the place of a channel, or -1
    transfer_cost: Array = field(default_factory=_unset)
    elasticity: Array = field(default_factory=_unset)  # β, or 0 for none
    usual_level: Array = field(default_factory=_unset)  # at which demand is base demand

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number("discount", self.discount, 0, 1))
        for key in (*NUMBER_KEYS, "stock_effect", "season", "present", "backorder"):
            kind = bool if key in ("present", "backorder") else float
            object.__setattr__(self, key, read_only(getattr(self, key), kind))
        for key in ("columns", "suppliers", "row_terms"):
            object.__setattr__(self, key, Frozen(getattr(self, key)))
        for key in ("supplier_of", *LINKS, *LINKS.values(), *POWER_KEYS):
            blank = 0.0 if key in (*LINKS.values(), *POWER_KEYS) else -1
            values = getattr(self, key) if np.size(getattr(self, key)) else np.full(self.shape, blank)
            object.__setattr__(self, key, read_only(values, type(blank)))
        self._check_numbers()
        self._check_links()
        self._check_powers()
        self._settle_timing()
        self._check_timing()

    def _settle_timing(self) -> None:
        settled: dict[str, Any] = {}
        blanks = {"lead_time": 0, "lead_days": np.nan, "on_order_total": 0, "on_order": None, "row_season": None}
        for key, blank in blanks.items():
            values = getattr(self, key)
            if not np.size(values):
                values = np.empty((*self.shape, 0)) if blank is None else np.full(self.shape, blank)
            settled[key] = values = read_only(values)
            if values.shape[:2] != self.shape or values.ndim != 2 + (blank is None):
                raise InputError(f"{key} must be shaped (items, channels{'' if blank is not None else ', n'}).")
        period = settled["period"] = None if self.period is None else as_period(self.period)
        if (dated := ~np.isnan(days := settled["lead_days"])).any():
            periods = np.where(days > 0, days / (days_in(period or "") or np.nan), days)
            settled["lead_time"] = read_only(np.where(dated, periods, settled["lead_time"]))
        settled["doubts"] = Frozen({text: read_only(rows, bool) for text, rows in self.doubts.items() if rows.any()})
        for key, value in settled.items():
            object.__setattr__(self, key, value)

    def _check_timing(self) -> None:
        if not isinstance(self.look_ahead, bool | None):
            raise InputError(f"look_ahead must be true or false, not {self.look_ahead!r}.")
        self._require(~(self.lead_days < 0), "lead_time", "at least 0 days", self.lead_days)
        self._require(~(self.lead_time < 0), "lead_time", "at least 0")
        self._require(~(self.lead_time > MOST_PERIODS), "lead_time", f"at most {MOST_PERIODS:,} periods")
        lists = [("on_order", self.on_order_total), ("on_order", self.on_order), ("season", self.row_season)]
        for key, values in lists:
            fine = (values >= 0) & (values <= LARGEST) | np.isnan(values) & (key == "season")
            self._require(fine, key, "a finite number of at least 0", values)

    def _check_links(self) -> None:
        for key, cost in LINKS.items():
            values = getattr(self, cost)
            self._require((values >= 0) & (values <= LARGEST), cost, "a finite number of at least 0")
            if (chained := at_source(getattr(self, key), getattr(self, key), -1) >= 0).any():
                self._refuse_path(chained, key, "Only one tier is supported: name the last of them")
        selling_on = at_source(self.ships_from, self.supplied_by, -1) >= 0
        if selling_on.any():
            self._refuse_path(selling_on, "supplied_by", "A channel that supplies others cannot ship from another")

    def _check_powers(self) -> None:
        for key in POWER_KEYS:
            if getattr(self, key).shape != self.shape:
                raise InputError(f"{key} must be shaped (items, channels) = {self.shape}.")
        share = (
            "at least 0 and below 1. It is the power of the stock on show by which demand grows, as a rule near 0.17, "
            "and no price elasticity. For demand in proportion to stock, use stock_effect"
        )
        self._require((self.elasticity >= 0) & (self.elasticity < 1), "elasticity", share)
        usual = self.usual_level
        self._require((usual >= 0) & (usual <= LARGEST), "usual_level", "a finite number of at least 0")
        needed = "above 0 where there is an elasticity. Give the level at which demand is base_demand"
        self._require((usual > 0) | (self.elasticity == 0), "usual_level", needed)

    def _refuse_path(self, rows: Array, key: str, remedy: str) -> None:
        """Raise for rows whose source has a source, and name the channels on the way."""
        item, channel = np.unravel_index(np.argmax(rows), self.shape)
        path, link = [int(channel)], getattr(self, key)[item]
        while link[path[-1]] >= 0 and path[-1] not in path[:-1]:
            path.append(int(link[path[-1]]))
            link = np.where(link < 0, self.ships_from[item], link)
        names = " ← ".join(repr(self.channels[at]) for at in path)
        circle = path[-1] in path[:-1]
        fault = f"stock goes round in a circle, {names}. Remove a link." if circle else f"stock goes {names}. {remedy}."
        raise CellError(f"{self.label(np.argmax(rows))}: {fault}", np.flatnonzero(rows), key, fault)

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
        never_sells = is_source(self.supplied_by) & (self.base_demand.mean == 0)
        self._require((self.mismatch >= -1e-12 * self.cost) | never_sells, "price", concave)
        if not np.all(np.abs(self.stock_effect) <= LARGEST):
            raise InputError("every stock effect must be a finite number.")

    def _require(self, holds: Array, key: str, rule: str, values: Array | None = None) -> None:
        if not holds.all():
            at, values = int(np.argmin(holds)), getattr(self, key) if values is None else values
            position = at // (values.size // self.present.size)
            fault = f"{key} is {values.flat[at]:g}, but must be {rule}."
            positions = np.flatnonzero(~holds.reshape(self.present.size, -1).all(axis=1))
            raise CellError(f"{self.label(position)}: {fault}", positions, key, fault)

    @property
    def shape(self) -> tuple[int, int]:
        """(items, channels)."""
        return len(self.items), len(self.channels)

    @cached_property
    def demand(self) -> Demand:
        """Base demand ε in the first period."""
        return self.base_demand.scaled(multipliers(self, 1))

    @cached_property
    def delay(self) -> Array:
        """The whole periods that an order takes to arrive."""
        if (unknown := np.isnan(self.lead_time)).any():
            raise InputError(f"the lead time of {first_row(self, unknown)[1]} is in days, but the model has no period.")
        return read_only(np.ceil(self.lead_time - 1e-9), int)

    def _term(self, key: str, read: Callable[[Any], Any] = float) -> Array:
        """What `read` makes of each row's entry, or else the key's default."""
        if key not in self.row_terms:
            return read_only(np.full(self.shape, ROW_TERMS[key]))
        values = self.row_terms[key].numbers(lambda entry: ROW_TERMS[key] if entry is None else read(entry))
        return read_only(np.where(self.present, values, ROW_TERMS[key]))

    @cached_property
    def order_every(self) -> Array:
        """The whole periods between order days."""
        periods = self._term("order_every", partial(periods_in, self))
        self._require(periods <= MOST_PERIODS, "order_every", f"at most {MOST_PERIODS:,} periods", periods)
        return read_only(np.maximum(np.ceil(periods - 1e-9), 1), int)

    @cached_property
    def next_order(self) -> Array:
        """The periods until the next order day. One in the past stands for the days that follow from it."""
        periods = np.floor(self._term("next_order", partial(periods_in, self)))
        self._require(periods <= MOST_PERIODS, "next_order", f"at most {MOST_PERIODS:,} periods away", periods)
        return read_only(np.where(periods < 0, periods % self.order_every, periods), int)

    @cached_property
    def sells_until(self) -> Array:
        """The last period with demand, counted from 1; infinite for none."""
        return self._term("sells_until", lambda entry: np.floor(periods_in(self, entry)) + isinstance(entry, date))

    @cached_property
    def salvage(self) -> Array:
        """What a unit is worth after `sells_until`."""
        return self._term("salvage")

    @cached_property
    def setup_cost(self) -> Array:
        """The fixed cost of ordering each row."""
        return self._term("setup_cost")

    @cached_property
    def price_breaks(self) -> Array:
        """Shaped (items, channels, n, 2): quantities, and the cost of all units from each on. Padding is infinite."""
        if "price_breaks" not in self.row_terms:
            return read_only(np.empty((*self.shape, 0, 2)))
        entries = self.row_terms["price_breaks"]
        lists = [each if isinstance(each, tuple) else () for each in entries.distinct]
        table = np.full((len(lists), max(map(len, lists)), 2), np.inf)
        for at, breaks in enumerate(lists):
            table[at, : len(breaks)] = np.reshape(breaks, (-1, 2))
        return read_only(np.where(self.present[:, :, None, None], table[entries.codes], np.inf))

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
            name = name if isinstance(name, str | None) else as_text(name)  # an item's code may be a number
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
            unmet=unmet_words(self),
            mean_base_demand=self.demand.mean,
            **{key: getattr(self, key) for key in POWER_KEYS if self.elasticity.any()},
            **{f"effect_{name}": self.stock_effect[:, :, at] for at, name in enumerate(self.channels)},
        )


AnyCatalogue = TypeVar("AnyCatalogue", bound=Catalogue)


def at_source(values: Array, link: Array, none: float = 0) -> Array:
    """For each row, the value of the channel that it names in `link`. Values may have any axes in front."""
    return np.where(link >= 0, values[..., np.arange(len(link))[:, None], link], none)


def to_source(values: Array, link: Array) -> Array:
    """For each row, the sum of the values of the rows that name it in `link`."""
    sums = np.zeros(np.broadcast_shapes(values.shape, link.shape))
    for channel in np.flatnonzero(np.bincount(link.ravel() + 1)[1:]):
        sums[..., channel] = np.sum(values * (link == channel), axis=-1)
    return sums


def is_source(link: Array) -> Array:
    """The rows that another names in `link`."""
    return np.asarray(to_source(np.ones(link.shape), link) > 0)


def has_warehouses(model: Catalogue) -> bool:
    """Whether any row is supplied by another."""
    return bool(np.any(model.supplied_by >= 0))


def has_links(model: Catalogue) -> bool:
    """Whether any channels share stock."""
    return bool(np.any(model.ships_from >= 0)) or has_warehouses(model)


def periods_in(model: Catalogue, entry: Entry) -> float:
    """The periods in a length of time, or from now until a date."""
    if not isinstance(entry, str | date):
        assert isinstance(entry, float)
        return entry
    if model.period is not None and isinstance(entry, str):
        return (days_in(entry) or 0) / (days_in(model.period) or 1)
    if model.period is None or model.today is None or isinstance(entry, str):
        raise InputError(f"the model has {str(entry)!r} among its terms, but lacks period or today.")
    return periods_between(model.today, entry, model.period)


def served(model: Catalogue) -> Served:
    """The model's own, unless its orders last several periods and it says otherwise."""
    found = getattr(model, "over_cycles", None) or Served(model.demand, model.demand, model.demand.mean)
    return found._replace(closed=found.closed | getattr(model, "unpromised", False))


def season_lengths(model: Catalogue) -> Array:
    """The periods in each row's own season, 0 where it has none."""
    return np.asarray(np.sum(~np.isnan(model.row_season), axis=2))


def has_fees(model: Catalogue) -> bool:
    """Whether an order's cost is more than its units': by a fee, a minimum value, a set-up cost or a price break."""
    of_suppliers = any(each.fee or each.min_value for each in model.suppliers.values())
    return of_suppliers or "setup_cost" in model.row_terms or "price_breaks" in model.row_terms


def has_terms(model: Catalogue) -> bool:
    """Whether anything but lead times sets the model's ordering apart from the paper's."""
    return bool(model.row_terms) or has_fees(model)


def looks_ahead(model: Catalogue) -> bool:
    """Whether a plan weighs what follows its own cycle."""
    default = (
        bool(model.lead_time.any()) or has_warehouses(model) or has_fees(model) or "sells_until" in model.row_terms
    )
    return default if model.look_ahead is None else model.look_ahead


def order_cycles(model: Catalogue) -> Array:
    """The periods from today to each row's next order day after today."""
    return np.where(model.next_order > 0, model.next_order, model.order_every)


def cycle(model: Catalogue) -> int:
    """The periods after which all seasons repeat together."""
    return math.lcm(len(model.season), *filter(None, np.unique(season_lengths(model)).tolist()))


def multipliers(model: Catalogue, period: int | Array) -> Array:
    """The multiplier of each row's base demand in `period`, counted from 1: the season's, or 0 after its end."""
    factors = seasonal(model, period)
    return np.where(period <= model.sells_until, factors, 0.0) if "sells_until" in model.row_terms else factors


def seasonal(model: Catalogue, period: int | Array) -> Array:
    """The season's multipliers in one period, or in a period for each row."""
    shared = model.season[(period - 1) % len(model.season), np.arange(len(model.channels))]
    if not model.row_season.size:
        return np.broadcast_to(shared, model.shape)
    lengths = season_lengths(model)
    own = np.take_along_axis(model.row_season, ((period - 1) % np.maximum(lengths, 1))[:, :, None], axis=2)
    return np.where(lengths > 0, own[:, :, 0], shared)


def joint_season(model: Catalogue) -> Array:
    """Every row's multipliers until all repeat together: (periods, items, channels)."""
    return np.array([multipliers(model, period + 1) for period in range(cycle(model))])


def arrivals(model: Catalogue) -> Array:
    """Stock on order by the periods until it arrives, from 0 to at least the longest delay: (n, items, channels)."""
    listed, total, delay = np.moveaxis(model.on_order, 2, 0), model.on_order_total, model.delay
    waits = np.maximum(np.where((until := periods_until_due(model)) < 0, 1, np.ceil(until - 1e-9)), 0).astype(int)
    due = np.zeros((max(len(listed), delay.max(), waits.max(initial=0)) + 1, *model.shape))
    due[1 : len(listed) + 1] = np.where(total > 0, 0, listed)
    if total.any():
        wait = np.arange(len(due))[:, None, None]
        spread = np.where(delay > 1, (wait > 0) & (wait < delay), wait == delay)
        due += spread * (total / np.maximum(delay - 1, 1))
    if model.open_orders is not None:
        np.add.at(due.reshape(len(due), -1), (waits, model.open_orders.positions), model.open_orders.quantity)
    return due


def periods_until_due(model: Catalogue) -> Array:
    """For each open order; negative if it is overdue, and then it is expected in a period."""
    if (orders := model.open_orders) is None:
        return np.empty(0)
    periods = orders.due.numbers(partial(periods_in, model))
    if (periods > MOST_PERIODS).any():
        label = model.label(orders.positions[np.argmax(periods)])
        raise InputError(f"an open order for {label} is due in over {MOST_PERIODS:,} periods. Check its date.")
    return periods


def cover_matrix(model: Catalogue) -> Array:
    """I − G, which turns levels y into the stock z that is left to cover base demand."""
    return np.asarray(np.eye(len(model.channels)) - model.stock_effect)


def unmet_words(model: Catalogue) -> Array:
    """Each row's `unmet`, as a file spells it."""
    return np.where(model.backorder, "backorder", "lost").astype(object)


def first_row(model: Catalogue, where: Array) -> tuple[int, str]:
    """The first position at which a mask is true, and words for all of them."""
    at, items = int(np.argmax(where)), int(np.reshape(where, model.shape).any(axis=1).sum())
    return at, f"{model.label(at)} ({items:,} items in all)" if items > 1 else model.label(at, int(where.sum()) - 1)


def labelled(model: Catalogue, /, **arrays: Array) -> dict[str, Array]:
    """One entry per item and channel that exists: their names, then these (items, channels) arrays."""
    item, channel = np.nonzero(model.present)
    names = {"item": np.array(model.items, object)[item], "channel": np.array(model.channels, object)[channel]}
    return names | {key: values[item, channel] for key, values in arrays.items()}
