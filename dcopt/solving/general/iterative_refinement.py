"""Iterative refinement (Gleixner, Steffy and Wolter, 2016), with a trust region in place of exact arithmetic.

Each item and channel is judged on its own stake. While any has too large a gap, the program is shifted to the solution,
rescaled to a smaller sum of money, and solved again by the same solver.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import OPTIMALITY, ROUGH, ROW_GAP, SNAP, SOLVER_NOISE
from dcopt.common.values import Array, times
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model.catalogue import cover_matrix, first_row
from dcopt.model.elastic.power import is_elastic
from dcopt.model.rows import CORE, Rows
from dcopt.plans.check import checked
from dcopt.plans.solution import Solution, Stop
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program
from dcopt.program.trust_region import WIDEST, TrustRegion
from dcopt.solving.general.cutting_planes import cutting_planes
from dcopt.solving.general.row_gaps import row_gaps
from dcopt.solving.general.session import Session

log = logging.getLogger("dcopt")
_MOST_STEPS = 12  # each gains about three digits, and stakes lie at most 1e30 apart
_LEAST_SHRINK = 1e-5  # of the scale in one step, so that a region still holds the last one's errors
_MOST_GROWTH = 1e3  # what held a large item back is as a rule the last region's error, and lies near
_ACTIVE = 3e-4  # of a stake; a gain beyond the region that is less is the error of a price
_LARGE = 1 / 30  # of the scale; with integers, a position of such a stake is as exact as mip_gap asks for


def solve_substituted(
    session: Session, programs: Sequence[Program], *, unless_worse: bool
) -> tuple[Session, list[Solution], float]:
    """Solve the session's program on other parts, and copy the solution back. Gives that session, and its gain."""
    restore = session.around.snapshot()
    other, copy_back = session.on(programs)
    try:
        solutions = cutting_planes(other)
        other.refuse_loose_shortage()
    except (InfeasibleError, SolverError, UnboundedError):
        restore()
        raise
    finally:
        session.seconds += other.seconds
    gain = other.around.state().gain * max(each.money for each in programs)
    if unless_worse and gain <= 0:
        restore()
        return other, solutions, 0.0
    copy_back()
    for old, new in zip(session.parts, other.parts, strict=True):
        for name in old.program.variables:
            old.set_real(name, new.real(name))
    session.make_exact()
    return other, solutions, gain


def iterative_refinement(session: Session, first: Session, solutions: Sequence[Solution]) -> list[Solution]:
    """Mend the solutions that the session `first` found, and that `session` holds."""
    each_part = zip(session.parts, first.parts, solutions, strict=True)
    parts = [_Part(session, own, first, solved, solution) for own, solved, solution in each_part]
    scale = max(part.program.scale for part in first.parts)
    least = _LEAST_SHRINK * scale
    for _ in range(_MOST_STEPS):
        wanted = max(part.wanted_scale(scale) for part in parts)
        if not wanted or session.effort.deadline.passed:
            break
        tried = float(np.clip(wanted, least, _MOST_GROWTH * scale))
        log.info("refining %d levels at a scale of %.3g", sum(part.unsettled(ROW_GAP).sum() for part in parts), tried)
        unless_worse = session.integer and not any(part.broken for part in parts)
        try:
            other, found, gain = solve_substituted(
                session, [part.program_at(tried) for part in parts], unless_worse=unless_worse
            )
        except (InfeasibleError, SolverError, UnboundedError):
            least = 30 * tried  # a solver that fails in one region often succeeds in a wider one
            if session.integer or least > scale:
                break
            continue
        scale = tried
        least = _LEAST_SHRINK * scale
        for part, solved, solution in zip(parts, other.parts, found, strict=True):
            part.update(other, solved, solution, gain)
    return [part.result() for part in parts]


