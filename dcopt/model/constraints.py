"""The kinds of constraint. Each lowers itself to rows once, for all back ends, and evaluates itself.

A new kind needs a class here and a place in `KINDS`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

import numpy as np

from dcopt.common.display import amount
from dcopt.common.lazy import sparse
from dcopt.common.tolerances import FEASIBILITY, ROUNDING, SNAP, ZERO_LIMIT
from dcopt.common.values import LARGEST, Array, Frozen, keyed, number
from dcopt.errors import InfeasibleError, InputError, NotApplicableError, choose, keyword, located
from dcopt.model import profit
from dcopt.model.catalogue import Catalogue, first_row, is_source, served
from dcopt.model.elastic.power import covers_for, per_scale, scales, stands_alone
from dcopt.model.limit import SIGN, Constraint, Setting
from dcopt.model.rows import SCALE, Role, Rows, Side, Variables, hinges, on_scale, pick, sums, total
from dcopt.model.selection import Groups, chosen, weights_of
from dcopt.model.sharing import promises
from dcopt.model.sharing.pools import scenario_rows, scenario_shortages
from dcopt.model.supply import cycle_fill
from dcopt.model.supply.fees import SAVED, saves
from dcopt.model.supply.tariff import unit_savings

_SHARED = "_shared"  # ends the name of a promise's rows for shared stock


@dataclass(frozen=True, kw_only=True)
class Total(Constraint):
    """A weighted sum of levels, or of orders: one sum, or one for each value of the column `by`."""

    on: str = "levels"
    by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "on", choose("on", self.on, ("levels", "orders")))

    @abstractmethod
    def row_weights(self, model: Catalogue) -> Array: ...

    def _start(self, model: Catalogue) -> Array | float:
        """The level from which the sum is counted."""
        return model.on_hand if self.on == "orders" else 0.0

    def _counts_savings(self, model: Catalogue) -> bool:
        """Whether what price breaks save comes off the sum."""
        return False

    def _terms(self, model: Catalogue, quantities: Array) -> Array:
        """What each row adds, with these levels or orders."""
        saved = unit_savings(model, quantities) * chosen(model, self.where) if self._counts_savings(model) else 0
        return np.asarray((self.row_weights(model) - saved) * quantities)

    def on_single_rows(self, model: Catalogue) -> Iterator[tuple[Side, Array, Array]]:
        groups = self.groups(model)
        lowest = self._terms(model, np.full(model.shape, LARGEST)) / LARGEST
        for side, limits in self.bounds(groups).items():
            of_rows = np.append(limits, np.inf)[groups.codes]
            yield side, np.nan_to_num(of_rows, posinf=0, neginf=0), lowest * np.isfinite(of_rows)

    def crowded(self, model: Catalogue, stock: Array, orders: Array) -> Array:
        groups = self.groups(model)
        sums = groups.sum(self._terms(model, orders if self.on == "orders" else stock + orders))
        passed = sums > self.bounds(groups).get("max", np.inf)
        return np.asarray(np.append(passed, False)[groups.codes] & (self.row_weights(model) > 0))

    def check(self, model: Catalogue) -> None:
        super().check(model)
        self.row_weights(model)

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        weights, groups = self.row_weights(problem.model), self.groups(problem.model)
        offsets = groups.sum(weights * self._start(problem.model))
        for side, limits in self.bounds(groups).items():
            limited = groups.only(given := np.isfinite(limits))
            terms = {"level": sums(limited.codes, len(limited), SIGN[side] * weights)}
            if self._counts_savings(problem.model):
                terms[SAVED] = sums(limited.codes, len(limited), np.full(weights.shape, -SIGN[side]))
            bound = SIGN[side] * (limits + offsets)[given]
            yield Rows(
                f"{name}_{side}",
                terms,
                bound,
                limit=(name, side),
                groups=limited.labels,
                role=Role.TOTAL,
                limit_size=np.abs(limits[given]),
            )

    def values(self, problem: Setting, levels: Array) -> Array:
        model = problem.model
        return self.groups(model).sum(self._terms(model, levels - self._start(model)))

    def scale(self, problem: Setting, levels: Array) -> Array:
        model = problem.model
        return self.groups(model).sum(np.abs(self.row_weights(model) * (levels - self._start(model))))

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array | float:
        # If bounds alone use up the limit, as with a budget of zero, it can move one way only and has no slope.
        model = problem.model
        free = ((levels != model.lowest) & (levels != model.highest)).ravel()
        if rows.bound.size == 1 and free[rows.terms["level"].indices].any():
            return 1.0
        orders = levels - model.on_hand
        values = {"level": levels.ravel(), SAVED: np.ravel(orders * unit_savings(model, orders))}
        used_up = (rows.magnitude({"level": free}) == 0) & (rows.slack(values) <= ZERO_LIMIT * rows.magnitude(values))
        return np.where(used_up, np.nan, 1.0)


@dataclass(frozen=True, kw_only=True)
class Budget(Total):
    """Limits cost × level, summed over the chosen rows.

    min, max: in money. With `by`, one number for all groups, or a mapping by group.
    where: chooses rows, as {column: a value or a list}; "item" and "channel" are columns too.
    on: "levels", or "orders" for what the purchases cost after price breaks.
    by: a column, "item" or "channel", for a limit on each of its values.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=15_000, on="orders"))
    >>> round(dcopt.solve(model).order_cost)
    15000
    """

    kind = "budget"

    def _counts_savings(self, model: Catalogue) -> bool:
        return self.on == "orders" and saves(model)

    def row_weights(self, model: Catalogue) -> Array:
        paid = (model.supplied_by < 0) | (self.on != "orders")  # a transfer buys nothing
        return np.where(chosen(model, self.where) & paid, model.cost, 0.0)


@dataclass(frozen=True, kw_only=True)
class Linear(Total):
    """Limits weights × level, summed over the chosen rows.

    min, max: in the unit of the weights. With `by`, one number for all groups, or a mapping by group.
    where: chooses rows, as {column: a value or a list}; "item" and "channel" are columns too.
    on: "levels" or "orders".
    by: a column, "item" or "channel", for a limit on each of its values.
    weights: per unit of stock: a number, a column's name, or a mapping by channel in which a missing one weighs 0.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(space=dcopt.Linear(weights={"store": 2}, max=1000))
    >>> round(dcopt.solve(model).levels[0, 0])
    500
    """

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

    min, max: chances between 0 and 1.
    where: chooses rows, as {column: a value or a list}; "item" and "channel" are columns too.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(promise=dcopt.ServiceLevel(min=0.99))
    >>> dcopt.solve(model).service_level.round(2)
    array([[0.99, 0.99]])
    """

    kind = "service_level"
    span = (0, 1)

    @property
    def each_row(self) -> bool:
        return True

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        promised, shared = _promised(problem.model, self.where), promises.levers(problem.model) >= 0
        for side, limit in self.limits():
            if limit == (0 if side == "min" else 1):
                continue
            if (positions := np.flatnonzero(promised & ~shared)).size:
                yield _promise(name, side, limit, positions, problem)
            if side == "max" and np.any(promised & shared):
                raise NotApplicableError(
                    f"{name} has a max, but {first_row(problem.model, promised & shared)[1]} shares stock, where only "
                    "a min can be kept. Leave that row out with where."
                )
        if self.min:
            yield from _shared_promise(name, promised & shared, self._holds(self.min), problem)

    @staticmethod
    def _holds(limit: float) -> promises.Holds:
        return lambda figures: figures.service >= limit - ROUNDING

    def is_restricted(self, model: Catalogue) -> bool:
        return promises.is_restricted(model, _promised(model, self.where))

    def values(self, problem: Setting, levels: Array) -> Array:
        values = profit.service_levels(problem.model, levels)
        values = np.where(served(problem.model).closed, np.clip(values, self.min, self.max), values)
        return np.asarray(values[..., chosen(problem.model, self.where)])

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array:
        assert rows.limit is not None
        assert rows.positions is not None
        if rows.name.endswith(_SHARED):
            return _shared_slope(self, problem, rows, self._holds)
        demand, limit = served(problem.model).demand.take(rows.positions), getattr(self, rows.limit[1])
        step = max(1e-4 * min(limit, 1 - limit), ROUNDING) if 0 < limit < 1 else 1e-8
        low, high = max(limit - step, 0), min(limit + step, 1)
        below = demand.quantile(low)
        above = demand.quantile(high)
        # Demand with a step at zero may be smooth at the limit. There F gives the chances back.
        smooth = np.abs(demand.cdf(below) - low) + np.abs(demand.cdf(above) - high) < 1e-3 * step
        stretch = np.ravel(scales(problem.model, levels) * _steeper(problem.model))[rows.positions]
        return np.where(demand.discrete & ~smooth, np.nan, stretch * (above - below) / (high - low))


