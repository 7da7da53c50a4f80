"""From the keys of a model file, and an item table if there is one, to a model's fields.

A single item is a table of one row per channel with nothing filled in, so there is one code path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np

from dcopt.common.tables import Frame, Source
from dcopt.common.values import LARGEST, Array, keyed, number, numbers
from dcopt.errors import InputError, RowError, choose, keyword
from dcopt.model.catalogue import NUMBER_KEYS, AnyCatalogue, CellError
from dcopt.model.constraints import as_constraint
from dcopt.model.elastic.keys import mere_labels, read_powers
from dcopt.model.keys import ordinary
from dcopt.model.keys.base_demand import ReadSamples, assemble_demand, rows_with_demand, states_demand
from dcopt.model.keys.columns import column_of, further_columns, likely_slips, named_columns
from dcopt.model.keys.forecasts import rows_of_scenarios, with_scenarios
from dcopt.model.keys.layout import Layout
from dcopt.model.keys.schedule import Schedule, kept_plain, read_schedule
from dcopt.model.sharing.keys import LINK_KEYS, Links, for_all_channels, read_links
from dcopt.model.supply.entries import entry_of
from dcopt.model.supply.keys import Calendar, read_supply, with_channels_suppliers
from dcopt.model.supply.open_orders import with_open_orders
from dcopt.model.supply.suppliers import ROW_TERMS

FORMAT = 1
# A channel or a constraint may have had one of these names before it was a key.
LATER_KEYS = ("period", "look_ahead", "scenarios", "plain_columns", "today", "suppliers", "open_orders")
TOP_KEYS = ("format", "discount", "name", "items", "season", *LATER_KEYS, "channels", "constraints")


class Channel(TypedDict, total=False):
    """The keys of `[channels.NAME]` in a model file. `Channel(price=36, ...)` makes a plain dict.

    price, cost: money per unit sold, and per unit ordered. Required.
    unmet: "lost", or "backorder": the customer waits and pays on delivery. Required.
    base_demand: a distribution of units per period, before stock effects. Required, without scenarios.
    holding: money per unit left at the end of a period.
    penalty: money per unit short, beyond the margin lost or delayed.
    capacity: the highest level, in units.
    on_hand: units in stock before ordering. Negative is a backlog.
    stock_effect: by channel, the change in this channel's demand per unit of that channel's level.
    elasticity, usual_level: base demand is multiplied by (level / usual_level) ^ elasticity.
    season: multipliers of base demand, one for each period, repeating.
    case_pack, min_order: in units. An order is a multiple of the pack; it is zero or at least the minimum.
    lead_time: the periods that an order takes, or a length such as "10 days".
    on_order: units on their way: a total, or a list whose first arrives a period from now.
    supplier: the name of one of the model's suppliers.
    order_every: the periods between order days, or a length such as "2 weeks".
    next_order: the periods until the next order day, or its date.
    setup_cost: money for each order of a row.
    price_breaks: the cost of all units from a quantity on, as "100:4.50 500:4.20", a mapping or pairs.
    sells_until, salvage: the last period with demand or a date in it, and the money that a unit is worth after that.
    ships_from, ship_cost: the channel whose stock serves this one's customers too, and money per unit shipped.
    supplied_by, transfer_cost: the channel that is this one's warehouse, and money per unit moved.
    seen_min, seen_max, fit_doubts: the levels that a fit saw, and its remarks. They lead only to warnings.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=6, unmet="lost", case_pack=12, base_demand=dcopt.Uniform(0, 100))
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).orders
    array([[36.]])
    """

    price: float
    cost: float
    unmet: Literal["lost", "backorder"]
    holding: float
    penalty: float
    capacity: float | None
    on_hand: float
    stock_effect: Mapping[str, float]
    base_demand: Any
    case_pack: float
    min_order: float
    season: Sequence[float]
    seen_min: float
    seen_max: float
    lead_time: float | str
    on_order: float | Sequence[float]
    fit_doubts: Sequence[str]
    supplier: str
    order_every: float | str
    next_order: int | date | str
    setup_cost: float
    price_breaks: str | Mapping[float, float] | Sequence[tuple[float, float]]
    sells_until: int | date | str
    salvage: float
    ships_from: str
    ship_cost: float
    supplied_by: str
    transfer_cost: float
    elasticity: float
    usual_level: float


def from_document(
    make: Callable[..., AnyCatalogue],
    document: Mapping[str, Any],
    read_samples: ReadSamples | None = None,
    *,
    demand_needed: bool = True,
    plan_round: bool = False,
) -> AnyCatalogue:
    """What `make` gives for the fields that a document describes: a catalogue's, `constraints` and `warnings`.

    Without `demand_needed`, missing demand counts as zero. With `plan_round`, oversold stock and clearance prices are
    no errors.
    """
    document = _top_keys(document)
    channels = _channels(document)
    table = _rows(document, channels)
    copies = 1 if "channel" in table.names else max(len(channels), 1)
    try:
        rows = table if copies == 1 else for_all_channels(table, channels)
        layout = Layout(rows, channels, from_table="items" in document)
        with_channels_suppliers(layout)
        model = _assembled(make, document, layout, read_samples, demand_needed, plan_round)
    except RowError as error:
        raise (error if copies == 1 else RowError(str(error), np.unique(error.rows // copies))) from None
    if "open_orders" in document:
        model = with_open_orders(model, document["open_orders"], dated_later=not demand_needed)
    return with_scenarios(model, document["scenarios"]) if "scenarios" in document else model


def _assembled(
    make: Callable[..., AnyCatalogue],
    document: Mapping[str, Any],
    layout: Layout,
    read_samples: ReadSamples | None,
    demand_needed: bool,
    plan_round: bool,
) -> AnyCatalogue:
    constraints = {name: as_constraint(name, each) for name, each in _named("constraints", document).items()}
    named = named_columns(constraints)
    further = further_columns(layout)
    plain = kept_plain(layout, document.get("plain_columns", ()))
    labels, of_labels = mere_labels(layout, plain)
    plain += labels
    has_period, has_today = (key in document or not demand_needed for key in ("period", "today"))
    calendar = Calendar(has_period, has_today, document.get("period"))
    links = read_links(layout.without(plain))
    supply = read_supply(layout.without(plain), document.get("suppliers"), calendar, buying=~links.supplied)
    schedule = read_schedule(
        layout.without(plain), named, supply, has_period="period" in document, period_needed=demand_needed
    )
    schedule.columns += [key for key in (*ROW_TERMS, *LINK_KEYS) if key in layout.table.names]
    schedule.warnings += of_labels
    idle = links.stores & ~rows_with_demand(layout)
    rows = _all_numbers(layout, links, idle)
    backorder = _backorder(layout, idle)
    if plan_round:
        _plan_round(layout, rows, backorder, document["discount"], schedule)
        further = further_columns(layout)
    effects = _stock_effect(layout)
    joint = "scenarios" in document
    demand, spent = assemble_demand(layout, read_samples, needed=demand_needed & ~idle, joint=joint)
    further = [name for name in further if name in named or name not in spent]
    if joint and states_demand(layout):
        schedule.warnings.append("The model has scenarios, so the distributions that it also gives are not used.")
    try:
        return make(
            discount=document["discount"],
            items=layout.items,
            channels=layout.channels,
            present=layout.spread(np.ones(len(layout.table), bool)),
            backorder=layout.spread(backorder),
            stock_effect=effects,
            base_demand=demand,
            season=_season(layout, document.get("season", [1])),
            columns={name: column_of(layout, name, constraints) for name in (*further, *plain, *schedule.columns)},
            plain_columns=plain,
            constraints=constraints,
            warnings=(*likely_slips(layout, further, named), *schedule.warnings, *supply.warnings, *links.warnings),
            period=document.get("period"),
            look_ahead=_switch(document.get("look_ahead")),
            today=_today(document.get("today")),
            suppliers=supply.suppliers,
            supplier_of=layout.spread(supply.of_row, -1),
            row_terms=supply.row_terms,
            open_orders=None,
            **{key: layout.spread(values) for key, values in rows.items()},
            **schedule.fields | links.fields(layout) | read_powers(layout.without(plain)),
        )
    except CellError as error:
        raise layout.fault(np.isin(layout.positions, error.positions), error.key, error.fault) from None


def _today(given: object) -> date | None:
    day = None if given is None else entry_of("due", given)
    if given is not None and not isinstance(day, date):
        raise InputError(f"today must be a date, such as 2026-03-02, not {given!r}.")
    return day if isinstance(day, date) else None


def item_table(items: Any) -> Source:
    return items if isinstance(items, Source) else Frame(items, "the item table")


def _top_keys(document: Mapping[str, Any]) -> dict[str, Any]:
    version = document.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"format is {version!r}, but this dcopt reads format {FORMAT}. A newer dcopt may read it.")
    keys = keyed("the model", document, TOP_KEYS)
    if "discount" not in keys:
        raise InputError("discount is missing. Add it above the first [table], for instance discount = 0.9.")
    return keys


def _channels(document: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        str(name).strip(): keyed(f"channels.{name}", keys, Channel.__annotations__)
        for name, keys in _named("channels", document).items()
    }


def _plan_round(layout: Layout, rows: dict[str, Array], backorder: Array, discount: object, schedule: Schedule) -> None:
    """Change the rows with oversold stock or a clearance price in place, and say so in the schedule."""
    schedule.warnings += ordinary.count_oversold_as_none(layout, rows["on_hand"], backorder)
    cleared = ordinary.write_down(layout, rows, backorder, number("discount", discount, 0, 1))
    doubts = schedule.fields["doubts"]
    doubts[ordinary.CLEARANCE] = layout.spread(cleared) | doubts.get(ordinary.CLEARANCE, False)


def _named(key: str, document: Mapping[str, Any]) -> Mapping[str, Any]:
    tables = document.get(key, {})
    if not isinstance(tables, Mapping):
        raise InputError(f"{key} must hold named tables, each written [{key}.NAME].")
    if key == "channels" and len({keyword(str(name)) for name in tables} - {""}) < len(tables):
        raise InputError(f"channel names must not be empty, and must differ by more than case: {list(tables)}.")
    return tables


def _switch(given: Any) -> Any:
    """The command line gives true and false as text."""
    return {"true": True, "false": False}.get(given.lower(), given) if isinstance(given, str) else given


def _rows(document: Mapping[str, Any], channels: Mapping[str, Any]) -> Source:
    if (items := document.get("items")) is not None:
        return item_table(items)
    if not channels:
        raise InputError("there is no channel. Add a table such as [channels.store]; `dcopt example` shows one.")
    if "name" not in document and (rows := rows_of_scenarios(document.get("scenarios"), list(channels))) is not None:
        return rows
    name = document.get("name", "item")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"name must be text in quotes, not {name!r}.")
    return Frame({"item": [name] * len(channels), "channel": list(channels)}, "the model")


def _all_numbers(layout: Layout, links: Links, idle: Array) -> dict[str, Array]:
    """`idle` marks the rows that never sell, and so need no price."""
    rows = {key: _numbers(layout, key) for key in NUMBER_KEYS}
    rows["cost"] = links.inherited(rows["cost"])
    layout.refuse_missing(np.isnan(rows["price"]) & ~idle, "price")
    layout.refuse_missing(np.isnan(rows["cost"]), "cost")
    rows["price"] = np.where(idle, np.fmax(rows["price"], rows["cost"]), rows["price"])
    return rows


def _numbers(layout: Layout, key: str) -> Array:
    def default(channel: str, keys: Mapping[str, Any]) -> float:
        given = keys.get(key)
        if given is None or (isinstance(given, Real) and given == NUMBER_KEYS[key] == math.inf):
            return NUMBER_KEYS[key]
        return number(f"channels.{channel}.{key}", given)

    return layout.filled(key, [default(*each) for each in layout.defaults.items()])


def _backorder(layout: Layout, idle: Array) -> Array:
    options = ("lost", "backorder")
    defaults = [
        choose(f"channels.{channel}.unmet", keys["unmet"], options) if "unmet" in keys else ""
        for channel, keys in layout.defaults.items()
    ]
    words = layout.words("unmet", defaults, options)
    layout.refuse_missing((words == "") & ~idle, "unmet", ', as "lost" or "backorder"')
    return np.asarray(words == "backorder")


def _stock_effect(layout: Layout) -> Array:
    given = [
        keyed(f"channels.{channel}.stock_effect", keys.get("stock_effect", {}), layout.channels)
        for channel, keys in layout.defaults.items()
    ]
    columns = []
    for source in layout.channels:
        defaults = [
            number(f"channels.{channel}.stock_effect.{source}", effects.get(source, 0))
            for channel, effects in zip(layout.channels, given, strict=True)
        ]
        name = f"effect_{keyword(source)}"
        values = layout.filled(name, defaults)
        if (huge := np.abs(values) > LARGEST).any():
            raise layout.fault(huge, name, "an effect must be a finite number.")
        columns.append(layout.spread(values))
    stocked = layout.spread(np.ones(len(layout.table)))
    return np.asarray(np.stack(columns, axis=2) * stocked[:, None, :] + 0.0)


def _season(layout: Layout, shared: object) -> Array:
    common = numbers("season", shared, low=0)
    lists = [
        numbers(f"channels.{channel}.season", keys["season"], low=0) if "season" in keys else common
        for channel, keys in layout.defaults.items()
    ]
    if len(lengths := {each.size for each in lists} - {1}) > 1:
        raise InputError(f"the channels' seasons have {sorted(lengths)} periods. Make them equally long.")
    return np.stack(np.broadcast_arrays(*lists), axis=1)
