"""Why an order is what it is, as parts that add up to it.

The first parts are sums of stock and demand. Each later one is what the order changes by when one more thing is allowed
for, from a plain newsvendor up to the plan itself. So a part depends on those before it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcopt.common.display import Block, Result, Table, amount, counted, money, table_of
from dcopt.common.remarks import Remark
from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array, Frozen
from dcopt.errors import InfeasibleError, InputError, UnboundedError
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.catalogue import has_fees, has_warehouses, is_source
from dcopt.model.model import Model, without_effects
from dcopt.model.problem import Problem
from dcopt.model.sharing.serving import folded
from dcopt.model.sharing.transfers import TRANSFERS, Transfers
from dcopt.model.supply import tariff
from dcopt.plans.check import inspect
from dcopt.plans.coverage import coverage, outlook
from dcopt.plans.plan import Plan
from dcopt.solving.options import for_a_comparison
from dcopt.solving.route import optimise
from dcopt.solving.what_if.rounding import rounded_to_add_up
from dcopt.solving.what_if.titles import find_item

_OF_FEES = ("setup_cost", "price_breaks")
_DEMAND = "demand until the next order can arrive"
_SAFETY = "safety stock"
_LIMIT = "the limit "  # and its name
_OVERRIDE = "your override"
_OWN = "your own program or options"


@dataclass(frozen=True, kw_only=True)
class Step:
    """What an order of so many units more or less would do, with all other orders as they are."""

    change: float
    cost: float  # in the objective; negative for a gain
    breaks: str | None  # a sentence, if it would break something
    fees: Mapping[str, float] = field(default_factory=Frozen, hash=False)  # that it adds, by name; negative if saved
    held_by: str | None = None  # what may stand in the way of a gain, though it is no part of the model

    def __str__(self) -> str:
        units = f"{amount(abs(self.change))} {'more' if self.change > 0 else 'less'}"
        effect = f"{units} would {'lower' if self.cost >= 0 else 'raise'} profit by {money(abs(self.cost))}"
        if fees := [f"{name} of {money(abs(fee))}{' saved' * (fee < 0)}" for name, fee in self.fees.items()]:
            effect += f", counting {' and '.join(fees)}"
        if self.breaks:
            link = "and" if self.cost >= 0 else "but"
            return f"{effect}, {link} is ruled out: {self.breaks[0].lower()}{self.breaks[1:]}"
        return f"{effect}, but {self.held_by} may rule it out." if self.held_by else f"{effect}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation(Result):
    """Why an item gets its orders, from `explain`. All but `item` are by channel.

    item: its name.
    orders: in units.
    periods: until the next order can arrive.
    parts: by name, the units that add up to the order.
    demand_to_cover: as in the order list, with what stock on show draws.
    steps: for a pack more and a pack less, the `change` in units, its `cost` in the objective, the `fees` in that,
        what it `breaks`, and what else it may be `held_by`.
    notes: a sentence, where stock is shared or today is no order day.

    >>> import dcopt
    >>> why = dcopt.solve(dcopt.paper_model()).explain("item")
    >>> [step.change for step in why.steps["store"]]
    [1.0, -1.0]
    """

    item: str
    orders: Mapping[str, float]
    periods: Mapping[str, int]  # until the next order can arrive
    parts: Mapping[str, Mapping[str, float]]
    demand_to_cover: Mapping[str, float]
    steps: Mapping[str, tuple[Step, ...]]
    notes: Mapping[str, str]
    warnings: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Why {self.item!r} gets these orders"

    def _table(self) -> Table:
        return table_of(
            [
                {"channel": channel, "part": name, "units": units}
                for channel, parts in self.parts.items()
                for name, units in parts.items()
            ]
        )

    def _summary(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("item", "orders", "periods", "demand_to_cover", "steps", "notes")}

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for channel, parts in self.parts.items():
            until = f"Its next order can arrive in {counted(self.periods[channel], 'period')}."
            blocks.append(f"{channel}: {amount(self.orders[channel], 4)}. {self.notes.get(channel, until)}")
            if parts:
                shown = shown_parts(self, channel)
                blocks.append({"part": list(shown), "units": list(shown.values())})
            blocks += filter(None, [drawn_demand(self, channel), " ".join(map(str, self.steps[channel]))])
        return blocks


def shown_parts(why: Explanation, channel: str) -> dict[str, float]:
    """A channel's parts as a reader sees them, and then the order, to which they add up."""
    parts = why.parts[channel]
    names = [f"{_LIMIT}'{name.removeprefix(_LIMIT)}'" if name.startswith(_LIMIT) else name for name in parts]
    units = rounded_to_add_up(parts.values(), why.orders[channel])
    return dict(zip(names, units, strict=True)) | {"the order": round(why.orders[channel], 2) + 0.0}