def _steeper(model: Catalogue) -> Array:
    """How much further a promise moves the cover of a row that stands alone, since more stock draws more demand."""
    return np.asarray(1 / (1 - model.elasticity * stands_alone(model)))


def _promised(model: Catalogue, where: Mapping[str, Any] | None) -> Array:
    """The chosen rows that can order today. No order could keep a promise for the others."""
    return np.asarray(chosen(model, where) & ~np.asarray(served(model).closed))


def _shared_covers(promised: Array, holds: promises.Holds, problem: Setting) -> Array:
    return promises.least_covers(problem.model, promised, holds, problem.around, problem.size)


def _shared_promise(name: str, promised: Array, holds: promises.Holds, problem: Setting) -> Iterator[Rows]:
    """Bounds on covers, for rows that share stock."""
    if not promised.any():
        return
    covers = _shared_covers(promised, holds, problem)
    if np.any(covers == np.inf):
        row = first_row(problem.model, covers == np.inf)[1]
        raise InfeasibleError(f"{name} cannot hold at any level of {row}; {name} must be lower.", [name])
    at = np.flatnonzero(covers > -np.inf)
    terms = {"cover": pick(at, covers.size)}
    yield Rows(f"{name}{_SHARED}", terms, covers.flat[at], positions=at, limit=(name, "min"), role=Role.LEAST_COVER)


