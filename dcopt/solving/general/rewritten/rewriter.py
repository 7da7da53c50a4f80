"""What rewriting takes in either modelling language, and the closer look at a user's solution."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.plans.check import Solution, tidy
from dcopt.program.formulation import Formulation
from dcopt.program.orders import counts, distant_ceiling, floor_ceiling
from dcopt.program.program import Program
from dcopt.program.window import Window, core_values
from dcopt.solving.ceilings import free_stock, no_maximum
from dcopt.solving.general.beyond import doubt_beyond, give_up_gap, out_of_reach
from dcopt.solving.general.closer import look_closer
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.recheck import SECOND_SEARCH, checked_optimum
from dcopt.solving.general.refinement import Outcome, OutOfTime, Session, breaks_a_limit, run_to_optimum

PROBES = 3  # random steps, by which the size of a constraint's coefficients is measured


class Rewriter(ABC):
    """Each variable of a user's program becomes its present value, plus a new variable of a suitable size."""

    def __init__(self, session: ModelledSession) -> None:
        self.session = session

    @abstractmethod
    def rewrite(self, programs: Sequence[Program], money: float) -> ModelledSession:
        """The user's program on these parts, with its objective counted from its present value, in units of `money`."""

    @abstractmethod
    def copy_back(self) -> None:
        """Give the user's own variables the values that the last rewritten program found."""

    @abstractmethod
    def copy_prices(self) -> None:
        """Give the user's constraints the duals that the last rewritten program found."""

    @abstractmethod
    def put(self, part: Formulation, name: str, values: Array) -> None:
        """Give one of a part's variables these values, in solver units."""

    def optimum(self) -> list[Solution]:
        """One solution for each part. The user's variables hold them afterwards."""
        session, effort = self.session, self.session.effort
        deadline = time.perf_counter() + effort.seconds(session.integer)
        try:
            outcomes = checked_optimum(session)
            session.settle()
        except (InfeasibleError, SolverError, UnboundedError) as error:
            if isinstance(error, OutOfTime) or not (second := self._in_solver_units()):
                raise
            return self._judged(*second, deadline)
        solutions = self._judged(session, outcomes, deadline)
        if any(map(breaks_a_limit, session.parts, solutions)) and (second := self._in_solver_units()):
            return self._judged(*second, deadline)
        return solutions

    def _judged(self, first: Session, outcomes: Sequence[Outcome], deadline: float) -> list[Solution]:
        """What the `first` session found, after a closer look."""
        session = self.session
        first.weight = session.weight = self._weight()
        if not session.weight > 0:  # then profit is no measure of what an item has at stake
            self._refuse_at_ceilings(outcomes)
            return [_unjudged(session, part, each) for part, each in zip(session.parts, outcomes, strict=True)]
        self._refuse_confined(outcomes, deadline)
        solutions = look_closer(first, outcomes, self._open, deadline, accept=self._accept)
        self._refuse_at_ceilings(solutions)  # not sooner: within its gap, a solver may leave a small item anywhere
        for part, solution in zip(session.parts, solutions, strict=True):
            self._refuse_free_stock(part, solution.levels)
            _doubt_far_orders(part.program, solution)
        return solutions

    def _refuse_at_ceilings(self, solutions: Sequence[Solution]) -> None:
        for part, each in zip(self.session.parts, solutions, strict=True):
            part.program.refuse_at_ceiling(each.levels)

    def _in_solver_units(self) -> tuple[Session, list[Outcome]] | None:
        """A second try. Millions in real units can make a solver fail, pass a limit or see no solution at all."""
        if self.session.integer:
            return None
        try:
            session = self._open(
                [Program(each.program.problem, each.program.formulation) for each in self.session.parts]
            )
            outcomes = run_to_optimum(session)
        except SolverError:
            return None
        self._accept()
        return session, outcomes

    def _refuse_confined(self, outcomes: Sequence[Outcome], deadline: float) -> None:
        """Raise if a better solution lies beyond a minimum order's big M, which knows nothing of a user's floors."""
        session, first, left = self.session, outcomes[0], deadline - time.perf_counter()
        confined = any(part.program.confined.any() for part in session.parts)
        if not confined or first.shortfall is None or left <= 0 or not session.standing().violations.size:
            return
        try:
            far = self._open([_far(part.program, each) for part, each in zip(session.parts, outcomes, strict=True)])
            found = run_to_optimum(far, seconds=min(left, max(SECOND_SEARCH, first.solve_seconds)))
        except (InfeasibleError, SolverError, UnboundedError):
            return
        if far.gain_in_money() > first.shortfall + far.aim:
            self._refuse_at_ceilings(found)

    def _open(self, programs: Sequence[Program]) -> ModelledSession:
        money = programs[0].money * self.session.weight
        self._rewritten = self.rewrite(programs, money)
        self._rewritten.money, self._rewritten.weight = money, self.session.weight
        return self._rewritten

    def _accept(self) -> bool:
        self._rewritten.settle()
        if self._rewritten.integer and self._rewritten.standing().gain <= 0:
            return False
        self.copy_back()
        if not self._rewritten.integer:
            self.copy_prices()
        for part, new in zip(self.session.parts, self._rewritten.parts, strict=True):
            values = new.real_values()
            problem, levels = part.program.problem, new.levels()
            values |= core_values(problem, levels) | counts(problem.model, part.program.variables, levels)
            self._place(part, values)
            part.make_exact()
        return True

    def _place(self, part: Formulation, values: Mapping[str, Array]) -> None:
        for name, each in part.program.variables.items():
            if name in values:
                self.put(part, name, values[name] / each.unit)

    def _weight(self) -> float:
        """What a unit of profit counts in the user's objective, judged by what a little more shortage costs it."""
        session, lost = self.session, 0.0
        before = session.standing().gain
        for part in session.parts:
            step = 1e-3 * part.program.size
            part.set_shortage(np.asarray(part.values("shortage")) + step / part.program.variables["shortage"].unit)
            lost -= part.program.objective["shortage"] @ step
        change = before - session.standing().gain
        for part in session.parts:
            part.make_exact()
        return change / lost if lost else 0.0

    def _refuse_free_stock(self, part: Formulation, levels: Array) -> None:
        """Raise if the user's terms do not limit a level that nothing in the model does."""
        problem = part.program.problem
        if not (free := free_stock(problem) & (profit.service_levels(problem.model, levels) > 1 - 1e-5)).any():
            return
        before = self.session.standing()
        self._place(part, core_values(problem, levels + free * 1e6 * problem.size))
        after = self.session.standing()
        self._place(part, core_values(problem, levels))
        unharmed = after.gain >= before.gain - 1e-6 * problem.stakes[free].sum() * self.session.weight
        if unharmed and np.all(after.violations <= before.violations + 1e-6 * before.sizes):
            raise no_maximum(problem, free)


