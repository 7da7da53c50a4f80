"""A plan: levels, what they earn and give, and how they were found."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dcopt.common.display import Block, Result, Table, amount, counted, frame_of, money, table_of
from dcopt.common.remarks import by_row
from dcopt.common.values import Array, Frozen, read_only
from dcopt.errors import NotApplicableError
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given, at_arrival, is_timed
from dcopt.model.arrival.figures import parts_per_period, profit_per_period
from dcopt.model.catalogue import has_fees, has_terms, has_warehouses, labelled, order_cycles
from dcopt.model.model import Model
from dcopt.model.profit import Figures
from dcopt.model.sharing.serving import as_at_sources, plans_ahead
from dcopt.model.supply.tariff import fees_paid, order_costs
from dcopt.model.timing import days_in
from dcopt.plans.constraint_report import ConstraintReport, limit_blocks
from dcopt.plans.coverage import outlook
from dcopt.plans.purchases import by_supplier, order_list
from dcopt.plans.sharing import sharing_notes, source_column
from dcopt.plans.suppliers import LateOrder, SupplierOrder, late_orders, supplier_orders, supplier_table
from dcopt.plans.warnings import timing_notes, whole_units_hint

if TYPE_CHECKING:
    import pandas as pd

_LONG, _LARGEST = 40, 20  # a plan with more rows shows only this many of its orders, and totals by channel
_MOST_SUPPLIERS = 10


@dataclass(frozen=True, kw_only=True)
class GapBound:
    """With this confidence, a sampled plan earns at most `bound` per period less than the true optimum."""

    confidence: float
    bound: float
    estimate: float  # the mean gap over the replications, which errs on the high side
    replications: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stocking(Result):
    """Levels for a model. Arrays are (items, channels).

    With a lead time, a level is the expected stock once today's order has arrived, and all figures are of that period.
    """

    model: Model
    levels: Array
    constraints: Mapping[str, ConstraintReport]
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", as_given(self.model))  # a solver knows only the model at arrival

    @cached_property
    def _arrival(self) -> Model:
        return at_arrival(self.model)

    @property
    def projected(self) -> Array:
        """The expected stock in place when today's order arrives. With no lead time, that is stock on hand."""
        return self._arrival.on_hand

    @cached_property
    def orders(self) -> Array:
        """Level less projected stock. It includes what fills a backlog."""
        orders = self.levels - self.projected
        if self._arrival is not self.model:  # whole units stay whole, though projected stock is not
            whole = np.round(orders)
            orders = np.where(
                np.abs(orders - whole) <= 1e-9 * np.maximum(np.abs(self.levels), 1) * (whole != 0), whole, orders
            )
        return read_only(orders)

    @property
    def purchases(self) -> Array:
        """The orders that go to suppliers."""
        return read_only(np.where(self.model.supplied_by < 0, self.orders, 0))

    @property
    def transfers(self) -> Array:
        """The orders that a warehouse fills, at the rows that get them."""
        return read_only(np.where(self.model.supplied_by < 0, 0, self.orders))

    @property
    def transfer_cost(self) -> float:
        """What it costs to move today's transfers."""
        return float(np.sum(self.transfers * self.model.transfer_cost))

    @property
    def order_cost(self) -> float:
        """What today's purchases cost, after price breaks and without fees."""
        return float(np.sum(order_costs(self.model, self.orders)))

    @property
    def fees(self) -> float:
        """The suppliers' fees and the set-up costs of today's orders."""
        return float(np.sum(fees_paid(self._arrival, self.orders)))

    @property
    def _free(self) -> Array | bool:
        """The rows whose order no planner has set."""
        return True

    @cached_property
    def suppliers(self) -> Mapping[str, SupplierOrder]:
        """By name: whether each supplier gets an order, its value and its fee, and what was added to reach a value."""
        return Frozen(supplier_orders(self.model, self.levels, self._free))

    @cached_property
    def late_orders(self) -> tuple[LateOrder, ...]:
        """The open orders that are overdue, or that come too late to stop a shortage."""
        return tuple(late_orders(self.model))

    def order_list(self) -> pd.DataFrame:
        """The rows with something to order, as `write_orders` writes them."""
        return frame_of(order_table(self))

    @cached_property
    def profit(self) -> float:
        """C+, the expected profit per period under the model's own distributions."""
        return profit_per_period(self.model, self.levels)

    @property
    def parts(self) -> dict[str, float]:
        """Profit as `revenue` less `purchases`, `holding`, `penalties`, and any `fees`, `shipping` or `transfers`."""
        return parts_per_period(self.model, self.levels)

    @cached_property
    def _figures(self) -> Figures:
        return profit.figures(self._arrival, self.levels)

    @cached_property
    def service_level(self) -> Array:
        """The chance of no shortage, after any shipping."""
        return read_only(self._figures.service)

    @cached_property
    def fill_rate(self) -> Array:
        """The share of expected demand met from stock, the row's own or another channel's."""
        return read_only(profit.share_met(self._figures.short, self._figures.wanted))

    @cached_property
    def expected_demand(self) -> Array:
        """Mean base demand plus the stock effects."""
        return read_only(self._figures.wanted)

    @cached_property
    def shipped(self) -> Array:
        """The expected units that each row's customers get from another channel's stock."""
        return read_only(self._figures.shipped)

    def _arrays(self) -> dict[str, Array]:
        return {
            **lead_columns(self),
            "level": self.levels,
            "order": self.orders,
            **source_column(self.model),
            "service_level": self.service_level,
            "fill_rate": self.fill_rate,
            "expected_demand": self.expected_demand,
            **shipped_column(self),
        }

    def _table(self) -> Table:
        return labelled(self.model, **self._arrays())

    def _heading(self) -> str:
        return "Levels"

    def _summary(self) -> dict[str, Any]:
        return {"profit": self.profit, "parts": self.parts, "constraints": self.constraints} | supplier_fields(self)

    def _blocks(self) -> list[Block]:
        fees = f", and {money(self.fees)} in fees" if self.fees else ""
        sums = [
            f"Cost of the {'purchases' if has_warehouses(self.model) else 'orders'}: {money(self.order_cost)}{fees}",
            *_transfers(self),
            f"Expected profit per period: {money(self.profit)}",
        ]
        limits = limit_blocks(self.constraints, integer=self.model.integer)
        late = [table_of([vars(each) for each in self.late_orders])] if self.late_orders else []
        return [*self._orders(), *_suppliers(self), *late, *limits, *sums]

    def _orders(self) -> list[Block]:
        """The main table with each order's cost, and without the columns that say nothing."""
        table = {}
        for name, values in self._table().items():
            idle = name == "lead_days" or (name == "capacity_price" and not np.nan_to_num(values).any())
            if not idle and (values.dtype == object or not np.isnan(values).all()):
                table[name] = values
            if name == "order":
                table["order_cost"] = order_costs(self.model, self.orders)[self.model.present]
        if (rows := table["order"].size) <= _LONG:
            return [table]
        costs = table["order_cost"]
        large = np.flatnonzero(costs >= np.partition(costs, -_LARGEST)[-_LARGEST])
        largest = large[np.argsort(-costs[large], kind="stable")[:_LARGEST]]
        return [
            {name: values[largest] for name, values in table.items()},
            f"These are the largest orders by cost. There are {rows - _LARGEST:,} more rows.",
            totals(self),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Stocking):
    """The levels that a solver found, checked against every bound and constraint.

    Arrays are (items, channels), and stock is in units. With a lead time, a level is the expected stock once today's
    order has arrived, and all figures are of that period.

    model: the problem that it solves.
    levels: stock after ordering.
    constraints: by name, each one's `kind`, `min`, `max`, `value`, `met`, `binding` and `shadow_price`.
    status: "optimal" if that is proved; else "feasible" or "time_limit".
    method, backend, solver, formulation, samples: what really ran, or None.
    objective, gap: the value of what was optimised, and how far it may be from the optimum, relative to it.
    gap_bound: with `confidence`, the `bound` on what a sampled plan loses per period.
    capacity_price: the money per period that one more unit of capacity is worth, or NaN.
    overrides, override_cost: the orders that were held, with NaN elsewhere, and what `objective` loses by them.
    notes, route_notes: remarks on the answer, and those among them that say why a faster route was not taken.
    build_seconds, solve_seconds: the time outside and inside the solver.

    >>> import dcopt
    >>> plan = dcopt.solve(dcopt.paper_model(x1=100))
    >>> plan.status, plan.orders.round()
    ('optimal', array([[493., 389.]]))
    """

    status: str  # "optimal"; "time_limit"; or "feasible" where no bound proves the gap that was asked for
    method: str
    backend: str | None
    solver: str | None
    formulation: str | None
    samples: int | None
    objective: float  # the value of what was optimised: the sample average, under "saa"
    gap: float | None  # how far `objective` may be from the optimum, relative to it
    capacity_price: Array  # the worth of one more unit of capacity; NaN where none exists
    notes: tuple[str, ...] = ()  # what to know of the solver's answer and of lead times; and all of `route_notes`
    route_notes: tuple[str, ...] = ()  # why a faster route was not taken, which a printed plan leaves out
    gap_bound: GapBound | None = None
    build_seconds: float = 0.0
    solve_seconds: float = 0.0
    overrides: Array | None = None  # the orders that were held, and NaN elsewhere
    override_cost: float | None = None  # what `objective` would be higher without them
    _explain: Callable[[Plan, str], Any] | None = None  # it takes further solves, so a solver gives it

    def explain(self, item: str) -> Any:
        """Why this item gets its orders, as `dcopt.explain` gives it."""
        if self._explain is None:
            raise NotApplicableError("this plan is not from dcopt.solve. Call dcopt.explain(plan, item).")
        return self._explain(self, item)

    def __post_init__(self) -> None:
        super().__post_init__()
        notes = [*self.route_notes, *self.notes, *timing_notes(self.model), *sharing_notes(self.model)]
        object.__setattr__(self, "notes", tuple(dict.fromkeys(notes)))

    def _arrays(self) -> dict[str, Array]:
        return super()._arrays() | {"capacity_price": self.capacity_price}

    def _summary(self) -> dict[str, Any]:
        keys: tuple[str, ...] = (
            "status",
            "method",
            "backend",
            "solver",
            "formulation",
            "samples",
            "profit",
            "objective",
            "gap",
        )
        keys += ("gap_bound", "parts", "order_cost", "constraints", "notes")
        keys += () if self.override_cost is None else ("override_cost",)
        return {key: getattr(self, key) for key in keys} | supplier_fields(self)

    def _heading(self) -> str:
        ran = [f"method {self.method}"]
        ran += [f"{self.samples:,} samples"] if self.samples else []
        ran += [f"solver {self.solver}"] if self.solver else []
        ran += [f"through {self.backend}"] if self.backend else []
        ran += [f"gap {self.gap:.0e}"] if self.gap and self.gap > 1e-8 else []
        return f"{'Optimal' if self.status == 'optimal' else 'Feasible'} plan ({', '.join(ran)})"

    @property
    def _free(self) -> Array | bool:
        return self.overrides is None or np.isnan(self.overrides)

    def _blocks(self) -> list[Block]:
        blocks = super()._blocks()
        if self.overrides is not None and self.override_cost is not None:
            held = counted(int(np.sum(~np.isnan(self.overrides))), "override")
            ahead = ", over the periods that its orders last" if plans_ahead(self.model).any() else ""
            blocks.append(f"With {held}, the plan earns {money(self.override_cost)} less than it could{ahead}.")
        if bound := self.gap_bound:
            blocks.append(
                f"With {bound.confidence * 100:g}% confidence, this plan earns at most {money(bound.bound)} per period "
                f"less than the true optimum ({bound.replications} replications)."
            )
        return [*blocks, *(f"Note: {note}" for note in planner_notes(self))]