def _shared_slope(promise: Constraint, problem: Setting, rows: Rows, holds: Callable[[float], promises.Holds]) -> Array:
    """By a difference. It is NaN at a step of discrete demand, and for a corner, which would move otherwise."""
    model, step = problem.model, 1e-4 * (1 - promise.min)
    if promise.is_restricted(model) or not step:
        return np.full(rows.bound.size, np.nan)
    promised = _promised(model, promise.where) & (promises.levers(model) >= 0)
    slope = (_shared_covers(promised, holds(promise.min + step), problem).ravel()[rows.positions] - rows.bound) / step
    return np.where((slope > 0) & np.isfinite(slope), slope, np.nan)


def _promise(name: str, side: Side, limit: float, positions: Array, problem: Setting, ending: str = "") -> Rows:
    """Bounds on the covers at these positions, which keep the chance of no shortage on one side of `limit`."""
    model, demand = problem.model, served(problem.model).demand.take(positions)
    edge = covers_for(model, positions, demand.quantile(limit))
    if side == "max":  # stay just short of the step that would pass the limit
        step = covers_for(model, positions, demand.quantile(min(limit + 1e-12, 1)))
        edge = np.where(demand.discrete, step - 1e-5 * problem.size.ravel()[positions], edge)
    else:  # very skewed demand has quantiles so small that a plan would take them for rounding, and stock nothing
        least = (20 if model.integer else 2) * SNAP * problem.size.ravel()[positions]
        edge = np.where(edge > 0, np.maximum(edge, least), edge)
    if not np.isfinite(edge).all():
        row = model.label(positions[np.argmin(np.isfinite(edge))])
        raise InfeasibleError(
            f"{name} ({side} {amount(limit)}) cannot hold, because demand for {row} has no bound; "
            f"{name} must be {'below 1' if side == 'min' else 'above 0'}.",
            [name],
        )
    terms = {"cover": pick(positions, model.present.size, SIGN[side])}
    role = Role.LEAST_COVER if side == "min" else Role.MOST_COVER
    rows = Rows(f"{name}_{side}{ending}", terms, SIGN[side] * edge, positions=positions, limit=(name, side), role=role)
    return on_scale(rows, problem.scaled & ~stands_alone(model))


