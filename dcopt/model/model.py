"""The model: a catalogue under constraints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dcopt.common.display import counted
from dcopt.common.values import Array, Frozen
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, NotApplicableError, hint, located
from dcopt.model.catalogue import Catalogue, Column, arrivals, cycle, first_row, looks_ahead, season_lengths, seasonal
from dcopt.model.constraints import as_constraint
from dcopt.model.keys.changes import changed
from dcopt.model.limit import Constraint
from dcopt.model.profit import PARTS
from dcopt.model.scenarios import as_scenarios
from dcopt.model.supply.suppliers import Entries, moved_on
from dcopt.model.terms import Term
from dcopt.model.timing import later


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Catalogue):
    """A stock planning problem. Make one with `load`, `build` or `paper_model`.

    It never changes, also once copied or unpickled. Arrays are (items, channels) unless said otherwise, and carry the
    names and units of the keys of a `Channel`.

    items, channels: their names, in the order of the arrays.
    discount: the worth today of 1 next period, from 0 to 1.
    present: false where an item is missing from a channel. It has no demand and no capacity there.
    price, cost, holding, penalty, ship_cost, transfer_cost: money per unit.
    capacity, on_hand, case_pack, min_order, seen_min, seen_max, usual_level: in units.
    backorder: true where unmet demand waits.
    stock_effect: shaped (items, channels, channels); [i, a, b] is the demand gained in a per unit of the level in b.
    elasticity: the power of the level by which demand grows, or 0.
    base_demand: before any season. Like `demand`, it has `mean`, `sd`, `cdf(z)`, `quantile(p)`, `shortage(z)`,
        `distribution` and `parameters`.
    season, row_season: multipliers shaped (periods, channels), and a row's own, (items, channels, n), padded with NaN.
    period, today, look_ahead, plain_columns, constraints, suppliers, open_orders: as in `build`.
    lead_time, lead_days: in periods before rounding up; and in days where it was given so, else NaN.
    on_order, on_order_total: units due in 1, 2, ... periods, shaped (items, channels, n); or a total in their place.
    ships_from, supplied_by, supplier_of: the place of a row's source among the channels, or of its supplier; or -1.
    columns: the item table's further columns by name, each with `text` and `numbers`.
    row_terms: the keys such as `order_every`, as they were stated.
    doubts: a fit's remarks, each with a mask of the rows that it is about.
    terms: of the objective, beyond the paper's.
    warnings: sentences on the input, which each plan repeats.

    >>> import dcopt
    >>> model = dcopt.paper_model()
    >>> model.channels, model.price
    (('store', 'online'), array([[36., 32.]]))
    >>> print(model.price[model.index("item", "online")])
    32.0
    """

    constraints: Mapping[str, Constraint] = field(default_factory=Frozen)
    warnings: tuple[str, ...] = ()
    terms: Mapping[str, Term] = field(default_factory=Frozen)  # of the objective, beyond the paper's

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "constraints", Frozen(self.constraints))
        object.__setattr__(self, "terms", Frozen(self.terms))
        for name, constraint in self.constraints.items():
            with located(f"constraints.{name}"):
                constraint.check(self)

    def with_constraints(self, **constraints: Constraint | Mapping[str, Any] | None) -> Model:
        """A copy with these constraints added or replaced by name. None removes one."""
        merged = dict(self.constraints)
        for name, constraint in constraints.items():
            if constraint is not None:
                merged[name] = as_constraint(name, constraint)
            elif merged.pop(name, None) is None:
                raise InputError(f"there is no constraint {name!r} to remove. {hint(name, merged)}")
        return replace(self, constraints=merged)

    def with_values(self, values: Mapping[str, Any]) -> Model:
        """A copy with values changed, each named by its path in the model file or by the paper's symbol.

        A key of rows also takes a value for each: "store.price" an array shaped (items,) or a pandas Series by item,
        and "price" an array shaped (items, channels) or a Series by item, or by item and channel. A Series is matched
        by label, and the rows that it leaves out keep their values.

        >>> import dcopt
        >>> dcopt.paper_model().with_values({"channels.store.price": 40, "r2": 30}).price
        array([[40., 30.]])
        >>> dcopt.paper_model().with_values({"on_hand": [[120, 80]]}).on_hand
        array([[120.,  80.]])
        """
        return changed(self, self.constraints, values)

    def with_terms(self, **terms: Term | None) -> Model:
        """A copy with these terms of the objective added or replaced by name. None removes one."""
        merged = dict(self.terms)
        for name, term in terms.items():
            if name in (*PARTS, "fees", "life", "shipping", "transfers", "margins"):
                raise InputError(f"a term cannot be named {name!r}, which is a part of a plan's profit.")
            if isinstance(term, Term):
                merged[name] = term
            elif term is not None:
                raise InputError(f"the term {name!r} must be a dcopt.model.terms.Term, not {term!r}.")
            elif merged.pop(name, None) is None:
                raise InputError(f"there is no term {name!r} to remove. {hint(name, merged)}")
        return replace(self, terms=merged)

    def with_demand(self, scenarios: Any) -> Model:
        """A copy whose base demand is these joint scenarios, all as likely, for every promise, figure and command.

        `scenarios` is shaped (items, channels, n), or is a table with the columns item, channel, scenario and demand.
        They are the demand of the first period as it stands, so any season is rescaled to start at 1.

        >>> import dcopt
        >>> dcopt.paper_model().with_demand([[[200, 300, 400], [350, 250, 150]]]).demand.mean
        array([[300., 250.]])
        """
        demand = Demand.jointly(as_scenarios(self, scenarios))
        if (closed := self.present & (seasonal(self, 1) == 0)).any():
            raise InputError(
                f"the season of {first_row(self, closed)[1]} starts at 0, so scenarios of the first period say nothing "
                "of the others. Remove that season, or start from a period with demand by in_period."
            )
        season = self.season / np.where(self.season[0] > 0, self.season[0], 1)
        return replace(self, base_demand=demand, season=season, row_season=self.row_season / self.row_season[:, :, :1])

    def in_period(self, period: int) -> Model:
        """The model as it stands in `period`, counted from 1, with the season and the order days moved on."""
        if cycle(self) == 1 and not self.row_terms and self.today is None:
            return self
        lengths, at = season_lengths(self)[:, :, None], np.arange(self.row_season.shape[2])
        moved = np.where(at < lengths, (at + period - 1) % np.maximum(lengths, 1), at)
        own = np.take_along_axis(self.row_season, moved, axis=2)
        season = np.roll(self.season, 1 - period, axis=0)
        return replace(self, season=season, row_season=own, **_days_moved_on(self, period - 1))

    def _heading(self) -> str:
        items = counted(len(self.items), "item")
        constraints = f", constraints {', '.join(self.constraints)}" if self.constraints else ""
        items += f", {self.base_demand.scenarios.shape[-1]:,} scenarios" if self.base_demand.joint else ""
        return f"Model of {items}, discount {self.discount:g}{constraints}"


def _days_moved_on(model: Model, periods: int) -> dict[str, Any]:
    """The fields that count from the present period, as seen so many periods later."""
    terms = dict(model.row_terms)
    if "order_every" in terms or "next_order" in terms:
        days = terms.get("next_order", Entries((None,), np.zeros(model.shape)))
        terms["next_order"] = replace(days, distinct=tuple(each or 0.0 for each in days.distinct))
    for key in terms.keys() & {"next_order", "sells_until"}:
        terms[key] = replace(terms[key], distinct=tuple(moved_on(each, periods) for each in terms[key].distinct))
    suppliers = {
        name: replace(each, next_order=moved_on(each.next_order, periods)) for name, each in model.suppliers.items()
    }
    today = later(model.today, periods, model.period) if model.today and model.period else model.today
    return {"row_terms": terms, "suppliers": suppliers, "today": today}


def with_stock(model: Model, on_hand: Array, due: Array) -> Model:
    """The model with this stock, and with only what is `due` in 1, 2, ... periods: (n, items, channels)."""
    return replace(
        model, on_hand=on_hand, on_order=np.moveaxis(due, 0, 2), on_order_total=np.empty(0), open_orders=None
    )


def check_model(model: object) -> None:
    """Refuse anything but a model, such as the path of one."""
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(model).__name__}. Make one with dcopt.load or dcopt.build.")


def refuse_terms(model: Model, what: str) -> None:
    """Raise if the model has added terms, for something that keeps its own books."""
    if model.terms:
        raise NotApplicableError(f"{what} cannot take the term {next(iter(model.terms))!r}. Remove it by with_terms.")


def without_effects(model: Model) -> Model:
    """The model as a planner sees it who ignores stock effects."""
    return replace(model, stock_effect=np.zeros_like(model.stock_effect), elasticity=np.zeros(model.shape))


def take_items(model: Model, items: Array, **changes: Any) -> Model:
    """The model of the items at these places, which may repeat, with no constraints unless `changes` gives some."""
    if model.open_orders is not None:
        due = arrivals(model)
        model = with_stock(model, model.on_hand + due[0], due[1:])
    positions = items[:, None] * len(model.channels) + np.arange(len(model.channels))
    taken: dict[str, Any] = {
        "items": tuple(np.array(model.items, object)[items]),
        "columns": {name: Column(each.text[items], each.numbers[items]) for name, each in model.columns.items()},
        "doubts": {doubt: rows[items] for doubt, rows in model.doubts.items()},
        "row_terms": {key: replace(each, codes=each.codes[items]) for key, each in model.row_terms.items()},
        "constraints": {},
        "look_ahead": looks_ahead(model) or model.look_ahead,  # the default depends on items that may be left out
    }
    for each in fields(model):
        value = getattr(model, each.name)
        if isinstance(value, np.ndarray) and each.name != "season":
            taken[each.name] = value[items]
        elif isinstance(value, Demand):
            taken[each.name] = value.take(positions)
        elif isinstance(value, Model):  # the whole, of which this is no longer the image
            taken[each.name] = None
    return replace(model, **taken | changes)
