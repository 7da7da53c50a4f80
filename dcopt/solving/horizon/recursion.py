"""Backward induction on a grid of stock on hand, for the recursion (11) to (13).

V+_t(x) is the maximum over x ≤ y ≤ M of C+(y) + γ E V+_{t+1}.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from dcopt.building.build import assemble
from dcopt.building.document import to_document
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.errors import InfeasibleError, NotApplicableError, SolverError
from dcopt.model.arrival.equivalent import is_timed
from dcopt.model.catalogue import cover_matrix, has_links, has_terms, joint_season
from dcopt.model.constraints import Total
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model, check_model
from dcopt.model.problem import Problem
from dcopt.model.selection import chosen
from dcopt.solving.horizon.stage import Future, Rule, Stage, order_limits, ungrouped
from dcopt.solving.native.decomposition import declined
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
Grids = tuple[Array, Array]

_MARGIN = 8  # cells beyond the covers in use, over which a spline forgets its ends
_SETTLED = 1e-9  # of the problem's stake
_MOST_PERIODS = 20_000


def obstacle(model: Model, *, myopic: bool = False) -> str | None:
    """What in the model the recursion cannot honour, if anything. A `myopic` rule needs no view of later periods."""
    features = {
        "shared stock": has_links(model),
        "an elasticity": is_elastic(model),
        "a lead_time" if model.delay.any() else "stock on_order": is_timed(model),
        next(iter(model.row_terms), "a supplier's fee or min_value"): has_terms(model),
        f"a catalogue of {len(model.items):,} items; it takes one item": len(model.items) > 1,
        f"{len(model.channels)} channels; it takes one or two": len(model.channels) > 2,
        "case_pack" if model.case_pack.any() else "min_order": model.integer,
        f"the term {next(iter(model.terms), '')!r}": bool(model.terms),
    }
    if any(features.values()):
        return next(feature for feature, present in features.items() if present)
    model = ungrouped(model)
    if not myopic and model.base_demand.joint and (tie := _tie(model)):
        return f"joint scenarios together with {tie}, since it takes the two channels' demands as independent"
    on_orders = order_limits(model)
    foreign = list(declined(Problem(model)))  # like the native solver, it knows only levels, covers and shortages
    for name, each in model.constraints.items():
        if name in foreign:
            return f"the constraint {name!r}, a {each.kind} limit"
        ceiling = isinstance(each, Total) and each.min is None and each.row_weights(model).min() >= 0
        if name in on_orders:
            limited = on_orders[name].row_weights(model) > 0
            # A backlog has to be filled at once, which a limit on orders could forbid.
            if not ceiling or limited.sum() != 1 or model.backorder[limited].any():
                return f"the constraint {name!r}; of limits on orders it takes only a max on one lost-sales channel"
        elif on_orders and not ceiling:
            return f"the constraint {name!r} beside a limit on orders, which could put it out of reach"
    return None


def _tie(model: Model) -> str | None:
    """What makes one channel's best level depend on the other's stock. Without it, correlation changes nothing."""
    if np.any(model.stock_effect * (1 - np.eye(len(model.channels)))):
        return "a stock effect between channels"
    for name, each in model.constraints.items():
        if not each.each_row and chosen(model, each.where).sum() > 1:
            return f"the constraint {name!r}"
    return None


def two_channel(model: Model, *, myopic: bool = False) -> Model:
    """The model, with an empty second channel if it has only one. Raises if the recursion cannot honour it."""
    check_model(model)
    if reason := obstacle(model, myopic=myopic):
        raise NotApplicableError(f"planning over several periods cannot honour {reason}. Solve for one period instead.")
    if model.row_season.size:  # of the one item, so they can be its channels'
        model = replace(model, season=joint_season(model)[:, 0], row_season=np.empty(0))
    if len(model.channels) == 2:
        return model
    if model.base_demand.joint:  # of one row, so they are plain samples
        model = replace(model, base_demand=Demand.from_scenarios(model.base_demand.scenarios))
    document = to_document(model)
    document["channels"][f"{model.channels[0]}_none"] = {}
    if "items" not in document:
        document["items"] = {"item": [document.pop("name")], "channel": list(model.channels)}
    return assemble(document)


def reach(model: Model, periods: float) -> Array:
    """The highest level that each channel's grid must hold, judged by the one-period plans."""
    highest = model.lowest[0]
    seen = set()
    for period in range(1, int(min(periods, len(model.season))) + 1):
        if (factors := tuple(model.season[period - 1])) not in seen:
            seen.add(factors)
            current = (
                model.in_period(period) if period == 1 else replace(model.in_period(period), on_hand=np.zeros((1, 2)))
            )
            try:
                levels = optimise(current).levels[0]
            except InfeasibleError as error:
                raise InfeasibleError(f"in period {period}, {error}", error.conflict, error.limits) from None
            highest = np.maximum(highest, np.maximum(levels, Problem(current).size[0] / 2))
    return np.asarray(1.5 * highest)


def grids_for(model: Model, wanted: Array, points: int) -> Grids:
    """Equally spaced stock levels, up to `wanted` or to the highest possible level."""
    tops = np.where(model.highest[0] > 0, np.minimum(wanted, model.highest[0]), wanted)
    return np.linspace(0, tops[0], points), np.linspace(0, tops[1], points)


