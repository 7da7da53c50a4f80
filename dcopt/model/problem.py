"""What is optimised: a model under its own distributions, or under scenarios drawn from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.lazy import sparse
from dcopt.common.tolerances import LEAST_EXTENT, LEAST_YARDSTICK, ROUNDING, SNAP
from dcopt.common.values import Array, count, in_packs, times
from dcopt.demand.demand import Demand
from dcopt.errors import InputError, NotApplicableError, choose
from dcopt.model import profit
from dcopt.model.arrival import risk
from dcopt.model.arrival.equivalent import as_given, at_arrival, at_true_costs
from dcopt.model.arrival.models import Cycle
from dcopt.model.catalogue import cover_matrix, first_row, has_links, to_source
from dcopt.model.elastic.power import Curve, is_elastic, scaled_shortage, scales
from dcopt.model.elastic.typical import typical_levels
from dcopt.model.limit import Uncertain
from dcopt.model.model import Model, check_model
from dcopt.model.rows import CORE, SCALE, SHIFT, Matrix, Role, Rows, owned_by, rows_of_entries
from dcopt.model.sampling import (
    DEFAULT_SAMPLES,
    SAMPLINGS,
    drawn,
    of_one_period,
    sample,
)
from dcopt.model.scenarios import MOST_SAMPLED_VALUES
from dcopt.model.sharing.pools import Pooled
from dcopt.model.sharing.shipping import SHIPPING, Shipping
from dcopt.model.supply.fees import SAVED
from dcopt.model.terms import PAPERS_TERMS, LinearForm, Margin, Straight

_FAINT = 1e-9  # too little to move a figure of four digits
_LEVELS_PER_SIZE = 4  # so that a typical level lies well inside the first box and trust region, of 16 sizes


class Relaxed(NamedTuple):
    """The optimum without the promises that are `restricted`, and the most that any plan can earn."""

    levels: Array
    bound: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and the demand that the solver sees. A model with lead times is replaced by its equivalent without."""

    model: Model
    scenarios: Array | None = None
    # δ in each scenario, if there is a lead time. The equivalent model has the true shortage and leftover, but its
    # demand is short by δ and its profit by m δ. Both average to nothing, so only single scenarios need them.
    surprises: Array | None = None
    # Where orders live longer than a period, `scenarios` are of the objective's mixture, and these are of the period.
    period_scenarios: Array | None = None
    paths: Uncertain | None = None  # for a limit on risk, where a cycle has several periods
    relaxed: Relaxed | None = None
    decided: tuple[str, ...] = ()  # SCALE or SHIFT, where a user's own variables give them

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", at_arrival(self.model))

    @classmethod
    def of(
        cls,
        model: Model,
        samples: int | None = None,
        scenarios: ArrayLike | None = None,
        seed: int = 0,
        sampling: str = "stratified",
        *,
        sampled: bool = False,
    ) -> Problem:
        """The problem that a user's options describe. `sampled` asks for scenarios even if none are given."""
        check_model(model)
        seed, sampling = count("seed", seed, 0), choose("sampling", sampling, SAMPLINGS)
        if scenarios is not None and samples is not None:
            raise InputError("samples and scenarios are both given. Give one of them.")
        risky = any(each.needs_scenarios for each in model.constraints.values())
        if scenarios is None and samples is None and not (sampled or risky):
            return cls(model)
        if isinstance(arrival := at_arrival(model), Cycle) and arrival.mixed.any():
            if scenarios is not None:
                raise NotApplicableError(
                    "scenarios are of one period, but today's orders must last several. Make them the model's demand "
                    "in every period, with model.with_demand."
                )
            mixed = sample(arrival, DEFAULT_SAMPLES if samples is None else samples, seed=seed, sampling=sampling)
            if (periods := int(arrival.outcomes.cycles.max())) > 1 and not risky:
                return cls(model, mixed)
            first, surprises = of_one_period(as_given(model), samples, None, seed, sampling)
            if periods == 1:
                return cls(model, mixed, surprises, first)
            if periods * first.size > MOST_SAMPLED_VALUES:
                raise InputError(
                    f"paths of {periods} periods pass the limit of {MOST_SAMPLED_VALUES:,} values. Use fewer samples."
                )
            draw = partial(drawn, n=first.shape[-1], rng=np.random.default_rng([seed, 2]), sampling=sampling)
            return cls(model, mixed, paths=risk.of_cycles(arrival, first, surprises, draw))
        return cls(model, *of_one_period(model, samples, scenarios, seed, sampling))

    def with_only(self, constraints: Mapping[str, Any]) -> Problem:
        """The same problem under other constraints."""
        other = replace(self, model=replace(self.model, constraints=constraints))
        vars(other).update(demand=self.demand, size=self.size)  # so that scenarios are sorted once
        return other

    def with_objective(self, gains: Mapping[str, Array]) -> Problem:
        """The same constraints, under these gains on levels, covers and shortages.

        They are scaled to the stakes. A faint cost on stock settles what they leave open.
        """
        other = self.with_only(self.model.constraints)
        worth = self.stake / (sum(np.abs(gain) @ self.extent.ravel() for gain in gains.values()) or 1.0)
        faint = (_FAINT if gains else 1.0) * self.unit_stakes.ravel()
        settling = LinearForm({"level": -faint, "cover": 0 * faint, "shortage": 0 * faint})
        vars(other)["objective"] = settling + LinearForm({name: worth * gain for name, gain in gains.items()})
        return other

    def in_fractions(self, where: Array | None = None) -> Problem:
        """The same problem with no case packs or minimum orders; or with no case packs in the rows of a mask."""
        model = self.model
        if where is None:
            return replace(self, model=replace(model, case_pack=0 * model.case_pack, min_order=0 * model.min_order))
        return replace(self, model=replace(model, case_pack=np.where(where, 0, model.case_pack)))

    @cached_property
    def demand(self) -> Demand:
        if self.scenarios is None:
            return self.model.demand
        return Demand.jointly(self.scenarios) if self._shipping else Demand.from_scenarios(self.scenarios)

    @cached_property
    def scaled(self) -> Array:
        """The rows whose base demand is multiplied by the variable `scale`."""
        return np.asarray(self.model.present if SCALE in self.decided else self.model.elasticity > 0)

    @property
    def moves(self) -> tuple[str, ...]:
        """The names of the variables that move base demand."""
        return (SCALE,) if is_elastic(self.model) else self.decided

    @cached_property
    def curve(self) -> Curve:
        """The scale that each level gives. Below the smallest order, or below rounding, there is no level but 0."""
        model = self.model
        smallest = np.maximum(in_packs(model.min_order, model.case_pack), model.case_pack) * (model.on_hand == 0)
        usual = np.where(model.elasticity > 0, model.usual_level, 1)
        least = np.maximum(smallest, (20 if model.integer else 2) * SNAP * self.extent)
        return Curve(model.elasticity, usual, np.where(model.lowest > 0, np.minimum(least, model.lowest), least))

    @cached_property
    def typical_levels(self) -> Array:
        """Of the elastic rows."""
        return typical_levels(self.model)

    @property
    def _shipping(self) -> Shipping | None:
        return term if isinstance(term := self.model.terms.get(SHIPPING), Shipping) else None

    @property
    def pooled(self) -> Pooled | None:
        """What the variables `shortage` stand for, if any row ships from another."""
        return self._shipping.pooled(self.model, self.demand) if self._shipping else None

    @cached_property
    def pooled_by_scenario(self) -> Pooled | None:
        return self._shipping.pooled(self.model, self.demand, by_scenario=True) if self._shipping else None

    @cached_property
    def restricted(self) -> list[str]:
        """The constraints whose rows ask more than they do, since they are not convex."""
        shared = bool(profit.sharing(self.model))
        return [name for name, each in self.model.constraints.items() if shared and each.is_restricted(self.model)]

    @property
    def around(self) -> Array:
        """The levels near which they are kept."""
        return self.relaxed.levels if self.relaxed else self.with_ample_sources(self.model.lowest)

    def with_ample_sources(self, levels: Array) -> Array:
        """The levels, with each source's so high that its pool is never short."""
        pooled = to_source(self.size, self.model.ships_from)
        return np.asarray(np.minimum(levels + 2 * (pooled + self.size) * (pooled > 0), self.model.highest))

    @property
    def at_true_costs(self) -> Model:
        """The model without the weight of looking ahead, which no single scenario's profit bears."""
        return at_true_costs(self.model)

    @property
    def one_period(self) -> Array:
        """Scenarios of base demand in the period of arrival, for what concerns the profit of single scenarios."""
        if isinstance(self.model, Cycle) and self.model.outcomes.cycles.max() > 1:
            raise NotApplicableError(
                f"a scenario is one period, but {first_row(self.model, self.model.outcomes.cycles > 1)[1]} has a cycle "
                "of several. So there is no figure by scenario. For a floor on risk, use a cvar constraint."
            )
        if self.scenarios is None:
            raise InputError("there are no scenarios. Give samples or scenarios to formulate, or to solve.")
        return self.scenarios if self.period_scenarios is None else self.period_scenarios

    @property
    def by_scenario(self) -> Model:
        """The model at true costs, for a plugin's profit in each scenario."""
        if has_links(as_given(self.model)):
            raise NotApplicableError(
                "scenario_profit does not follow stock that channels share. For a floor on risk, use a cvar "
                "constraint. To ship in your own program, leave out ships_from."
            )
        return self.at_true_costs

    @cached_property
    def uncertain_profit(self) -> Uncertain:
        """What differs between scenarios."""
        if self._shipping and self.paths:
            raise NotApplicableError(
                "a cvar limit cannot follow order cycles where a row with stock of its own ships from another. "
                "Give that row capacity = 0, or remove its ships_from."
            )
        if self.paths and is_elastic(self.model):
            raise NotApplicableError(
                "a cvar limit cannot follow an elasticity through order cycles of several periods. Use a stock_effect "
                "in its place, or remove the limit."
            )
        found = self.paths or risk.of_one_period(self.at_true_costs, self.one_period, self.surprises)
        if self._shipping is None:
            return found
        true, shipping = self.at_true_costs, self._shipping_at_true_costs
        earned = found.earned + shipping.bonus[:, :, None] * self.one_period
        pooled = shipping.pooled(true, Demand.jointly(self.one_period), by_scenario=True)
        losses = tuple(
            (part, at := pooled.positions(part), pooled.share[part.number] * shipping.weights.flat[at])
            for part in pooled.parts
        )
        return found._replace(earned=earned, weights=shipping.own_weights[:, :, None], pooled=losses)

    @cached_property
    def _shipping_at_true_costs(self) -> Shipping:
        return Shipping.of(self.at_true_costs, as_given(self.model))

    @cached_property
    def _certain(self) -> Model:
        """The model at true costs, with only that part of shipping which is alike in every scenario."""
        true = self.at_true_costs
        if self._shipping is None:
            return true
        gain = times(true.stock_effect.swapaxes(1, 2), self._shipping_at_true_costs.bonus)
        return replace(true, terms={**true.terms, SHIPPING: Straight(gain, 0 * gain)})

    @property
    def samples(self) -> int | None:
        return None if self.scenarios is None else self.scenarios.shape[-1]

    @cached_property
    def exhaustive(self) -> bool:
        """Whether the scenarios are all of the model's own, so that they carry no error of sampling."""
        own = self.model.demand
        return self.scenarios is not None and own.joint and np.array_equal(self.scenarios, own.scenarios)

    def windfall(self, rows: Array) -> Array | float:
        """Σ m δ in each scenario, over these positions of the flattened (items, channels) array."""
        if self.surprises is None:
            return 0.0
        return np.asarray(self.model.margin.ravel()[rows] @ self.surprises[np.unravel_index(rows, self.model.shape)])

    @cached_property
    def size(self) -> Array:
        """The size of each row's demand; or of its level, where an elasticity lifts that far above demand."""
        if not is_elastic(self.model):
            return self.base_size
        levels = self.typical_levels
        size = np.maximum(self.base_size * scales(self.model, levels), levels / _LEVELS_PER_SIZE)
        return np.where(self.scaled & (size > 0), size, self.base_size)

    @cached_property
    def base_size(self) -> Array:
        """The size of each row's base demand."""
        ends = self.demand.quantile(np.array([0.01, 0.99])[:, None, None])
        size = np.maximum(np.abs(ends).max(axis=0), np.abs(self.demand.mean))
        if not size.all():
            room = self.model.highest  # a row with no demand borrows a size, which must not dwarf its capacity
            fallback = np.maximum(size, np.abs(self.model.on_hand)).max(axis=1, keepdims=True)
            borrowed = np.where(fallback > 0, fallback, size.max() or 1.0)
            size = np.where(size > 0, size, np.minimum(borrowed, np.where(room > 0, room, np.inf)))
        return np.asarray(size)

    def _totals_of_levels(self) -> list[Rows]:
        plain = (name for name, each in self.model.constraints.items() if not each.needs_scenarios)
        every = [*self._added.rows, *(rows for name in plain for rows in self.rows_of(name))]
        return [rows for rows in every if rows.role is Role.TOTAL and rows.terms.keys() == {"level"}]

    @cached_property
    def lowest(self) -> Array:
        """The lowest level that stock on hand, and any floor on that row alone, allow."""
        lowest = self.model.lowest.flatten()
        for rows in self._totals_of_levels():
            matrix = rows.terms["level"]
            row = rows_of_entries(matrix)
            alone = (np.diff(matrix.indptr)[row] == 1) & (matrix.data > 0)
            np.maximum.at(lowest, matrix.indices[alone], rows.bound[row[alone]] / matrix.data[alone])
        return lowest.reshape(self.model.shape)

    @cached_property
    def highest(self) -> Array:
        """The highest level that the limits on totals leave each row, when all others are at their lowest."""
        lowest = self.model.lowest.ravel()
        highest = np.full(lowest.size, np.inf)
        for rows in self._totals_of_levels():
            matrix = rows.terms["level"]
            row = rows_of_entries(matrix)
            room = np.maximum(rows.slack({"level": lowest}), 0)
            room[row[matrix.data > 0]] = np.inf  # another level could make more
            np.minimum.at(highest, matrix.indices, lowest[matrix.indices] + room[row] / np.abs(matrix.data))
        return highest.reshape(self.model.shape)

    @cached_property
    def extent(self) -> Array:
        """A typical quantity for each row: the size of its demand, unless the limits keep its stock far below that.

        Solvers' units and tolerances are shares of it, so that the user's units do not matter.
        """
        if np.all(self.highest >= self.size):
            return self.size
        levels = np.minimum(self.highest, self.size)
        covers = times(np.abs(cover_matrix(self.model)), levels)
        return np.asarray(np.clip(np.maximum(levels, covers), LEAST_EXTENT * self.size, self.size))

    @property
    def unit_stakes(self) -> Array:
        """The money that one unit puts at stake in each row."""
        return np.asarray(np.maximum(self.model.mismatch, self.model.price))

    @cached_property
    def stakes(self) -> Array:
        """A typical sum of money for each row."""
        return np.asarray(self.unit_stakes * self.extent)

    @cached_property
    def stake(self) -> float:
        """A typical sum of money for the whole problem."""
        return float(self.stakes.sum()) or 1.0

    def yardstick(self, value: float) -> float:
        """The sum of money of which a gap is a share: the objective's value, unless that is close to zero."""
        return max(abs(value), LEAST_YARDSTICK * self.stake)

    def profit(self, levels: Array) -> float:
        """The objective at these levels, by plain evaluation."""
        return profit.profit(self.model, levels, self.demand)

    @cached_property
    def covering(self) -> Matrix:
        """I − G for all items together, as a sparse matrix from levels to covers."""
        items = len(self.model.items)
        blocks = (cover_matrix(self.model), np.arange(items), np.arange(items + 1))
        return sparse.bsr_array(blocks, shape=(self.size.size,) * 2).tocsr()

    def on_levels(self, rows: Rows) -> Matrix:
        """What a unit of each level adds to some rows, by itself and through the covers."""
        matrix = rows.terms.get("level", sparse.csr_array((rows.bound.size, self.size.size)))
        return (matrix + rows.terms["cover"] @ self.covering).tocsr() if "cover" in rows.terms else matrix

    def core_values(self, levels: Array, given: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """Levels, covers, true shortages and any `moves`, as the variables of those names.

        The moves are those that are `given`, or else those that the levels imply.
        """
        levels = levels.reshape(self.model.shape)
        moved = {SCALE: scales(self.model, levels), SHIFT: 0.0}
        moved |= {name: given[name].reshape(levels.shape) for name in self.moves} if given else {}
        cover = profit.cover(self.model, levels) - moved[SHIFT]
        shortage = scaled_shortage(self.demand, cover, moved[SCALE])
        shortage = self.pooled.shortage(shortage, levels) if self.pooled else shortage
        values = dict(zip(CORE, map(np.ravel, (levels, cover, shortage)), strict=True))
        return values | {name: np.ravel(moved[name] + 0 * levels) for name in self.moves}

    @cached_property
    def _added(self) -> LinearForm:
        """The model's added terms together."""
        return self._added_by(self.model)

    def _added_by(self, model: Model) -> LinearForm:
        added = LinearForm({})
        for name, term in model.terms.items():
            form = term.lower(model, self.demand)
            rows, names = owned_by(f"terms.{name}", form.rows)
            placed = {
                *CORE,
                *self.moves,
                *(each.name for some in form.rows for each in some.variables if each.positions is not None),
            }
            if stray := form.gains.keys() - placed:
                raise InputError(f"terms.{name}: {min(stray)!r} has a gain, so rows must declare it with positions.")
            gains = {names.get(variable, variable): np.ravel(gain) for variable, gain in form.gains.items()}
            added += LinearForm(gains, np.ravel(form.constant), rows)
        return added

    @cached_property
    def objective(self) -> LinearForm:
        """All terms together."""
        papers = sum((term.lower(self.model, self.demand) for term in PAPERS_TERMS), LinearForm({}))
        if SCALE in self.moves:  # their constant is what mean base demand earns
            earned = papers.constant * self.scaled.ravel()
            papers += LinearForm({SCALE: earned}, -earned)
        return papers + self._added

    @cached_property
    def certain_profit(self) -> LinearForm:
        """What is alike in every scenario: profit at true costs with no base demand, and the added terms.

        Along `paths`, it is with mean demand, and per period.
        """
        true = self._certain
        if self.paths is None:
            return LinearForm(Margin().lower(true, self.demand).gains) + self._added_by(true)
        return (Margin().lower(true, true.demand) + self._added_by(true)).within(1 / np.ravel(self.paths.periods))

    def certain_profits(self, levels: Array) -> Array:
        """The same for each row, by plain evaluation."""
        true = self._certain
        margin = profit.realised(true, levels, 0 * levels if self.paths is None else true.demand.mean, 0 * levels)
        added = sum(profit.added_profits(true, levels, self.demand).values())
        return np.asarray((margin + added) / self.uncertain_profit.periods)

    @cached_property
    def gains(self) -> dict[str, Array]:
        """The objective's gains, with those on covers moved onto the levels, where the two nearly cancel."""
        gains = dict(self.objective.gains)
        if SHIFT in self.moves:
            gains[SHIFT] = -gains["cover"]
        through_covers = times(cover_matrix(self.model).swapaxes(1, 2), gains.pop("cover").reshape(self.model.shape))
        net = gains["level"] + through_covers.ravel()
        return gains | {"level": np.where(np.abs(net) > ROUNDING / 10 * np.abs(gains["level"]), net, 0.0)}

    @cached_property
    def _lowered(self) -> dict[str, list[Rows]]:
        return {}

    def rows_of(self, name: str) -> list[Rows]:
        """One of the model's constraints as linear rows."""
        if name not in self._lowered:
            rows = list(self.model.constraints[name].rows(name, self))
            self._lowered[name] = owned_by(f"constraints.{name}", rows, shared=(*self._added.gains, SAVED))[0]
        return self._lowered[name]

    @property
    def own_variables(self) -> list[str]:
        """The names of the variables that terms and constraints bring."""
        return [each.name for rows in self.rows for each in rows.variables]

    @property
    def shared_variables(self) -> list[str]:
        """The names of the variables that a user's own terms may hold."""
        return [*CORE, *self.moves, *self.own_variables]

    @property
    def rows(self) -> list[Rows]:
        """The rows of all terms and constraints."""
        return [*self._added.rows, *(rows for name in self.model.constraints for rows in self.rows_of(name))]