@dataclass(frozen=True, kw_only=True)
class FillRate(Constraint):
    """Limits the share of expected demand met from stock in each chosen row: L ≤ (1 − min) E D.

    min: a share between 0 and 1.
    max: not allowed.
    where: chooses rows, as {column: a value or a list}; "item" and "channel" are columns too.
    aggregate: sum both sides over the chosen rows.
    by: with `aggregate`, a column, "item" or "channel", for a limit on each of its values.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(promise=dcopt.FillRate(min=0.999, where={"channel": "online"}))
    >>> print(dcopt.solve(model).fill_rate[0, 1].round(3))
    0.999
    """

    aggregate: bool = False
    by: str | None = None
    kind = "fill_rate"
    span = (0, 1)
    concave = True

    def __post_init__(self) -> None:
        if not isinstance(self.aggregate, bool | np.bool_):
            raise InputError(f"aggregate must be true or false, not {self.aggregate!r}.")
        if self.by is not None and not self.aggregate:
            raise InputError("by needs aggregate = true here; without it, a fill rate holds for each row already.")
        super().__post_init__()

    @property
    def each_row(self) -> bool:
        return not self.aggregate

    @staticmethod
    def _holds(limit: float) -> promises.Holds:
        return lambda figures: figures.short <= (1 - limit + ROUNDING) * np.maximum(figures.wanted, 0)

    def is_restricted(self, model: Catalogue) -> bool:
        promised = _promised(model, self.where)
        if self.each_row:
            return promises.is_restricted(model, promised)
        return not promises.totals_are_exact(model, self._open_groups(model).codes)

    def _open_groups(self, model: Catalogue) -> Groups:
        groups = self.groups(model)
        return replace(groups, codes=np.where(_promised(model, self.where), groups.codes, -1))

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        model, groups = problem.model, self._open_groups(problem.model)
        rates = self.bounds(groups)["min"]
        shared = (promises.levers(model) >= 0) & (groups.codes >= 0)
        for rate in np.unique(rates[(rates == 1) | (rates > 0) & self.each_row]).tolist():
            apart = shared & (rates[groups.codes] == rate)
            yield from _shared_promise(name, apart, self._holds(rate), problem)
            groups = replace(groups, codes=np.where(apart, -1, groups.codes))
        # No shortage at all is a service level of 1, which needs no approximation.
        if (full := np.flatnonzero(np.append(rates == 1, False)[groups.codes])).size:
            yield _promise(name, "min", 1, full, problem, "_full" if groups.labels else "")
        if not (given := (rates > 0) & (rates < 1)).any():
            return
        limited, rest, positions = groups.only(given), 1 - rates[given], None
        mixed = np.broadcast_to(served(model).mixed, model.shape)
        if self.aggregate:
            each = sums(limited.codes, len(limited), np.ones(problem.size.shape))
            each, short, on_levels, constant = promises.for_totals(model, each, problem.around, problem.demand)
        else:
            mixed = mixed | stands_alone(model)  # there a fill rate is a bound on the cover
            if (long := np.flatnonzero((limited.codes == 0) & mixed)).size:
                least = covers_for(model, long, cycle_fill.least_covers(model, long, rest[0]))
                terms = {"cover": pick(long, mixed.size)}
                rows = Rows(f"{name}_cycle", terms, least, positions=long, limit=(name, "min"), role=Role.LEAST_COVER)
                yield on_scale(rows, problem.scaled & ~stands_alone(model))
            if not (positions := np.flatnonzero((limited.codes == 0) & ~mixed)).size:
                return
            each, rest = pick(positions, problem.size.size), np.full(positions.size, rest[0])
            short, on_levels, constant = each, 0 * each, np.zeros(positions.size)
        allowed = sparse.csr_array(
            (np.repeat(rest, np.diff(each.indptr)) * each.data, each.indices, each.indptr), each.shape
        )
        terms = {"level": allowed - on_levels, "cover": -allowed, "shortage": -short}
        if self.aggregate and (long := np.flatnonzero((short.sum(axis=0) > 0) & mixed.ravel())).size:
            yield on_scale(cycle_fill.chords("missed", model, long, problem.size), problem.scaled)
            terms |= {"shortage": -short @ sparse.diags_array(1.0 * ~mixed.ravel()), "missed": -short[:, long]}
        mean = profit.mean_served(model, problem.demand)
        bound = constant - allowed @ np.ravel(mean * ~problem.scaled)
        if problem.scaled.flat[allowed.indices].any():
            terms[SCALE] = allowed @ sparse.diags_array(np.ravel(mean * problem.scaled))
        role = Role.TOTAL if self.aggregate else Role.FILL_RATE
        yield Rows(
            f"{name}_min", terms, bound, positions=positions, limit=(name, "min"), groups=limited.labels, role=role
        )

    def values(self, problem: Setting, levels: Array) -> Array:
        short, wanted, base = self._quantities(problem, levels)
        gone = (wanted <= short) & (np.maximum(short, -wanted) < 1e-6 * base)  # no demand, but for rounding
        return np.where(gone, 1.0, profit.share_met(short, wanted))

    def scale(self, problem: Setting, levels: Array) -> Array:
        # Where other stock draws nearly all demand away, the share is a ratio of rounding errors.
        short, wanted, base = self._quantities(problem, levels)
        left = np.maximum(short, np.abs(wanted))
        return np.maximum(np.divide(base, left, out=np.ones(left.shape), where=left > 0), 1)

    def tolerance(self, problem: Setting, levels: Array, limits: Array) -> Array:
        return np.asarray(FEASIBILITY * np.abs(limits) * self.scale(problem, levels))

    def binds_within(self, problem: Setting, levels: Array) -> Array | float:
        chords = self.aggregate and np.any(served(problem.model).mixed)
        unmet = 1 - self.values(problem, levels)
        return np.asarray(super().binds_within(problem, levels) + chords * cycle_fill.CHORD_ERROR * unmet)

    def _quantities(self, problem: Setting, levels: Array) -> list[Array]:
        """Expected shortage, demand and base demand: of each chosen row, or summed over each group."""
        model, demand = problem.model, problem.demand
        short, wanted = profit.expected_shortage(model, levels, demand), profit.expected_demand(model, levels, demand)
        bounded = (promises.levers(model) >= 0) | stands_alone(model)
        if self.each_row and demand is not model.demand and bounded.any():  # least covers are not sampled
            own = profit.figures(model, levels)
            short, wanted = np.where(bounded, own.short, short), np.where(bounded, own.wanted, wanted)
        if not self.aggregate and np.any(served(model).mixed):
            long = served(model).mixed & (promises.levers(model) < 0)
            scale = scales(model, levels)
            covers = per_scale(profit.cover(model, levels), scale)
            wanted = np.where(long, scale * cycle_fill.demand_at(model, covers), wanted)
        rows = (
            np.where(served(model).closed, 0, short),
            np.where(served(model).closed, 0, wanted),
            profit.mean_served(model, demand),
        )
        if self.aggregate:
            return list(map(self._open_groups(model).sum, rows))
        return [each[..., chosen(model, self.where)] for each in rows]

    def bound_slope(self, problem: Setting, levels: Array, rows: Rows) -> Array | float:
        if rows.name.endswith(_SHARED):
            return _shared_slope(self, problem, rows, self._holds) if self.each_row else np.nan
        model = problem.model
        wanted = profit.own_figures(model, levels, problem.demand).wanted
        if rows.role is Role.LEAST_COVER:
            risk = (1 - profit.service_levels(model, levels)) / _steeper(model)
            return np.asarray(np.ravel(wanted / np.where((risk > 0) & (self.min != 1), risk, np.nan))[rows.positions])
        covered = abs(rows.terms["cover"].sign())
        slope, base = (covered @ each.ravel() for each in (wanted, profit.mean_served(model, problem.demand)))
        return np.where(slope > 1e-9 * base, slope, 0.0)