@dataclass(frozen=True, eq=False)
class Values:
    """The result of a backward pass."""

    first: Stage  # the first period, with all later ones as its future
    rules: list[Rule]  # from the first period on; see `rule`
    table: Array  # V+_1 on the grid
    added: float  # what the skipped periods add to the gain of `first`
    error: float  # from skipping them
    skipped: int  # early periods that repeat the first cycle of `rules`
    cycle: int

    def at(self, levels: Array) -> float:
        """The expected discounted V+ of starting with these two levels."""
        return float(self.first.gain(levels[:1], levels[1:])[0]) + self.added

    def rule(self, period: int) -> Rule:
        """The policy in `period`, counted from 1."""
        at = period - 1
        return self.rules[at % self.cycle if at < self.skipped else at - self.skipped]


def backward(model: Model, horizon: float, grids: Grids, *, myopic: bool = False) -> Values:
    """V+ of the optimal policy or of the myopic one, from the last period to the first.

    Once a whole season changes V+ by the same amount in every state, so does each earlier one, only
    discounted. The pass then ends with a geometric sum, which also gives the infinite horizon.
    """
    cycle = len(model.season)
    mesh = np.meshgrid(*grids, indexing="ij")
    seasons = [model.in_period(period) for period in range(1, int(min(cycle, horizon)) + 1)]
    shortsighted = {tuple(each.season[0]): Stage(each, grids) for each in seasons} if myopic else {}
    last = int(horizon) if math.isfinite(horizon) else cycle * 10**9
    table = np.zeros(mesh[0].shape)
    rules = list[Rule]()
    stake = Problem(model).stake
    before, added, error = None, 0.0, 0.0  # `before` is V+ one season later
    for period in range(last, 0, -1):
        current = seasons[(period - 1) % cycle]
        log.info("recursion, %d periods from the end", last - period + 1)
        stage = Stage(current, grids, _future(current, grids, table))
        rules.append(shortsighted[tuple(current.season[0])].rule if myopic else stage.rule)
        table = stage.gain(*rules[-1](*mesh))
        if (period - 1) % cycle:
            continue
        if before is not None and period > 1 and np.ptp(change := table - before) <= _SETTLED * stake:
            factor = model.discount**cycle
            seasons_left = (period - 1) // cycle if math.isfinite(horizon) else math.inf
            times = seasons_left if factor == 1 else factor * (1 - factor**seasons_left) / (1 - factor)
            added = times * float(change.mean())
            error = times * float(np.ptp(change))
            break
        if len(rules) > _MOST_PERIODS:
            raise SolverError(f"the recursion did not settle within {_MOST_PERIODS:,} periods. Use a shorter horizon.")
        before = table
    return Values(stage, rules[::-1], table + added, added, error, period - 1, cycle)


def _future(model: Model, grids: Grids, table: Array) -> Future:
    """γ E V+((z − ε)+) as a smooth function of the two covers.

    V+ is linear between grid points, so its expectation is exact: a sum of expected leftovers.
    Demands are independent, so two matrix products give it for all pairs of covers at once.
    """
    from scipy import ndimage

    axes, weights = [], []
    for channel, (row, grid) in enumerate(zip(cover_matrix(model)[0], grids, strict=True)):
        corners = row * [grids[0][-1], grids[1][-1]]
        start = np.minimum(corners, 0).sum()
        step = (np.abs(corners).sum() or grid[-1]) / (grid.size - 1)
        covers = start + step * np.arange(-_MARGIN, grid.size + _MARGIN)
        demand = model.demand.take(np.array([channel]))
        spare = (covers[:, None] - grid[:-1])[..., None]
        above = (spare - demand.mean + demand.shortage(spare))[..., 0]  # E(leftover − grid point)+
        ramps = -np.diff(above, axis=1, append=0) / grid[1]  # the last one goes on past the grid
        weights.append(-np.diff(ramps, axis=1, prepend=1, append=0))
        axes.append((covers[0], step))
    spline = ndimage.spline_filter(model.discount * weights[0] @ table @ weights[1].T, mode="mirror")

    def future(*covers: Array) -> Array:
        places = np.array([(cover - start) / step for cover, (start, step) in zip(covers, axes, strict=True)])
        return np.asarray(ndimage.map_coordinates(spline, places, prefilter=False, mode="mirror"))

    return future


def optimal_values(model: Model, horizon: float, points: int) -> Values:
    """The backward pass, on a grid that is widened until no period wants stock beyond it."""
    wanted = reach(model, horizon)
    for _ in range(20):
        grids = grids_for(model, wanted, points)
        values = backward(model, horizon, grids)
        tops = np.array([grid[-1] for grid in grids])
        cramped = (np.max([rule.target for rule in values.rules], axis=0) > 0.9 * tops) & (tops < model.capacity[0])
        if not cramped.any():
            return values
        wanted = np.where(cramped, 2 * wanted, wanted)
    raise SolverError("the recursion wants ever more stock. Give each channel a capacity.")
