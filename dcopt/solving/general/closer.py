"""Judge each item and channel on its own stake, and solve again in a smaller window while any is in doubt."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.plans.check import Solution, tidy
from dcopt.program.doubt import doubts
from dcopt.program.formulation import Formulation
from dcopt.program.groups import Owners
from dcopt.program.orders import working_ceiling
from dcopt.program.program import Program
from dcopt.program.steps import paying_steps
from dcopt.program.window import Window, unit_worth
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.recheck import checked_optimum
from dcopt.solving.general.refinement import Outcome, Session, log

Opener = Callable[[Sequence[Program]], Session]  # the same problem, with these programs for its parts

_SETTLED, _PROVED = 1e-8, 1e-6  # of a position's stake: the doubt that is aimed at, and the most for "optimal"
_SOLVER_NOISE = 1e-9  # of a program's scale
_DEEPEST = 1e-5  # by which the scale may shrink at once, so that a window still holds the last one's errors
_MOST_WINDOWS = 12
_LEANING = 3e-4  # of what a unit is worth: a price of the window's edge that is more than rounding
_WINDOW_SECONDS = 2.0  # for an integer program, unless the first one took longer


def look_closer(
    session: Session,
    outcomes: Sequence[Outcome],
    opener: Opener,
    deadline: float,
    groups: Array | None = None,
    *,
    accept: Callable[[], bool] | None = None,
) -> list[Solution]:
    """The session's solutions, mended. `groups` tells apart positions that share no limit; by default, all do.

    For a user's own program, `accept` judges the solution that the last window left in its variables, and keeps it.
    """
    views = [_View(session, part, each, groups) for part, each in zip(session.parts, outcomes, strict=True)]
    allowed = max(_WINDOW_SECONDS, outcomes[0].solve_seconds / 4) if session.integer else np.inf
    for _ in range(_MOST_WINDOWS):
        scales = [view.next_scale() for view in views]
        wishes = [scale for view, scale in zip(views, scales, strict=True) if view.unsettled().any()]
        if not wishes or (left := deadline - time.perf_counter()) <= 0:
            break
        if len(views) > 1:  # the parts of one problem share one objective
            scales = [np.full(each.size, max(map(np.max, wishes))) for each in scales]
        log.info("looking closer at %d levels", sum(view.unsettled().sum() for view in views))
        try:
            closer = opener([view.program_at(scale) for view, scale in zip(views, scales, strict=True)])
            found = checked_optimum(closer, keep_best=accept is None, seconds=min(left, allowed))
        except (InfeasibleError, SolverError, UnboundedError):  # the solution so far stands, with its doubts
            break
        # An integer program may stop at a plan that is worse than the centre.
        gain = sum(part.program.earned(each.levels) for part, each in zip(closer.parts, found, strict=True))
        keep = accept() if accept else not session.integer or gain > 0
        for view, part, outcome in zip(views, closer.parts, found, strict=True):
            view.absorb(closer, part, outcome, keep=keep, own_objective=accept is not None)
    return [view.result() for view in views]


class _View:
    """One part's best solution so far, and the doubt that remains on each position, in money."""

    def __init__(self, session: Session, part: Formulation, outcome: Outcome, groups: Array | None) -> None:
        self._first = self._program = program = part.program
        self._integer, self._mip_gap, self._best = session.integer, session.effort.mip_gap, outcome
        problem, model = program.problem, program.problem.model
        self._groups = np.zeros(program.size.size, np.intp) if groups is None else groups
        self._worth, self._size = unit_worth(problem), np.maximum(problem.size, outcome.levels).ravel()
        # Nothing can be judged with no bound, or under an objective that is not profit.
        judged = part.shortage_matters and outcome.shortfall is not None
        self._free = judged & (model.highest > model.lowest).ravel() & (self._stakes > 0)
        self._doubts = self._doubts_of(session, part, outcome)
        _unweigh(program, outcome)
        self._steps, self._enlarged, self._leaned = self._paying_steps(), session.enlarged, False
        self._cut_short = np.zeros(self._size.size, bool)  # the positions in doubt when time ended a window's search

    @property
    def _stakes(self) -> Array:
        return np.asarray(self._worth * self._size)

    def _paying_steps(self) -> Array:
        """The steps by which single levels would beat the solver's bound. Its cuts can be false by rounding."""
        problem, best = self._first.problem, self._best
        if not (problem.model.integer and self._free.any()):
            return np.zeros(self._size.size)
        least = (best.shortfall or 0.0) + _PROVED * self._stakes.reshape(best.levels.shape) / 10
        return paying_steps(problem, tidy(problem, best.levels), least).ravel()

    def unsettled(self) -> Array:
        return np.asarray(self._doubted() | (self._steps > 0))

    def _doubted(self) -> Array:
        if not self._integer:
            return np.asarray(self._free & (self._doubts > _SETTLED * self._stakes))
        # The largest positions are as exact as mip_gap asks for.
        small = self._stakes < self._program.scale / 30
        return np.asarray(self._free & small & (self._doubts > 3 * self._mip_gap * self._stakes))

    def next_scale(self) -> Array:
        """For each group, the money that lets every position in doubt move as far as it may need to."""
        unsettled, before = self._doubted(), self._program.scale
        wishes, stakes = np.zeros(self._groups.max() + 1), self._stakes[unsettled]
        # Near a smooth optimum, a loss grows with the square of the distance.
        needed = stakes if self._integer else 30 * np.sqrt(stakes * np.minimum(self._doubts[unsettled], stakes))
        np.maximum.at(wishes, self._groups[unsettled], needed)
        np.maximum.at(wishes, self._groups, 4 * self._steps * self._worth)
        return np.where(wishes[self._groups] > 0, np.maximum(wishes[self._groups], _DEEPEST * before), before / 100)

    def program_at(self, scale: Array) -> Program:
        first, problem = self._first, self._first.problem
        levels = tidy(problem, self._best.levels) if problem.model.integer else self._best.levels
        radius = np.divide(scale, self._worth, out=self._size.copy(), where=self._worth > 0)
        if self._integer:
            radius = np.where(self._stakes <= scale, np.inf, radius)
        ceiling = first.ceiling
        if self._integer or not first.capped:  # a user's program has no ceilings, and a floor may set distant ones
            ceiling = np.minimum(ceiling, np.maximum(working_ceiling(problem).ravel(), 16 * self._size))
        window = Window.around(problem, self._best.values | {"level": levels.ravel()}, radius, ceiling)
        return Program(problem, first.formulation, ceiling=first.ceiling, size=self._size, scale=scale, window=window)

    def absorb(self, session: Session, part: Formulation, outcome: Outcome, *, keep: bool, own_objective: bool) -> None:
        """Take in the solution from a window."""
        old, program, problem = self._best, part.program, part.program.problem
        unsettled, last, self._program = self.unsettled(), self._program, program
        assert program.window is not None
        leaning = self._leaning(part)
        self._leaned = bool((leaning & unsettled).any())
        if keep:  # a level in doubt that ran into the window's edge has far to go
            ahead = np.minimum(np.where(leaning & unsettled, 100 * program.window.reach, 0), program.ceiling)
            self._size = np.maximum(np.maximum(problem.size, outcome.levels).ravel(), ahead)
        # What was settled stays so, unless it leans on the window: then prices have moved since.
        earlier = np.where(unsettled | leaning, np.inf, self._doubts + _SOLVER_NOISE * program.scale)
        self._doubts = np.minimum(earlier, self._doubts_of(session, part, outcome))
        old.solve_seconds += outcome.solve_seconds
        self._cut_short |= unsettled & (outcome.status != "optimal")
        stepping, self._steps = self._steps.any(), 0 * self._steps
        if not keep:
            return
        _unweigh(program, outcome)
        if old.duals is not None and outcome.duals is not None:
            old.duals = self._prices(last, part, old.duals, outcome.duals, unsettled)
        if old.capacity_price is not None and outcome.capacity_price is not None:
            old.capacity_price = np.where(
                unsettled.reshape(old.levels.shape), outcome.capacity_price, old.capacity_price
            )
        if old.shortfall is not None and self._integer:
            before, after = (profit.profits(problem.model, each.levels, problem.demand) for each in (old, outcome))
            gain, value = float(np.sum(after - before)), float(before.sum())
            if own_objective and isinstance(session, ModelledSession):
                gain = session.gain_in_money()
            if problem.gap(value + gain, value + old.shortfall) > max(self._mip_gap, _PROVED):
                old.status, old.shortfall = "feasible", None
                old.notes += (
                    f"A closer look beat the bound that {session.solver.name} gave, so the gap is not known.",
                )
            elif not session.enlarged:
                old.shortfall = max(old.shortfall - gain, 0.0)
        old.levels, old.values, old.reports = outcome.levels, outcome.values, outcome.reports
        if stepping:
            self._steps = self._paying_steps()

    def result(self) -> Solution:
        best = self._best
        if self._integer:
            share = max(10 * self._mip_gap, _PROVED)
            unproved = (self._cut_short | self.unsettled()) & self._free & (self._doubts > share * self._stakes)
        else:
            share, unproved = _PROVED, self._free & (self._doubts > _PROVED * self._stakes)
            best.shortfall = float(self._doubts[self._free].sum()) if self._free.any() else best.shortfall
        if unproved.any() and best.status != "time_limit":
            best.status = "feasible"
            if not self._integer and (self._enlarged or self._leaned):  # then the doubts bound only what is near
                best.shortfall = None
            row = first_row(self._first.problem.model, unproved)[1]
            words = "a millionth" if share == _PROVED else f"{share:g}"
            best.notes += (f"The solver could not settle the level of {row} to {words} of its own stake.",)
        return best

    def _prices(
        self, last: Program, part: Formulation, old: Mapping[str, Array], new: Mapping[str, Array], unsettled: Array
    ) -> dict[str, Array]:
        """The window's prices, but for limits on large items that lean on its edge, which distorts them.

        A group that was settled keeps its prices too, since its window only shrinks, until they are noise.
        """
        program, prices = part.program, dict(old)
        leaning, owners = self._leaning(part), Owners.of(program.problem.rows, unsettled.size).rows
        settled = ~np.isin(self._groups, self._groups[unsettled]) & unsettled.any()
        for rows in program.problem.rows:
            if rows.name in prices:
                before, now = old[rows.name], new[rows.name]
                distorted = np.isin(self._groups[owners[rows.name]], self._groups[leaning])
                # A price that was too small for the last program to feel was noise, and the new one is better.
                quantity = sum(abs(each) @ last.variables[name].unit for name, each in rows.terms.items())
                felt = before * quantity > 1e-5 * last.scale[owners[rows.name]]
                stale = distorted & felt & ~np.isclose(now, before, rtol=_LEANING, atol=0) | settled[owners[rows.name]]
                prices[rows.name] = np.where(
                    ~stale if rows.positions is None else unsettled[rows.positions], now, before
                )
        return prices

    def _leaning(self, part: Formulation) -> Array:
        """The positions that the edge of the window holds back."""
        program, pull = part.program, np.zeros(self._size.size)
        for rows in program.rows:
            if (
                rows.name.startswith("window_")
                and not self._integer
                and (price := part.dual_values(rows.name)) is not None
            ):
                pull[rows.positions] += np.abs(price) * program.money
        worth = program.weights * self._worth * program.variables["level"].unit
        return np.asarray(pull > _LEANING * worth + _SOLVER_NOISE * program.money)

    def _doubts_of(self, session: Session, part: Formulation, outcome: Outcome) -> Array:
        program = part.program
        found = (
            None
            if session.integer
            else doubts(part, session.money / session.weight, self._size, enlarged=session.enlarged)
        )
        if found is None:  # any one position may hold all of the gap, and what the solver's tolerances hide
            found = (outcome.shortfall or 0.0) + _SOLVER_NOISE * program.scale.max()
        return np.asarray(found / program.weights)


def _unweigh(program: Program, outcome: Outcome) -> None:
    """Turn prices in the weighted objective into prices in profit."""
    if outcome.duals is not None and outcome.capacity_price is not None and program.weights.max() > 1:
        owners = Owners.of(program.rows, program.size.size).rows
        outcome.duals = {name: each / program.weights[owners[name]] for name, each in outcome.duals.items()}
        outcome.capacity_price = outcome.capacity_price / program.weights.reshape(outcome.levels.shape)
