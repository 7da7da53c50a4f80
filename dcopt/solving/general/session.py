"""A solver session: a program in a modelling language, with the solver that runs it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dcopt.common.concurrency import stop_highs_workers
from dcopt.common.tolerances import FEASIBILITY, SNAP, SOLVER_NOISE
from dcopt.errors import InfeasibleError, InputError, SolverError, UnboundedError
from dcopt.plans.solution import Stop
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program
from dcopt.program.relaxation import NOT_VALID, Surroundings, is_tight
from dcopt.solving.effort import Effort, Unfinished, most_nodes
from dcopt.solving.general.dialects import Settings, check_options, dialect_of
from dcopt.solving.general.solvers import Solver

_NO_BOUND = 1e19  # solvers write 1e20 and up for infinity


class Run(NamedTuple):
    """One call of a solver that left a solution."""

    stop: Stop = Stop.CONVERGED
    gap: float = 0.0  # the distance to the solver's bound, in the objective's units


class Session(ABC):
    """Each back end fills in how to run its solver."""

    named: Mapping[str, Any] = {}  # the constraints from a user's functions, as NAME or NAME[0], NAME[1], ...
    weight: float | None = None  # what a unit of profit counts in the objective, once that is known; 0 if nothing

    def __init__(self, parts: Sequence[Formulation], around: Surroundings, solver: Solver, effort: Effort) -> None:
        self.parts = parts
        self.around = around
        self.integer = around.integer
        if self.integer and not solver.integers:
            raise InputError(
                f"{solver.name} cannot solve integer programs, which case packs, minimum orders and integer "
                "variables need. Use the solver highs."
            )
        self.solver = solver
        self.effort = effort
        self.dialect = dialect_of(solver.name, self.parts[0].backend)
        self.given = self.dialect.flat(effort.solver_options)
        check_options(solver.name, self.dialect, self.given)
        if "threads" in self.given:
            stop_highs_workers()
        self.seconds = 0.0  # inside the solver
        self.notes: dict[str, None] = {}
        self._tuning: Settings = {}
        self._fallbacks = list(solver.fallbacks)
        if not (self.dialect.duals or self.integer):
            self.note(f"There are no prices, because {solver.name} gives no reliable duals.")
        if effort.deadline.given and self.dialect.time is None:
            self.note(f"dcopt cannot pass a time limit to {solver.name}, so it was only checked between its runs.")

    @abstractmethod
    def run(self) -> Run:
        """Call the solver once, or raise InfeasibleError, UnboundedError or SolverError."""

    @abstractmethod
    def has_a_solution(self, without: Sequence[Any] = ()) -> bool:
        """Whether the solver finds any, with these constraints left out and the tangents as they stand."""

    @abstractmethod
    def run_held(self) -> None:
        """Solve for the user's own variables, with those of the parts held where they are."""

    @abstractmethod
    def substituted(
        self, programs: Sequence[Program], unit: float, hold_integers: bool
    ) -> tuple[Session, Callable[[], None]]:
        """The same program on these parts, with its objective counted from their origin in this unit.

        The function copies its solution back into the user's own variables and duals. With `hold_integers`, the
        user's integer variables keep their values.
        """

    @abstractmethod
    def close(self, status: str | None) -> None:
        """Leave the user's program as a solve of their own would. `status` is the plan's, or a failure's."""

    @property
    def money(self) -> float:
        """The worth of one unit of the objective."""
        return 1 / (self.weight or 1.0)

    def by_name(self) -> dict[str, list[Any]]:
        """The user's own constraints, by the name of their function if they come from one."""
        grouped = dict[str, list[Any]]()
        for name, constraint in self.named.items():
            grouped.setdefault(name.partition("[")[0], []).append(constraint)
        return grouped or self.around.by_name()

    def on(self, programs: Sequence[Program], *, hold_integers: bool = False) -> tuple[Session, Callable[[], None]]:
        """`substituted`, in the programs' own money."""
        money = max(each.money for each in programs)
        other, copy_back = self.substituted(programs, money / self.money, hold_integers)
        other.named = self.named
        other.weight = self.weight and 1 / money
        return other, copy_back

    def note(self, text: str) -> None:
        self.notes[text] = None

    def solve(self, gap: float) -> Run:
        """`run`, to this gap in money if there are integers. A solver that fails gets its fallback settings in turn."""
        if self.seconds and self.effort.deadline.passed:
            raise Unfinished(self.solver.name, Stop.TIME_LIMIT)
        if self.integer:
            self._tuning = self.dialect.gap(gap / self.money, self.effort.mip_gap)
        while True:
            try:
                return self.run()
            except SolverError as error:
                if isinstance(error, Unfinished) or not self._fallbacks:
                    raise
                self._tuning = dict(self._fallbacks.pop(0))

    def settings(self) -> Settings:
        """Our options for one run, in the solver's own words. A user's go on top."""
        settings = dict(self.solver.integer_options if self.integer else self.solver.options) | self._tuning
        if (seconds := self.effort.deadline.time_limit) and self.dialect.time:
            return settings | self.dialect.time(seconds)
        if self.integer and self.dialect.nodes:
            settings[self.dialect.nodes] = most_nodes(sum(part.program.size.size for part in self.parts))
        return settings

    def why_stopped(self) -> Stop:
        """Why a run fell short. Few interfaces tell their limits apart."""
        return Stop.TIME_LIMIT if self.effort.deadline.passed else Stop.GAVE_UP

    def proved(self, distance: float) -> float:
        """The distance between a solver's value and its bound, or infinity if it has no bound."""
        if abs(distance) < _NO_BOUND:
            return float(abs(distance))
        self.note(f"{self.solver.name} gives no bound on the optimum, so the gap is not known.")
        return math.inf

    def make_exact(self) -> None:
        for part in self.parts:
            part.make_exact()

    def measure_weight(self) -> None:
        """Find `weight` by what a little more shortage costs the objective. Shortages must be exact."""
        before = self.around.state().gain
        lost = 0.0
        restore = self.around.snapshot()
        for part in self.parts:
            step = 1e-3 * part.program.size
            part.set_real("shortage", part.real("shortage") + step)
            lost -= float(part.program.objective["shortage"] @ step)
        self.weight = max((before - self.around.state().gain) / lost, 0.0) if lost else 0.0
        restore()

    def refuse_loose_shortage(self) -> None:
        """After the last run: raise if the solution rests on a shortage that is not there.

        A constraint function that does so is broken at the true one, which the check of the plan reports by name.
        """
        shortages = {part: part.solved for part in self.parts}
        loose = [part for part, each in shortages.items() if part.excess(each).max() > FEASIBILITY]
        if loose and not self.named and not is_tight(shortages, self.around.state, FEASIBILITY):
            for part, each in shortages.items():
                part.set_shortages(each.found)
            if not self._as_good_when_exact(self.around.state().gain):
                fault = loose[0].describe_excess(shortages[loose[0]])
                raise InputError(f"the solution is {NOT_VALID.format(fault)}")
        self.make_exact()

    def _as_good_when_exact(self, relaxed: float) -> bool:
        """A solver may raise a shortage for no gain, and a user's variables with it. Then as good a solution exists."""
        self.make_exact()
        try:
            self.run_held()
        except (InfeasibleError, SolverError):
            return False
        return self.around.state().gain >= relaxed - SNAP * abs(relaxed) - SOLVER_NOISE

    def unbounded(self) -> UnboundedError:
        return UnboundedError(
            f"{self.solver.name} reports that the problem is unbounded. Check that it maximises profit and that your "
            "own variables have limits, and give each level a capacity."
        )