def order_table(plan: Stocking) -> dict[str, Array]:
    """The order list, by column."""
    model, overrides = plan.model, plan.overrides if isinstance(plan, Plan) else None
    remarks = {
        "check": by_row(plan.warnings, model.shape),
        "override": np.full(model.shape, np.nan) if overrides is None else overrides,
    }
    return order_list(model, plan.orders, outlook(model, plan.levels, plan.orders) | remarks)


def planner_notes(plan: Plan) -> list[str]:
    """The notes that bear on the orders, as those on the route do not."""
    return [*(note for note in plan.notes if note not in plan.route_notes), *whole_units_hint(plan.model, plan.orders)]


def supplier_fields(plan: Stocking) -> dict[str, Any]:
    """The JSON fields that only a model with suppliers' terms, late orders or a warehouse has."""
    wanted = {"fees": has_fees(plan.model), "suppliers": plan.suppliers, "late_orders": plan.late_orders}
    wanted["transfer_cost"] = has_warehouses(plan.model)
    return {key: getattr(plan, key) for key in wanted if wanted[key]}


def _transfers(plan: Stocking) -> list[str]:
    if not has_warehouses(plan.model):
        return []
    cost = f", which cost {money(plan.transfer_cost)} to move" if plan.transfer_cost else ""
    return [f"Transfers: {amount(round(plan.transfers.sum(), 2))} units{cost}"]