@dataclass(frozen=True, kw_only=True)
class CVaR(Constraint):
    """Limits the mean of total profit over the worst scenarios.

    min: the floor, in money per period.
    max: not allowed.
    where: chooses rows, as {column: a value or a list}; "item" and "channel" are columns too.
    tail: the share of scenarios that count as the worst, such as 0.05.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(risk=dcopt.CVaR(min=0, tail=0.1))
    >>> dcopt.solve(model, samples=100).constraints["risk"].met
    True
    """

    tail: float
    kind = "cvar"
    needs_scenarios = True
    concave = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number("tail", self.tail) <= 1:
            raise InputError(f"tail must be above 0 and at most 1, not {self.tail}. For the worst 5%, write 0.05.")

    def _counted(self, model: Catalogue) -> Array:
        """A warehouse's row prices later periods. What it earns and costs today is counted with its stores."""
        return np.asarray(chosen(model, self.where) & ~is_source(model.supplied_by))

    def rows(self, name: str, problem: Setting) -> Iterator[Rows]:
        # Rockafellar and Uryasev: CVaR is the largest value of t − E(t − profit)+ / tail.
        earned, needed, weights, _, pooled = problem.uncertain_profit
        mask, n = self._counted(problem.model), earned.shape[-1]
        remedy = f"Use fewer samples, or narrow the constraint {name!r} with where."
        short = hinges("short", needed.reshape(*mask.shape, -1), np.flatnonzero(mask), problem.size, remedy)
        yield on_scale(short, problem.scaled)

        money = np.full(1, self.scale(problem, problem.size))
        certain = problem.certain_profit.within(mask.ravel())
        terms = {key: total(each) for key, each in certain.gains.items()} | {"sure": total(-np.ones(1))}
        constant = np.full(1, np.sum(certain.constant))
        yield Rows(
            "sure_sum", terms, -constant, equal=True, variables=(Variables("sure", money),), role=Role.DEFINITION
        )

        every = pick(np.zeros(n, int), 1)
        lost = sparse.kron(total(-weights[mask]), sparse.eye_array(n), format="csr")
        terms = {"below": pick(np.arange(n), n), "cutoff": -every, "sure": every, "short": lost}
        for at, (pools, homes, costs) in enumerate(pooled):
            yield from scenario_rows(f"pooled{at}", pools, homes, problem.size, remedy)
            terms[f"pooled{at}"] = sparse.kron(total(-costs * mask.flat[homes]), sparse.eye_array(n), format="csr")
        if (scaled := mask & problem.scaled).any():
            terms[SCALE] = sparse.csr_array(earned[scaled].T) @ pick(np.flatnonzero(scaled), mask.size)
        yield Rows(
            "below_floor",
            terms,
            -earned[mask & ~scaled].sum(axis=0),
            variables=(Variables("cutoff", money), Variables("below", money.repeat(n), lower=0)),
            role=Role.DEFINITION,
        )
        terms = {"cutoff": total(np.ones(1)), "below": total(np.full(n, -1 / (n * self.tail)))}
        yield Rows(f"{name}_min", terms, np.array([self.min]), limit=(name, "min"), limit_size=np.abs([self.min]))

    def values(self, problem: Setting, levels: Array) -> Array:
        earned, needed, weights, _, pooled = problem.uncertain_profit
        mask = self._counted(problem.model)
        scale = np.broadcast_to(scales(problem.model, levels), mask.shape)[mask]
        covers = profit.cover(problem.model, levels)[mask]
        short = np.maximum(scale[:, None, None] * needed[mask] - covers[:, None, None], 0)
        totals = scale @ earned[mask] - np.tensordot(weights[mask], short, 2)
        totals -= sum((costs * mask.flat[homes]) @ scenario_shortages(pools, levels) for pools, homes, costs in pooled)
        totals = np.sort(totals + problem.certain_profits(levels)[mask].sum())
        shares = np.clip(self.tail * totals.size - np.arange(totals.size), 0, 1)
        return np.array([shares @ totals / shares.sum()])

    def scale(self, problem: Setting, levels: Array) -> float:
        return float(np.sum(problem.unit_stakes * problem.size, where=chosen(problem.model, self.where))) or 1.0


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