class _Part:
    """One part's best solution so far, and the gap that remains on each position, in money."""

    def __init__(
        self, session: Session, own: Formulation, first: Session, solved: Formulation, solution: Solution
    ) -> None:
        self._session = session
        self._own = own
        self._problem = problem = own.program.problem
        self._best = solution
        self._yardstick = problem.yardstick(own.problem().profit(solution.levels))
        through_covers = times(np.abs(cover_matrix(problem.model)).swapaxes(1, 2), problem.unit_stakes)
        self._unit_stakes = np.maximum(problem.unit_stakes, through_covers).ravel()
        self._size = np.maximum(problem.extent, solution.levels).ravel()
        self._free = np.ravel(problem.model.highest > problem.model.lowest) & (self._unit_stakes > 0)
        self._scale = solved.program.scale
        self._gaps = self._measured(first, solved, solution)[0]
        self._check()

    def _check(self) -> None:
        """A limit that only a scale below its curve keeps is no matter of precision."""
        self._levels, _, faults = checked(self._own.problem(), self._best)
        loose = is_elastic(self._problem.model) and self._own.lacking_demand().max() > ROUGH
        self.broken = bool(faults) and not loose

    @property
    def _stakes(self) -> Array:
        return np.asarray(self._unit_stakes * self._size)

    def _measured(self, session: Session, part: Formulation, solution: Solution) -> tuple[Array, Array]:
        """The gaps that a solve has left, and the share of each stake that lay beyond its trust region."""
        found = None if session.integer or solution.stop is not Stop.CONVERGED else row_gaps(part, self._size)
        if found is None:  # with no prices, any one position may hold the whole gap
            return np.full(self._size.size, solution.gap + SOLVER_NOISE * self._scale), np.zeros(self._size.size)
        gaps, beyond = (session.money * each for each in found)
        # A reduced cost within the solver's tolerance still adds up over the level's range.
        noise = SOLVER_NOISE * session.money * self._size / part.program.variables["level"].unit
        if solution.capacity_price is not None:  # but not against a bound with a clear price, as an empty shelf has
            noise *= ~(
                self._problem.scaled.ravel() & (np.abs(solution.capacity_price.ravel()) * self._size > noise / ROUGH)
            )
        return gaps + noise, np.divide(beyond - noise, self._stakes, out=0 * noise, where=self._free)

    def unsettled(self, share: float) -> Array:
        """The positions whose gap is above this share of their stake, or with integers, above what mip_gap allows."""
        if self._session.integer:
            small = self._stakes < _LARGE * self._scale
            return np.asarray(self._free & small & (self._gaps > max(3 * self._best.aim, share) * self._stakes))
        # Together, they must also keep the gap on a profit that is small beside the stakes.
        share = min(share, OPTIMALITY * self._yardstick / (self._stakes.sum() or 1.0) / 2)
        return np.asarray(self._free & (self._gaps > share * self._stakes))

    def wanted_scale(self, scale: float) -> float:
        """The money that lets every unsettled position move as far as it may need to; 0 if all is settled."""
        unsettled = self.unsettled(ROW_GAP)
        stakes = self._stakes[unsettled]
        if not self._session.integer:  # near a smooth optimum, a loss grows with the square of the distance
            stakes = 30 * np.sqrt(stakes * np.minimum(self._gaps[unsettled], stakes))
        return float(stakes.max(initial=scale / 1000 if self.broken else 0.0))

    def program_at(self, scale: float) -> Program:
        """The program in a trust region round the best solution."""
        integer = self._session.integer
        radius = np.divide(scale, self._unit_stakes, out=self._size.copy(), where=self._unit_stakes > 0)
        radius = np.where(self._stakes <= scale, np.inf, radius) if integer else np.minimum(radius, WIDEST * self._size)
        centre = {name: self._own.real(name) for name in self._own.program.variables}
        centre |= {"level": self._levels.ravel()} if integer else {}
        residual = 0.0 if self.broken else SNAP if integer else SOLVER_NOISE
        region = TrustRegion(centre, self._size, scale, radius, residual)
        return Program(self._problem, self._own.program.formulation, region=region)

    def update(self, session: Session, part: Formulation, solution: Solution, gain: float) -> None:
        """Take in what a solve in a trust region has found."""
        unsettled = self.unsettled(ROW_GAP)
        assert part.program.region is not None
        self._scale = part.program.scale
        gaps, beyond = self._measured(session, part, solution)
        active = beyond > _ACTIVE
        # What was settled stays so, unless the region holds it back: then prices have moved since.
        earlier = np.where(unsettled | active, np.inf, self._gaps + SOLVER_NOISE * self._scale)
        self._gaps = np.minimum(earlier, gaps)
        best = replace(self._best, levels=self._own.levels(), gap=self._best.gap - gain)
        best = best if solution.stop is Stop.CONVERGED else replace(best, stop=solution.stop)
        self._best = _with_prices(best, solution, part.program, unsettled, beyond > 0)
        self._check()
        far_to_go = np.where(active & unsettled, 100 * part.program.region.radius, 0)
        self._size = np.maximum(np.maximum(self._problem.extent, best.levels).ravel(), far_to_go)

    def result(self) -> Solution:
        best = self._best
        if self._session.integer and best.gap < -best.aim * self._yardstick:
            note = f"Refinement beat the bound that {self._session.solver.name} gave, so the gap is not known."
            return replace(best, gap=math.inf, notes=(note,))
        if not (unproved := self.unsettled(10 * OPTIMALITY if self._session.integer else OPTIMALITY)).any():
            return best if self._session.integer else replace(best, gap=float(self._gaps[self._free].sum()))
        note = (
            f"The solver could not settle the level of {first_row(self._problem.model, unproved)[1]} on its own stake."
        )
        gap = best.gap if self._session.integer else math.inf  # the row gaps bound only what lies near
        return replace(best, gap=gap, stop=self._session.why_stopped(), notes=(note,))


def _with_prices(old: Solution, new: Solution, program: Program, unsettled: Array, held_back: Array) -> Solution:
    """The new prices of the limits on unsettled positions. To others, so small a region says nothing.

    A level that is held back by the region moves a price a little, so then only a clear change counts.
    """
    if old.duals is None or new.duals is None or old.capacity_price is None or new.capacity_price is None:
        return old
    limits = [each for each in program.problem.rows if each.key in old.duals]
    changed = {each.key: ~np.isclose(new.duals[each.key], old.duals[each.key], rtol=_ACTIVE, atol=0) for each in limits}

    def covers(rows: Rows, positions: Array) -> Array:
        return np.asarray(rows.magnitude(dict.fromkeys(CORE, positions)) > 0)

    # Where prices are not unique, all limits on a position must take them from the same solve.
    repriced = unsettled.copy()
    for rows in limits:
        for name in rows.terms.keys() & CORE:
            repriced |= (changed[rows.key] & covers(rows, unsettled)) @ abs(rows.terms[name]) > 0
    duals = dict(old.duals)
    for rows in limits:
        concerned = covers(rows, repriced) | rows.terms.keys().isdisjoint(CORE)
        concerned &= changed[rows.key] | ~covers(rows, held_back)
        duals[rows.key] = np.where(concerned, new.duals[rows.key], duals[rows.key])
    capacity_price = np.where(repriced.reshape(old.levels.shape), new.capacity_price, old.capacity_price)
    return replace(old, duals=duals, capacity_price=capacity_price)