def _far(program: Program, outcome: Outcome) -> Program:
    """The program counted from this solution, in a window that reaches to distant ceilings."""
    problem = program.problem
    centre = outcome.values | {"level": tidy(problem, outcome.levels).ravel()}
    window = Window.around(problem, centre, np.full(program.size.size, np.inf), distant_ceiling(problem).ravel())
    return Program(problem, program.formulation, ceiling=program.ceiling, window=window)


def _doubt_far_orders(program: Program, solution: Solution) -> None:
    """A limit may draw a minimum order past the highest level that it got."""
    problem, model = program.problem, program.problem.model
    if program.confined.any():
        far = program.confined.reshape(model.shape) & out_of_reach(problem)
        joint = problem.shortage_limited(jointly=True).reshape(model.shape).any(axis=1, keepdims=True)
        give_up_gap(problem, solution, far & joint)
        others = np.minimum(np.maximum(floor_ceiling(problem), 4 * solution.levels), model.highest)
        doubt_beyond(problem, solution, np.where(far, distant_ceiling(problem), others), far)


def _unjudged(session: Session, part: Formulation, solution: Solution) -> Solution:
    """The solution as it is, but not called optimal if some stakes are too small for this kind of solver to see."""
    problem = part.program.problem
    unseen = (problem.stakes > 0) & (problem.stakes < (1e-4 if session.integer else 1e-7) * problem.stake)
    if solution.status == "optimal" and unseen.any() and (session.integer or not session.solver.integers):
        solution.status = "feasible"
        solution.notes += (
            f"The stake of {first_row(problem.model, unseen)[1]} is below what {session.solver.name} can see beside "
            "the rest, so its level may be off. Plan such items apart, or use highs on a linear program.",
        )
    return solution


def divisors(excess: Array, moves: Array, sizes: Array, *, equal: bool) -> tuple[Array, Array]:
    """For constraints excess ≤ 0 or = 0: how much of the present excess is rounding, and what to divide the rest by.

    A far limit is divided by its distance, since solvers measure their tolerances against the largest bound.
    """
    excess, moves = (np.where(np.isfinite(each), each, 0) for each in (excess, moves))
    rounding = np.where((np.abs(excess) <= 1e-9 * sizes) & (equal | (excess > 0)), excess, 0)
    largest = np.maximum(moves, np.abs(excess - rounding) / 100)
    return rounding, np.where(largest > 0, largest, 1)