def shipped_column(plan: Stocking) -> dict[str, Array]:
    return {"shipped": plan.shipped} if np.any(plan.model.ships_from >= 0) else {}


def _suppliers(plan: Stocking) -> list[Block]:
    if plan.suppliers:
        return [supplier_table(plan.suppliers)]
    table = by_supplier(plan.model, plan.purchases, _MOST_SUPPLIERS)
    return [table] if table and len(table["supplier"]) > 1 else []


def lead_columns(plan: Stocking) -> dict[str, Array]:
    """The lead time that was used and the stock expected on arrival, if anything is on its way; and any cycles."""
    model = plan.model
    delay, periods = (as_at_sources(model, each) for each in (model.delay, order_cycles(model)))
    cycles = {"cycle": periods} if has_terms(model) and periods.max() > 1 else {}
    if not is_timed(model):
        return cycles
    length = days_in(model.period or "")
    days = {"lead_days": np.round(delay * length).astype(int)} if length else {}
    return {"lead_time": delay, **days, **cycles, "projected": plan.projected}


def totals(plan: Stocking) -> Table:
    """A plan summed over items, by channel."""
    wanted = plan.expected_demand.sum(axis=0)
    met = (plan.fill_rate * plan.expected_demand).sum(axis=0)
    return {
        "channel": plan.model.channels,
        "items": plan.model.present.sum(axis=0),
        "items_to_order": (plan.orders > 0).sum(axis=0),
        "total_level": plan.levels.sum(axis=0),
        "total_order": plan.orders.sum(axis=0),
        "order_cost": order_costs(plan.model, plan.orders).sum(axis=0),
        "fill_rate": met / np.where(wanted > 0, wanted, np.nan),
    }