def drawn_demand(why: Explanation, channel: str) -> str:
    """A sentence, where the order list's demand to cover is not the first part."""
    base = why.parts[channel].get(_DEMAND)
    total = why.demand_to_cover[channel]
    if base is None or round(abs(total - base), 2) <= 0.01:  # which is rounding
        return ""
    drawn = total - shown_parts(why, channel)[_DEMAND]
    effect = f"adds {drawn:,.2f} to demand" if drawn > 0 else f"takes {-drawn:,.2f} from demand"
    return f"Stock on show {effect}, so the demand to cover is {total:,.2f}."


def limits_that_matter(plan: Plan) -> set[str]:
    """The names of the constraints that change any order, whether or not they are reached."""
    parts = _cached_parts(plan)
    noise = FEASIBILITY * np.maximum(np.abs(plan.levels), 1)
    return {name for name in plan.model.constraints if np.any(np.abs(parts.get(_LIMIT + name, 0)) > noise)}


def explain(plan: Plan, item: str) -> Explanation:
    """Why a plan orders what it does of one item. The first call takes a few solves of the whole model.

    plan: from `solve`, `refine` or a plugin.
    item: as the model names it, or words of its title that no other item has.

    >>> import dcopt
    >>> why = dcopt.explain(dcopt.solve(dcopt.paper_model()), "item")
    >>> {part: round(units) for part, units in why.parts["store"].items()}
    {'demand until the next order can arrive': 325, 'safety stock': 150, 'what stock on show adds': 118}
    """
    if not isinstance(plan, Plan) or item is None:
        raise InputError("explain needs a plan from dcopt.solve, and the name of an item.")
    model = plan.model
    at = find_item(model, item)
    parts = _cached_parts(plan)
    to_cover = outlook(model, plan.levels, plan.orders)["demand_to_cover"][at]
    noise = FEASIBILITY / 100 * np.sum([np.abs(each[at]) for each in parts.values()], axis=0)
    channels = {model.channels[each]: each for each in np.flatnonzero(model.present[at]).tolist()}
    periods, silent = coverage(model).periods[at], folded(model)[at]
    return Explanation(
        item=model.items[at],
        orders=Frozen({name: float(plan.orders[at, each]) for name, each in channels.items()}),
        periods=Frozen({name: int(periods[each]) for name, each in channels.items()}),
        parts=Frozen(
            {
                name: Frozen(
                    {
                        part: float(units[at, each])
                        for part, units in parts.items()
                        if abs(units[at, each]) > noise[each]
                    }
                )
                for name, each in channels.items()
            }
        ),
        demand_to_cover=Frozen({name: float(to_cover[each]) for name, each in channels.items()}),
        steps=Frozen({name: () if silent[each] else tuple(_steps(plan, at, each)) for name, each in channels.items()}),
        notes=Frozen(dict(_notes(model, at, periods))),
        warnings=tuple(
            f"{model.channels[position % len(model.channels)]}: {each.words}."
            for each in plan.warnings
            if isinstance(each, Remark)
            for position in each.positions[each.positions // len(model.channels) == at]
        ),
    )


def _notes(model: Model, item: int, periods: Array) -> Iterator[tuple[str, str]]:
    merged = np.where(folded(model), model.ships_from, -1)
    for at, name in enumerate(model.channels):
        until = counted(periods[at], "period")
        if merged[item, at] >= 0:
            yield name, f"It has no stock of its own, and counts with {model.channels[merged[item, at]]}."
        elif is_source(model.supplied_by)[item, at]:
            yield name, f"Stock and demand count its stores' too. The next purchase can be on their shelves in {until}."
        elif model.next_order[item, at]:
            yield name, f"Today is no order day. The next is in {counted(model.next_order[item, at], 'period')}."


def _cached_parts(plan: Plan) -> dict[str, Array]:
    if "_parts" not in vars(plan):  # kept on the plan, which never changes, as a cached property would be
        vars(plan)["_parts"] = _parts(plan)
    parts: dict[str, Array] = vars(plan)["_parts"]
    return parts


def _parts(plan: Plan) -> dict[str, Array]:
    """For all rows."""
    found = coverage(plan.model)
    parts = {_DEMAND: found.demand, "stock now": -found.stock, "due": -found.due}
    so_far = sum(parts.values())
    for name, orders in _stages(plan):
        change, so_far = orders - so_far, orders
        if name == _SAFETY:  # of an order of nothing, only the sum of the two is known
            parts["safety stock, and stock beyond need"] = change * (orders <= 0)
            lost = _lost_on_the_way(plan.model) * (orders > 0)
            parts["sales lost before the order arrives"], change = -lost, change * (orders > 0) + lost
        elif name == _OVERRIDE and plan.overrides is not None:
            parts["your overrides of other lines"] = change * np.isnan(plan.overrides)
            change = change * ~np.isnan(plan.overrides)
        parts[name] = parts.get(name, 0) + change
    return parts


def _lost_on_the_way(model: Model) -> Array:
    """What the projected stock has beyond the stock now, plus what is due, less demand."""
    arrival = at_arrival(without_effects(model))
    waiting = replace(
        without_effects(model), backorder=model.present, look_ahead=False, constraints={}, **_no_fees(model)
    )
    own = ~model.backorder & (model.delay > 0) & ~is_source(model.supplied_by)
    return (
        np.asarray(np.maximum(arrival.on_hand - at_arrival(waiting).on_hand, 0) * own) if own.any() else 0 * model.cost
    )


def _no_fees(model: Model) -> dict[str, Any]:
    suppliers = {name: replace(each, fee=0.0, min_value=0.0) for name, each in model.suppliers.items()}
    return {
        "suppliers": suppliers,
        "row_terms": {key: each for key, each in model.row_terms.items() if key not in _OF_FEES},
    }


def _stages(plan: Plan) -> Iterator[tuple[str, Array]]:
    """Each thing that shapes the orders, and the orders once it is allowed for. The last are the plan's own."""
    stages = _models(plan)
    own = _OVERRIDE if plan.overrides is not None else _OWN
    for at, (name, model) in enumerate(stages):
        if at == len(stages) - 1 and plan.overrides is None and plan.solver in (None, "native") and not plan.samples:
            yield name, plan.orders
            return
        try:
            yield name, optimise(model, for_a_comparison()).levels - at_arrival(model).on_hand
        except (InfeasibleError, UnboundedError):  # then it counts with the next
            continue
    yield own, plan.orders


def _models(plan: Plan) -> list[tuple[str, Model]]:
    """From the plainest model to the plan's own. Each is made from the next by leaving one thing out."""
    model, stages = plan.model, []

    def without(name: str, applies: Any, make: Any) -> None:
        nonlocal model
        if np.any(applies):
            stages.append((name, model))
            model = make()

    none = np.zeros(model.shape)
    binding = {
        part for label, each in plan.constraints.items() if each.binding for part in (label, label.split("[")[0])
    }
    lumpy = plan.overrides is not None or model.integer or has_fees(model)  # then a slack limit can matter too
    for name in sorted(model.constraints, key=lambda name: name not in binding)[::-1]:
        without(_LIMIT + name, lumpy or name in binding, lambda name=name: model.with_constraints(**{name: None}))
    model = replace(model, constraints={})
    without("the supplier's terms", has_fees(model), lambda: replace(model, **_no_fees(model)))
    without("the minimum order", model.min_order, lambda: replace(model, min_order=none))
    without("the pack", model.case_pack, lambda: replace(model, case_pack=none))
    limited = np.isfinite(model.capacity) & model.present & ((model.capacity > 0) | (model.ships_from < 0))
    if limited.any():  # where more stock pays without end, there is no plan without the capacity
        limited &= Problem.of(_unlimited(model)).gains["level"].reshape(model.shape) < 0
    without("the capacity", limited, lambda: replace(model, capacity=np.where(limited, np.inf, model.capacity)))
    without("what the warehouse lacks", has_warehouses(model), lambda: model)
    plain = without_effects(model)
    without("what stock on show adds", model.stock_effect.any() or model.elasticity.any(), lambda: plain)
    stages.append((_SAFETY, model))
    # The stages before a warehouse's limit have ample stock there.
    ample = {"what stock on show adds", _SAFETY}
    return [(name, _unlimited(each) if name in ample else each) for name, each in reversed(stages)]


def _unlimited(model: Model) -> Model:
    arrival = at_arrival(model)
    if not isinstance(term := arrival.terms.get(TRANSFERS), Transfers):
        return model
    return replace(arrival, terms={**arrival.terms, TRANSFERS: replace(term, limited=term.limited & False)})


def _steps(plan: Plan, item: int, channel: int) -> Iterator[Step]:
    """A pack more and a pack less; with no pack, a unit, or a tenth of an order that is below ten."""
    model, order = plan.model, plan.orders[item, channel]
    problem = Problem.of(model)
    profit = problem.profit(plan.levels)
    size = model.case_pack[item, channel] or (1.0 if order >= 10 or not order else float(f"{order / 10:.1g}"))
    least = max(model.min_order[item, channel], size)
    for other in (max(order + size, least), order - size if order - size >= least * (1 - FEASIBILITY) else 0.0):
        if other != order:
            levels = plan.levels.copy()
            levels[item, channel] += other - order
            cost = profit - problem.profit(levels)
            breaks = next(iter(inspect(problem, levels)[1]), None)
            yield Step(
                change=float(other - order),
                cost=cost,
                breaks=breaks,
                fees=Frozen(_fees(plan, item, channel, other)),
                held_by=_held_by(plan, item, channel) if cost < 0 and not breaks else None,
            )


def _fees(plan: Plan, item: int, channel: int, order: float) -> dict[str, float]:
    """By name, the fixed costs that this order in place of the plan's would add or save."""
    model = at_arrival(plan.model)
    if not has_fees(model):
        return {}
    both = np.array([plan.orders, plan.orders])
    both[0, item, channel] = order
    of_suppliers = np.subtract(*tariff.invoices(model, both).fee)
    fees = {f"{name}'s fee": fee for name, fee in zip(model.suppliers, of_suppliers, strict=True)}
    fees["the set-up cost"] = np.subtract(*model.setup_cost * tariff.is_ordered(model, both))[item, channel]
    return {name: float(fee) for name, fee in fees.items() if fee}


def _held_by(plan: Plan, item: int, channel: int) -> str | None:
    """Why a plan may leave a gain that the model allows. A user's own constraints cannot be tried at other orders."""
    if plan.overrides is not None and not np.isnan(plan.overrides[item, channel]):
        return _OVERRIDE
    return "your own constraints or options" if plan.backend or plan.samples else None
