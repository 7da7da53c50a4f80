"""The problem as a scaled linear program, which each back end only has to copy."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.lazy import sparse
from dcopt.common.tolerances import DROPPED_ENTRY, SOLVER_NOISE, TANGENT_ERROR
from dcopt.common.values import Array, count
from dcopt.errors import InputError, choose
from dcopt.model.elastic.decided import check_decided
from dcopt.model.elastic.power import is_elastic, per_scale
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import (
    CORE,
    SCALE,
    SHIFT,
    Matrix,
    Role,
    Rows,
    Variables,
    hinges,
    on_scale,
    pick,
    product,
    rows_of_entries,
    sums,
)
from dcopt.model.sampling import has_scenarios
from dcopt.model.sharing.pools import scenario_rows
from dcopt.program.cuts import Cuts
from dcopt.program.lots import lot_rows
from dcopt.program.pooled_cuts import PooledCuts
from dcopt.program.power_cuts import PowerCuts
from dcopt.program.trust_region import WIDEST, TrustRegion

FORMULATIONS = ("cuts", "scenarios")
MOST_CUTS = 5_000_000  # about 2 kB each inside cvxpy or Pyomo
UNITS_PER_SIZE = 16  # solver units in a typical quantity, which suits absolute and relative tolerances alike
_FAR = 2 * WIDEST  # times the range of a row's terms; solvers measure their tolerances against the largest bound
_MOST_MAGNIFIED = 1e5  # beyond this, a row's largest entries spoil more than its smallest ones add


class Scaled(NamedTuple):
    """Rows in solver units, and what each was divided by."""

    terms: dict[str, Matrix]
    bound: Array
    divisor: Array


class Program:
    """Maximise `constant` + Σ `objective[name]` · (name − `origin[name]`) over `variables`, subject to `rows`.

    Rows and objective are in real units. A solver's variable is the real one, less its origin, divided by its `unit`.
    """

    def __init__(
        self,
        problem: Problem,
        formulation: str = "cuts",
        *,
        cuts: int | None = None,
        real_levels: bool = False,
        region: TrustRegion | None = None,
    ) -> None:
        self.problem = problem
        self.formulation = choose("formulation", formulation, FORMULATIONS)
        self.real_levels = real_levels
        self.region = region
        self.size = region.size if region else problem.extent.ravel()
        self.scale = region.scale if region else problem.stake / self.size.size
        self._every = np.arange(self.size.size)
        self._plain = np.ones(self.size.size, bool) if problem.pooled is None else ~problem.pooled.rows.ravel()
        self._cuts = Cuts(problem.demand, self._plain) if self.formulation == "cuts" else None
        self._pooled_cuts = self._cuts and problem.pooled and PooledCuts(problem, problem.pooled, self._cuts.per_round)
        per_round = (self._cuts or Cuts(problem.demand, self._plain)).per_round if is_elastic(problem.model) else 0
        self._power_cuts = PowerCuts(problem, per_round) if per_round else None

        shortage = self._first_cuts(self._cuts, cuts) if self._cuts else self._hinges()
        scale = self._hull(self._power_cuts, max(per_round, 12) if cuts is None else cuts) if self._power_cuts else []
        parts = (self._cover(), *self._bounds(), *shortage, *scale, *lot_rows(problem), *problem.rows)
        self.rows = [rows for rows in parts if rows.bound.size]
        core = [Variables(name, self.size / UNITS_PER_SIZE, positions=self._every) for name in CORE]
        units = {SCALE: core[0].unit / problem.base_size.ravel(), SHIFT: core[0].unit}
        core += [Variables(name, units[name], positions=self._every) for name in problem.moves]
        self.variables = {each.name: each for each in (*core, *(v for rows in self.rows for v in rows.variables))}
        self._typical = {name: UNITS_PER_SIZE * each.unit for name, each in self.variables.items()}
        self._defined = {*CORE, *(v.name for rows in self.rows if rows.role is Role.DEFINITION for v in rows.variables)}
        if problem.decided:  # then a trust region on levels does not bound what follows from them
            self._defined = {"level"}
        self.integer = any(each.integer for each in self.variables.values())
        # The worth of a unit of a solver's objective. One pack among thousands must be worth more than its tolerance.
        self.money = self.scale / UNITS_PER_SIZE / (1000 if self.integer else 1)

        self.origin = {name: np.zeros(each.unit.size) for name, each in self.variables.items()}
        if SCALE in problem.moves:
            self.origin[SCALE] = np.ones(self.size.size) * ~np.ravel(problem.model.elasticity > 0)
        if region:
            self._shift_and_rescale(region)
        elif problem.extent is not problem.size:  # leave out the shortage that no stock within the limits can reach
            beyond = np.where(problem.extent < problem.size, problem.demand.shortage(_FAR * problem.extent), 0)
            self.origin["shortage"] = beyond.ravel() * self._plain * ~problem.scaled.ravel()
        if real_levels:
            self.variables["level"] = replace(core[0], unit=np.ones(self.size.size))

        self.objective = problem.gains
        self.constant = float(np.sum(problem.objective.constant) + product(self.objective, self.origin))

    @classmethod
    def one_shot(cls, problem: Problem, formulation: str, cuts: int | None) -> Program:
        """A program for a user's own solver call: levels in real units, and enough tangents for one solve."""
        many = int(np.clip(4096 // problem.size.size, 32, 1024)) if cuts is None else count("cuts", cuts)
        return cls(problem, formulation, cuts=many, real_levels=True)

    @classmethod
    def for_plugin(
        cls,
        model: Model,
        samples: int | None,
        scenarios: ArrayLike | None,
        seed: int,
        sampling: str,
        formulation: str,
        cuts: int | None,
        decided: tuple[str, ...] = (),
    ) -> Program:
        """From the arguments of `formulate`. A model's own scenarios are kept, for expressions by scenario."""
        sampled = formulation == "scenarios" or has_scenarios(model)
        if decided:
            check_decided(model, decided[0])
        problem = Problem.of(model, samples, scenarios, seed, sampling, sampled=sampled)
        return cls.one_shot(replace(problem, decided=decided), formulation, cuts)

    def scaled(self, rows: Rows) -> Scaled:
        """The rows counted from the origin, each divided by its largest coefficient, or by more if it is far off."""
        bound = -rows.slack(self.origin)
        if self.region:
            typical = np.minimum(rows.magnitude(self._typical), np.inf if rows.limit_size is None else rows.limit_size)
            bound[(np.abs(bound) <= self.region.residual * typical) & (rows.equal | (bound > 0))] = 0
        row = {name: rows_of_entries(matrix) for name, matrix in rows.terms.items()}
        data = {name: matrix.data * self.variables[name].unit[matrix.indices] for name, matrix in rows.terms.items()}
        divisor = np.zeros(bound.size)
        for name in rows.terms:
            np.maximum.at(divisor, row[name], np.abs(data[name]))
        if self.region and not rows.equal:
            reach = _FAR * rows.magnitude(self._ranges)
            if rows.terms.keys() <= self._defined and not self.integer:  # out of reach, so it may as well be nearer
                bound = np.maximum(bound, -reach)
            divisor *= np.maximum(-bound / np.where(reach > 0, reach, np.inf), 1)
        divisor[divisor == 0] = 1
        # In real units, HiGHS might drop a level's entry and keep its cover's, though the two nearly cancel.
        for name in rows.terms.keys() & {"level", "cover"} if self.real_levels and "level" in rows.terms else ():
            kept = np.abs(data[name]) / (2 * DROPPED_ENTRY)
            near = kept > divisor[row[name]] / _MOST_MAGNIFIED
            np.minimum.at(divisor, row[name][near], kept[near])
        terms = {
            name: sparse.csr_array((data[name] / divisor[row[name]], matrix.indices, matrix.indptr), shape=matrix.shape)
            for name, matrix in rows.terms.items()
        }
        return Scaled(terms, bound / divisor, divisor)

    def error_bound(self) -> float:
        """By how much the tangents overstate profit at most, at any levels. Nothing bounds that under a scale."""
        if SCALE in self.problem.moves:
            return math.inf
        errors = (each.worst_error().ravel() for each in (self._cuts, self._pooled_cuts) if each)
        return float(sum(-self.objective["shortage"] @ each for each in errors))

    def tighten(
        self, levels: Array, found: Array, moves: Mapping[str, Array], *, limited_only: bool = False
    ) -> list[Rows]:
        """New tangents near these levels; none when they are exact enough there.

        None can help where the solver has `found` a shortage above the true one, or well below the present tangents.
        `moves` are its values of the variables that move demand.
        """
        fresh = self._shortage_cuts(self._cuts, levels, found, moves, limited_only) if self._cuts else []
        fresh += [self._power_cuts.refine(levels, moves[SCALE])] if self._power_cuts else []
        added = [rows for rows in fresh if rows and rows.bound.size]
        self.rows += added
        return added

    def _shortage_cuts(
        self, cuts: Cuts, levels: Array, found: Array, moves: Mapping[str, Array], limited_only: bool
    ) -> list[Rows | None]:
        levels = levels.reshape(self.problem.model.shape)
        true = self.problem.core_values(levels, moves)
        scale = np.maximum(true[SCALE], 0) if SCALE in true else 1.0
        ratio = per_scale(true["cover"], scale)
        error = scale * cuts.error(ratio)
        if self._pooled_cuts:
            error = error + self._pooled_cuts.error(levels, true["shortage"].reshape(levels.shape)).ravel()
        lacking = true["shortage"] - found
        error = np.where(lacking > 4 * error, 0, np.minimum(error, lacking))
        wanted = error > TANGENT_ERROR * np.maximum(self.problem.extent.ravel(), np.abs(true["cover"]))
        if limited_only:
            wanted &= self._in_broken_rows(true)
        plain = cuts.refine(ratio, wanted) if np.any(wanted & self._plain) else None
        fresh = [plain and on_scale(plain, self.problem.scaled)]
        if self._pooled_cuts and (pooled := wanted & ~self._plain).any():
            fresh.append(self._pooled_cuts.refine(levels, error.reshape(levels.shape), pooled.reshape(levels.shape)))
        return fresh

    def _in_broken_rows(self, true: dict[str, Array]) -> Array:
        """The positions whose true shortage may break a row of the model."""
        marked = np.zeros(self.size.size, bool)
        for rows in (each for each in self.problem.rows if "shortage" in each.terms):
            broken = np.ones(rows.bound.size, bool)
            if rows.terms.keys() <= true.keys():
                broken = rows.slack(true) < -TANGENT_ERROR * rows.magnitude({"shortage": self.size})
            marked |= broken @ abs(rows.terms["shortage"]) > 0
        return marked

    def _shift_and_rescale(self, region: TrustRegion) -> None:
        for name, each in self.variables.items():
            self.origin[name] = np.round(region.centre[name]) if each.integer else region.centre[name]
        self.origin |= self.problem.core_values(region.centre["level"], region.centre)
        # What a solver left of a definition may be more than the region can reach.
        for rows in (each for each in self.rows if each.role is Role.DEFINITION):
            defined = rows.variables[-1]
            exact = self.origin[defined.name] - rows.slack(self.origin) / rows.terms[defined.name].diagonal()
            self.origin[defined.name] = np.maximum(exact, defined.lower)
        self._ranges = region.ranges(self.problem, self.rows)
        for name, moves in self._ranges.items():
            each = self.variables[name]
            unit = np.where(moves > 0, np.minimum(each.unit, moves / UNITS_PER_SIZE), each.unit)
            self.variables[name] = replace(each, unit=unit, lower=-np.inf, upper=np.inf)
            for sign, end in ((1, each.lower), (-1, each.upper)):
                if np.isfinite(end):  # as a row, a bound that is now far off can be scaled
                    terms = {name: pick(np.arange(unit.size), unit.size, sign)}
                    bound = np.full(unit.size, sign * end)
                    self.rows.append(Rows(f"{name}{sign:+}", terms, bound, positions=each.positions))

    def _first_cuts(self, cuts: Cuts, many: int | None) -> list[Rows]:
        many = max(cuts.per_round, 12) if many is None else many
        if many * self.size.size > MOST_CUTS:
            raise InputError(
                f"{self.size.size:,} item-channel rows with {many:,} cuts each pass the limit of "
                f"{MOST_CUTS:,} cuts for a general solver. Split the catalogue, or use solver 'native'."
            )
        pooled, shape = self._pooled_cuts, self.problem.model.shape
        if self.region is None:
            return [on_scale(cuts.start(many), self.problem.scaled), *([pooled.start(many)] if pooled else [])]
        levels, ranges = self.region.centre["level"], self.region.ranges(self.problem, ())
        near = [pooled.start_near(levels.reshape(shape), ranges["level"].reshape(shape))] if pooled else []
        centre = self.problem.core_values(levels, self.region.centre)
        scale = centre.get(SCALE, 1.0)
        scale = np.where(scale > ranges.get(SCALE, 0), scale, np.maximum(ranges.get(SCALE, 0), SOLVER_NOISE))
        return [on_scale(cuts.start_near(centre["cover"] / scale, ranges["cover"] / scale), self.problem.scaled), *near]

    def _hull(self, cuts: PowerCuts, many: int) -> list[Rows]:
        if self.region is None:
            return [*cuts.bounds(), cuts.start(many)]
        return [*cuts.bounds(), cuts.start_near(self.region.centre["level"], np.minimum(self.region.radius, self.size))]

    def _cover(self) -> Rows:
        terms = {"level": self.problem.covering, "cover": pick(self._every, self._every.size, -1.0)}
        if SHIFT in self.problem.moves:
            terms[SHIFT] = pick(self._every, self._every.size, -1.0)
        return Rows("covered", terms, np.zeros(self._every.size), equal=True, positions=self._every)

    def _bounds(self) -> Iterator[Rows]:
        """Bounds are rows, because cvxpy gives no duals for bounds set on a variable."""
        model = self.problem.model
        lowest, highest = model.lowest.ravel(), model.highest.ravel()
        fixed = np.ravel(~model.present | (model.on_hand > model.capacity))
        low, high = self.region.bounds(model) if self.region else (lowest, highest)
        held = (low == high) & (lowest < highest)
        free = ~(fixed | held)
        # Stock exactly at capacity still has a capacity price. A sliver of room keeps interior-point solvers going.
        capacity = np.where(highest > lowest, highest, lowest + SOLVER_NOISE * self.size)
        for name, role, where, sign, bound in (
            ("fixed", Role.OTHER, ~free, 1, np.where(held, low, lowest)),
            ("on_hand", Role.LOWEST_LEVEL, free, 1, lowest),
            ("capacity", Role.CAPACITY, free & np.isfinite(highest), -1, capacity),
            ("region_low", Role.TRUST_REGION, free & (low > lowest), 1, low),
            ("region_high", Role.TRUST_REGION, free & (high < highest), -1, high),
        ):
            at = np.flatnonzero(where)
            terms = {"level": pick(at, lowest.size, sign)}
            yield Rows(name, terms, sign * bound[at], equal=role is Role.OTHER, positions=at, role=role)
        # An absent row's shortage costs nothing, so an interior point would let it drift for ever.
        at = np.flatnonzero(~model.present)
        yield Rows("absent", {"shortage": pick(at, lowest.size)}, np.zeros(at.size), equal=True, positions=at)

    def _hinges(self) -> Iterator[Rows]:
        scenarios = self.problem.scenarios
        assert scenarios is not None
        remedy = "Leave formulation at 'cuts', which reaches the same optimum."
        yield on_scale(hinges("hinge", scenarios, self._every, self.size / UNITS_PER_SIZE, remedy), self.problem.scaled)
        width = self.size.size
        n = scenarios.shape[-1]
        pooled = self.problem.pooled_by_scenario
        own = np.ones(width) if pooled is None else pooled.own.ravel()
        terms = {
            "shortage": pick(self._every, width),
            "hinge": sums(np.repeat(self._every, n), width, -own.repeat(n) / n),
        }
        for at, part in enumerate(pooled.parts if pooled else ()):
            assert pooled is not None
            homes = pooled.positions(part)
            yield from scenario_rows(f"pooled{at}", part, homes, self.size / UNITS_PER_SIZE, remedy)
            terms[f"pooled{at}"] = sums(homes.repeat(n), width, -pooled.share[part.number].repeat(n) / n)
        yield Rows("averaged", terms, np.zeros(width), equal=True, positions=self._every)
