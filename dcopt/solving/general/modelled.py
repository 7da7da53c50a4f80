"""What the sessions in cvxpy and Pyomo share: settings for any solver, and the check of a user's own program."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from dcopt.errors import InfeasibleError, InputError, SolverError
from dcopt.plans.limits import TOLERANCE
from dcopt.program.pull import NOT_VALID, Standing, pulled
from dcopt.solving.general.dialects import Settings, check_options, dialect_of
from dcopt.solving.general.refinement import Effort, OutOfTime, Session
from dcopt.solving.general.solvers import Solver

_NO_TIME_LEFT = 1e-3


class ModelledSession(Session):
    """A session in a modelling language, with whichever solver that has."""

    def __init__(self, solver: Solver, effort: Effort) -> None:
        super().__init__(solver, effort)
        self.dialect = dialect_of(solver.name, self.parts[0].backend)
        self.given = self._flat(effort.solver_options)
        check_options(solver.name, self.dialect, self.given)
        self._ran = False
        if not (self.dialect.duals or self.integer):
            self.note(f"There are no prices, because {solver.name} gives no reliable duals.")

    def _flat(self, options: Mapping[str, Any]) -> Settings:
        """A user's options, whether they come plain or nested as cvxpy takes them."""
        nests = (self.dialect.nest, "highs_options")
        plain = {key: value for key, value in options.items() if key not in nests or not isinstance(value, Mapping)}
        return plain | {key: value for nest in options if nest not in plain for key, value in options[nest].items()}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes = (*self.notes, text)

    def settings(self, seconds: float | None) -> Settings:
        """Our options for one run, in the solver's own words. A user's go on top."""
        name, settings = self.solver.name, self.options()
        if self.integer:
            absolute = settings["mip_abs_gap"]
            settings = (settings if name == "highs" else {}) | self.dialect.gap(absolute, self.effort.mip_gap)
            if name == "highs" and self.solver.engine is None:
                settings["presolve"] = "choose" if self.presolve else "off"
        if seconds is not None and self.dialect.time:
            settings |= self.dialect.time(seconds)
        elif seconds is not None:
            if self._ran and seconds <= _NO_TIME_LEFT:
                raise OutOfTime(name)
            self.note(f"dcopt cannot pass a time limit to {name}, so it was only checked between that solver's runs.")
        self._ran = True
        return settings

    def timed_out(self, seconds: float | None, elapsed: float) -> bool:
        """Whether a run that fell short did so for time. Few interfaces tell that from their other limits."""
        return seconds is not None and self.dialect.time is not None and elapsed >= 0.9 * seconds

    def proved(self, distance: float) -> float:
        """The distance between a solver's value and its bound, or infinity if it has no bound."""
        if abs(distance) < 1e19:  # solvers write 1e20 and up for infinity
            return float(abs(distance))
        self.note(f"{self.solver.name} gives no bound on the optimum, so the gap is not known.")
        return math.inf

    @abstractmethod
    def standing(self) -> Standing:
        """The user's objective and constraints at the values that the variables hold."""

    def gain_in_money(self) -> float:
        """That objective, counted as profit is."""
        return self.standing().gain * self.money / self.weight

    @abstractmethod
    def variables(self) -> list[Any]:
        """All variables of the problem."""

    @abstractmethod
    def assign(self, variable: Any, value: Any) -> None:
        """Give a variable a value, with no check of its domain."""

    def keep(self) -> Callable[[], None]:
        """A function that brings back the present solution."""
        values, solved = [(each, each.value) for each in self.variables()], [part.solved for part in self.parts]

        def restore() -> None:
            for variable, value in values:
                self.assign(variable, value)
            for part, shortages in zip(self.parts, solved, strict=True):
                part.solved = shortages

        return restore

    def mark(self) -> tuple[float, Callable[[], None]] | None:
        standing = self.standing()
        return (standing.gain, self.keep()) if (standing.violations <= TOLERANCE * standing.sizes).all() else None

    @abstractmethod
    def run_held(self) -> None:
        """Solve for the user's own variables, with levels held and shortages no higher than they are."""

    def settle(self) -> None:
        """After the last run of a user's own program: refuse a solution that leans on a shortage that is not there."""
        shortages = {part: part.solved for part in self.parts}
        raised = [part for part, each in shortages.items() if part.raised(each, TOLERANCE).any()]
        if raised and pulled(shortages, self.standing, TOLERANCE):
            for part, each in shortages.items():
                part.put_shortages(each.found)
            if not self._holds_when_exact(self.standing().gain):
                fault = raised[0].describe_raised(shortages[raised[0]])
                raise InputError(f"the solution is {NOT_VALID.format(fault)}")
        for part in self.parts:
            part.make_exact()

    def _holds_when_exact(self, relaxed: float) -> bool:
        """A solver may raise a shortage for no gain, and a user's variables with it. Then as good a solution exists."""
        for part in self.parts:
            part.make_exact()
        try:
            self.run_held()
        except (InfeasibleError, SolverError):
            return False
        return self.standing().gain >= relaxed - 1e-7 * abs(relaxed) - 1e-9

    def close(self, status: str | None) -> None:
        """Leave the user's program as a solve of their own would. `status` is the plan's, or a failure's."""
